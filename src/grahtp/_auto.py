"""method="auto": engines offer candidates, the cheapest engine first. Each candidate is fitted and
assessed, and the search ends when one explains the data or the budget is spent."""

from collections.abc import Iterable, Iterator
from itertools import chain, cycle, takewhile

import numpy as np

from grahtp._engines import (
    Engine,
    beam,
    gamp,
    given,
    greedy,
    projections,
    screening,
    shifts,
    spectral,
)
from grahtp._fit.finish import feasible, finish, held_to_limit, without_round_off
from grahtp._fit.fit import Candidate, Fit
from grahtp._fit.fitter import Fitter
from grahtp._fit.outcome import Outcome
from grahtp._fit.position import standard_position
from grahtp._fit.verdict import Verdict, assess, is_plainly_noise
from grahtp._parallel import cores
from grahtp._problem.budget import Budget, Exhausted
from grahtp._problem.monitor import Monitor, Stopped
from grahtp._problem.problem import Problem
from grahtp._result import Status

# After screening, each name is one turn of that engine: first these, and then those over and over.
OPENING: list[Engine] = [given, shifts, spectral, spectral, gamp, gamp, greedy]
ROTATION: list[Engine] = [projections, beam, beam, greedy, gamp]

# A fit that may be a false minimum must outlast as much search again, and at least this much.
# These were set on the gate's "sparse matrix", "fibre" and noisy "Fourier" cases.
SECOND_OPINION = 1.5e9  # operations
DIFFRACTION_OPINION = 5e8, 100  # operations, and products with A
TOO_LARGE = 10  # times that, for a fit that needs more nonzeros than the prior allows
NEWS = 3  # nats of evidence, by which a fit is not the same one again
FOUND = 0.3  # with less of its light missing, a signal is found but needs more nonzeros
NOTHING = Verdict(Status.NO_FIT)


def solve(problem: Problem, monitor: Monitor) -> Outcome:
    budget = Budget(problem, monitor)
    try:
        monitor.check()
        screened = [*screening.candidates(problem, budget)] if screening.applies(problem) else []
    except Stopped as stopped:
        return _unfitted(problem, monitor, stopped.status)
    if screened and (exact := _as_it_is(problem, screened[0])):
        return exact
    with np.errstate(all="ignore"):  # a search that overflows is merely of no use
        return _search(problem, budget, screened)


def _search(problem: Problem, budget: Budget, screened: list[Candidate]) -> Outcome:
    search, stop = Search(problem, budget), None
    try:
        if not search.ends_among(screened):
            with cores.using(cores.current()):  # from here even a tiny problem has large products
                search.ends_among(schedule(problem, budget))
    except Exhausted:
        pass
    except Stopped as stopped:
        stop = stopped.status
    return search.outcome(stop) or _unfitted(problem, budget.monitor, stop)


def _unfitted(problem: Problem, monitor: Monitor, stop: Status | None) -> Outcome:
    answer = feasible(problem, monitor.best or problem.empty())
    return Outcome(answer, assess(problem, answer), stop)


def _as_it_is(problem: Problem, candidate: Candidate) -> Outcome | None:
    """An exact candidate needs no fit, if the prior allows it."""
    if candidate.residual > problem.tol:
        return None
    answer = without_round_off(problem, candidate)
    verdict, values = assess(problem, answer), answer.estimate.values
    signed = problem.space.nonnegative and values.min() < 0 < values.max()
    return Outcome(answer, verdict) if verdict.explains and not signed else None


def schedule(problem: Problem, budget: Budget) -> Iterator[Candidate]:
    def turns(engine: Engine) -> Iterator[Candidate | None]:
        if engine.applies(problem):
            yield from engine.candidates(problem, budget)

    running = {engine: turns(engine) for engine in OPENING + ROTATION}
    rotation = takewhile(lambda _: running.keys() & ROTATION, cycle(ROTATION))
    for engine in filter(running.__contains__, chain(OPENING, rotation)):
        budget.spend(0)
        try:
            candidate = next(running[engine])
        except (StopIteration, FloatingPointError):  # where one overflows, another may not
            del running[engine]
            continue
        if candidate is not None:
            yield candidate


class Search:
    """Keeps the best fit so far, and says when to stop. No engine sees it."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget, self.fitter = problem, budget, Fitter(problem)
        self.best: Fit | None = None
        self.verdict = NOTHING

    def ends_among(self, candidates: Iterable[Candidate]) -> bool:
        problem, budget = self.problem, self.budget
        for candidate in candidates:
            before, fit = self.verdict, finish(self.fitter, candidate, budget)
            if fit is None or not self._keeps(fit):
                continue
            if self._is_final(fit):
                return True
            if not self.verdict.explains:
                budget.resume()
            elif self.verdict.evidence > before.evidence + NEWS:
                budget.wind_down(self._second_opinion(fit))
            if self.ends_among(shifts.around(fit.estimate, problem, budget)):
                return True
        return False

    def outcome(self, stop: Status | None) -> Outcome | None:
        if stop and self.fitter.started and not self.verdict.explains:
            self._keeps(self.fitter.fit())  # as far as the last candidate came
        if self.best is None:
            return None
        answer, verdict = self._within_limit(self.best)
        if self.problem.shows_points:
            answer = answer._replace(estimate=standard_position(self.problem, answer.estimate))
        return Outcome(answer, verdict, stop)

    def _within_limit(self, best: Fit) -> tuple[Fit, Verdict]:
        """What would be reported of the best fit."""
        answer = held_to_limit(self.fitter, best)
        return answer, self.verdict if answer is best else assess(self.problem, answer)

    def _keeps(self, fit: Fit) -> bool:
        verdict = assess(self.problem, fit)
        if self.best is None or verdict.rank > self.verdict.rank:
            self.best, self.verdict = fit, verdict
        return self.best is fit

    def _is_final(self, fit: Fit) -> bool:
        problem, verdict = self.problem, self.verdict
        if problem.A.is_large_and_random:  # such a matrix has no false minima near the answer
            return verdict.explains or (fit.size >= self.fitter.most and verdict.missing < FOUND)
        if verdict.exact or not verdict.explains:
            return verdict.explains
        return is_plainly_noise(problem, fit) and problem.A.traits.diffraction is None

    def _second_opinion(self, fit: Fit) -> float:
        least, (operations, products) = SECOND_OPINION, DIFFRACTION_OPINION
        if self.problem.A.traits.diffraction:
            least = max(operations, products * self.budget.product)
        status = self._within_limit(fit)[1].status
        return least * (TOO_LARGE if status is Status.SPARSITY_LIMIT else 1)
