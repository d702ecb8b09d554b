"""The pattern that lights chosen pixels, by the weighted Gerchberg-Saxton iteration.

Each round sends the fields at the targets back through the matrix, and shows the nearest pattern.
Targets that are too dim gain weight (Di Leonardo, Ianni and Ruocco, 2007). The phases at the
targets are left free, so the unknown phase of each row does not matter.
"""

import numpy as np

from grahtp._calibration.modulator import Modulator
from grahtp._types import TINY, Array, power

FOCUS_STARTS, WEIGHTING_ROUNDS = 32, 60


def focusing(modulator: Modulator, rows: Array, stray: Array, wanted: Array) -> Array:
    """Return the pattern whose intensities come nearest to a large multiple of those `wanted`.

    `rows` has shape (modes, targets, n), and `stray` holds their fields with no pattern.
    """
    matrix, shares = rows.reshape(-1, rows.shape[-1]), wanted / wanted.sum()
    shape = FOCUS_STARTS, *stray.shape
    fields = np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
    fields[0, 1:] = 0  # one start takes the strongest mode alone
    weights = np.sqrt(shares) / power(rows).sum(axis=(0, 2))
    intensity, best, least = power(fields).sum(axis=1), matrix[0], np.inf
    for _ in range(WEIGHTING_ROUNDS):
        sent = fields * (weights / np.sqrt(intensity))[:, None]
        patterns = modulator.nearest((sent.reshape(FOCUS_STARTS, -1).conj() @ matrix).conj())
        fields = (patterns @ matrix.T).reshape(shape) + stray
        intensity = power(fields).sum(axis=1) + TINY
        costs = (shares / intensity).max(axis=1)  # of the target that is dimmest for its share
        if costs.min() < least:
            best, least = patterns[costs.argmin()], costs.min()
        weights = weights * np.sqrt(shares / intensity)
        weights /= weights.max(axis=1, keepdims=True)
    return best
