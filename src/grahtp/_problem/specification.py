"""The options that describe the instrument, checked: `fit`, `reference`, `detector` and `modes`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from grahtp import _checks
from grahtp._types import Array, MatrixLike, squeezed
from grahtp.sensing.convert import as_sensing
from grahtp.sensing.protocol import SINGLE, Sensing

# The names for users. "modes" and "complex" are freedoms of x, and the others classes of terms/.
TERMS = ("background", "reference", "power", "blur", "modes", "complex", "distance")
MOST_MODES = 16


class Specification(NamedTuple):
    """Which terms the model has, and which the readings may add."""

    forced: frozenset[str] = frozenset()
    optional: frozenset[str] = frozenset(TERMS)
    reference: Array | None = None  # in the user's units, one value or one for each row of A
    detector: Sensing | None = None
    modes: int = 1

    @property
    def fittable(self) -> frozenset[str]:
        return self.forced | self.optional

    @property
    def has_reference(self) -> bool:
        """Whether the user gave a reference, or asked for one to be fitted."""
        return self.reference is not None or "reference" in self.forced

    @property
    def is_joint(self) -> bool:
        """Whether it takes the joint regression. Every other estimator can fit a background."""
        known = self.reference is not None or self.detector is not None or self.modes > 1
        return known or not self.forced <= {"background", "complex"}

    @property
    def stacked_modes(self) -> int:
        """The most modes that a stack of dense signals is fitted with: those that were asked for,
        and one more if that is optional."""
        return self.modes + ("modes" in self.optional)

    @property
    def has_only_modes(self) -> bool:
        """Whether there are or may be several modes, and no other term but a background. The
        estimator of a dense signal then fits them itself, for a stack of frames at once."""
        is_modal = self.modes > 1 or "modes" in self.optional
        known = self.reference is not None or self.detector is not None
        return is_modal and not known and self.fittable <= {"background", "complex", "modes"}


AUTOMATIC, NO_TERMS = Specification(), Specification(optional=frozenset())


def specified(
    A: Sensing,
    fit: str | Sequence[str],
    fit_background: bool,
    reference: ArrayLike | None,
    detector: MatrixLike | None,
    modes: int | None,
    allowed: tuple[str, ...] = TERMS,
) -> Specification:
    """Return the specification for these options of `solve`. `fit` may name the `allowed` terms."""
    _checks.one_of("fit_background", fit_background, (False, True))
    names: Any = fit if isinstance(fit, list | tuple | set | frozenset) else [fit]
    for name in names:
        _checks.one_of("fit", name, ("auto", "none", *allowed))
    forced = {*names, *["background"] * bool(fit_background)} - {"auto", "none"}
    optional = set() if "none" in names else set(TERMS) - (forced - {"modes"})
    if modes is not None:
        optional.discard("modes")
        modes = _checks.integer("modes", modes, 1 + ("modes" in forced), MOST_MODES)
    if reference is not None:
        reference = _checked_reference(reference, A)
    if "distance" in forced and not (A.traits.propagation or A.traits.focal_stack):
        raise ValueError('fit="distance" needs a Propagation or a FocalStack as A')
    summing = None if detector is None else _checked_detector(detector, A)
    count = modes or 1 + ("modes" in forced)
    return Specification(frozenset(forced), frozenset(optional), reference, summing, count)


def _checked_reference(reference: ArrayLike, A: Sensing) -> Array | None:
    field = _checks.doubles("reference", reference)
    sides, pattern = squeezed(field.shape), squeezed(A.pattern_shape)
    fits = field.size == A.shape[0] and (sides == pattern or min(len(sides), len(pattern)) < 2)
    if not (fits or field.size == 1):
        raise ValueError(
            f"reference needs one value, or one for each of the {A.shape[0]} rows of A, flat or "
            f"with shape {A.pattern_shape}; got shape {field.shape}"
        )
    if not field.any():
        return None
    return (field if field.imag.any() else field.real).flatten()


def _checked_detector(detector: MatrixLike, A: Sensing) -> Sensing:
    matrix = as_sensing(detector, "detector")
    if matrix.shape[1] != A.shape[0]:
        raise ValueError(
            f"detector needs a row for each reading and a column for each of the {A.shape[0]} "
            f"rows of A, got shape {matrix.shape}"
        )
    if arrays := matrix.traits.in_memory:
        entries = arrays.array
    elif sparse.issparse(detector):
        entries = sparse.csr_array(detector).data
    else:  # the entries of an operator are not known, so a few columns stand for them
        entries = matrix.columns(np.linspace(0, A.shape[0] - 1, 16).astype(np.intp))
    response = matrix.forward(np.ones(A.shape[0]))
    rounding = SINGLE * abs(response).max()
    if any(
        np.any(v.real < -rounding) or np.any(abs(v.imag) > rounding) for v in (entries, response)
    ):
        raise ValueError("detector sums intensities, so its entries must be real and at least 0")
    if not response.any():
        raise ValueError("detector is zero, so the readings say nothing of x")
    return matrix
