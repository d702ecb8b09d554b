"""The one loop: take a candidate, refine it, add the fits to the minima, and ask the verdict."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain

from grahtp._estimators.base import unfitted
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._fit.stepwise import feasible
from grahtp._problem.budget import Budget, Exhausted
from grahtp._problem.monitor import Stopped
from grahtp._problem.problem import Problem
from grahtp._result import Status
from grahtp._search.strategy import Strategy
from grahtp._verdict.verdict import Verdict, assess


class Search:
    """The search of one problem under one strategy. It can be run in several stages."""

    verdict: Verdict  # it exists once there is a fit
    is_over = False  # whether it needs no more candidates from its engines
    stop: Status | None = None  # the limit that ended it, or a published method's own reason
    notes: tuple[str, ...] = ()  # sentences for the message

    def __init__(self, problem: Problem, budget: Budget, strategy: Strategy) -> None:
        self.problem, self.budget, self.strategy = problem, budget, strategy
        self.minima = Minima(
            problem, strategy.criteria, partial(strategy.estimator.distance, problem)
        )
        self.tried: dict[str, float] = {}  # by term, the best evidence when it was last tried
        self.estimator = strategy.estimator(problem, budget, self.minima)
        self.candidates = strategy.candidates(problem, budget, self.minima)

    def run(self, candidates: Iterable[Candidate | None]) -> None:
        """Refine candidates until more search could not help, or until a limit is reached."""
        minima, budget = self.minima, self.budget
        try:
            for candidate in candidates:
                if candidate is not None:
                    for fit in self.estimator.refine(candidate):
                        minima.add(fit, candidate, budget.spent)
                is_exhausted = self.estimator.is_exhausted
                minima.work = math.inf if is_exhausted else max(minima.work, budget.spent)
                self.update_verdict()
                if is_exhausted or (minima.ranked and self._may_end()):
                    self.is_over = True
                    return
            return
        except Exhausted:
            minima.work = math.inf
        except Stopped as stopped:
            self.stop = stopped.status
        self.is_over = True
        self.update_verdict()

    def until(self, pause: Callable[[], bool] | None = None) -> Iterator[Candidate | None]:
        """Yield the strategy's candidates until the search is over, or `pause` returns True."""
        while not (self.is_over or (pause and pause())):
            try:
                yield next(self.candidates)
            except StopIteration:
                raise Exhausted from None

    def continue_from(self, other: "Search") -> None:
        """Take over the fits and the random numbers of another search of the same problem."""
        self.budget.rng, self.budget.starts = other.budget.rng, other.budget.starts
        for fit, candidate in other.minima.ranked:
            self.minima.add(fit, candidate)
        self.run([None])

    def first_if_exact(self) -> Iterator[Candidate]:
        """Yield the first candidate if it fits exactly, and otherwise leave it for later."""
        first = next(self.candidates)
        if first is not None and first.residual <= self.problem.exact:
            yield first
        else:
            self.candidates = chain([first], self.candidates)

    def update_verdict(self) -> None:
        if self.minima.ranked:
            self.verdict = assess(self.problem, self.minima)

    @property
    def has_sound_fit(self) -> bool:
        """Whether the best fit so far accounts for the readings, with no large model error."""
        if not self.minima.ranked:
            return False
        return self.verdict.explains and "lack_of_fit" not in self.verdict.failed

    @property
    def meets_tolerance(self) -> bool:
        """Whether the best fit is exact or was stopped early, so that its misfit shows no fault."""
        best = self.minima.best
        return best.is_exact or best.regression.residual <= self.problem.tol

    def finish(self) -> "Search":
        """Make the answer and give it its verdict. Without a fit, it is the best rough estimate."""
        problem, minima, monitor = self.problem, self.minima, self.budget.monitor
        if minima.ranked and not self._was_cut_short():
            answer = self.estimator.answer()
            if answer is minima.answer:
                return self
            minima.answer = answer
        else:
            rough = Candidate(monitor.best or problem.empty(), min(monitor.best_residual, 1.0))
            rough = feasible(problem, rough.estimate) if problem.prior.sparse else rough
            self.give_unfitted(rough)
        self.update_verdict()
        return self

    def give_unfitted(self, candidate: Candidate) -> None:
        """Make a candidate the answer as it is, without refining it."""
        self.minima.ranked.clear()
        self.minima.add(unfitted(self.problem, candidate), candidate)

    def _may_end(self) -> bool:
        return not self.verdict.more_search_could_help and self.estimator.is_settled()

    def _was_cut_short(self) -> bool:
        """Return whether a limit stopped a refinement that had come closer than any fit."""
        if self.stop is None or "evidence" not in self.verdict.failed:
            return False
        return self.budget.monitor.best_residual < self.minima.best.regression.residual
