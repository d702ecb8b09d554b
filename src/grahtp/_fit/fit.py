"""The records that pass from the engines to the estimators, and from those to the verdict.

An engine proposes a `Candidate`. An estimator refines it into a `Regression`, and adds the
statistics that make it a `Fit`. Every prior gives the same kind of `Fit`.
"""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

from grahtp._problem.likelihood import Likelihood
from grahtp._problem.terms import Background, Instrument
from grahtp._types import Array, Estimate

LEAST_EVIDENCE, STRONG_EVIDENCE = 8.0, 30.0  # nats: to count as a fit, and to stand on its own


@dataclass(slots=True, eq=False)
class Candidate:
    """A rough estimate. Candidates with different values of `start` were found independently."""

    estimate: Estimate
    residual: float = math.inf  # infinite if it is not known
    start: int = 0
    instrument: Instrument | None = None  # the terms to start from, if any are known
    modes: Array | None = None  # the values of all modes, if there are several


class Regression(NamedTuple):
    """An estimate with the readings that it predicts, under one model of the noise."""

    estimate: Estimate
    residual: float
    background: float
    likelihood: Likelihood
    intensity: Array  # the mean of the readings less the background, which is |A x|^2 if plain
    misfit: float  # the sum of the squared whitened residuals
    unknowns: float  # the real numbers that were fitted; under a prior that smooths, in effect
    instrument: Instrument = Instrument()  # only the joint regression sets this and the next
    modes: Array | None = None  # the values of each mode on the support; the estimate is the first
    fields: Array | None = None  # A x, if the estimator had it at hand
    predicted: Array | None = None  # by a posterior mean: each intensity, as if it were left out

    @property
    def held_out(self) -> "Regression":
        """A posterior mean's held-out predictions as a regression, which has no unknowns."""
        assert self.predicted is not None
        return self._replace(intensity=self.predicted, unknowns=0)

    @property
    def size(self) -> int:
        return len(self.estimate.support)

    @property
    def all_modes(self) -> Array:
        """The values of each mode on the support, one mode in each row."""
        return self.estimate.values[None] if self.modes is None else self.modes

    @property
    def terms(self) -> Instrument:
        """The instrument, with the background that any estimator may have fitted."""
        own = self.background and not self.instrument.background
        return self.instrument.with_terms(Background(self.background)) if own else self.instrument

    @property
    def spare(self) -> int:
        """The degrees of freedom of the residuals, which are taken to be at least 1."""
        return max(self.likelihood.count - round(self.unknowns), 1)


class Residuals(NamedTuple):
    """What the residuals of a fit show. The defaults say that they show nothing."""

    chi_squared: float = 0.0  # reduced; 0 if the level of the noise is not known
    are_noise: bool = False  # they have a level or a law that a missing signal would not give
    are_correlated: bool = False  # with the fitted intensities, or from one reading to the next
    missing: float = 0.0  # the energy of a further signal that they show, over that of the fit
    predictable: float = 0.0  # the share of them that is a function of the fit's own columns
    model_error: float = 0.0  # the relative error of x that their other structure implies


class Errors(NamedTuple):
    """The errors that an estimator knows of. All but the first are squared and relative to x."""

    variances: Array | None  # of each entry; None for an exact fit, or if they are unknown
    noise: float
    undetected: float = 0.0  # from faint or spurious entries, and other sources beyond the noise
    truncation: float = 0.0  # from the distance between an answer and the best fit


class Rival(NamedTuple):
    """Another signal that fits about as well as a given fit."""

    estimate: Estimate
    distance: float  # in x, relative to the fit
    odds: float  # that it is the true signal and the fit is not
    name: str = ""  # of the ambiguity, if both give the same intensities


class Landscape(enum.Enum):
    """How well a false minimum could pass for the answer, given the columns of A in the fit."""

    UNIQUE = enum.auto()  # a candidate was exact, and a few rows showed that it has no twin
    BENIGN = enum.auto()  # they are random and oversampled, so it would leave signal missing
    INCOHERENT = enum.auto()  # they are unlike the others, so it would not fit closely
    RUGGED = enum.auto()  # it could pass for a noisy fit, and an exact fit could have a twin


class Fit(NamedTuple):
    """A regression with all the statistics that the verdict reads."""

    regression: Regression
    is_exact: bool
    evidence: float  # the nats by which it explains the readings better than chance would
    score: float  # the nats by which it is compared with other fits of the same problem
    spare_readings: float  # independent readings less unknowns; 0 if a family of signals fits
    landscape: Landscape
    residuals: Residuals = Residuals()
    errors: Errors = Errors(None, math.inf)
    neighbours: tuple[Rival, ...] = ()  # the other minima that a local search found

    @property
    def estimate(self) -> Estimate:
        return self.regression.estimate

    @property
    def size(self) -> int:
        return len(self.regression.estimate.support)
