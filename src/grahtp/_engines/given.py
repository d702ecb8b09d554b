"""The engine that proposes the user's initial guess."""

from collections.abc import Iterator

from grahtp import _core
from grahtp._fit.fit import Candidate
from grahtp._fit.fitter import most_entries
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Estimate


def applies(problem: Problem) -> bool:
    return problem.start is not None


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate]:
    assert problem.start is not None
    start = Estimate.of(problem.start)
    intensity = abs(start.values) * problem.A.gains[1][start.support] ** 0.5
    most = most_entries(problem)
    size = problem.limit or most // 2 + 1
    yield Candidate(start.keep(_core.top(intensity, size)))
    if problem.limit is None and size < len(intensity) <= most:  # the signal may be dense
        yield Candidate(start)
