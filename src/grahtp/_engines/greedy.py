"""Growing a support from a seed by the pursuit. It assumes nothing of A, so it suits odd matrices.

Early on no entry is significant, so the support grows by a schedule instead.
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
from grahtp.sensing.cache import most_stored

# Set on the gate's "QPSK, 40 probes" case.
STAGES, FULL = 8, 1.25  # from two entries to this many times the typical size
STEPS, SWAPS = 2, 8  # of Gauss-Newton on the seed; rounds at the full size
FITS_WELL = 0.02  # the share of the amplitudes' variance that is left
# On a large matrix this is the slower search and seldom the one that helps, so it gets few seeds.
FEW_SEEDS, LARGE = 4, 2**18


def applies(problem: Problem) -> bool:
    return not problem.shows_points and 2 * problem.typical_size <= most_stored(problem.A)


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    view, growth = problem.equilibrated, Growth(problem, budget)
    seeds = Seeds(view, budget.rng)
    yield growth.best_of(seeds.draw(FEW_SEEDS))
    batch = seeds.batch if view.m * view.n <= LARGE else min(FEW_SEEDS, seeds.batch)
    while True:
        yield growth.best_of(seeds.draw(batch))


class Growth:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.fitter = Fitter(problem, selective=False)

    def best_of(self, seeds: Array) -> Candidate | None:
        """The seed that grows into the best fit, or the first that fits well."""
        view, full = self.problem.equilibrated, math.ceil(FULL * self.problem.typical_size)
        stages = np.unique(np.geomspace(2, full, STAGES).round().astype(int)).tolist()
        enough = FITS_WELL * view.m * view.unit * np.sqrt(view.y).var()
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
        """A round for each size, and more at the last while they gain."""
        problem, fitter, pursuit = self.problem, self.fitter, self.fitter.pursuit
        fitter.start(start, problem.amplitudes, STEPS, problem.background)
        for turn, size in enumerate(sizes + sizes[-1:] * SWAPS):
            self.budget.spend(round_cost(self.budget, size))
            pursuit.advance(size)
            if pursuit.finished and turn >= len(sizes) - 1:
                break
        return fitter.regression()
