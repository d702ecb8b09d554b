"""With neither a prior nor s, the search is sparse until the readings say otherwise."""

import numpy as np

from grahtp._fit.fit import Candidate
from grahtp._fit.outcome import Outcome
from grahtp._problem.budget import Budget
from grahtp._problem.monitor import Stopped
from grahtp._problem.problem import Problem
from grahtp._search import Search
from grahtp._types import power
from grahtp._whole import restarts
from grahtp.priors import Dense

FEWEST, SHARE, MOST = 16, 0.25, 128  # nonzeros, from which a dense fit costs less than growing on
FULL = 0.75  # of those
STARTS = 8
FAINT, STRONG = 2, 8  # squared standard errors
ROUND_OFF = 1e3  # standard errors of an exact fit
ZEROS = 0.25  # a share of faint entries, beyond that of a dense signal, which makes one sparse


class Undecided:
    """Holds the sparse fit to a modest size until a dense one has been tried."""

    def __init__(self, search: Search) -> None:
        problem, self.search = search.problem, search
        self.dense: Outcome | None = None
        self.is_open = problem.setup.may_be_dense and _has_readings_enough(problem)
        if self.is_open:
            self.most = search.fitter.most
            self.modest = min(max(int(SHARE * problem.space.n), FEWEST), MOST)
            search.fitter.most = min(self.modest, self.most)

    def dense_outcome(self, stalled: bool) -> Outcome | None:
        """Tries the dense prior once, when the sparse fit is nearly full or has found nothing."""
        search, problem = self.search, self.search.problem
        if not (self.is_open and search.best) or (search.verdict.exact and search.verdict.explains):
            return None
        if not (stalled or search.best.size >= FULL * self.modest):
            return None
        self.is_open, search.fitter.most, search.offered = False, self.most, None
        dense = Problem(problem.setup.but(prior=Dense()), problem.frame, problem.tol)
        (found,) = restarts.solve([Budget(dense, search.budget.monitor)], STARTS)
        start: Candidate | None = Candidate(search.best.estimate)
        if found.verdict.explains:
            self.dense, start = found, _if_sparse(found)
        if start is None:
            return found
        if found.stop:
            raise Stopped(found.stop)
        search.consider(start, independent=False)
        return None

    def or_else(self, sparse: Outcome) -> Outcome:
        """The dense outcome, if it passed and the sparse one after it did not."""
        if self.dense and self.dense.verdict.success and not sparse.verdict.success:
            return self.dense
        return sparse


def _has_readings_enough(problem: Problem) -> bool:
    space = problem.space
    enough = space.unknowns(space.n) < problem.A.independent_readings(space.real)
    return enough and problem.spectrum is None


def _if_sparse(found: Outcome) -> Candidate | None:
    """The strong entries of a dense fit, if too many of the others could be zeros."""
    estimate, (error, stderr) = found.answer.estimate, found.verdict.uncertainty
    energies = power(estimate.values)
    variances = (ROUND_OFF * error) ** 2 * energies.mean() if stderr is None else stderr**2
    by_nature = -np.expm1(-FAINT * error**2) if estimate.values.dtype.kind == "c" else error
    if np.mean(energies < FAINT * variances) < min(ZEROS + by_nature, 0.7):
        return None
    return Candidate(estimate.keep(energies > STRONG * variances), found.answer.residual)
