"""The problems in which there is nothing to search for."""

import math

from grahtp._estimators.base import unfitted
from grahtp._fit.fit import Candidate, Errors, Fit, Landscape
from grahtp._fit.minima import Diagnosis
from grahtp._problem.budget import Budget
from grahtp._problem.monitor import Monitor
from grahtp._problem.problem import Problem
from grahtp._search.alternatives import evident_fault
from grahtp._search.loop import Search
from grahtp._search.strategies import SPARSE


def needs_search(problem: Problem) -> bool:
    """Return whether any answer but zero is possible."""
    dark = problem.y.item(0) <= 0 and problem.y.max() <= 0 and not problem.setup.fit_background
    in_gap = problem.rows is not None and problem.sees_only_a_gap
    return bool(problem.unit and problem.limit != 0 and not (dark or in_gap))


def without_search(monitor: Monitor, strategy: str) -> Search:
    """Return a finished search with the answer zero."""
    problem, y, in_gap = monitor.problem, monitor.problem.y, monitor.problem.sees_only_a_gap
    search = Search(problem, Budget(problem, monitor), SPARSE._replace(name=strategy))
    zero = Candidate(problem.empty(), 1.0 if problem.unit else 0.0)
    fit = unfitted(problem, zero)
    may_be_zero = problem.setup.terms.reference is None and problem.prior.family != "wavefront"
    if may_be_zero and not (problem.unit or in_gap):  # the readings are all zero
        fit = Fit(fit.regression, True, math.inf, 0.0, len(y), Landscape.BENIGN)
        fit = fit._replace(errors=Errors(None, 0.0))
    elif in_gap or problem.limit != 0:
        search.minima.diagnosis = Diagnosis(evident_fault(problem), math.inf)
    search.minima.add(fit, zero)
    search.update_verdict()
    return search
