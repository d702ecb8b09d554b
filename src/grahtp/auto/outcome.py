"""From the best fit of the ladder to what the user is told."""

import math

import numpy as np

from grahtp._monitor import Monitor
from grahtp._problem import Outcome, Problem
from grahtp._result import Status
from grahtp._types import Estimate, power
from grahtp.auto.position import standard_position
from grahtp.auto.search import Search
from grahtp.fitting.advice import advice
from grahtp.fitting.pruning import bar
from grahtp.fitting.review import without_dust
from grahtp.fitting.verdict import LEAST_EVIDENCE, exact_verdict
from grahtp.sensing.fourier import Fourier

FITTED = (Status.CONVERGED, Status.NOISE_FLOOR)


def if_exact(
    problem: Problem, monitor: Monitor, estimate: Estimate, residual: float
) -> Outcome | None:
    """The outcome of the first rung, if that leaves nothing to do."""
    if residual > monitor.tol:
        return None
    estimate = without_dust(problem, estimate, residual)
    if problem.nonnegative and estimate.values.min() * estimate.values.max() < 0:
        return None
    if not exact_verdict(problem, len(estimate.support), residual).success:
        return None
    return Outcome(estimate, residual, Status.CONVERGED, True)


def of_search(
    problem: Problem, monitor: Monitor, search: Search | None, stopped: Status | None
) -> Outcome:
    """The best fit, held to s nonzeros."""
    if search is None or search.best is None:
        return _unfinished(problem, monitor, stopped or Status.NO_FIT)
    fit, verdict = search.best
    free = fit
    if problem.s is not None and fit.size > problem.s:
        fit = search.finisher.trimmed(fit, problem.s)
        verdict = search.verdict(fit) if search.finisher.is_exact(fit) else verdict
    status = Status.CONVERGED if verdict.exact else Status.NOISE_FLOOR
    if not verdict.complete:
        status = Status.UNDERDETERMINED if verdict.exact else stopped or Status.NO_FIT
    if fit is not free and not search.finisher.is_exact(fit):
        # Extra entries that only just cleared the bar were noise.
        worse = fit.misfit / max(free.misfit, 1e-300)
        by_chance = (free.size - fit.size + 1) * bar(problem, 1) / fit.loss.count
        needed = worse > min(math.exp(by_chance), 2)
        if needed and verdict.evidence > LEAST_EVIDENCE and status in (*FITTED, Status.NO_FIT):
            status = Status.SPARSITY_LIMIT
    success, aside, remarks = (
        verdict.success and status in FITTED,
        (~fit.loss.used).nonzero()[0],
        [],
    )
    if len(aside):
        readings = "1 reading was" if len(aside) == 1 else f"{len(aside)} readings were"
        remarks.append(f"{readings} set aside as outliers.")
    if not verdict.complete and not verdict.exact:
        remarks.append(advice(problem))
    elif status is Status.NOISE_FLOOR and not success:
        remarks.append("That noise leaves it too uncertain; more or cleaner readings would help.")
    if stopped in (Status.MAX_ITER, Status.CALLBACK):
        status = stopped
    estimate = search.fitter.outward(fit.estimate)
    if isinstance(problem.A, Fourier) and problem.start is None:
        estimate = standard_position(problem.A, estimate)
    residual, background = search.finisher.residual(fit), search.finisher.background(fit)
    return Outcome(estimate, residual, status, success, " ".join(remarks), background, aside)


def _unfinished(problem: Problem, monitor: Monitor, status: Status) -> Outcome:
    """What there is when a limit came before any candidate was finished."""
    estimate = monitor.best or problem.empty()
    if problem.nonnegative:
        estimate = estimate.keep(estimate.values * (estimate.values @ abs(estimate.values)) > 0)
    miss = power(problem.A.columns(estimate.support) @ estimate.values) - problem.y
    residual = float(np.linalg.norm(miss) / np.linalg.norm(problem.y))
    return Outcome(estimate, residual, status, False, advice(problem) * (status is Status.NO_FIT))
