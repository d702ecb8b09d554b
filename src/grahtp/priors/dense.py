"""The dense prior: every entry is Gaussian, or half-normal if the signal is nonnegative."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx

from grahtp._types import Array
from grahtp.priors.base import Posterior, Prior, Space


@dataclass(frozen=True)
class Dense(Prior):
    """The prior for a signal with no known structure, such as a row of a transmission matrix."""

    def is_gaussian(self, space: Space) -> bool:
        return not (space.nonnegative or self.overrides(Dense, "posterior"))

    def posterior(self, space: Space, noisy: Array, noise: Array, size: int) -> Posterior:
        shrink = 1 / (1 + size * noise)
        mean, variance = shrink[:, None] * noisy, shrink * noise
        if not space.nonnegative:
            return Posterior(mean, space.n * variance)
        deviation = np.sqrt(variance)[:, None]
        t = (mean / deviation).astype(float)
        # This is the inverse Mills ratio.
        lift = np.sqrt(2 / np.pi) / erfcx(-np.minimum(t, 20) / np.sqrt(2))
        left = np.maximum(1 - lift * (t + lift), 0).sum(axis=1)
        return Posterior((deviation * (t + lift)).astype(noisy.dtype), variance * left)
