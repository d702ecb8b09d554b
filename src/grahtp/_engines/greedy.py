"""Greedy support growth by stepwise regression. It suits a small matrix with very few readings.

At first no entry is statistically significant, so the support grows by a fixed schedule instead.
"""

import math
from collections.abc import Iterator

import numpy as np

from grahtp._engines.seeds import Seeds
from grahtp._fit.fit import Candidate, Regression
from grahtp._fit.fitter import Fitter
from grahtp._fit.minima import Minima
from grahtp._fit.stepwise import round_cost
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Array, Estimate

# Tuned on the "QPSK, 40 probes" case of the regression gate.
GREEDY_STAGES, GREEDY_SUPPORT_FACTOR = 8, 1.25  # from 2 entries to this times the typical size
GREEDY_SEED_STEPS, SWAP_ROUNDS = 2, 8  # Gauss-Newton steps on a seed; extra rounds at full size
GOOD_GREEDY_MISFIT = 0.02  # the unexplained share of the amplitudes' variance
FEW_SEEDS = 4  # in the first turn
MOST_GREEDY_ENTRIES = 2**15  # of A; on a larger one it is slower than growth.py, and finds no more


def applies(problem: Problem) -> bool:
    return not problem.shows_points and math.prod(problem.A.shape) <= MOST_GREEDY_ENTRIES


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    view, growth = problem.equilibrated, Growth(problem, budget)
    seeds = Seeds(view, budget.rng)
    yield growth.best_of(seeds.draw(FEW_SEEDS))
    while True:
        yield growth.best_of(seeds.draw(seeds.batch))


class Growth:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.fitter = Fitter(problem, selective=False)

    def best_of(self, seeds: Array) -> Candidate | None:
        """Grow each seed, and return the best fit, or the first that fits well."""
        view, full = (
            self.problem.equilibrated,
            math.ceil(GREEDY_SUPPORT_FACTOR * self.problem.typical_size),
        )
        stages = np.unique(np.geomspace(2, full, GREEDY_STAGES).round().astype(int)).tolist()
        enough = GOOD_GREEDY_MISFIT * view.m * view.unit * np.sqrt(view.y).var()
        best, least = None, math.inf
        for seed in seeds:
            start = view.estimate(seed, int(np.count_nonzero(seed)))
            later = [size for size in stages[:-1] if size > len(start.support)]
            fit = self.grow(start, [*later, full])
            if fit.size and fit.misfit < least:
                best, least = Candidate(fit.estimate, start=self.budget.new_start()), fit.misfit
            if least < enough:
                break
        return best

    def grow(self, start: Estimate, sizes: list[int]) -> Regression:
        """Run one round for each size, then more at the last size while the fit improves."""
        problem, fitter, pursuit = self.problem, self.fitter, self.fitter.pursuit
        fitter.start(start, problem.amplitudes, GREEDY_SEED_STEPS, problem.background)
        for turn, size in enumerate(sizes + sizes[-1:] * SWAP_ROUNDS):
            self.budget.spend(round_cost(self.budget, size))
            pursuit.advance(size)
            if pursuit.finished and turn >= len(sizes) - 1:
                break
        return fitter.regression()
