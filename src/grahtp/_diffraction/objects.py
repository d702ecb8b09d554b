"""prior="compact" on one Fourier pattern: the search, its answer, and what may be at fault."""

from contextlib import suppress

import numpy as np

from grahtp._diffraction import average
from grahtp._diffraction.search import ObjectSearch
from grahtp._diffraction.starts import Start
from grahtp._fit import causes
from grahtp._fit.fit import Candidate, Fit
from grahtp._fit.outcome import Outcome
from grahtp._fit.verdict import assess
from grahtp._problem.budget import Budget
from grahtp._problem.monitor import Monitor, Stopped
from grahtp._problem.problem import Problem
from grahtp.priors import Compact

SHARE_FOR_A_SUSPECT = 0.1  # of the effort
FAR_BETTER = 1 / 3  # times the structured misfit


def applies(problem: Problem) -> bool:
    return isinstance(problem.prior, Compact) and problem.shows_points


def is_likely(problem: Problem) -> bool:
    """With neither a prior nor s."""
    spectrum = problem.spectrum if problem.setup.may_be_dense else None
    return spectrum is not None and problem.shows_points and spectrum.shows_an_object


def built(problem: Problem) -> Problem:
    return Problem(problem.setup.but(prior=Compact()), problem.frame, problem.tol)


def solve(problem: Problem, monitor: Monitor) -> Outcome:
    budget, stop, cause = Budget(problem, monitor), None, ""
    with np.errstate(all="ignore"):  # a run that collapses is merely of no use
        search = ObjectSearch(problem, budget)
        try:
            monitor.check()
            if not search.run() and search.starts.count:
                cause = _fault(search.starts.best, budget)
        except Stopped as stopped:
            stop = stopped.status
        answer = _answer(search, polish=stop is None)
        return Outcome(answer, assess(problem, answer), stop, cause)


def _answer(search: ObjectSearch, polish: bool) -> Fit | Candidate:
    if search.starts.count:
        return average.fit_of(search.starts, polish)
    if (latest := search.latest) is None:
        return Candidate(search.problem.empty(), 1.0)
    return Candidate(search.frame.estimate(latest), search.frame.misfit(latest).residual)


def _fault(best: Start, budget: Budget) -> str:
    """Advice on another reading of the arguments, under which starts agree on a far better fit."""
    for suspect in [] if best.misfit.is_noise else causes.suspects(budget.problem):
        with suppress(ValueError):  # the readings cannot be meant that way
            other = suspect.build()
            search = ObjectSearch(other, budget.aside(other, SHARE_FOR_A_SUSPECT))
            if other.unit and search.run():
                theirs, mine = search.starts.best.misfit, best.misfit
                if theirs.structured < FAR_BETTER * mine.structured and theirs.total < mine.total:
                    return suspect.advice
    return ""
