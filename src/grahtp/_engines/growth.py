"""Forward selection of a support, seeded by a pair of columns, in one compiled workspace.

Y = A^H diag(w) A is about x x^H, so a pair of columns whose block of Y has a large eigenvalue is
likely to be in the support. From there the support grows by half in each round, by the largest
entries of A^H (E[A x | y] - B v). The expectation takes the part of the signal that is missing
for Gaussian noise, which keeps a small support from explaining too much.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, repeat
from typing import NamedTuple

from grahtp import _core
from grahtp._engines import pairs, screening
from grahtp._engines._even import EquilibratedMatrix
from grahtp._engines._growth import GOOD_MISFIT, Growth, most_held
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._fit.symmetries import distance
from grahtp._fit.uniqueness import has_one_modulus
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Estimate
from grahtp.sensing.rounding import rounded
from grahtp.sensing.traits import InMemory

# Tuned on the cases of bench/instruments.py, with other random seeds than it reports.
FIRST_PIVOT_COLUMNS = 4
GROWTH_SEEDS_PER_TURN = 8, 17, 48  # the last number repeats
ALL_PAIRS_WORK = 2**19  # m n^2, up to which all pairs are compared exactly
NEGLIGIBLE_WORK = 4e6  # operations that are negligible beside the fit and the verdict
PRODUCTS_PER_TURN = 500  # products with the full matrix, after which another engine runs
EXACT_GROWTH_MISFIT = 1e-3  # below this, a fit counts as exact
COMPETING_MISFIT_RATIO = 1.5  # a minimum is kept if its misfit is within this factor of the best
SAME_MINIMUM_TOLERANCE = 0.1  # on the relative difference of two misfits, and of two signals
ROUNDING_WORK_PER_BYTE = 12  # operations per byte of A, after which an 8-bit copy is made
LONG_GROWTH_SHARE = 0.03  # unknowns for each reading, from which one seed repays a copy of the rows
# Random columns count as orthogonal from this many, where it saves time, up to this share of m.
FEWEST_ORTHOGONAL, ORTHOGONAL_SHARE = 40, 1 / 16
# A seed cannot be interrupted, so these limits on A's size and on m k^2 keep it under a second.
MOST_GROWTH_BYTES, MOST_GROWTH_WORK = 2**33, 2**29
MOST_GROWTH_COLUMNS = 2**13  # of an operator; beyond that a spectral start takes fewer products


class Grown(NamedTuple):
    misfit: float
    start: int
    estimate: Estimate

    def is_like(self, other: "Grown", problem: Problem) -> bool:
        level = abs(self.misfit - other.misfit) < SAME_MINIMUM_TOLERANCE * self.misfit
        return level and distance(problem, self.estimate, other.estimate) < SAME_MINIMUM_TOLERANCE


def applies(problem: Problem) -> bool:
    A, arrays = problem.A, problem.A.traits.in_memory
    if problem.shows_points or A.traits.remote or min(A.shape) < 4:
        return False
    if arrays.array.nbytes > MOST_GROWTH_BYTES if arrays else A.shape[1] > MOST_GROWTH_COLUMNS:
        return False
    return problem.space.unknowns(problem.typical_size) ** 2 * A.shape[0] <= MOST_GROWTH_WORK


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    """Yield in each turn the best minimum that has not been yielded yet.

    If another seed also reached the overall best minimum, yield it again, labelled with that start.
    """
    seeds = Seeds(problem, budget)
    best: tuple[Grown, Candidate] | None = None
    for count in seeds.turns():
        found = seeds.best_of(count, best[0].misfit if best else math.inf)
        if found is None:
            yield None
        elif best and found.is_like(best[0], problem):
            yield replace(best[1], start=found.start)
        else:
            candidate = replace(
                screening.polished(problem, found.estimate, budget), start=found.start
            )
            if not best or found.misfit < best[0].misfit:
                best = found, candidate
            yield candidate
            if best[0] is found and seeds.grown and found.is_like(seeds.grown[0], problem):
                yield replace(candidate, start=heapq.heappop(seeds.grown).start)


class Seeds:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        A, size, arrays = problem.A, problem.typical_size, problem.A.traits.in_memory
        self.problem, self.budget, self.y = problem, budget, problem.y - problem.background
        self.rows = _core.inverse_roots(A.gains[0] * problem.informative, 0.0)
        limits = most_held(size), screening.threads(problem), budget.product + budget.call
        self.A = EquilibratedMatrix(A, self.rows, A.column_scales, problem.real, *limits)
        self.arrays, self.rounded_at = arrays, math.inf
        if arrays and not arrays.rounded:
            self._plan_rounding(arrays, size)
        is_wide = FEWEST_ORTHOGONAL <= size <= ORTHOGONAL_SHARE * len(self.y)
        orthogonal = is_wide and problem.diagnostics.is_large_and_random
        one_modulus = bool(arrays and has_one_modulus(arrays.array))
        self.growth = Growth(self.A, self.y, size, one_modulus, orthogonal)
        self.grown: list[Grown] = []  # a heap of those that have not been offered

    def turns(self) -> Iterator[int]:
        """Queue the first seeds, and yield the number to try in each turn."""
        growth, (m, n) = self.growth, self.problem.A.shape
        if not growth.flat:
            growth.seek(FIRST_PIVOT_COLUMNS)
        elif m * n * n <= ALL_PAIRS_WORK:
            growth.seek(n + 1)
        else:
            yield from self._by_signs()
        self._pay()
        for count in chain(GROWTH_SEEDS_PER_TURN, repeat(GROWTH_SEEDS_PER_TURN[-1])):
            yield count
            if growth.is_spent():
                return

    def best_of(self, count: int, best: float) -> Grown | None:
        """Grow up to `count` more seeds, and return the best minimum not yet returned.

        `best` is the least misfit returned so far. While that is poor, the turn ends early at an
        exact fit or, after NEGLIGIBLE_WORK, at a good fit or a better one that was found twice.
        """
        growth, budget, least = self.growth, self.budget, math.inf
        began, longest = budget.spent, PRODUCTS_PER_TURN * budget.product + 10 * NEGLIGIBLE_WORK
        for _ in range(count):
            if budget.spent > began + longest or not growth.grow():
                break
            start = budget.new_start()
            cost, misfit = self._pay(), growth.misfit
            if misfit < COMPETING_MISFIT_RATIO * min(
                least, best if best < GOOD_MISFIT else math.inf
            ):
                heapq.heappush(self.grown, Grown(misfit, start, growth.estimate()))
            least = min(misfit, least)
            may_end = best > GOOD_MISFIT and (
                least < EXACT_GROWTH_MISFIT or budget.spent > began + NEGLIGIBLE_WORK
            )
            if may_end and (least < GOOD_MISFIT or (least < best and self._is_found_twice())):
                break
            if min(least, best) > GOOD_MISFIT:  # spend as much on new seeds as on growing
                growth.seek(self.A.n, cost)
                self._pay()
        found = heapq.heappop(self.grown) if self.grown else None
        return found if found and len(found.estimate.support) else None

    def _is_found_twice(self) -> bool:
        """Return whether two seeds reached the best minimum, which heavy noise can keep poor."""
        return any(self.grown[0].is_like(other, self.problem) for other in self.grown[1:3])

    def _by_signs(self) -> Iterator[int]:
        """Queue pairs by sign correlation, for uninformative marginals. Yield 1 whenever a pair is
        significant, so that it is tried at once."""
        problem, growth, n = self.problem, self.growth, self.A.n
        sure = math.log(n * n / 2) + 1
        growth.seek(self.A.has_mean)
        if growth.next_score() > sure:
            yield 1
        for band in pairs.likely(self.arrays or problem.A, self.y * self.rows**2, problem.real):
            growth.propose(band.pairs())
            self._pay(band.cost)
            if band.last < n - 1 and growth.next_score() > sure:
                yield 1

    def _pay(self, more: float = 0.0) -> float:
        work, self.A.work = self.A.work, 0
        self.budget.spend(work + more, 0.1)
        self.rounded_at -= work
        if self.rounded_at < 0:
            self._round()
        return work

    def _plan_rounding(self, arrays: InMemory, size: int) -> None:
        """Make the 8-bit copies now if the first seed repays them, and otherwise later."""
        problem, self.rounded_at = self.problem, ROUNDING_WORK_PER_BYTE * arrays.array.nbytes
        is_long = problem.space.unknowns(size) > LONG_GROWTH_SHARE * len(self.y)
        if arrays.array.strides[1] != arrays.array.itemsize:  # a few rows cost as much as all
            self._round()
        elif is_long and screening.is_large(problem):
            self.A.read_from(arrays._replace(rounded=rounded(problem.A, transposed=False)))

    def _round(self) -> None:
        if self.arrays and self.rounded_at < math.inf:
            self.arrays, self.rounded_at = (
                self.arrays._replace(rounded=rounded(self.problem.A)),
                math.inf,
            )
            self.A.read_from(self.arrays)
