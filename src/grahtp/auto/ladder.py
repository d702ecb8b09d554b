"""method="auto": a ladder of searches, the cheapest first. The data judge each candidate."""

from collections.abc import Iterator
from itertools import count

from grahtp import _core
from grahtp._monitor import Monitor, Stopped
from grahtp._problem import Outcome, Problem
from grahtp._result import Status
from grahtp._types import Estimate
from grahtp.auto.greedy import greedy
from grahtp.auto.messages import pass_messages, prior_log_odds
from grahtp.auto.products import Products
from grahtp.auto.screening import screen
from grahtp.auto.search import Search
from grahtp.auto.seeds import Seeds
from grahtp.auto.spectral import spectral
from grahtp.fitting.advice import advice
from grahtp.fitting.review import without_dust
from grahtp.fitting.verdict import exact_verdict


def candidates(search: Search) -> Iterator[Estimate]:
    problem = search.problem
    if problem.start is not None:
        start = search.fitter.inward(Estimate.of(problem.start))
        yield start.keep(_core.top(abs(start.values), problem.s or search.finisher.most // 2 + 1))
    yield from spectral(search)
    products = Products(search.balance.model)
    seeds = Seeds(search, products)
    odds = prior_log_odds(seeds.model, seeds.score)
    yield from pass_messages(search, products, odds, seeds.single(0, 1))
    yield from pass_messages(search, products, odds, seeds.single(1, 8))
    yield from greedy(search, seeds.single(0, 4))
    for level in count():
        if seeds.can_combine:
            yield from pass_messages(search, products, odds, seeds.combined(256*4**min(level,2), 5, 16))
        yield from pass_messages(search, products, odds, seeds.single(9 + 32 * level, 32))
        yield from greedy(search, seeds.single(4 + 16 * level, 16))


def climb(problem: Problem, monitor: Monitor) -> Outcome:
    search, stopped = None, None
    try:
        monitor.check()
        screened = screen(problem, monitor)
        if screened and (outcome := _exact(problem, monitor, *screened)):
            return outcome
        search = Search(problem, monitor)
        if not (screened and search.settles(search.fitter.inward(screened[0]), trusted=True)):
            any(search.settles(candidate) for candidate in candidates(search))
    except Stopped as stop:
        stopped = stop.status
    return (search and search.outcome(stopped)) or _unfinished(problem, monitor, stopped)


def _exact(problem: Problem, monitor: Monitor, estimate: Estimate, residual: float) -> Outcome | None:
    if residual > monitor.tol:
        return None
    estimate = without_dust(problem, estimate, residual)
    if problem.nonnegative and estimate.values.min() * estimate.values.max() < 0:
        return None
    if not exact_verdict(problem, len(estimate.support), residual).success:
        return None
    return Outcome(estimate, residual, Status.CONVERGED, True)


def _unfinished(problem: Problem, monitor: Monitor, stopped: Status | None) -> Outcome:
    estimate = monitor.best or problem.empty()
    return Outcome(estimate, min(monitor.best_residual, 1.0), stopped or Status.NO_FIT, False, advice(problem))
