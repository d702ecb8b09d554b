"""From the best fit of the ladder to what the user is told."""

import math

import numpy as np

from grahtp._model import top
from grahtp._monitor import Monitor
from grahtp._problem import NO_ROWS, Outcome, Problem
from grahtp._result import Status
from grahtp._types import power
from grahtp.auto.position import standard_position
from grahtp.auto.search import Search
from grahtp.fitting.advice import advice
from grahtp.fitting.fitter import Fit
from grahtp.fitting.pruning import bar
from grahtp.fitting.review import without_dust
from grahtp.fitting.verdict import LEAST_EVIDENCE, Verdict, exact_verdict
from grahtp.sensing.fourier import Fourier

FITTED = (Status.CONVERGED, Status.NOISE_FLOOR)


def if_exact(problem: Problem, monitor: Monitor) -> Outcome | None:
    """The outcome of the first rung, if that leaves nothing to do."""
    estimate, residual = monitor.best, monitor.best_residual
    if estimate is None or residual > monitor.tol:
        return None
    estimate = without_dust(problem, estimate, residual)
    if problem.nonnegative and estimate.values.min() * estimate.values.max() < 0:
        return None
    if not exact_verdict(problem, len(estimate.support), residual).success:
        return None
    return Outcome(estimate, residual, Status.CONVERGED, True)


def of_search(search: Search, stopped: Status | None) -> Outcome:
    """The best fit of the search, with its verdict in words."""
    problem = search.problem
    if search.best is None:
        return unfinished(problem, search.monitor, stopped or Status.NO_FIT)
    fit, verdict, status = _held_to_s(search, *search.best, stopped or Status.NO_FIT)
    success = verdict.success and status in FITTED
    aside, remarks = np.flatnonzero(~fit.loss.used), []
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
    if not (success or residual <= 1):  # zero fits better than that
        estimate, residual, background, aside = problem.empty(), 1.0, 0.0, NO_ROWS
    return Outcome(estimate, residual, status, success, " ".join(remarks), background, aside)


def _held_to_s(
    search: Search, free: Fit, verdict: Verdict, failure: Status
) -> tuple[Fit, Verdict, Status]:
    problem, fit, needs_more = search.problem, free, False
    if problem.s is not None and free.size > problem.s:
        fit = search.finisher.trimmed(free, problem.s)
        if search.finisher.is_exact(fit):
            verdict = search.verdict(fit)
        else:  # extra entries that only just cleared the bar were noise
            by_chance = (free.size - fit.size + 1) * bar(problem, 1) / fit.loss.count
            needs_more = fit.misfit > min(math.exp(by_chance), 2) * free.misfit
    if not verdict.complete and (verdict.exact or failure is not Status.NO_FIT):
        return fit, verdict, Status.UNDERDETERMINED if verdict.exact else failure
    if needs_more and verdict.evidence > LEAST_EVIDENCE:
        return fit, verdict, Status.SPARSITY_LIMIT
    if not verdict.complete:
        return fit, verdict, failure
    return fit, verdict, Status.CONVERGED if verdict.exact else Status.NOISE_FLOOR


def unfinished(problem: Problem, monitor: Monitor, status: Status) -> Outcome:
    """What there is when a limit came before any candidate was finished."""
    estimate = monitor.best or problem.empty()
    if problem.s is not None and len(estimate.support) > problem.s:
        estimate = estimate.keep(top(estimate.values, problem.s))
    if problem.nonnegative:
        estimate = estimate.keep(estimate.values * (estimate.values @ abs(estimate.values)) > 0)
    miss = power(problem.A.columns(estimate.support) @ estimate.values) - problem.y
    residual = float(np.linalg.norm(miss) / np.linalg.norm(problem.y))
    return Outcome(estimate, residual, status, False, advice(problem) * (status is Status.NO_FIT))
