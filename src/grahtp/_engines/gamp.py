"""Generalised approximate message passing (Schniter and Rangan 2015), from many seeds at once.

    p = A x - v s              the fields less the Onsager term, as a Gaussian guess of variance v
    s = (E[u | p, y] - p) / v  from the likelihood
    r = x + A^H s / |s|^2      the signal, as if seen through noise of variance 1 / |s|^2
    x, v = E[x | r], Var[x | r]  from the prior

It needs far fewer readings than thresholding, because it keeps its doubt about every column. It
assumes that the entries of A are independent, with zero mean.
"""

from collections.abc import Iterator

import numpy as np

from grahtp._engines.seeds import Seeds
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Array
from grahtp.sensing.stacks import squared_norms

# Set on the gate's "few readings" and "frontier" cases.
ROUNDS = 60
DAMPING = 0.7
FITTED = 4e-3  # a mean squared misfit from which Gauss-Newton will finish
FIRST_BATCHES = 1, 8  # the best seed alone often does it
SPARE = 1.3  # times its expected size, the entries that a run offers
LEAST_VARIANCE, DIVERGED = 1e-6, 1e6  # the range that single precision can work in
LEAST_SEED_VARIANCE = 0.1  # the variance that even the strongest seed leaves
FEWEST_RUNS, CALLS_PER_ROUND = 3, 8  # for the budget: fewer runs are no quicker


def applies(problem: Problem) -> bool:
    return not problem.shows_points


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    seeds = Seeds(problem.equilibrated, budget.rng)
    for count in FIRST_BATCHES:
        yield best_of(seeds.draw(min(count, seeds.batch)), problem, budget)
    while True:
        yield best_of(seeds.draw(seeds.batch), problem, budget)


def best_of(seeds: Array, problem: Problem, budget: Budget) -> Candidate | None:
    """The posterior mean of the run that fits best."""
    view, runs = problem.equilibrated, len(seeds)
    stacks, space, amplitude = view.stacks, view.space, np.sqrt(view.y, dtype=np.float32)
    mean = abs(seeds) if space.nonnegative else seeds
    damped = mean.copy()
    score: Array = np.zeros((runs, view.m), stacks.field_type)
    variance = np.maximum(1 - squared_norms(mean), LEAST_SEED_VARIANCE)
    share = 0.5 if space.real and view.A.is_complex else 1.0  # of the noise, in a real part
    for turn in range(ROUNDS):
        fields = stacks.forward(mean)
        misfit = squared_norms(abs(fields) - amplitude) / view.m
        lost = ~(misfit < DIVERGED)
        misfit[lost] = np.inf
        if not FITTED < misfit.min() < np.inf or turn == ROUNDS - 1:
            break
        if lost.any():  # such a run starts again from nothing, before it overflows
            mean[lost] = damped[lost] = fields[lost] = score[lost] = misfit[lost] = 0
        # On a matrix unlike a Gaussian one, the variances would fall while the misfit does not.
        variance = np.fmin(np.maximum(variance, misfit), DIVERGED)
        damping = DAMPING if turn else 1.0
        fields -= variance[:, None] * score
        score += damping * (view.likelihood.posterior_score(fields, variance) - score)
        noise = 1 / (squared_norms(score) + LEAST_VARIANCE)
        damped += damping * (mean - damped)
        noisy = damped + noise[:, None] * stacks.backward(score)
        mean, fresh = problem.prior.posterior(space, noisy, share * noise, view.size)
        variance += DAMPING * (fresh - variance) + LEAST_VARIANCE
        budget.spend(2 * max(runs, FEWEST_RUNS) * budget.product, CALLS_PER_ROUND)
    best = int(misfit.argmin())
    if not np.isfinite(mean[best]).all():
        return None
    return Candidate(
        view.estimate(mean[best], int(SPARE * view.size) + 1), start=budget.new_start()
    )
