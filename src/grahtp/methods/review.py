"""A published method's answer is reported as it left it. It is judged by its distance from the best
fit near it, which must pass the same verdict as an answer of "auto"."""

from contextlib import suppress

from grahtp import _auto, _core
from grahtp._fit import causes
from grahtp._fit.evidence import evidence
from grahtp._fit.finish import without_round_off
from grahtp._fit.fit import Candidate
from grahtp._fit.outcome import Outcome
from grahtp._fit.rivals import looks_unique
from grahtp._fit.symmetries import distance
from grahtp._fit.verdict import MOST_ERROR, assess
from grahtp._inquiry import Inquiry
from grahtp._problem.budget import Budget, Exhausted
from grahtp._problem.monitor import Monitor, Stopped
from grahtp._problem.problem import Problem
from grahtp._result import Status
from grahtp._search import Search
from grahtp._types import NotFinite

AT_REST = Status.CONVERGED, Status.STALLED, Status.MAX_ITER


def reviewed(problem: Problem, monitor: Monitor, answer: Candidate, stop: Status) -> Outcome:
    size = len(answer.estimate.support)
    exact = size > 0 and answer.residual <= problem.exact
    answer = without_round_off(problem, answer) if exact else answer
    if exact and problem.stated is None and looks_unique(problem, answer.estimate):
        return Outcome(answer, assess(problem, answer), stop)
    if exact or (stop in AT_REST and size):
        search = Search(problem, Budget(problem, monitor.quiet(problem)))
        with suppress(NotFinite):
            if outcome := _beside_best_fit(search, answer, stop):
                return outcome
    verdict = assess(problem, answer)
    return Outcome(answer, verdict, stop, "" if verdict.success else causes.plain_fault(problem))


def _beside_best_fit(search: Search, answer: Candidate, stop: Status) -> Outcome | None:
    problem, fitter, finished = search.problem, search.fitter, True
    largest = answer.estimate.keep(_core.top(abs(answer.estimate.values), fitter.most))
    fitter.start(largest, problem.squares.without(problem.at_ceiling), 0)
    promising = answer.residual <= problem.exact or evidence(problem, fitter.fit()) > 0
    if not (promising or any(suspect.shown for suspect in causes.suspects(problem))):
        return None
    inquiry = Inquiry(search, _auto.every_candidate)
    try:
        with suppress(Exhausted):
            search.consider(Candidate(largest, answer.residual))
            inquiry.finds_fault(thorough=False)
            turns = _auto.schedule(problem, search.budget)
            while _needs_opinion(search, answer):  # an answer that has failed is not worth one
                search.ends_among([next(turns)])
    except (Stopped, StopIteration):
        finished = False
    inquiry.check_the_fit()
    if search.best is None:
        return None
    best = search.answer(finished)
    if len(answer.estimate.support) > best.size:  # ThWF does not keep to s
        best = best.freest
    fitter.start(answer.estimate, best.likelihood, 0)
    as_left = fitter.fit()._replace(
        relaxed=best, size=len(answer.estimate.support), **answer._asdict()
    )
    return inquiry.added_to(Outcome(as_left, assess(problem, as_left), stop))


def _needs_opinion(search: Search, answer: Candidate) -> bool:
    if search.best is None or not search.verdict.doubts.open or search.is_over():
        return False
    return distance(search.problem, search.best.estimate, answer.estimate) <= MOST_ERROR
