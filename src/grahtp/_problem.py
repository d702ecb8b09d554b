"""The checked problem that a method works on."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import lsqr

from grahtp import _checks, _readings
from grahtp._result import Status
from grahtp._types import Array, Estimate, Indices
from grahtp.sensing.bases import Orthonormal
from grahtp.sensing.convert import as_sensing, in_basis
from grahtp.sensing.protocol import Sensing

SIGNALS = (None, "real", "complex", "nonnegative")
NOISES = ("auto", "gaussian", "poisson")
NO_ROWS = np.empty(0, np.intp)


class Instrument:
    """What all frames share: the operator, the basis and the kind of signal and of data."""

    def __init__(
        self,
        A: Any,
        s: Any,
        signal: str | None = None,
        basis: Any = None,
        data: str = "intensity",
        noise: str = "auto",
        fit_background: bool = False,
    ) -> None:
        _checks.one_of("signal", signal, SIGNALS)
        _checks.one_of("data", data, _readings.UNITS)
        _checks.one_of("noise", noise, NOISES)
        _checks.one_of("fit_background", fit_background, (False, True))
        self.data, self.noise, self.fit_background = data, noise, bool(fit_background)
        self.A = as_sensing(A)  # with the basis folded in, unlike `given`
        self.given, self.signal_shape = self.A, self.A.signal_shape
        self.basis: Sensing | None = None
        if basis is not None:
            if signal == "nonnegative" and isinstance(basis, Orthonormal):
                raise ValueError(
                    "signal='nonnegative' constrains the coefficients, and those of a wavelet or "
                    "cosine basis have both signs; use signal='real'"
                )
            self.A, self.basis = in_basis(self.A, basis)
            self.signal_shape = max(self.basis.pattern_shape, self.signal_shape, key=len)
        if signal == "complex" and not self.A.takes_complex:
            raise ValueError("A is linear for real signals only, so signal cannot be 'complex'")
        natural = signal is None and self.A.is_complex and self.A.takes_complex
        self.real = not (natural or signal == "complex")
        self.nonnegative = signal == "nonnegative"
        self.s = None if s is None else _checks.whole("s", s, 0, self.A.shape[1])

    def signal(self, coef: Array) -> Array:
        flat = coef if self.basis is None else self.basis.forward(coef)
        return flat if len(self.signal_shape) == 1 else flat.reshape(self.signal_shape)

    def coefficients(self, name: str, signal: Any) -> Array:
        """The coefficients of a signal that the user gave."""
        x, length = _checks.doubles(name, signal), math.prod(self.signal_shape)
        if x.shape not in (self.signal_shape, (length,), (length, 1), (1, length)):
            raise ValueError(f"{name} must have shape {self.signal_shape}, got {x.shape}")
        coef = x.ravel()
        if isinstance(self.basis, Orthonormal):
            coef = self.basis.backward(coef)
        elif self.basis is not None:
            coef = lsqr(self.basis, coef, atol=1e-12, btol=1e-12)[0]
        if self.basis is not None:
            coef = np.where(abs(coef) > 1e-10 * abs(coef).max(), coef, 0)
        if not self.real:
            return coef.astype(np.complex128)
        if coef.dtype.kind == "c":  # turn it as near to real as a global phase can
            coef = (coef * np.exp(-0.5j * np.angle(np.sum(coef * coef)))).real
        return coef

    def pose(self, y: Any, weights: Any = None, x0: Any = None) -> "Problem":
        readings = _readings.clean(y, weights, self.data, self.given)
        start = None
        if x0 is not None:
            coef = self.coefficients("x0", x0)
            if coef.any() and readings.unit:  # zero is a fixed point, so it is no start
                start = coef / math.sqrt(readings.unit)
        return Problem(
            self,
            self.A if readings.rows is None else self.A.select(readings.rows),
            readings.y,
            readings.unit,
            readings.rows,
            readings.weights,
            start,
            self.s,
            self.real,
            8 * max(readings.precision, self.A.precision, 1e-15),
        )


@dataclass(slots=True)
class Problem:
    """Find z, s-sparse, with |Az|^2 = y. Readings that are left out are gone from A and y."""

    instrument: Instrument
    A: Sensing
    y: Array  # in units of `unit`, so its mean size is 1
    unit: float
    rows: Indices | None  # where the readings stand in the user's y
    weights: Array | None
    start: Array | None
    s: int | None
    real: bool
    rounding: float  # a relative residual that rounding alone may leave

    @property
    def nonnegative(self) -> bool:
        return self.instrument.nonnegative

    def unknowns(self, nonzeros: int) -> int:
        """The real numbers that fix a signal on a given support, the global phase aside."""
        return nonzeros if self.real else max(2 * nonzeros - 1, 0)

    def empty(self) -> Estimate:
        return Estimate(NO_ROWS, np.empty(0, np.float64 if self.real else np.complex128))

    def coef(self, estimate: Estimate) -> Array:
        """The estimate in the user's units, with its largest entry real and positive."""
        values = estimate.values
        coef = np.zeros(self.A.shape[1], values.dtype)
        if len(values):
            lead = abs(values).argmax()
            largest, scale = values.item(lead), math.sqrt(self.unit)
            if largest:
                turned = values * (abs(largest) / largest * scale)
                turned[lead] = abs(largest) * scale
                coef[estimate.support] = turned
        return coef


class Outcome(NamedTuple):
    """What a method hands back, in the units of the problem."""

    estimate: Estimate
    residual: float
    status: Status
    success: bool
    remark: str = ""
    background: float = 0.0
    outliers: Indices = NO_ROWS
