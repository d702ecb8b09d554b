"""Group testing for a sparse or heavy-tailed matrix, where each column dominates a few readings.

A column in the support can have no large entry where the reading is small, which selects a pool of
columns. The support grows from the pool by trying each column at several phases, since the gradient
is uninformative where the fitted intensity is near zero. Errors are relative to each reading.
"""

from collections.abc import Iterator

import numpy as np

from grahtp._fit.fit import Candidate, Regression
from grahtp._fit.fitter import Fitter
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.detector import quantile
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import TINY, Estimate, power
from grahtp.sensing.protocol import spans

# Tuned on the "sparse" and "Cauchy" kinds of bench/kinds.py.
DIM_READING_QUANTILE = 0.4  # readings below this quantile get about equal weights
POOL_SIZE_FACTOR = 5  # the columns in the pool, over the size of the support
EXTRA_POOL_ENTRIES = 2  # the support may exceed the typical size by this many
TRIAL_MODULI = np.array([0.35, 0.8])  # times the value that best fits a column on its own
MOST_GROUP_TESTING_ENTRIES = 2**26  # of A, which is read column by column
POOL_FIT_STEPS, POOL_SEEDS_PER_TURN = 4, 3
TRIAL_COST, CALLS_PER_POOL_ROUND = 40.0, 8  # for the budget


def _pool_size(problem: Problem) -> int:
    return min(POOL_SIZE_FACTOR * (problem.typical_size + EXTRA_POOL_ENTRIES), problem.space.n)


def applies(problem: Problem) -> bool:
    (m, n), remote = problem.A.shape, problem.A.traits.remote
    return (
        m * n <= MOST_GROUP_TESTING_ENTRIES and not remote and problem.diagnostics.is_heavy_tailed
    )


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate]:
    pool = Pool(problem, budget)
    for first in range(0, len(pool.support), POOL_SEEDS_PER_TURN):
        fits = []
        for seed in range(first, min(first + POOL_SEEDS_PER_TURN, len(pool.support))):
            fits.append(pool.grow(seed))
            if fits[-1].residual <= problem.exact:
                break
        yield Candidate(min(fits, key=lambda fit: fit.misfit).estimate, start=budget.new_start())


class Pool:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget, self.fitter = problem, budget, Fitter(problem, selective=False)
        y = np.maximum(problem.likelihood.y, 0) * problem.inliers
        floor = quantile(y[y > 0], DIM_READING_QUANTILE) if y.any() else 1.0
        weights = problem.inliers / (y + floor)
        self.likelihood = Likelihood(Noise.AMPLITUDE, problem.y, weights, -problem.background)
        self.amplitudes, roots = np.sqrt(y * weights), np.sqrt(weights)
        (m, n), sums = problem.A.shape, []
        for span in spans(n, m):
            budget.spend(TRIAL_COST * m * (span.stop - span.start))
            moduli = abs(problem.A.columns(np.arange(n)[span])).T * roots
            sums.append([moduli @ self.amplitudes, power(moduli).sum(axis=1) + TINY])
        overlap, energy = np.hstack(sums)
        self.support = np.argsort(-(overlap**2) / energy)[: _pool_size(problem)]
        self.columns = problem.A.columns(self.support).T * roots
        self.alone = (overlap / energy)[self.support]
        turns = [1] if problem.space.nonnegative else [1, -1] if problem.real else [1, 1j, -1, -1j]
        self.trials = np.multiply.outer(TRIAL_MODULI, turns).ravel()

    def grow(self, seed: int) -> Regression:
        problem, fitter, size = self.problem, self.fitter, self.problem.typical_size
        kind = float if problem.real else complex
        estimate = Estimate(self.support[[seed]], self.alone[[seed]].astype(kind))
        least = np.inf
        for turn in range(2 * size + 2 * EXTRA_POOL_ENTRIES):
            fitter.start(
                self._enlarged(estimate), self.likelihood, POOL_FIT_STEPS, problem.background
            )
            fitter.pursuit.trim(size + EXTRA_POOL_ENTRIES)
            estimate, misfit = fitter.pursuit.estimate(), fitter.pursuit.misfit
            if fitter.pursuit.residual <= problem.exact or (turn > size and misfit >= least):
                break
            least = misfit
        return fitter.regression()

    def _enlarged(self, estimate: Estimate) -> Estimate:
        """Return the estimate with the best single change: a new entry, or a new value for one."""
        self.budget.spend(TRIAL_COST * self.trials.size * self.columns.size, CALLS_PER_POOL_ROUND)
        values = np.zeros(len(self.support), estimate.values.dtype)
        order = np.argsort(self.support)
        values[order[np.searchsorted(self.support, estimate.support, sorter=order)]] = (
            estimate.values
        )
        fields = values @ self.columns
        steps = self.trials[:, None] * self.alone - values
        misses = [
            power(abs(fields + step[:, None] * self.columns) - self.amplitudes).sum(axis=1)
            for step in steps
        ]
        trial, column = np.unravel_index(np.argmin(misses), steps.shape)
        values[column] += steps[trial, column]
        return Estimate(self.support, values).keep(values != 0)
