"""What passes between the engines, the fit and the verdict."""

import math
from typing import NamedTuple

from grahtp._problem.likelihood import Likelihood
from grahtp._types import Array, Estimate


class Candidate(NamedTuple):
    """An estimate as an engine or a method left it."""

    estimate: Estimate
    residual: float = math.inf  # if that is known


class Fit(NamedTuple):
    """Values on a support, under a likelihood."""

    estimate: Estimate
    residual: float
    background: float
    likelihood: Likelihood
    light: Array  # |A x|^2
    misfit: float
    covariance: Array | None = None  # of a finished, noisy fit; diagonal for a vast support
    likeness: float = 0.0  # the largest squared correlation of another column with the sum of these
    best_score: float = 0.0  # of the columns that the fit was not free to take
    relaxed: "Fit | None" = None  # the best fit near an answer that is held to less

    @property
    def size(self) -> int:
        return len(self.estimate.support)
