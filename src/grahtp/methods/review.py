"""Gives a published method's answer the same verdict as an answer of "auto".

The answer is reported as the method left it. It is the one candidate of a search, which finds the
best fit near it. That fit must pass the checks, and the distance between the two counts as error.
"""

from contextlib import suppress

from grahtp import _core
from grahtp._estimators.base import beside
from grahtp._estimators.sparse import StepwiseRegression
from grahtp._fit.evidence import evidence
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Diagnosis
from grahtp._fit.stepwise import without_round_off
from grahtp._fit.symmetries import distance
from grahtp._problem.budget import Budget
from grahtp._problem.monitor import Monitor
from grahtp._problem.problem import Problem
from grahtp._result import Status
from grahtp._search import alternatives, diagnosis
from grahtp._search.loop import Search
from grahtp._search.strategies import strategy_for
from grahtp._types import NotFinite

AT_REST = Status.CONVERGED, Status.STALLED, Status.MAX_ITER


def reviewed(
    problem: Problem, monitor: Monitor, name: str, answer: Candidate, stop: Status
) -> Search:
    """Return a finished search whose answer is that of the method called `name`."""
    strategy = strategy_for(problem)._replace(name=name)
    search = Search(problem, Budget(problem, monitor.quiet(problem)), strategy)
    size, exact = len(answer.estimate.support), answer.residual <= problem.exact
    if size and exact:
        answer.estimate = without_round_off(problem, answer.estimate, answer.residual)
    if size and (exact or stop in AT_REST):
        with suppress(NotFinite):
            _fit_near(search, answer)
    if not search.minima.ranked:
        search.give_unfitted(answer)
        search.minima.diagnosis = Diagnosis(alternatives.evident_fault(problem), float("inf"))
    search.stop = stop
    search.update_verdict()
    return search


def _fit_near(search: Search, answer: Candidate) -> None:
    problem, minima, estimator = search.problem, search.minima, search.estimator
    assert isinstance(estimator, StepwiseRegression)
    largest = answer.estimate
    if answer.residual > problem.exact or len(largest.support) > (problem.limit or 0):
        fitter = estimator.fitter
        largest = largest.keep(_core.top(abs(largest.values), fitter.most))
        fitter.start(largest, problem.squares.without(problem.at_ceiling), 0)
        promising = answer.residual <= problem.exact or evidence(problem, fitter.regression()) > 0
        if not (promising or any(one.is_likely for one in alternatives.alternatives_to(problem))):
            return
    search.run([Candidate(largest, answer.residual)])
    if not minima.ranked or minima.best.estimate is answer.estimate and search.is_over:
        return
    if not search.has_sound_fit:
        diagnosis.diagnose(search, thorough=False)

    def is_decided() -> bool:  # other starts can only confirm an answer that is near the fit
        away = distance(problem, minima.best.estimate, answer.estimate)
        return search.verdict.failed != ("reproducibility",) or away > minima.criteria.most_error

    search.run(search.until(is_decided))
    if not minima.diagnosis.advice:
        diagnosis.check_residuals(search)
    likelihood = problem.squares if minima.is_plainly_exact else minima.best.regression.likelihood
    estimator.fitter.start(answer.estimate, likelihood, 0)
    as_left = estimator.fitter.regression()
    as_left = as_left._replace(estimate=answer.estimate, residual=answer.residual)
    minima.answer = beside(problem, minima.best, as_left)
