"""method="auto": engines offer candidates, the cheapest engine first. Each candidate is fitted and
assessed, and the search ends when one explains the data or the budget is spent."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, cycle, takewhile

import numpy as np

from grahtp._engines import (
    Engine,
    beam,
    gamp,
    given,
    greedy,
    patches,
    projections,
    screening,
    shifts,
    spectral,
)
from grahtp._fit.finish import feasible, without_round_off
from grahtp._fit.fit import Candidate
from grahtp._fit.outcome import Outcome
from grahtp._fit.rivals import looks_unique
from grahtp._fit.symmetries import may_be_homometric
from grahtp._fit.verdict import assess
from grahtp._inquiry import Inquiry
from grahtp._parallel import cores
from grahtp._problem.budget import Budget, Exhausted
from grahtp._problem.monitor import Monitor, Stopped
from grahtp._problem.problem import Problem
from grahtp._result import Status
from grahtp._search import SECOND_OPINION, Search

# After screening, each name is one turn of that engine: first these, and then those over and over.
OPENING: list[Engine] = [given, given, shifts, spectral, spectral, gamp, gamp, patches, greedy]
ROTATION: list[Engine] = [projections, patches, beam, beam, greedy, gamp]

# Shares of the effort, at which a search without a fit asks whether the data are at fault.
EARLY, LATE = 0.005, 0.6
RESTARTS = 8  # in search of a homometric twin; each finds one about half the time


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
    inquiry = Inquiry(search, every_candidate)
    try:
        with suppress(Exhausted):
            if not search.ends_among(screened):
                with cores.using(cores.current()):  # now even a tiny problem has large products
                    _go_on(search, inquiry)
    except Stopped as stopped:
        stop = stopped.status
    inquiry.check_the_fit()
    outcome = search.outcome(stop) or _unfitted(problem, budget.monitor, stop)
    return inquiry.added_to(outcome)


def _go_on(search: Search, inquiry: Inquiry) -> None:
    problem, budget = search.problem, search.budget
    looks = [(EARLY, False), (LATE, True)]
    for candidate in schedule(problem, budget):
        if search.ends_among([candidate]):
            break
        due = looks and search.best and budget.has_used(looks[0][0])
        if due and inquiry.finds_fault(thorough=looks.pop(0)[1]):
            break
    if search.best and search.verdict.exact and may_be_homometric(problem, search.best.estimate):
        _restart(search)


def _restart(search: Search) -> None:
    """Independent starts, each up to its own exact fit."""
    problem, budget = search.problem, search.budget
    budget.cutoff = budget.spent + SECOND_OPINION
    for _ in range(RESTARTS):
        for candidate in filter(None, projections.candidates(problem, budget)):
            fit = search.consider(candidate)
            if fit and fit.residual <= problem.exact:
                break


def _unfitted(problem: Problem, monitor: Monitor, stop: Status | None) -> Outcome:
    answer = feasible(problem, monitor.best or problem.empty())
    return Outcome(answer, assess(problem, answer), stop)


def _as_it_is(problem: Problem, candidate: Candidate) -> Outcome | None:
    """An exact candidate needs no fit, if the prior allows it and it has no twin."""
    if candidate.residual > problem.tol or problem.stated is not None:
        return None
    answer = without_round_off(problem, candidate)
    verdict, values = assess(problem, answer), answer.estimate.values
    signed = problem.space.nonnegative and values.min() < 0 < values.max()
    sound = verdict.explains and not signed and looks_unique(problem, answer.estimate)
    return Outcome(answer, verdict) if sound else None


def every_candidate(problem: Problem, budget: Budget) -> Iterator[Candidate | None]:
    if screening.applies(problem):
        yield from screening.candidates(problem, budget)
    yield from schedule(problem, budget)


def schedule(problem: Problem, budget: Budget) -> Iterator[Candidate | None]:
    """What each turn offers."""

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
        yield candidate
