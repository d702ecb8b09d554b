"""The posterior mean of vector AMP, and what its predictions show of the readings."""

from typing import NamedTuple

import numpy as np

from grahtp._engines.vamp import End
from grahtp._fit.fit import Errors, Regression
from grahtp._fit.noise import excluded_readings, likeliest, presumed
from grahtp._fit.structure import DARK_READING, serial_misfit
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.stack import Amplitudes, FrameView
from grahtp._types import TINY, Estimate, norm

MOST_FREEDOM = 0.95  # of the readings
NOISIER_RATIO = 1.3  # an error ratio which shows more noise than the run was told of
LEAST_RATIO = 0.5  # down to this, better predictions than expected mean a smaller error
BACKGROUND_MOVED = 0.1  # times the residual: a change that is worth another run


class Hyperparameters(NamedTuple):
    """The noise and the background that a run assumes."""

    likelihood: Likelihood
    background: float
    level: float  # of the noise, as fitted; with 0, any noise is taken to be even in the amplitudes

    @classmethod
    def first(cls, view: FrameView) -> "Hyperparameters":
        model = view.problem.stated or view.squares
        return cls(model.without(np.flatnonzero(~view.inliers)), view.problem.background, 0.0)

    def amplitudes(self, view: FrameView) -> Amplitudes:
        """Return the readings and their noise, as message passing needs them."""
        given, model = self.likelihood, view.problem.likelihood
        if level := given.level or self.level:
            model = Likelihood(
                given.kind, given.y, given.weights, given.offset, level, given.fading
            )
        usable = view.usable | ~view.inliers
        usable[given.aside] = False
        return view.under(model, usable, self.background)


class Mean(NamedTuple):
    """A posterior mean. It may have as many unknowns as readings, so its predictions judge it."""

    regression: Regression
    errors: Errors
    error_ratio: float  # the squared miss of the predictions, over what was expected


def mean_of(view: FrameView, assumed: Hyperparameters, end: End) -> Mean:
    """Return the end of a run in the scaling of the problem."""
    problem, likelihood, space = view.problem, assumed.likelihood, view.problem.space
    x = end.signal * view.units
    fields = np.ascontiguousarray(problem.A.forward(x))
    intensity, residual, misfit, *_ = likelihood.at_fields(fields, assumed.background)
    noise = float(np.median(view.amplitudes.noise))
    ratio = (end.observed + noise) / (end.expected + noise)
    variances = end.variance / space.n * view.units**2 * np.clip(ratio, LEAST_RATIO, 1)
    unknowns = min(end.freedom * space.parts, MOST_FREEDOM * likelihood.count)
    state = residual, assumed.background, likelihood, intensity, misfit, unknowns
    estimate, predicted = Estimate(problem.setup.everywhere, x), view.intensity(end.guess)
    errors = Errors(variances, float(variances.sum()) / (norm(x) ** 2 + TINY))
    return Mean(Regression(estimate, *state, predicted=predicted), errors, ratio)


def revised(
    view: FrameView, mean: Mean, assumed: Hyperparameters, is_random: bool
) -> tuple[Hyperparameters, bool]:
    """Return the outliers, noise and background that a mean shows, and whether they are new."""
    problem, fit, (_, background, level) = view.problem, mean.regression, assumed
    correlated = not is_random and serial_misfit(problem, fit) > 0
    if correlated and not problem.has_negatives:
        return assumed, False
    aside = fit.likelihood.aside if correlated else excluded_readings(problem, fit.held_out)
    is_new = not np.array_equal(aside, fit.likelihood.aside)
    noisier = mean.error_ratio > NOISIER_RATIO  # if not, the fit has absorbed what would tell
    model = (None if noisier else presumed(problem, aside)) or likeliest(problem, fit, aside)[0]
    if (noisier or level) and not model.level:
        is_new |= not level or model.kind is not fit.likelihood.kind
        level = model.linearise(fit.intensity, background)[0] / fit.spare
    if problem.setup.fit_background:
        y, intensity = model.in_use(problem.y), model.in_use(fit.intensity)
        weight = 1 / np.sqrt(intensity + DARK_READING * intensity.mean() + TINY)
        both = np.stack([intensity * weight, weight], axis=1)
        shift = np.linalg.lstsq(both, y * weight, rcond=None)[0][1] - background
        background += shift * fit.likelihood.count / fit.spare
        is_new |= abs(shift) > BACKGROUND_MOVED * fit.residual
    return Hyperparameters(model, background, level), bool(is_new)
