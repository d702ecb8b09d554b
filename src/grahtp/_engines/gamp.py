"""Generalised approximate message passing (Schniter and Rangan 2015), from many seeds at once.

    p = A x - v s              the fields less the Onsager term, as a Gaussian guess of variance v
    s = (E[u | p, y] - p) / v  from the likelihood
    r = x + A^H s / |s|^2      the signal, as if seen through noise of variance 1 / |s|^2
    x, v = E[x | r], Var[x | r]  from the prior

It needs far fewer readings than thresholding, because it tracks the uncertainty of every entry. It
assumes that the entries of A are independent, with zero mean. Most runs are cautious
(caution.py).
"""

import math
from collections.abc import Iterator
from itertools import chain, repeat
from operator import itemgetter

import numpy as np

from grahtp._engines.caution import BatchPrior
from grahtp._engines.seeds import Seeds
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Array
from grahtp.sensing.stacks import squared_norms

# Tuned on the "few readings" and "frontier" cases of the regression gate.
GAMP_ROUNDS, GAMP_DAMPING = 60, 0.6
CAUTIOUS_ROUNDS, CAUTIOUS_DAMPING = 40, 0.35
SEED_JITTER = 1.0  # the standard errors of noise on the marginals, by which batches differ
GAMP_TURN_SHARE = 0.15  # of the effort, for the batches of one turn
GAMP_STOP_MISFIT = 4e-3  # the mean squared misfit from which Gauss-Newton will converge
FIRST_BATCHES = 1, 8  # the best seed alone often succeeds
GAMP_SUPPORT_FACTOR = 1.3  # the size of a candidate's support, over the expected size
LEAST_GAMP_VARIANCE, GAMP_DIVERGENCE_BOUND = 1e-6, 1e6  # the safe range in single precision
LEAST_SEED_VARIANCE = 0.1  # the initial variance of even the strongest seed
FEWEST_RUNS, CALLS_PER_GAMP_ROUND = 3, 8  # for the budget: fewer runs are no faster
BATCHED_PRODUCT_SHARE = 0.45  # of the usual cost, for a product within a call of BLAS on a copy


def applies(problem: Problem) -> bool:
    return not problem.shows_points


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    seeds = Seeds(problem.equilibrated, budget.rng)
    for count in FIRST_BATCHES:
        yield best_of(seeds.draw(min(count, seeds.batch)), problem, budget)
    cost = GAMP_ROUNDS * _round_cost(seeds.batch, problem, budget)
    for batches in chain([1], repeat(max(int(GAMP_TURN_SHARE * budget.usual / cost), 1))):
        fresh = (Seeds(problem.equilibrated, budget.rng, SEED_JITTER) for _ in range(batches))
        ends = (_best_run(one.draw(one.batch), problem, budget, cautious=True) for one in fresh)
        yield min(ends, key=itemgetter(0))[1]


def best_of(seeds: Array, problem: Problem, budget: Budget) -> Candidate | None:
    """Run GAMP from each seed, and return the posterior mean of the run that fits best."""
    return _best_run(seeds, problem, budget, cautious=False)[1]


def _best_run(
    seeds: Array, problem: Problem, budget: Budget, cautious: bool
) -> tuple[float, Candidate | None]:
    """Return the least misfit of the runs, and the posterior mean that has it."""
    view, runs = problem.equilibrated, len(seeds)
    stacks, space, amplitude = view.stacks, view.space, np.sqrt(view.y, dtype=np.float32)
    mean = abs(seeds) if space.nonnegative else seeds
    damped = mean.copy()
    score: Array = np.zeros((runs, view.m), stacks.field_type)
    variance = np.maximum(1 - squared_norms(mean), LEAST_SEED_VARIANCE)
    share = 0.5 if space.real and view.A.is_complex else 1.0  # the real part's share of the noise
    prior = BatchPrior(budget, runs, cautious)
    for turn in range(GAMP_ROUNDS):
        fields = stacks.forward(mean)
        misfit = squared_norms(abs(fields) - amplitude) / view.m
        lost = ~(misfit < GAMP_DIVERGENCE_BOUND)
        misfit[lost] = np.inf
        if not GAMP_STOP_MISFIT < misfit.min() < np.inf or turn == GAMP_ROUNDS - 1:
            break
        if lost.any():  # restart a diverged run from zero, before it overflows
            mean[lost] = damped[lost] = fields[lost] = score[lost] = misfit[lost] = 0
        # On a matrix unlike a Gaussian one, the variances would fall while the misfit does not.
        variance = np.fmin(np.maximum(variance, misfit), GAMP_DIVERGENCE_BOUND)
        is_cautious = cautious and turn < CAUTIOUS_ROUNDS
        usual_damping = CAUTIOUS_DAMPING if is_cautious else GAMP_DAMPING
        damping = usual_damping if turn else 1.0
        fields -= variance[:, None] * score
        score += damping * (view.likelihood.posterior_score(fields, variance) - score)
        noise = 1 / (squared_norms(score) + LEAST_GAMP_VARIANCE)
        damped += damping * (mean - damped)
        noisy = damped + noise[:, None] * stacks.backward(score)
        posterior = prior.cautious_posterior if is_cautious else prior.posterior
        mean, fresh = posterior(noisy, share * noise)
        variance += usual_damping * (fresh - variance) + LEAST_GAMP_VARIANCE
        budget.spend(_round_cost(runs, problem, budget), 0)
    best = int(misfit.argmin())
    if not np.isfinite(mean[best]).all():
        return math.inf, None
    estimate = view.estimate(mean[best], int(GAMP_SUPPORT_FACTOR * prior.size) + 1)
    return float(misfit[best]), Candidate(estimate, start=budget.new_start())


def _round_cost(runs: int, problem: Problem, budget: Budget) -> float:
    share = BATCHED_PRODUCT_SHARE if problem.equilibrated.copies else 1.0
    return 2 * max(share * runs, FEWEST_RUNS) * budget.product + CALLS_PER_GAMP_ROUND * budget.call
