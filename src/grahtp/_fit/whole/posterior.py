"""The posterior mean of vector AMP as a fit, and what its predictions show of the readings."""

from typing import NamedTuple

import numpy as np

from grahtp._fit.fit import Fit, Whole
from grahtp._fit.noise import excluded_readings, likeliest, presumed
from grahtp._fit.verdict import assess
from grahtp._fit.whole.criteria import DARK, roughness
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.problem import Problem
from grahtp._problem.stack import Amplitudes, FrameView
from grahtp._types import TINY, Array, Estimate, norm

MOST_FREEDOM = 0.95  # of the readings
NOISIER = 1.3  # a surprise which shows more noise than the run was told of
LEAST_SURPRISE = 0.5  # down to which better predictions than expected mean a smaller error
MOVED = 0.1  # of the predictions' error: a change of the background that is worth another run


class Belief(NamedTuple):
    """What a run takes the readings for."""

    likelihood: Likelihood
    background: float
    level: float  # of the noise, as fitted; with 0 the run takes any for even in the amplitudes


def first_belief(view: FrameView) -> Belief:
    problem = view.problem
    model = problem.stated or view.squares
    return Belief(model.without(np.flatnonzero(~view.inliers)), problem.background, 0.0)


def amplitudes(view: FrameView, belief: Belief) -> Amplitudes:
    given, model = belief.likelihood, view.problem.likelihood
    if level := given.level or belief.level:
        model = Likelihood(given.kind, given.y, given.weights, given.offset, level)
    usable = view.usable | ~view.inliers
    usable[given.aside] = False
    return view.under(model, usable, belief.background)


def of_run(
    view: FrameView,
    belief: Belief,
    signal: Array,
    variance: float,
    freedom: float,
    guess: Array,
    expected: float,
    observed: float,
) -> Fit:
    problem, system, likelihood = view.problem, view.system, belief.likelihood
    units, space = view.units, problem.space
    x = signal * units
    fields = np.ascontiguousarray(problem.A.forward(x))
    intensity, residual, misfit, *_ = likelihood.at_fields(fields, belief.background)
    predicted = view.intensity(guess)
    noise = float(np.median(view.amplitudes.noise))
    surprise = (observed + noise) / (expected + noise)
    covariance = variance / space.n * units**2 * np.clip(surprise, LEAST_SURPRISE, 1)
    whole = Whole(
        min(freedom * space.parts, MOST_FREEDOM * likelihood.count),
        system.is_random and (problem.real or system.is_complex),  # or it hardly sees the phase
        variance=float(covariance.sum()) / (norm(x) ** 2 + TINY),
        predicted=predicted,
        surprise=surprise,
    )
    state = residual, belief.background, likelihood, intensity, misfit, covariance
    return Fit(Estimate(problem.setup.everywhere, x), space.n, *state, whole=whole)


def revised(problem: Problem, fit: Fit, belief: Belief) -> tuple[Belief, bool]:
    """The outliers, the noise and the background that a fit shows, and whether they are news."""
    assert fit.whole is not None and fit.whole.predicted is not None
    rough = roughness(problem, fit) > 0
    if rough and not problem.has_negatives:
        return belief, False
    held_out, background = fit._replace(intensity=fit.whole.predicted), belief.background
    aside = fit.likelihood.aside if rough else excluded_readings(problem, held_out)
    news = not np.array_equal(aside, fit.likelihood.aside)
    noisier = fit.whole.surprise > NOISIER  # if not, the fit has absorbed what would tell
    model = (None if noisier else presumed(problem, aside)) or likeliest(problem, fit, aside)[0]
    level = belief.level
    if (noisier or level) and not model.level:
        level = model.linearise(fit.intensity, background)[0] / fit.spare(problem.space)
        news |= not belief.level or model.kind is not fit.likelihood.kind
    if problem.setup.fit_background:
        y, intensity = model.in_use(problem.y), model.in_use(fit.intensity)
        weight = 1 / np.sqrt(intensity + DARK * intensity.mean() + TINY)
        both = np.stack([intensity * weight, weight], axis=1)
        shift = np.linalg.lstsq(both, y * weight, rcond=None)[0][1] - background
        background += shift * fit.likelihood.count / fit.spare(problem.space)
        news |= abs(shift) > MOVED * fit.residual
    return Belief(model, background, level), bool(news)


def if_exact(problem: Problem, fit: Fit) -> Fit | None:
    """The likeliest fit, if it is exact, proves something, and has the signs that it may have."""
    assert fit.whole is not None
    support, x = fit.estimate
    if fit.residual > problem.exact or not (fit.whole.full_rank and problem.A.column_scales.all()):
        return None
    if not assess(problem, fit).explains:
        return None
    if not problem.space.nonnegative:
        return fit
    signed = x.min() < -100 * problem.exact * x.max()
    return None if signed else fit._replace(estimate=Estimate(support, np.maximum(x, 0)))
