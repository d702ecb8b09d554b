"""method="auto": engines offer candidates, the cheapest engine first. Each candidate is fitted and
assessed, and the search ends when one explains the data or the budget is spent."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, cycle, filterfalse, islice, takewhile

import numpy as np

from grahtp._diffraction import crystals, objects
from grahtp._engines import (
    Engine,
    beam,
    gamp,
    given,
    greedy,
    growth,
    patches,
    projections,
    screening,
    shifts,
    spectral,
    vamp,
)
from grahtp._fit.finish import feasible, is_feasible, without_round_off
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
from grahtp._types import NotFinite
from grahtp._whole import restarts
from grahtp._whole.undecided import Undecided

# After screening, each name is one turn of that engine: first these, and then those over and over.
OPENING: list[Engine] = [given, given, shifts, growth, growth, growth, growth]
OPENING += [spectral, spectral, gamp, gamp, patches, greedy]
ROTATION: list[Engine] = [projections, patches, vamp, growth, beam, beam, greedy, gamp]

# Shares of the effort, at which a search without a fit asks whether the data are at fault.
EARLY, LATE = 0.005, 0.6
WAITED = 2  # turns, by a poor candidate of screening
RESTARTS = 8  # in search of a homometric twin; each finds one about half the time


def solve(problem: Problem, monitor: Monitor) -> Outcome:
    if not problem.prior.sparse:
        with cores.using(cores.requested()):
            if objects.applies(problem):
                return objects.solve(problem, monitor)
            return restarts.solve([Budget(problem, monitor)])[0]
    budget = Budget(problem, monitor)
    try:
        monitor.check()
        screened = _screened(problem, budget)
    except Stopped as stopped:
        return _unfitted(problem, monitor, stopped.status)
    if screened and (exact := _as_it_is(problem, screened)):
        return exact
    # Now even a tiny problem has products that BLAS would split. Overflow is merely of no use.
    with cores.using(cores.requested()), np.errstate(all="ignore"):
        if crystals.applies(problem):
            return _crystal(problem, budget)
        if objects.is_likely(problem):
            return _object_or_points(problem, budget, screened)
        return _search(problem, budget, screened)


def _object_or_points(problem: Problem, budget: Budget, screened: Candidate | None) -> Outcome:
    found = objects.solve(objects.built(problem), budget.monitor)
    if found.verdict.explains or found.stop:
        return found
    points = _search(problem, budget, screened)
    return points if points.verdict.success else found


def _crystal(problem: Problem, budget: Budget) -> Outcome:
    """Atoms that turn out to have no tails are points, which the usual fit does better."""
    search, stop = crystals.CrystalSearch(problem, budget), None
    try:
        search.run()
    except Stopped as stopped:
        stop = stopped.status
    if (fit := search.fit()) is None:
        return _unfitted(problem, budget.monitor, stop)
    verdict = assess(problem, fit)
    if stop is None and verdict.success and crystals.is_sharp(fit):
        points = _search(problem, budget, Candidate(fit.estimate))
        if points.verdict.success:
            return points
    return Outcome(fit, verdict, stop)


def _screened(problem: Problem, budget: Budget) -> Candidate | None:
    return next(screening.candidates(problem, budget), None) if screening.applies(problem) else None


def _search(problem: Problem, budget: Budget, screened: Candidate | None) -> Outcome:
    search, stop, undecided = Search(problem, budget), None, None
    inquiry, turns = Inquiry(search, every_candidate), _in_order(problem, budget, screened)
    try:
        with suppress(Exhausted):
            first = next(turns, None)
            if first and first is not screened and (exact := _as_it_is(problem, first)):
                return exact
            undecided = Undecided(search)
            if dense := _go_on(search, inquiry, undecided, chain([first], turns)):
                return dense
    except Stopped as stopped:
        stop = stopped.status
    inquiry.check_the_fit()
    outcome = inquiry.added_to(search.outcome(stop) or _unfitted(problem, budget.monitor, stop))
    return undecided.or_else(outcome) if undecided else outcome


def _in_order(
    problem: Problem, budget: Budget, screened: Candidate | None
) -> Iterator[Candidate | None]:
    """A poor candidate of screening waits for the growth, which costs less than its fit would."""
    turns = schedule(problem, budget)
    if screened is None:
        return turns
    waits = not screening.is_promising(problem, screened) and growth.applies(problem)
    return chain(islice(turns, WAITED * waits), [screened], turns)


def _go_on(
    search: Search, inquiry: Inquiry, undecided: Undecided, turns: Iterator[Candidate | None]
) -> Outcome | None:
    """Returns an outcome only if x turns out to be dense."""
    problem, budget = search.problem, search.budget
    looks = [(EARLY, False), (LATE, True)]
    for candidate in turns:
        if candidate is not None:
            search.consider(candidate)
        due = bool(looks and search.best and budget.has_used(looks[0][0]))
        if dense := undecided.dense_outcome(stalled=due and not search.verdict.explains):
            return dense
        if search.is_over() or (due and inquiry.finds_fault(thorough=looks.pop(0)[1])):
            break
    if search.best and search.verdict.exact and may_be_homometric(problem, search.best.estimate):
        _restart(search)
    return None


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
    if not is_feasible(problem, answer.estimate):
        return None
    verdict = assess(problem, answer)
    sound = verdict.explains and looks_unique(problem, answer.estimate)
    return Outcome(answer, verdict) if sound else None


def every_candidate(problem: Problem, budget: Budget) -> Iterator[Candidate | None]:
    yield from _in_order(problem, budget, _screened(problem, budget))


def schedule(problem: Problem, budget: Budget) -> Iterator[Candidate | None]:
    """What each turn offers."""
    running: dict[Engine, Iterator[Candidate | None]] = {}
    over: set[Engine] = set()
    rotation = takewhile(lambda _: not over.issuperset(ROTATION), cycle(ROTATION))
    for engine in filterfalse(over.__contains__, chain(OPENING, rotation)):
        if engine not in running:
            if not engine.applies(problem):
                over.add(engine)
                continue
            running[engine] = engine.candidates(problem, budget)
        budget.spend(0)
        try:
            candidate = next(running[engine])
        except (StopIteration, NotFinite):  # where one overflows, another may not
            over.add(engine)
            continue
        yield candidate
