"""The engine of an estimator that does its own search. It gives that one empty candidate."""

from collections.abc import Iterator

from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem


def applies(problem: Problem) -> bool:
    return True


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate]:
    yield Candidate(problem.empty(), start=budget.new_start())
