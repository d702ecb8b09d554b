"""Which phase is shown: its origin, the entries at which it means something, and its colours."""

import numpy as np
from numpy.typing import ArrayLike

from grahtp._result import Result
from grahtp._types import Array
from grahtp.plot._panels import Colours

NEGLIGIBLE_MODULUS = 0.1  # of the largest
LEAST_RANGE = 1e-3  # of a scale, in radians or relative; a narrower one would show round-off


def is_sparse(values: Array) -> bool:
    """Return whether the nonzeros are few enough to be drawn one by one."""
    return 0 < int(np.count_nonzero(values)) <= min(200, (values.size + 1) // 2)


def largest(values: ArrayLike) -> float:
    """Return the largest modulus among the entries that are not NaN, or 0 if there are none."""
    return float(np.nanmax(np.abs(values), initial=0))


def reference_of(x: Result | ArrayLike, known: ArrayLike | None = None) -> Array | None:
    """Return the sum of the known and the fitted reference, or None if there is neither."""
    fitted = x.fitted.get("reference") if isinstance(x, Result) else None
    if fitted is None:
        return None if known is None else np.asarray(known)
    return np.add(np.ravel(fitted)[0], 0 if known is None else known)  # x is the first mode


def rotation(values: Array, x: Result | ArrayLike, known: ArrayLike | None = None) -> complex:
    """Return the factor that removes the arbitrary global phase from the values of x.

    A known reference leaves none. A fitted one shares it with x, so its phase becomes 0. Without a
    reference, the mean phase becomes 0, weighted by the intensity.
    """
    if known is not None or not np.iscomplexobj(values):
        return 1
    origin = reference_of(x)
    if origin is None:
        origin = np.nansum(values * (abs(values) / (largest(values) or 1)))
    return complex(np.exp(-1j * np.angle(origin)))


def visible_phase(values: Array) -> Array:
    """Return the phase, with NaN where the modulus is negligible. A sparse nonzero never is."""
    least = 0 if is_sparse(values) else NEGLIGIBLE_MODULUS * largest(values)
    return np.where(abs(values) > least, np.angle(values), np.nan)


def phase_colours(phases: list[Array], may_wrap: bool = True) -> Colours:
    """Return a cyclic scale for phases that pass a quarter turn, else one that just holds them."""
    most = max([LEAST_RANGE, *map(largest, phases)])
    if may_wrap and most > np.pi / 2:
        return Colours("twilight_shifted", -np.pi, np.pi, "phase (rad)")
    return Colours("RdBu_r", -most, most, "phase (rad)")
