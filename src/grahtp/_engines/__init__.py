"""The searches of "auto". Each is a module with the two functions of `Engine`."""

from collections.abc import Iterator
from typing import Protocol

from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem


class Engine(Protocol):
    """One way to search. It never judges, and it needs no other engine to have run."""

    def applies(self, problem: Problem) -> bool: ...

    def candidates(
        self, problem: Problem, budget: Budget, minima: Minima
    ) -> Iterator[Candidate | None]:
        """Each item ends the engine's turn; None offers nothing. The budget ends an endless one."""
