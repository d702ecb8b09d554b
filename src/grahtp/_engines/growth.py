"""Growing a support from a pair of columns, in one compiled workspace.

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
from grahtp._engines._growth import FITS_WELL, Growth, most_held
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._fit.symmetries import distance
from grahtp._fit.uniqueness import has_one_modulus
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Estimate
from grahtp.sensing.rounding import rounded

# These were set on the cases of bench/instruments.py, with other seeds than it reports.
FIRST_ANCHORS = 4
SEEDS = 8, 17, 48  # in each turn; the last number repeats
EVERY_PAIR = 2**19  # m n^2, up to which all pairs are compared exactly
TRIFLE = 4e6  # operations that do not show beside those of the fit and the verdict
PRODUCTS_PER_TURN = 500  # of the whole matrix, after which another engine should have a go
EXACT, RIVAL = 1e-3, 1.5  # a misfit; the ratio of two, up to which the larger is of interest
LIKE = 0.1  # the relative difference of two misfits, and of two signals
ROUNDING_PAYS = 12  # operations for each byte of A: the work from which an 8-bit copy is made
# Nothing interrupts a seed, so these keep one under a second: the size of A, and m k^2.
MOST_BYTES, MOST_WORK = 2**33, 2**29


class Minimum(NamedTuple):
    misfit: float
    start: int
    estimate: Estimate

    def is_like(self, other: "Minimum", problem: Problem) -> bool:
        level = abs(self.misfit - other.misfit) < LIKE * self.misfit
        return level and distance(problem, self.estimate, other.estimate) < LIKE


def applies(problem: Problem) -> bool:
    arrays = problem.A.traits.in_memory
    if arrays is None or problem.setup.fit_background or min(problem.A.shape) < 4:
        return False
    unknowns = problem.space.unknowns(problem.typical_size)
    return arrays.array.nbytes <= MOST_BYTES and unknowns**2 * len(problem.y) <= MOST_WORK


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    """Yield in each turn the best minimum that has not been offered yet.

    If another seed has reached the best minimum of all, its estimate is offered again for that start.
    """
    starts = Starts(problem, budget)
    best: tuple[Minimum, Candidate] | None = None
    for count in starts.turns():
        found = starts.best_of(count, best[0].misfit if best else math.inf)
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
            if best[0] is found and starts.minima and found.is_like(starts.minima[0], problem):
                yield replace(candidate, start=heapq.heappop(starts.minima).start)


class Starts:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        A, size, threads = problem.A, problem.typical_size, screening.threads(problem)
        self.problem, self.budget, arrays = problem, budget, A.traits.in_memory
        assert arrays is not None
        self.rows = _core.inverse_roots(A.gains[0] * problem.informative, 0.0)
        self.arrays, scales, held = arrays, A.column_scales, most_held(size)
        self.rounded_at = math.inf if arrays.rounded else ROUNDING_PAYS * arrays.array.nbytes
        self.A = EquilibratedMatrix(arrays, self.rows, scales, problem.real, held, threads)
        if arrays.array.strides[1] != arrays.array.itemsize:  # a few rows cost as much as all
            self._round()
        self.growth = Growth(self.A, problem.y, size, has_one_modulus(arrays.array))
        self.minima: list[Minimum] = []  # a heap of those that have not been offered

    def turns(self) -> Iterator[int]:
        """Queues the first seeds, and gives the number to try in each turn."""
        growth, (m, n) = self.growth, self.problem.A.shape
        if not growth.flat:
            growth.seek(FIRST_ANCHORS)
        elif m * n * n <= EVERY_PAIR:
            growth.seek(n + 1)
        else:
            yield from self._by_signs()
        self._pay()
        for seeds in chain(SEEDS, repeat(SEEDS[-1])):
            yield seeds
            if growth.is_spent():
                return

    def best_of(self, count: int, best: float) -> Minimum | None:
        """Of all that were not offered, after `count` more seeds. `best` is the least misfit of
        those that were. Until one fits well, a turn ends as soon as one does, or after a trifle."""
        growth, budget, least = self.growth, self.budget, math.inf
        began, longest = budget.spent, PRODUCTS_PER_TURN * budget.product + 10 * TRIFLE
        for _ in range(count):
            if budget.spent > began + longest or not growth.grow():
                break
            start = budget.new_start()
            cost, misfit = self._pay(), growth.misfit
            if misfit < RIVAL * min(least, best if best < FITS_WELL else math.inf):
                heapq.heappush(self.minima, Minimum(misfit, start, growth.estimate()))
            least = min(misfit, least)
            may_end = best > FITS_WELL and (least < EXACT or budget.spent > began + TRIFLE)
            if may_end and (least < FITS_WELL or (least < best and self._is_found_twice())):
                break
            if min(least, best) > FITS_WELL:  # a better seed is then worth as much as a next one
                growth.seek(self.A.n, cost)
                self._pay()
        found = heapq.heappop(self.minima) if self.minima else None
        return found if found and len(found.estimate.support) else None

    def _is_found_twice(self) -> bool:
        """As the answer is where heavy noise keeps it from fitting well."""
        return any(self.minima[0].is_like(other, self.problem) for other in self.minima[1:3])

    def _by_signs(self) -> Iterator[int]:
        """Where the marginals say nothing. A pair that stands out from chance is tried at once."""
        problem, growth, n = self.problem, self.growth, self.A.n
        sure = math.log(n * n / 2) + 1
        growth.seek(self.A.has_mean)
        if growth.next_score() > sure:
            yield 1
        for band in pairs.likely(self.arrays, problem.y * self.rows**2, problem.real):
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

    def _round(self) -> None:
        if self.rounded_at < math.inf:
            self.arrays, self.rounded_at = (
                self.arrays._replace(rounded=rounded(self.problem.A)),
                math.inf,
            )
            self.A.read_from(self.arrays)
