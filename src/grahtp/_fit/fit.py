"""What passes between the engines, the fit and the verdict."""

import math
from typing import NamedTuple

from grahtp._problem.likelihood import Likelihood
from grahtp._types import Array, Estimate
from grahtp.priors import Space


class Candidate(NamedTuple):
    """An estimate as an engine or a method left it."""

    estimate: Estimate
    residual: float = math.inf  # if that is known


class ColumnStatistics(NamedTuple):
    """The columns of a fit beside the others. The defaults are those of a large random matrix."""

    likeness: float = 0.0  # the largest squared correlation of another column with their sum
    crowding: float = 0.0  # the variance of that correlation: about the fit's share of the rank
    kurtosis: float = 1.0  # of their entries, over that of Gaussian ones


class Rival(NamedTuple):
    """Another signal that fits about as well."""

    estimate: Estimate
    distance: float  # in x, relative to the fit
    odds: float  # that it is the true one, and the fit is not
    name: str = ""  # of the ambiguity, if it gives the very same light

    @property
    def is_serious(self) -> bool:
        return self.odds > 0.1 and self.distance > 0.4


class Whole(NamedTuple):
    """What a fit has beside the rest if its signal is not sparse."""

    unknowns: float  # real ones; under a prior that smooths, as many as it leaves free in effect
    random: bool  # whether the range of A is like a random one
    full_rank: bool = True
    variance: float = 0.0  # of x over its energy, in the units of the covariance
    predicted: Array | None = None  # for a posterior mean: each reading's light, from the others
    surprise: float = 1.0  # the squared miss of those, over what was expected
    scatter: float = 0.0  # the relative error that the starts which agree with it show


class Agreement(NamedTuple):
    """What vouches for an extended object. Misfits are of the amplitudes, over their norm."""

    copies: Array  # on the support, the values of each independent start that found it, aligned
    starts: int  # all that were made
    rivalled: bool  # whether one of them found another object that fits as well
    noise: float  # the misfit that is noise
    structured: float  # and the rest
    displacement: Array  # of zero frequency from where A has it, in pixels


class Settling(NamedTuple):
    """What vouches for a crystal."""

    gap: float  # between the projections, over that of a scrambled pattern
    misfit: float
    tails: float  # the share of the power that lies outside the support
    cliff: float  # the largest ratio of a pixel to the next in size
    displacement: Array


class Fit(NamedTuple):
    """Values on a support, under a likelihood."""

    estimate: Estimate
    size: int  # its nonzeros
    residual: float
    background: float
    likelihood: Likelihood
    intensity: Array  # |A x|^2
    misfit: float
    covariance: Array | None = None  # of a finished, noisy fit, for noise of unit level
    column_statistics: ColumnStatistics = ColumnStatistics()
    whole: Whole | None = None
    phasing: Agreement | Settling | None = None
    # What the search has learnt of it:
    rivals: tuple[Rival, ...] = ()
    one_of_many: bool = False  # a whole family of signals fits as well
    upheld: bool = False  # by a second opinion
    bias: float = 0.0  # the distance to the fit of a model that suits the readings far better
    relaxed: "Fit | None" = None  # the best fit near an answer that is held to less

    @property
    def freest(self) -> "Fit":
        """The fit that the search made, which this is or stands beside."""
        return self if self.relaxed is None else self.relaxed.freest

    def spare(self, space: Space) -> int:
        """The degrees of freedom of its remainder: readings in use less unknowns, at least 1."""
        unknowns = space.unknowns(self.size) if self.whole is None else round(self.whole.unknowns)
        return max(self.likelihood.count - unknowns, 1)

    def with_bias(self, bias: float) -> "Fit":
        if self.relaxed is None:
            return self._replace(bias=bias)
        return self._replace(relaxed=self.relaxed.with_bias(bias))
