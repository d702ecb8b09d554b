"""The one start for a hologram: the user's guess, or else an empty field.

Beside a strong reference the readings are nearly linear in x, so other starts would end alike.
"""

from collections.abc import Iterator

from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Estimate


def applies(problem: Problem) -> bool:
    return True


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate]:
    yield Candidate(problem.empty() if problem.start is None else Estimate.of(problem.start))
