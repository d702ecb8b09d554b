"""The starts for a dense signal: the user's guess, and then random ones.

A random start is an empty estimate. The estimator draws its seed, in its own coordinates.
"""

import math
from collections.abc import Iterator

from grahtp._fit.fit import Candidate, Landscape
from grahtp._fit.minima import Minima
from grahtp._fit.noise import is_drowned
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Estimate

# These hold without max_time. With ample readings a random A seldom needs a second start, and a
# real one with a complex x seldom a sixth. More would be wasted on the dark pixels of a camera.
MOST_STARTS, STARTS_IF_AMPLE, STARTS_IF_AMPLE_BUT_REAL = 24, 4, 12


def applies(problem: Problem) -> bool:
    return True


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate]:
    if problem.start is not None:
        yield Candidate(Estimate.of(problem.start))
    while may_start(problem, budget, minima):
        yield Candidate(problem.empty(), start=budget.new_start())


def may_start(problem: Problem, budget: Budget, minima: Minima) -> bool:
    """Return whether a further start is worth its time. Only the effort limits a sparse search."""
    return problem.prior.sparse or budget.starts < _most_starts(problem, budget, minima)


def _most_starts(problem: Problem, budget: Budget, minima: Minima) -> float:
    best = minima.best if minima.ranked else None
    if best and (best.spare_readings <= 0 or is_drowned(problem, best)):
        return 0
    if budget.total == math.inf:
        return math.inf
    if not (best and best.landscape is not Landscape.RUGGED and problem.is_ample()):
        return MOST_STARTS
    return STARTS_IF_AMPLE if problem.real or problem.A.is_complex else STARTS_IF_AMPLE_BUT_REAL
