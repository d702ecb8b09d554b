"""One Fourier pattern on its grid, and what its autocorrelation says about the support.

The autocorrelation is the inverse transform of the intensities. It is nonzero at the differences
between points of the support, the lags, unless terms cancel.
"""

import math

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from grahtp._types import TINY, Array, lazy
from grahtp.sensing.traits import Diffraction

# Set on the cases of bench/fourier.py.
LAG_OVER_ROUND_OFF = 30  # a lag is nonzero above this factor, and faint below its square
# The data count as noise-free if the empty lags are this share of all lags, and the faint ones
# are under this share of the empty ones.
EMPTY_SHARE, FAINT_SHARE = 0.05, 0.25
NOISE_QUANTILE, LAG_OVER_NOISE = 0.3, 4
LEAST_EMPTY_SHARE = 0.01  # with fewer empty lags, they no longer indicate the support's size
SIZE_MARGIN = 1.15  # on the size estimated from the lags: too small is much worse than too large
OTHER_SIZE_FACTORS = (0.6, 1.5, 2.2, 3.3)  # times that size, if the user gave none
# The least correlation between neighbours in an extended object, and in a speckled pattern.
PIXEL_CORRELATION, SPECKLE_CORRELATION = 0.2, 0.3
# Noise has a correlation of under 0.04 over so many readings. A pattern needs more to be phased.
WHITE_CORRELATION, FEWEST_WHITE_READINGS = 0.04, 2**14
FEWEST_PIXELS = 16  # fewer may be adjacent by chance
ENVELOPE_WIDTH = 1 / 24  # of the blur that removes speckle, as a share of the pattern's width


def envelope(values: Array, trust: Array) -> Array:
    """Return the smooth envelope of a pattern, with its speckle averaged out."""
    widths = ENVELOPE_WIDTH * np.array(values.shape)
    sums, counts = (gaussian_filter(v, widths, mode="wrap") for v in (values * trust, trust * 1.0))
    return sums / np.maximum(counts, 1e-6)


class Spectrum:
    """One pattern on its grid. `intensity` has mean 1, so the object has about unit norm."""

    def __init__(
        self, diffraction: Diffraction, y: Array, chosen: Array, real: bool, rounding: float
    ) -> None:
        self.shape, self.grid = diffraction.shape, diffraction.grid
        self.real = diffraction.is_symmetric(real)
        self.unit = float(np.maximum(y[chosen], 0).mean()) or 1.0
        total, hits = diffraction.on_grid(chosen * y / self.unit), diffraction.on_grid(chosen * 1.0)
        if self.real:
            total, hits = total + diffraction.mirrored(total), hits + diffraction.mirrored(hits)
        self.intensity, self.known = total / np.maximum(hits, 1), hits > 0
        filled = np.where(self.known, self.intensity, self.intensity[self.known].mean())
        self.autocorrelation = abs(fft.ifftn(filled))
        round_off = LAG_OVER_ROUND_OFF * rounding * self.autocorrelation.flat[0]
        self.lags = self.autocorrelation > round_off
        # Exact data leave many lags at zero and few just above it. Noise makes no such gap.
        empty = np.mean(~self.lags)
        faint = np.mean(self.lags & (self.autocorrelation < LAG_OVER_ROUND_OFF * round_off))
        self.noise_free = bool(
            self.known.all() and empty > EMPTY_SHARE and faint < FAINT_SHARE * empty
        )

    @property
    def axes(self) -> list[int]:
        return [axis for axis, length in enumerate(self.grid) if length > 1]

    @lazy
    def is_blurred(self) -> bool:
        """Whether nonzero pixels have nonzero neighbours, as in an extended object or a crystal."""
        lags = self.autocorrelation
        beside = (lags.take(1, axis).flat[0] for axis in self.axes)
        return bool(min(beside, default=0) > PIXEL_CORRELATION * lags.flat[0])

    @lazy
    def speckle_correlations(self) -> Array:
        """The correlations of readings that are 1, 2 and 3 apart, with a column for each axis."""
        amplitude = np.sqrt(np.maximum(self.intensity, 0))
        speckle = self.known * (amplitude / (envelope(amplitude, self.known) + TINY) - 1)
        sums = [
            [np.vdot(speckle, np.roll(speckle, k, axis)) for axis in self.axes] for k in (1, 2, 3)
        ]
        return np.array(sums) / (np.vdot(speckle, speckle) + TINY)

    @property
    def is_speckled(self) -> bool:
        """Whether a speckle covers several readings, so that empty space surrounds the object."""
        return bool(self.speckle_correlations[0].max(initial=0) >= SPECKLE_CORRELATION)

    @property
    def is_white(self) -> bool:
        """Whether many readings have neither an envelope nor speckles, as in noise."""
        if self.is_blurred or np.count_nonzero(self.known) < FEWEST_WHITE_READINGS:
            return False
        return bool(abs(self.speckle_correlations).max(initial=0) < WHITE_CORRELATION)

    @property
    def shows_an_object(self) -> bool:
        if not (self.is_blurred and len(self.axes) > 1):
            return False
        return self.sizes(None, self.known.size)[0] >= FEWEST_PIXELS and self.is_speckled

    def possible_support(self) -> Array | None:
        """Return a mask that contains the support after some shift, or None if none is known.

        Two entries at a known lag d can be put at 0 and d. Every other entry then lies at a lag of
        the autocorrelation from both. The longest lag excludes the most.
        """
        if not self.noise_free or np.count_nonzero(self.lags) < 3:
            return None
        grid = np.array(self.grid)
        places = (np.argwhere(self.lags) + grid // 2) % grid - grid // 2
        from_longest = places - places[np.square(places).sum(axis=1).argmax()]
        padded = grid >= 2 * np.array(self.shape) - 1  # so that no lag wraps around
        near = ((abs(from_longest) < self.shape) | ~padded).all(axis=1)
        places = places[near & self.lags[tuple(from_longest.T % grid[:, None])]]
        if not len(places):
            return None
        mask = np.zeros(np.ptp(places, axis=0) + 1, bool)
        mask[tuple((places - places.min(axis=0)).T)] = True
        return mask

    def sizes(self, limit: int | None, most: int) -> list[int]:
        """Return support sizes to try, the likeliest first. `limit` may be far too large."""
        lags = self.autocorrelation
        noise = 0.0 if self.noise_free else LAG_OVER_NOISE * np.quantile(lags, NOISE_QUANTILE)
        found = np.count_nonzero(self.lags & (lags > noise))
        room = min(lags.size, math.prod(2 * side - 1 for side in self.shape))
        pairs = -room * math.log(max(1 - found / room, LEAST_EMPTY_SHARE))  # some lags coincide
        guess = min(math.ceil(SIZE_MARGIN * math.sqrt(pairs)) + 1, most)
        if limit is not None:
            return [limit] if limit < OTHER_SIZE_FACTORS[1] * guess else [limit, guess]
        others = {min(math.ceil(guess * factor), most) for factor in OTHER_SIZE_FACTORS}
        return [guess, *sorted(others - {guess})]
