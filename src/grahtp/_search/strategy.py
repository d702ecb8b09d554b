"""A strategy: the engines in their order, the estimator, and the limits of the verdict."""

from collections.abc import Iterator
from itertools import chain, cycle, filterfalse, takewhile
from typing import NamedTuple

from grahtp._engines import Engine
from grahtp._estimators.base import Estimator
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Criteria, Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import NotFinite

# Shares of the effort. A trial of further terms costs about the middle one.
EARLY, MIDDLE, LATE = 0.005, 0.05, 0.6


class Strategy(NamedTuple):
    """Each mention of an engine is one turn: first the `opening`, then the `rotation` for ever."""

    name: str
    estimator: type[Estimator]
    criteria: Criteria
    rotation: tuple[Engine, ...]
    opening: tuple[Engine, ...] = ()
    diagnosed_at: tuple[float, ...] = (LATE,)  # shares of the effort, if nothing fits by then
    diagnosis_share: float = 0.03  # of the effort, for each alternative problem
    term_share: float = 0.03  # of the effort, for a problem with more terms
    more: str = "a longer max_time"  # what a failure suggests trying

    def candidates(
        self, problem: Problem, budget: Budget, minima: Minima
    ) -> Iterator[Candidate | None]:
        """Yield what each turn offers, until every engine has ended."""
        running: dict[Engine, Iterator[Candidate | None]] = {}
        over: set[Engine] = set()
        rotation = takewhile(lambda _: not over.issuperset(self.rotation), cycle(self.rotation))
        for engine in filterfalse(over.__contains__, chain(self.opening, rotation)):
            if running:
                budget.spend(0)
            else:  # the first turn is free, because most exact solves end there
                budget.monitor.check()
            if engine not in running:
                applies = engine.applies(problem)
                running[engine] = (
                    engine.candidates(problem, budget, minima) if applies else iter(())
                )
            try:
                candidate = next(running[engine])
            except (StopIteration, NotFinite):  # where one engine overflows, another may not
                over.add(engine)
                if len(running) > 1:
                    continue
                candidate = None  # the first engine always has its turn
            yield candidate
