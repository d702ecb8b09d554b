"""The search engines of method "auto". Each is a module with the two functions of `Engine`."""

from collections.abc import Iterator
from typing import Protocol

from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem


class Engine(Protocol):
    """One search algorithm. It proposes candidates without assessing them, and can run alone."""

    def applies(self, problem: Problem) -> bool: ...

    def candidates(
        self, problem: Problem, budget: Budget, minima: Minima
    ) -> Iterator[Candidate | None]:
        """Yield one candidate, or None, per turn. The budget stops an engine that never ends."""
