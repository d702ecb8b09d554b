"""What the readings show of their detector before anything is fitted."""

import numpy as np

from grahtp._types import Array

WHOLE = 1e-13
MOST_PHOTONS = 1e9  # beyond this, whole numbers are no sign of counting
NEGATIVE_SHARE = 0.05  # from this share of negative readings, they show the size of the noise
NORMAL_MEDIAN = 0.6745  # of |N(0, 1)|
DARKEST_SHARE = 0.02
FEWEST_LIT = 20  # readings, for their quantiles to mean anything
BRIGHT_QUANTILE = 0.9
# A hot pixel is this many times that quantile: the first factor that leaves few enough. Speckle
# exceeds 8 once in 10^8 readings.
HOT_FACTORS = (8, 1e3, 1e6)


def most_outliers(m: int) -> int:
    """One reading in twenty, and three even in a short frame, but never over a quarter."""
    return min(max(3, m // 20), m // 4)


def are_counts(y: Array, unit: float) -> bool:
    """Whether y times `unit` is whole numbers, but for the round-off of that product."""
    first = y.item(0) * unit
    if abs(first - round(first)) > WHOLE * max(abs(first), 1):  # the quick answer
        return False
    readings = y * unit
    whole = abs(readings - np.rint(readings)) <= WHOLE * np.maximum(abs(readings), 1)
    return bool(whole.all() and np.median(readings) < MOST_PHOTONS)


def read_noise(y: Array) -> float:
    """The standard deviation of additive noise, if negative readings show it; else 0.

    It takes them for pure noise. On speckle that is a quarter too low, which is the safe side.
    """
    negative = y[y < 0]
    enough = len(negative) > NEGATIVE_SHARE * len(y)
    return float(-np.median(negative) / NORMAL_MEDIAN) if enough else 0.0


def darkest(y: Array) -> float:
    """A first guess of the background. Some fields vanish, so it is near the least reading."""
    return quantile(y, DARKEST_SHARE)


def hot_pixels(y: Array, row_energies: Array, peaked: bool) -> Array:
    """Readings so bright that they would ruin a start. A fit may clear them later.

    A `peaked` pattern, as of diffraction, has a bright centre by nature.
    """
    even = y / np.where(row_energies > 0, row_energies, np.inf)
    if y.min() < -0.5 * len(y) ** 0.5:  # far below any noise, as an overflowed pixel is
        even = abs(even)
    lit = even[even > 0]
    if len(lit) >= FEWEST_LIT:
        bright = quantile(lit, BRIGHT_QUANTILE)
        for factor in HOT_FACTORS[peaked:]:
            hot = even > factor * bright
            if hot.sum() <= most_outliers(len(y)):
                return hot
    return np.zeros(len(y), bool)


def quantile(values: Array, share: float) -> float:
    """Without interpolation, and many times faster than NumPy's on a short array."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])
