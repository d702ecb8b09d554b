"""What all frames share, checked once: the operator, the prior and the kinds of signal and data."""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import lsqr

from grahtp import _checks
from grahtp._problem import readings
from grahtp._problem.specification import AUTOMATIC, Specification, specified
from grahtp._result import Result
from grahtp._types import Array, Indices, MatrixLike, Shape, squeezed
from grahtp.priors import NAMED, Prior, Space, Sparse
from grahtp.priors.sparse import StrictlySparse
from grahtp.sensing.composed import Selection, compose
from grahtp.sensing.convert import as_sensing, in_basis
from grahtp.sensing.focal import FocalStack
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import Measured

SIGNALS = (None, "real", "complex", "nonnegative")
NOISES = ("auto", "gaussian", "poisson")
_VALID_CHOICES = frozenset(product(SIGNALS, readings.UNITS, NOISES))  # faster than four checks
_sparse = lru_cache(Sparse)  # it is frozen, and building one slows a small solve
_all = lru_cache(2)(np.arange)


class Setup:
    """The setup that all frames share. `A` is `given` times the basis, restricted to `support`."""

    serves_many = False  # whether there are enough frames to justify a long preparation
    selected: tuple[Sensing, Indices, Sensing] | None = None
    sensor: Sensing  # what gives the readings their number and shape: the detector, or else A
    measured: Measured | None = None  # what A brings along, if it is a calibration
    terms = AUTOMATIC
    fit_background = False  # whether the model has a background from the start
    is_joint = False  # whether x is fitted by the joint regression, which handles every term

    def __init__(
        self,
        A: MatrixLike,
        s: int | None = None,
        prior: str | Prior | None = None,
        support: ArrayLike | None = None,
        signal: str | None = None,
        basis: MatrixLike | None = None,
        data: str = "intensity",
        noise: str = "auto",
        fit_background: bool = False,
        fit: str | Sequence[str] = "auto",
        reference: ArrayLike | None = None,
        detector: MatrixLike | None = None,
        modes: int | None = None,
    ) -> None:
        words = type(data) is type(noise) is str and (signal is None or type(signal) is str)
        if not (words and (signal, data, noise) in _VALID_CHOICES):
            _checks.one_of("signal", signal, SIGNALS)
            _checks.one_of("data", data, readings.UNITS)
            _checks.one_of("noise", noise, NOISES)
        self.data, self.noise = data, noise
        self.A = self.given = self.sensor = as_sensing(A)
        if stack := self.A.traits.focal_stack:
            others = s, support, basis, reference, detector, modes
            prior, support, detector = _for_pupil(stack, prior, signal, *others)
        if measured := self.A.traits.measured:
            self.measured = measured
            signal, reference, detector = _for_calibration(measured, signal, reference, detector)
        usual = type(fit) is str and fit == "auto" and fit_background is False
        if isinstance(fit, Specification):
            signal = self._specify(fit, signal)
        elif not (usual and reference is detector is modes is None):
            signal = self._specify(
                specified(self.A, fit, fit_background, reference, detector, modes), signal
            )
        self.signal_is_given = signal is not None
        self.signal_shape = self.A.signal_shape
        self.basis: Sensing | None = None
        if basis is not None:
            self.A, self.basis = in_basis(self.A, basis)
            self.signal_shape = max(self.basis.pattern_shape, self.signal_shape, key=len)
            if signal == "nonnegative" and self.basis.traits.orthonormal:
                raise ValueError(
                    "signal='nonnegative' constrains the coefficients, and those of a wavelet or "
                    "cosine basis have both signs; use signal='real'"
                )
        if signal == "complex" and not self.A.takes_complex:
            raise ValueError("A is linear for real signals only, so signal cannot be 'complex'")
        natural = signal is None and self.has_complex_fields and self.A.takes_complex
        self.real, self.nonnegative = not (natural or signal == "complex"), signal == "nonnegative"
        self.n = self.A.shape[1]  # of `coef`
        self.prior = _chosen_prior(prior, s, self.n)
        if measured and type(self.prior) is Sparse:
            self.prior = StrictlySparse(self.prior.s)
        if not stack and prior is not None and self.prior.family == "wavefront":
            raise ValueError("a Wavefront needs a grahtp.sensing.FocalStack as A")
        self.may_be_dense = prior is None and s is None
        shape = (self.basis or self.given).signal_shape
        if not self.prior.sparse:
            shape = self._shaped(shape)
        self.space = Space(self.n, self.real, self.nonnegative, shape)
        self.s = self.prior.limit(self.space)
        if self.s and self.terms.modes > 1:  # the modes share one support
            self.s = min(self.s * self.terms.modes, self.n)
        self.support: Indices | None = None
        self.unconfined = self.A
        if support is not None:
            self._confine(_columns(support, shape))

    def _specify(self, terms: Specification, signal: str | None) -> str | None:
        """Take on the terms of the model, and return the kind of signal that goes with them."""
        if self.measured and terms.reference is not None and "power" in terms.optional:
            terms = terms._replace(forced=terms.forced | {"power"})  # the stray field may be gone
        self.terms, self.is_joint = terms, terms.is_joint
        self.fit_background, self.sensor = "background" in terms.forced, terms.detector or self.A
        if "complex" in terms.forced and signal not in (None, "complex"):
            raise ValueError(f"fit='complex' cannot go with signal={signal!r}")
        return "complex" if "complex" in terms.forced else signal

    @property
    def fixes_phase(self) -> bool:
        """Whether the global phase counts in the error of x, as it does beside a known reference.
        A calibration's stray field may be too faint to fix it."""
        return self.terms.reference is not None and not self.measured

    @property
    def has_complex_fields(self) -> bool:
        """Whether even a real signal gives complex fields."""
        reference = self.terms.reference
        return self.A.is_complex or (reference is not None and reference.dtype.kind == "c")

    def _shaped(self, natural: Shape) -> Shape:
        if self.basis is None:
            self.signal_shape = self.prior.shape_of(natural)
            return self.signal_shape
        if self.prior.spatial:
            raise ValueError(
                f"{type(self.prior).__name__} is a prior on the pixels, so it takes no basis"
            )
        return natural

    def _confine(self, support: Indices) -> None:
        if len(support) < self.n:
            self.support, self.A = support, compose(self.A, Selection(self.n, support))
            self.space = self.space._replace(n=len(support), pixels=support)
            self.s = self.s and min(self.s, len(support))

    def but(self, **changes: object) -> "Setup":
        """Return a copy with changes to its attributes. The `support` can only be removed."""
        other = copy.copy(self)
        vars(other).update(changes)
        if other.support is None:
            other.A = self.unconfined
        n, shape = other.A.shape[1], self.space.shape
        other.space = Space(n, other.real, other.nonnegative, shape, other.support)
        other.s = other.s and other.prior.limit(other.space._replace(n=self.n))
        other.s = other.s and other.s * self.terms.modes
        other.s = other.s and min(other.s, other.space.n)
        return other

    def require_unchanged(self, result: Result | None = None) -> None:
        """Raise if the user has changed A or the basis since `prepare`.

        After a success, only the columns where x is nonzero matter. A sparse success needs no check
        of A if it was fitted to the user's own array and not to a copy.
        """
        A, basis, everywhere = self.given, self.basis, slice(None)
        if basis is not None and basis.original:
            basis.original.require_unchanged(basis, "basis", everywhere)
        if not A.original:
            return
        if result is None or not result.success or 2 * np.count_nonzero(result.x) > A.shape[1]:
            A.original.require_unchanged(A, "A", everywhere)
        elif not (A.original.is_read_in_place and basis is None and self.prior.sparse):
            A.original.require_unchanged(A, "A", np.flatnonzero(result.x))

    def through(self, rows: Indices | None) -> Sensing:
        """Return these rows of A. Frames of a batch that use the same rows share the operator."""
        if rows is None or self.terms.detector is not None:  # a reading is then no row of A
            return self.A
        last = self.selected
        if not (last and last[0] is self.A and np.array_equal(last[1], rows)):
            last = self.selected = self.A, rows, self.A.select(rows)
        return last[2]

    @property
    def everywhere(self) -> Indices:
        """The indices of all entries, which are the support of a dense signal."""
        return _all(self.space.n)

    def signal(self, coef: Array) -> Array:
        flat = coef if self.basis is None else self.basis.forward(coef)
        return flat if len(self.signal_shape) == 1 else flat.reshape(self.signal_shape)

    def coefficients(self, name: str, signal: ArrayLike) -> Array:
        """Return a signal that the user gave as a vector of coefficients that `A` takes."""
        x, length = _checks.doubles(name, signal), math.prod(self.signal_shape)
        if squeezed(x.shape) not in (squeezed(self.signal_shape), squeezed((length,))):
            raise ValueError(f"{name} must have shape {self.signal_shape}, got {x.shape}")
        coef = x.ravel()
        if self.basis is not None:
            if self.basis.traits.orthonormal:
                coef = self.basis.backward(coef)
            else:
                coef = lsqr(self.basis, coef, atol=1e-12, btol=1e-12)[0]
            coef = np.where(abs(coef) > 1e-10 * abs(coef).max(), coef, 0)  # drop the round-off
        coef = coef if self.support is None else coef[self.support]
        if not self.real:
            return coef.astype(np.complex128)
        if self.terms.reference is not None:
            return coef.real
        if coef.dtype.kind == "c":  # choose the global phase that makes it most nearly real
            coef = (coef * np.exp(-0.5j * np.angle(np.sum(coef * coef)))).real
        return coef


def _for_pupil(
    stack: FocalStack, prior: Any, signal: str | None, s: int | None, support: Any, *others: Any
) -> tuple[Any, Any, Any]:
    """Return the prior, the support and the detector that go with a focal stack."""
    basis, _, detector, _ = others
    prior = NAMED["wavefront"] if prior is s is basis is None else prior
    if stack.summing is not None and detector is not None:
        raise ValueError("a FocalStack of several wavelengths is its own detector")
    if getattr(NAMED.get(prior) if isinstance(prior, str) else prior, "family", "") == "wavefront":
        if signal not in (None, "complex") or any(one is not None for one in (support, *others)):
            raise ValueError(
                "a Wavefront is one complex pupil, so it takes no signal, support, basis, "
                'reference, detector or modes; use an aperture, or prior="dense"'
            )
    elif support is basis is None:
        support = np.broadcast_to(stack.aperture > 0, stack.signal_shape)
    return prior, support, stack.summing or detector


def _for_calibration(
    measured: Measured, signal: str | None, reference: Any, detector: Any
) -> tuple[str | None, Any, Any]:
    """Return the signal, the reference and the detector that go with a calibration."""
    if detector is not None:
        raise ValueError("a calibration has a row for each pixel, so it takes no detector")
    if measured.has_twins:
        raise ValueError(
            "patterns of two phases cannot tell a row from its twin, so this calibration cannot "
            "image; calibrate with patterns of three or more phases"
        )
    if measured.may_be_conjugated and signal == "complex":
        raise ValueError(
            "real patterns cannot tell a row from its conjugate, so this calibration images real "
            "signals only; calibrate with a few complex patterns among them"
        )
    signal = signal or ("real" if measured.may_be_conjugated else None)
    return signal, measured.reference if reference is None else reference, measured.summing


def _chosen_prior(prior: str | Prior | None, s: int | None, n: int) -> Prior:
    if prior is not None:
        if not isinstance(prior, str | Prior) or (isinstance(prior, str) and prior not in NAMED):
            raise (ValueError if isinstance(prior, str) else TypeError)(
                f"prior must be one of {', '.join(map(repr, NAMED))}, or an object such as "
                f"grahtp.priors.Sparse(5); got {prior!r}"
            )
        chosen = NAMED[prior] if isinstance(prior, str) else prior
        if s is None:
            return chosen
        if chosen != Sparse():
            raise ValueError(f"s is short for prior=Sparse(s), so it cannot go with {prior!r}")
    return _sparse(s if s is None else _checks.integer("s", s, 0, n))


def _columns(support: ArrayLike, shape: Shape) -> Indices:
    """Return the sorted flat indices of a support that is given as a mask or as indices."""
    given, n = _checks.numbers("support", support), math.prod(shape)
    flat, is_line = given.ravel(), given.size in given.shape or not given.ndim
    wanted = f"support must be a mask of shape {shape}, or distinct flat indices from 0 to {n - 1}"
    distinct = len(np.unique(flat)) == len(flat)
    # Files seldom keep booleans. Zeros and ones that repeat cannot be indices.
    if given.dtype.kind == "b" or (not distinct and np.isin(flat, (0, 1)).all()):
        if given.size != n or not (is_line or given.squeeze().shape == squeezed(shape)):
            raise ValueError(f"{wanted}; got a mask of shape {given.shape}")
        flat = np.flatnonzero(flat)
    elif flat.size:
        if given.dtype.kind == "c" or not is_line:
            raise ValueError(f"{wanted}; got {given.dtype} of shape {given.shape}")
        for index in flat[~((flat >= 0) & (flat < n) & (flat == np.floor(flat)))][:1]:
            raise ValueError(f"{wanted}; got the index {index}")
        if not distinct:
            raise ValueError(f"{wanted}; got an index twice")
    if not flat.size:
        raise ValueError("support leaves out every entry")
    return np.sort(flat).astype(np.intp)
