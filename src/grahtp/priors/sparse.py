"""A few entries anywhere, of Gaussian size: the Bernoulli-Gaussian, or spike and slab, prior."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, ndtri

from grahtp import _checks, _core
from grahtp._types import Array
from grahtp.priors.base import Posterior, Prior, Space

FALSE_ALARM, STRICT_FALSE_ALARM = 0.05, 0.005  # the null columns that may pass, in a solve
# With fewer readings for each nonzero a search seldom succeeds (the gate's "frontier" cases).
READINGS_PER_REAL, READINGS_PER_COMPLEX = 12, 20
MOST_INITIAL_NONZEROS = 64  # if their number is unknown; the fit doubles it as needed


@dataclass(frozen=True)
class Sparse(Prior):
    """The prior for a signal with few nonzeros, which may lie anywhere.

    Parameters
    ----------
    s
        The largest number of nonzeros. By default, the number is estimated from the readings.
    """

    s: int | None = None

    def __post_init__(self) -> None:
        if self.s is not None:
            object.__setattr__(self, "s", _checks.integer("s", self.s, 0))

    @property
    def family(self) -> str:
        return "structured" if self.overrides(Sparse, "posterior", "project") else "sparse"

    def limit(self, space: Space) -> int | None:
        return self.s if self.s is None else _checks.integer("s", self.s, 0, space.n)

    def typical_size(self, space: Space, readings: int) -> int:
        each = READINGS_PER_REAL if space.real else READINGS_PER_COMPLEX
        findable = max(1, min(readings // each, space.n // 4))
        return min(self.s or min(findable, MOST_INITIAL_NONZEROS), 2 * findable)

    def project(self, space: Space, stack: Array, size: int, allowed: Array) -> Array:
        floats = stack.view(np.float32)
        kept = _core.keep_largest(floats, allowed, size, space.real, space.nonnegative)
        return kept.view(stack.dtype)

    def posterior(self, space: Space, noisy: Array, noise: Array, size: int) -> Posterior:
        floats = noisy.view(np.float32)
        mean, variance = _core.spike_and_slab(floats, noise, size, space.real, space.nonnegative)
        return Posterior(mean.view(noisy.dtype), variance)

    def cost(self, space: Space, size: int) -> float:
        return _log_choose(space.n, size)

    def thresholds(self, space: Space, most: int) -> Array:
        return _quantiles(space.n, space.real, most)


@dataclass(frozen=True)
class StrictlySparse(Sparse):
    """The sparse prior behind a measured matrix. It has a lower false-alarm rate, because a false
    entry that is due to the matrix's error would recur in every frame of a scene."""

    def thresholds(self, space: Space, most: int) -> Array:
        return np.full(most + 1, chdtri(space.parts, STRICT_FALSE_ALARM / space.n))


@lru_cache
def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@lru_cache(16)
def _quantiles(n: int, real: bool, most: int) -> Array:
    """Return chi-squared thresholds that FALSE_ALARM + size^2 / 2n of n null columns should pass.

    That is almost none for a sparse signal. It is more for one whose entries decay into the noise,
    where a high threshold misses more true entries than it rejects false ones.
    """
    passing = FALSE_ALARM + np.arange(most + 1.0) ** 2 / (2 * n)
    chance = np.minimum(passing / n, FALSE_ALARM)
    quantiles = ndtri(chance / 2) ** 2 if real else -2 * np.log(chance)
    quantiles.flags.writeable = False
    return quantiles
