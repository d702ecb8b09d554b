"""Generalised approximate message passing (Schniter and Rangan 2015), from many seeds at once.

    p = A x - v s              the fields less the Onsager term, as a Gaussian guess of variance v
    s = (E[u | p, y] - p) / v  from the likelihood
    r = x + A^H s / |s|^2      the signal, as if seen through noise of variance 1 / |s|^2
    x, v = E[x | r], Var[x | r]  from the prior

It needs far fewer readings than thresholding, because it tracks the uncertainty of every entry. It
assumes that the entries of A are independent, with zero mean.

Under the true prior, a run with few readings soon freezes in a false minimum. So most runs are
cautious: their prior claims only a part of the energy until the last rounds, and they take the rest
for noise. The marginals, which these equations do not see, raise or lower the odds of each entry.
"""

import math
from collections.abc import Iterator
from itertools import chain, repeat
from operator import itemgetter

import numpy as np
from scipy.special import gammaincinv

from grahtp import _core
from grahtp._engines.seeds import Seeds
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.equilibrated import Equilibrated
from grahtp._problem.problem import Problem
from grahtp._types import Array
from grahtp.priors.base import Posterior
from grahtp.sensing.stacks import squared_norms

# Tuned on the "few readings" and "frontier" cases of the regression gate.
GAMP_ROUNDS, GAMP_DAMPING = 60, 0.6
CAUTIOUS_ROUNDS, CAUTIOUS_DAMPING = 40, 0.35
CLAIMED_ENERGIES = 0.6, 0.75  # the range over the cautious runs of a batch
CAUTIOUS_SIZE_FACTOR = 1.5  # they can find this many times the usual nonzeros, if s allows that
# Batches would end alike without noise on the marginals, in standard errors, and on the log odds.
SEED_JITTER, ODDS_JITTER = 1.0, 0.7
GAMP_TURN_SHARE = 0.15  # of the effort, for the batches of one turn
GAMP_STOP_MISFIT = 4e-3  # the mean squared misfit from which Gauss-Newton will converge
FIRST_BATCHES = 1, 8  # the best seed alone often succeeds
GAMP_SUPPORT_FACTOR = 1.3  # the size of a candidate's support, over the expected size
LEAST_GAMP_VARIANCE, GAMP_DIVERGENCE_BOUND = 1e-6, 1e6  # the safe range in single precision
LEAST_SEED_VARIANCE = 0.1  # the initial variance of even the strongest seed
ENERGY_QUANTILES = 16  # over which the size of a nonzero is averaged
MOST_LOG_ODDS = 10.0  # the marginals of a matrix that is not Gaussian may mislead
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
    view, runs = problem.equilibrated, len(seeds)
    stacks, space, amplitude = view.stacks, view.space, np.sqrt(view.y, dtype=np.float32)
    mean = abs(seeds) if space.nonnegative else seeds
    damped = mean.copy()
    score: Array = np.zeros((runs, view.m), stacks.field_type)
    variance = np.maximum(1 - squared_norms(mean), LEAST_SEED_VARIANCE)
    share = 0.5 if space.real and view.A.is_complex else 1.0  # the real part's share of the noise
    size = min(int(CAUTIOUS_SIZE_FACTOR * view.size), problem.limit or 0) * cautious
    size = max(size, view.size)
    log_odds = _log_odds(view, size)
    if cautious:
        log_odds += ODDS_JITTER * budget.rng.standard_normal(view.n, np.float32)
    claimed = np.linspace(*CLAIMED_ENERGIES, runs, dtype=np.float32)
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
        energies = claimed if is_cautious else np.ones_like(claimed)
        mean, fresh = _posterior(problem, noisy, share * noise, energies, size, log_odds)
        variance += usual_damping * (fresh - variance) + LEAST_GAMP_VARIANCE
        budget.spend(_round_cost(runs, problem, budget), 0)
    best = int(misfit.argmin())
    if not np.isfinite(mean[best]).all():
        return math.inf, None
    estimate = view.estimate(mean[best], int(GAMP_SUPPORT_FACTOR * size) + 1)
    return float(misfit[best]), Candidate(estimate, start=budget.new_start())


def _posterior(
    problem: Problem, noisy: Array, noise: Array, energies: Array, size: int, log_odds: Array
) -> Posterior:
    """Return the posterior of each run, under a prior that claims this much energy for it."""
    space, roots = problem.equilibrated.space, np.sqrt(energies)[:, None]
    noisy, noise = noisy * (1 / roots), noise / energies
    if problem.prior.family == "sparse":
        kind = size, space.real, space.nonnegative, log_odds
        mean, variance = _core.spike_and_slab(noisy.view(np.float32), noise, *kind)
        mean = mean.view(noisy.dtype)
    else:
        mean, variance = problem.prior.posterior(space, noisy, noise, size)
    return Posterior(mean * roots, variance * energies)


def _log_odds(view: Equilibrated, size: int) -> Array:
    """Return how much each column's marginal raises the log odds that its entry is nonzero."""
    scores = (view.marginals - np.median(view.marginals)) * view.m**0.5
    spread, half = float(scores.std()), view.space.parts / 2
    # A nonzero of Gaussian size shifts its score. Unimodular columns show no shift.
    energies = gammaincinv(half, (np.arange(ENERGY_QUANTILES) + 0.5) / ENERGY_QUANTILES) / half
    shifts = (energies / size * view.m**0.5 * min(spread, 1.0))[:, None]
    odds = (scores / max(spread, 1.0) * shifts - shifts**2 / 2).clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)
    odds = np.log(np.exp(odds).mean(axis=0))
    odds[view.n - view.map.shared :] = 0
    return odds.astype(np.float32)


def _round_cost(runs: int, problem: Problem, budget: Budget) -> float:
    share = BATCHED_PRODUCT_SHARE if problem.equilibrated.copies else 1.0
    return 2 * max(share * runs, FEWEST_RUNS) * budget.product + CALLS_PER_GAMP_ROUND * budget.call
