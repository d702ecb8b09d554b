"""Properties of the detector that can be inferred from the readings before any fit."""

import numpy as np

from grahtp import _core
from grahtp._types import NO_ROWS, Array, Indices

MOST_PHOTONS = 1e9  # beyond this, integer readings do not indicate photon counting
REPEATED_COUNTS = 8  # so many equal counts are unlikely without an adjacent value
NEGATIVE_SHARE = 0.05  # from this share of negative readings, they show the size of the noise
NORMAL_MEDIAN = 0.6745  # of |N(0, 1)|
DARKEST_SHARE = 0.02
FEWEST_NONZERO_READINGS = 20  # with fewer, their quantiles are unreliable
BRIGHT_QUANTILE = 0.9
# A hot pixel is this many times that quantile: the first factor that leaves few enough. Speckle
# exceeds 8 once in 10^8 readings.
HOT_FACTORS = (8, 1e3, 1e6)
COMPARED_LEVELS, MOST_CLIPPED = 5, 0.75
MOST_CODES = 2  # as Pilatus detectors have, for gaps and for bad pixels
MOST_DIGITS, FEWEST_LEVELS = 9, 8


def most_outliers(m: int) -> int:
    """Return the most outliers allowed: 5% of the readings or 3 if more, but at most a quarter."""
    return min(max(3, m // 20), m // 4)


def are_counts(raw: Array) -> bool:
    """Return whether the readings are photon counts: integers that do not cluster on isolated
    values, as noiseless integer data do."""
    if not raw.item(0).is_integer():  # the quick answer
        return False
    ordered = np.sort(raw)
    if not ((raw == np.rint(raw)).all() and ordered[len(raw) // 2] < MOST_PHOTONS):
        return False
    if not (ordered[REPEATED_COUNTS - 1 :] == ordered[: 1 - REPEATED_COUNTS]).any():
        return True
    values, counts = np.unique(raw, return_counts=True)
    apart = np.diff(values) > 1
    return not (apart[:-1] & apart[1:] & (counts[1:-1] >= REPEATED_COUNTS)).any()


def at_ceiling(raw: Array) -> Indices:
    """Return the saturated readings: those at the maximum, if it is far commoner than the next."""
    if _core.ties_at_top(raw) < 3:  # the quick answer
        return NO_ROWS
    *below, top = np.unique(raw, return_counts=True)[1][-COMPARED_LEVELS:]
    piled_up = len(below) and 2 * max(below) < top <= MOST_CLIPPED * len(raw)
    return np.flatnonzero(raw == raw.max()) if piled_up else NO_ROWS


def markers(y: Array, weights: Array | None) -> Indices:
    """Return the negative readings in use if they are codes, such as -1 for a gap between panels.

    Codes are a few whole numbers. Noise would give more values, or fractions.
    """
    least = _core.extremes(y)[0]
    if least >= 0 or (weights is None and not least.is_integer()):  # the quick answer
        return NO_ROWS
    used = np.ones(len(y), bool) if weights is None else weights > 0
    negative = np.flatnonzero((y < 0) & used)
    codes = np.unique(y[negative])
    are_codes = len(codes) <= MOST_CODES and np.isfinite(codes).all() and not (codes % 1).any()
    return negative if are_codes and 2 * len(negative) < used.sum() else NO_ROWS


def last_digit(raw: Array) -> Array:
    """Return each reading's apparent rounding step, from significant digits or a uniform scale."""
    decade = 10 ** np.floor(np.log10(np.where(raw != 0, abs(raw), 1)))
    steps = [decade * (raw != 0) / 10**digits for digits in range(1, MOST_DIGITS)]
    steps += [np.full(len(raw), 0.1**decimals) for decimals in range(MOST_DIGITS)]
    if len(gaps := np.diff(np.unique(raw))) >= FEWEST_LEVELS:
        steps.append(np.full(len(raw), gaps.min()))
    found = np.zeros(len(raw))
    for step in steps:
        multiples = raw / np.where(step > 0, step, 1)
        if (
            1 < abs(multiples).max() < MOST_PHOTONS
            and abs(multiples - multiples.round()).max() < 1e-6
        ):
            found = np.maximum(found, step)
    return found


def read_noise(y: Array) -> float:
    """Return the standard deviation of additive noise if enough readings are negative, else 0.

    They are treated as pure noise. On speckle the result is 25% too low, which is the safe side.
    """
    negative = y[y < 0]
    enough = len(negative) > NEGATIVE_SHARE * len(y)
    return float(-quantile(negative, 0.5) / NORMAL_MEDIAN) if enough else 0.0


def residual_of_noise(y: Array) -> float:
    """Return the residual that additive noise would leave, judging by the negative readings.

    Speckle of mean 1 has density 1 at zero, so their sum is m / 4 times the variance of the noise.
    """
    return 0.0 if _core.extremes(y)[0] >= 0 else float(-4 * y[y < 0].sum() / (y @ y)) ** 0.5


def darkest(y: Array) -> float:
    """Return a first estimate of the background: a low quantile, as some fields are near zero."""
    return quantile(y, DARKEST_SHARE)


def hot_pixels(y: Array, row_energies: Array, peaked: bool) -> Array:
    """Return a mask of the readings so bright that they would ruin a start. A fit may keep them.

    A `peaked` pattern, as of diffraction, is expected to have a bright centre.
    """
    if _core.share_near_top(y, row_energies, HOT_FACTORS[0]) > 1.1 - BRIGHT_QUANTILE:
        return np.zeros(len(y), bool)  # the quick answer
    even = y / np.where(row_energies > 0, row_energies, np.inf)
    if y.min() < -0.5 * len(y) ** 0.5:  # far below any noise, as an overflowed pixel is
        even = abs(even)
    nonzero = even[even > 0]
    if len(nonzero) >= FEWEST_NONZERO_READINGS:
        bright = quantile(nonzero, BRIGHT_QUANTILE)
        for factor in HOT_FACTORS[peaked:]:
            hot = even > factor * bright
            if hot.sum() <= most_outliers(len(y)):
                return hot
    return np.zeros(len(y), bool)


def quantile(values: Array, share: float) -> float:
    """Return a quantile without interpolation, many times faster than NumPy on a short array."""
    rank = int(share * len(values))
    values = values.copy()
    values.partition(rank)
    return float(values[rank])
