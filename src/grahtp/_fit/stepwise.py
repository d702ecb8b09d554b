"""Stepwise regression from a sparse candidate, with its noise model and its outliers.

Far from the answer it fits the amplitudes, which have the fewest false minima. Then it sets
outliers aside, takes the noise model that the residuals show, and fits again until neither changes.
"""

import numpy as np

from grahtp import _core
from grahtp._fit.evidence import is_hopeless
from grahtp._fit.fit import Candidate, Regression
from grahtp._fit.fitter import Fitter
from grahtp._fit.noise import MOST_REVISIONS, excluded_readings, revised_likelihood
from grahtp._problem.budget import Budget
from grahtp._problem.problem import EXACT_ERROR, Problem
from grahtp._types import Array, Estimate, NotFinite, norm, power
from grahtp.sensing.protocol import BLOCK_ENTRIES, SINGLE, scatter

AMPLITUDE_STAGE_RESIDUAL = 0.35  # below this, fitting the amplitudes first gains nothing
ROUGH_STEPS, FINAL_STEPS = 6, 15  # of Gauss-Newton
UNMOVED = 1e-3  # a fit whose residual changed by a smaller share shows the same noise as before
ROUND_CALLS, ROUND_PRODUCTS, ROUND_STEPS = 10, 2, 10  # what the budget is charged for a round
ROUND_OFF_RESIDUALS = 10  # round-off leaves entries of up to this many times the residual


def regress(fitter: Fitter, candidate: Candidate, budget: Budget) -> Regression | None:
    """Return the best regression near a candidate, which the fitter still holds, or None."""
    if not len(candidate.estimate.support):
        return None
    problem, near = fitter.problem, candidate.residual < AMPLITUDE_STAGE_RESIDUAL
    background, free = problem.background, problem.setup.fit_background
    if near:
        fitter.start(candidate.estimate, problem.squares, FINAL_STEPS, background, free)
    else:
        fitter.start(candidate.estimate, problem.amplitudes, ROUGH_STEPS, background)
        select(fitter, budget)
    for turn in range(MOST_REVISIONS):
        fit = fitter.regression()
        aside = excluded_readings(problem, fit)
        first_look = not (turn or near) and len(aside) <= len(fit.likelihood.aside)
        if first_look and is_hopeless(problem, fit):
            return fit
        likelihood = revised_likelihood(problem, fit, aside, is_provisional=not turn)
        if likelihood is not None:
            fitter.start(fit.estimate, likelihood, FINAL_STEPS, fit.background, free)
        elif turn or not near:  # otherwise no column has been tried yet
            return fit
        select(fitter, budget)
        if abs(fitter.pursuit.residual - fit.residual) < UNMOVED * fit.residual:
            break
    return fitter.regression()


def select(fitter: Fitter, budget: Budget) -> None:
    """Add and drop columns until no round gains. Each round is an iteration for the user."""
    for _ in fitter.rounds():
        estimate = fitter.pursuit.estimate()
        budget.charge(round_cost(budget, len(estimate.support)), ROUND_CALLS)
        budget.monitor.record(estimate, fitter.pursuit.residual)


def round_cost(budget: Budget, size: int) -> float:
    """Return the operations of one round of the regression on a support of this size."""
    problem = budget.problem
    steps = ROUND_STEPS * len(problem.y) * problem.space.unknowns(size) ** 2
    return ROUND_PRODUCTS * budget.product + steps


def truncated(fitter: Fitter, fit: Regression) -> Regression:
    """Return the fit without its weakest entries, so that it keeps to the prior's limit."""
    problem = fitter.problem
    assert problem.limit is not None
    fitter.resume(fit)
    try:
        fitter.pursuit.trim(problem.limit)
    except NotFinite:  # as when the intensity of one column is as flat as the background
        fitter.start(feasible(problem, fit.estimate).estimate, fit.likelihood, 0, fit.background)
    return fitter.regression()


def without_round_off(problem: Problem, estimate: Estimate, residual: float) -> Estimate:
    """Return an exact estimate without the entries that only rounding keeps from zero."""
    floor = min(max(problem.rounding, ROUND_OFF_RESIDUALS * residual), EXACT_ERROR)
    if _core.dynamic_range(estimate.values) > floor:
        return estimate
    sizes = abs(estimate.values)
    return estimate.keep(sizes > floor * sizes.max())


def is_feasible(problem: Problem, estimate: Estimate) -> bool:
    """Return whether an estimate has no more entries, and no other signs, than it may have."""
    signed = problem.space.nonnegative and estimate.values.min() < 0 < estimate.values.max()
    return not signed and len(estimate.support) <= (problem.limit or problem.space.n)


def allowed_by_prior(problem: Problem, estimate: Estimate) -> Array:
    """Return which entries the prior's `posterior` and `project` leave nearly as they are."""
    prior, space, (support, values) = problem.prior, problem.space, estimate
    values = values / (norm(values) * (np.sign(values.sum()) if space.nonnegative else 1))
    stack = scatter(values, support, space.n)[None].astype("f" if space.real else "F")
    noise = np.array([SINGLE * max(abs(values).min(), SINGLE) ** 2], np.float32)
    mean = prior.posterior(space, stack, noise, len(support)).mean.astype(stack.dtype)
    (kept,) = prior.project(space, mean, len(support), np.ones(space.n, np.float32))
    return abs(kept[support] - values) < abs(values) / 2


def feasible(problem: Problem, estimate: Estimate) -> Candidate:
    """Return what the prior allows of an estimate that was never fitted, with its residual."""
    if problem.limit is not None and len(estimate.support) > problem.limit:
        estimate = estimate.keep(_core.top(abs(estimate.values), problem.limit))
    if problem.space.nonnegative:
        estimate = estimate.keep(estimate.values * (estimate.values @ abs(estimate.values)) > 0)
    return Candidate(estimate, residual_of(problem, estimate))


def residual_of(problem: Problem, estimate: Estimate) -> float:
    """Return the relative residual of an estimate, without any unknown term."""
    (support, values), A = estimate, problem.A
    if problem.setup.is_joint:
        fields = problem.setup.A.forward(scatter(values, support, A.shape[1]))[None]
        known = problem.known_instrument
        intensity = known.intensity(known.with_reference(fields))
    elif len(support) * A.shape[0] <= BLOCK_ENTRIES:
        intensity = power(A.columns(support) @ values)
    else:
        intensity = power(A.forward(scatter(values, support, A.shape[1])))
    return norm(intensity - problem.y) / norm(problem.y)
