"""From a candidate to the best fit near it.

Far from the answer the pursuit runs on the amplitudes. Then it sets outliers aside, takes the noise
model that the residuals show, and runs again, until neither changes.
"""

import numpy as np

from grahtp import _core
from grahtp._fit.evidence import evidence, gains_by_chance
from grahtp._fit.fit import Candidate, Fit
from grahtp._fit.fitter import Fitter
from grahtp._fit.noise import excluded_readings, likeliest
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Estimate, NotFinite, power
from grahtp.sensing.protocol import BLOCK, scatter

NEAR = 0.35  # the residual below which the amplitudes' stage gains nothing
ROUGH_STEPS, FINAL_STEPS, MOST_TURNS = 6, 15, 6
HOPELESS = -0.05  # nats of evidence for each reading, below which no noise model will help
BETTER_MODEL = 3  # nats, for a change of the noise model to be worth a refit
UNMOVED = 1e-3  # a fit whose residual changed by less shows the same noise as before
CALLS_PER_ROUND, PRODUCTS_PER_ROUND, STEPS_PER_ROUND = 10, 2, 10  # for the budget
# Round-off leaves entries of up to this many residuals, but never this share of the largest.
ROUND_OFF_RESIDUALS, VISIBLE = 10, 1e-6


def finish(fitter: Fitter, candidate: Candidate, budget: Budget) -> Fit | None:
    """None if the candidate is of no use. If a limit stops it, `fitter` holds how far it came."""
    if not len(candidate.estimate.support):
        return None
    try:
        return _finish(fitter, candidate, budget)
    except NotFinite:
        return None


def _finish(fitter: Fitter, candidate: Candidate, budget: Budget) -> Fit:
    problem, near = fitter.problem, candidate.residual < NEAR
    background, free = problem.background, problem.setup.fit_background
    if near:
        fitter.start(candidate.estimate, problem.squares, FINAL_STEPS, background, free)
    else:
        fitter.start(candidate.estimate, problem.amplitudes, ROUGH_STEPS, background)
        _pursue(fitter, budget)
    for turn in range(MOST_TURNS):
        fit = fitter.fit()
        aside = excluded_readings(problem, fit)
        now, before = {*aside.tolist()}, {*fit.likelihood.aside.tolist()}
        exact = fit.residual <= problem.exact and problem.stated is None
        if now == before and exact and (turn or not near):
            break
        first_look = not (turn or near) and now <= before
        if first_look and evidence(problem, fit) < HOPELESS * len(problem.y):
            break
        likelihood, cost = likeliest(problem, fit, aside)
        if turn and now == before:
            current = fit.likelihood.negative_log_likelihood(fit.intensity, fit.background)
            if cost > current - BETTER_MODEL:
                break
        if likelihood is not fit.likelihood:
            fitter.start(fit.estimate, likelihood, FINAL_STEPS, fit.background, free)
        _pursue(fitter, budget)
        if abs(fitter.pursuit.residual - fit.residual) < UNMOVED * fit.residual:
            break
    return fitter.fit(finished=True)


def _pursue(fitter: Fitter, budget: Budget) -> None:
    pursuit = fitter.pursuit
    for _ in fitter.rounds():
        estimate = pursuit.estimate()
        budget.charge(round_cost(budget, len(estimate.support)), CALLS_PER_ROUND)
        budget.monitor.record(estimate, pursuit.residual)


def round_cost(budget: Budget, size: int) -> float:
    problem = budget.problem
    steps = STEPS_PER_ROUND * len(problem.y) * problem.space.unknowns(size) ** 2
    return PRODUCTS_PER_ROUND * budget.product + steps


def held_to_limit(fitter: Fitter, fit: Fit) -> Fit:
    """The fit, cut down to what the prior allows."""
    problem = fitter.problem
    if problem.limit is None or fit.size <= problem.limit:
        return fit
    free = problem.setup.fit_background
    fitter.start(fit.estimate, fit.likelihood, 0, fit.background, free)
    try:
        fitter.pursuit.trim(problem.limit)
    except NotFinite:  # as when the light of one column is as flat as the background
        fitter.start(feasible(problem, fit.estimate).estimate, fit.likelihood, 0, fit.background)
    return fitter.fit()._replace(relaxed=fit)


def without_chance_entries(fitter: Fitter, fit: Fit) -> Fit:
    """A noisy fit, cut down to what the prior allows if noise alone has taken it past that."""
    held = held_to_limit(fitter, fit) if fit.covariance is not None else fit
    by_chance = held is not fit and gains_by_chance(fitter.problem, held, fit)
    return fitter.fit(finished=True) if by_chance else fit


def without_round_off(problem: Problem, exact: Candidate) -> Candidate:
    """An exact fit, less the entries that only rounding keeps from zero."""
    estimate, residual = exact
    floor = min(max(problem.rounding, ROUND_OFF_RESIDUALS * residual), VISIBLE)
    if _core.dynamic_range(estimate.values) > floor:
        return exact
    sizes = abs(estimate.values)
    return Candidate(estimate.keep(sizes > floor * sizes.max()), residual)


def is_feasible(problem: Problem, estimate: Estimate) -> bool:
    signed = problem.space.nonnegative and estimate.values.min() < 0 < estimate.values.max()
    return not signed and len(estimate.support) <= (problem.limit or problem.space.n)


def feasible(problem: Problem, estimate: Estimate) -> Candidate:
    """What the prior allows of an estimate that was never fitted."""
    if problem.limit is not None and len(estimate.support) > problem.limit:
        estimate = estimate.keep(_core.top(abs(estimate.values), problem.limit))
    if problem.space.nonnegative:
        estimate = estimate.keep(estimate.values * (estimate.values @ abs(estimate.values)) > 0)
    (support, values), A = estimate, problem.A
    if len(support) * A.shape[0] <= BLOCK:
        miss = power(A.columns(support) @ values) - problem.y
    else:
        miss = power(A.forward(scatter(values, support, A.shape[1]))) - problem.y
    return Candidate(estimate, float(np.linalg.norm(miss) / np.linalg.norm(problem.y)))
