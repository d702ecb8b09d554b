"""What the autocorrelation, the inverse transform of the intensities, says about the support."""

import math

import numpy as np
from scipy import fft

from grahtp._types import Array, Indices, Shape


class Autocorrelation:
    """It is nonzero at the differences between places of the support, unless terms cancel."""

    def __init__(self, intensity: Array, known: Array, shape: Shape, rounding: float) -> None:
        self.shape, self.grid = shape, intensity.shape
        self.size = abs(fft.ifftn(np.where(known, intensity, intensity[known].mean())))
        dust = 30 * rounding * self.size.flat[0]
        self.lags = self.size > dust
        # Exact data leave many lags at zero and few just above it. Noise makes no such gap.
        zero, faint = np.mean(~self.lags), np.mean(self.lags & (self.size < 30 * dust))
        self.exact = bool(known.all() and zero > 0.05 and faint < zero / 4)

    def possible_support(self) -> Indices | None:
        """Places of the grid that hold the whole support, after some shift. None if unknown.

        Two entries at a known lag d can be put at 0 and d. Every other entry then lies at a lag of
        the autocorrelation from both. The longest lag excludes the most.
        """
        if not self.exact or np.count_nonzero(self.lags) < 3:
            return None
        places = np.argwhere(self.lags)
        longest = places[np.square(np.minimum(places, self.grid - places)).sum(axis=1).argmax()]
        both = self.lags & np.roll(self.lags, longest, tuple(range(len(self.grid))))
        return np.flatnonzero(both)

    def sparsities(self, s: int | None, most: int) -> list[int]:
        """Values of s to try, the likeliest first. A given s may be far above the truth."""
        noise = 0.0 if self.exact else 4 * np.quantile(self.size, 0.3)
        found = np.count_nonzero(self.lags & (self.size > noise))
        room = min(self.size.size, math.prod(2 * side - 1 for side in self.shape))
        pairs = -room * math.log(max(1 - found / room, 0.01))  # some lags coincide
        guess = min(math.ceil(1.15 * math.sqrt(pairs)) + 1, most)
        if s is not None:
            return [s] if s < 1.5 * guess else [s, guess]
        others = {min(math.ceil(guess * factor), most) for factor in (0.6, 1.5, 2.2, 3.3)}
        return [guess, *sorted(others - {guess})]
