"""Operators that run the user's code: those of SciPy or PyLops, and subclasses of `Sensing`.

They may overwrite their argument and reuse their result, as FFTW's plans do, so both are copied.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from numbers import Integral
from operator import matmul
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from grahtp._parallel.interrupts import checkpoint, is_watched
from grahtp._types import Array, Indices, Shape
from grahtp.sensing.guards import guarded, too_large_or_small
from grahtp.sensing.protocol import SINGLE, Sensing
from grahtp.sensing.traits import Traits

STACK_CALL_SECONDS = 0.1  # the target for one product with a stack, when limits are checked
MATRIX_WRAPPER = type(aslinearoperator(np.eye(1)))


def shapes_of(operator: Any) -> list[Shape | None]:
    """Return the shapes of the signal and the pattern (`dims` and `dimsd` in PyLops), or Nones."""
    shapes: list[Shape | None] = [None, None]
    for k, name in enumerate(() if getattr(operator, "forceflat", None) else ("dims", "dimsd")):
        sides: Any = getattr(operator, name, None)
        integers = isinstance(sides, tuple | list) and all(isinstance(s, Integral) for s in sides)
        if integers and math.prod(sides) == operator.shape[1 - k]:
            shapes[k] = tuple(map(int, sides))
    return shapes


def _in_scipy(operator: Any) -> LinearOperator:
    """Return a LinearOperator, avoiding SciPy's matrix wrapper, whose adjoint copies the matrix."""
    if type(operator) is not MATRIX_WRAPPER or len(operator.shape) != 2:
        return aslinearoperator(operator)
    product, adjoint = partial(matmul, *operator.args), partial(_adjoint, *operator.args)
    return LinearOperator(operator.shape, product, adjoint, product, operator.dtype, adjoint)


def _adjoint(matrix: Any, r: Array) -> Array:
    return (matrix.T @ r.conj()).conj()


def _agree(left: Any, right: Any, size: float) -> bool:
    return np.shape(left) == np.shape(right) and bool(np.linalg.norm(left - right) <= 1e-4 * size)


@guarded
class Foreign(Sensing):
    """A SciPy or PyLops operator, tested once because its dtype, adjoint or matmat may be wrong."""

    def __init__(self, operator: Any, name: str = "A") -> None:
        self.operator, self.name, self.stacks = _in_scipy(operator), name, False
        if len(self.operator.shape) != 2:
            raise ValueError(f"{name} must have two axes, got shape {self.operator.shape}")
        m, n = (int(length) for length in self.operator.shape)
        if not m or not n:
            raise ValueError(f"{name} must not be empty, got shape {(m, n)}")
        rng = np.random.default_rng(0)
        x = rng.standard_normal(n)
        began = perf_counter()
        u = self._call(self.operator.matvec, x)
        # This many vectors go into one product with a stack.
        self.height = max(int(STACK_CALL_SECONDS / (perf_counter() - began + 1e-6)), 1)
        if u.any() and not 1e-150 < float(abs(u).max()) < 1e150:
            raise too_large_or_small(name, "double precision")
        super().__init__((m, n), u.dtype.kind == "c", *shapes_of(operator))
        # A large operator is seldom backed by a dense matrix.
        self.traits = Traits(fast=m * n > 2**25, foreign=True)
        if "f" in (u.dtype.char.lower(), np.dtype(self.operator.dtype).char.lower()):
            self.precision = SINGLE
        r = rng.standard_normal(m) + (1j * rng.standard_normal(m) if self.is_complex else 0)
        g = self._probe_adjoint(x, u, r)
        size = float(np.linalg.norm(u))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an operator may warn about the complex test vector
            self.takes_complex = not self.is_complex or self._holds(
                lambda: (
                    _agree(self.operator.matvec(1j * x), 1j * u, size)
                    and _agree(np.vdot(r, u), np.vdot(g, x), size)
                )
            )
            self.stacks = self._holds(
                lambda: (
                    _agree(self._call(self.operator.matmat, np.c_[x, -x]), np.c_[u, -u], size)
                    and _agree(
                        self._call(self.operator.rmatmat, np.c_[r, -r]), np.c_[g, -g], abs(g).sum()
                    )
                )
            )

    def forward(self, x: Array) -> Array:
        return self._apply(self.operator.matvec, self.operator.matmat, x)

    def backward(self, r: Array, real: bool = False) -> Array:
        r = r.astype(np.complex128) if self.is_complex else r
        g = self._apply(self.operator.rmatvec, self.operator.rmatmat, r)
        return g.real if real else g

    def _probe_adjoint(self, x: Array, u: Array, r: Array) -> Array:
        try:
            g = self._call(self.operator.rmatvec, r)
        except (NotImplementedError, AttributeError, TypeError) as error:
            raise TypeError(
                f"{self.name} has no adjoint; give it an rmatvec that applies the conjugate "
                "transpose"
            ) from error
        size = float(np.linalg.norm(u)) * (10 if self.precision == SINGLE else 1)
        wanted, found = np.vdot(r, u).real, np.vdot(g, x).real
        if _agree(wanted, found, size):
            return g
        if _agree(np.dot(r, u).real, found, size):
            fault = "it applies the transpose where the conjugate transpose belongs"
        else:
            fault = f"<r, Ax> is {wanted:.6g} but <A^H r, x> is {found:.6g}; check its scale"
        raise ValueError(f"the adjoint (rmatvec) of {self.name} is wrong: {fault}")

    @staticmethod
    def _holds(test: Callable[[], bool]) -> bool:
        checkpoint()
        try:
            return test()
        except Exception:  # whatever the operator raises, it does not support the probe
            return False

    def _apply(self, single: Any, stacked: Any, x: Array) -> Array:
        if x.dtype.kind == "c" and not self.is_complex:  # real operators may drop imaginary parts
            return self._apply(single, stacked, x.real) + 1j * self._apply(single, stacked, x.imag)
        if x.ndim == 1:
            result = self._call(single, x)
        elif self.stacks:
            result = self._in_parts(stacked, x) if is_watched() else self._call(stacked, x.T).T
        else:
            result = np.array([self._call(single, vector) for vector in x])
        return result.astype(np.result_type(result, np.float64), copy=False)

    def _in_parts(self, stacked: Any, x: Array) -> Array:
        """Apply `stacked` in parts that are sized by timing, since its cost is unknown."""
        parts = []
        while len(x):
            began, part, x = perf_counter(), x[: self.height], x[self.height :]
            parts.append(self._call(stacked, part.T).T)
            if len(x) and perf_counter() < began + STACK_CALL_SECONDS:
                self.height *= 2
        return np.concatenate(parts)

    def _call(self, function: Any, x: Array) -> Array:
        checkpoint()
        result = np.array(function(x.astype(np.result_type(x, np.float64))))
        if not np.isfinite(result).all() and abs(x).max() < 1e25:
            raise ValueError(f"{self.name} returned NaN or infinity for a finite vector")
        return result


@guarded
class Subclassed(Sensing):
    """An instance of a user's subclass. Nothing is cached on it, because it may change."""

    def __init__(self, own: Sensing) -> None:
        super().__init__(own.shape, own.is_complex, own.signal_shape, own.pattern_shape)
        self.own, self.traits = own, own.traits._replace(foreign=True)
        self.precision, self.takes_complex = own.precision, own.takes_complex

    def forward(self, x: Array) -> Array:
        return np.array(self.own.forward(x.copy()))

    def backward(self, r: Array, real: bool = False) -> Array:
        return np.array(self.own.backward(r.copy(), real))

    def columns(self, support: Indices) -> Array:
        return np.array(self._method("columns")(support.copy()), order="F")

    def energies(self, w: Array) -> tuple[Array, Array]:
        weighted, plain = map(np.array, self._method("energies")(w.copy()))
        return weighted, plain

    def row_energies(self) -> Array:
        return np.array(self._method("row_energies")())

    @property
    def _walks_far(self) -> bool:
        return self.own._walks_far

    def _method(self, name: str) -> Any:
        overridden = getattr(type(self.own), name) is not getattr(Sensing, name)
        return getattr(self.own if overridden else super(), name)
