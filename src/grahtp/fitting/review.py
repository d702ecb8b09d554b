"""The verdict on the answer of a published method, which is reported as that method left it."""

import numpy as np

from grahtp._monitor import Monitor
from grahtp._problem import Outcome, Problem
from grahtp._result import Status
from grahtp._types import Estimate
from grahtp.fitting.advice import advice
from grahtp.fitting.fitter import Fitter
from grahtp.fitting.losses import Intensity
from grahtp.fitting.noise import likeliest_loss
from grahtp.fitting.pruning import bar
from grahtp.fitting.verdict import exact_verdict, is_exact, judge


def without_dust(problem: Problem, estimate: Estimate, residual: float) -> Estimate:
    """An exact fit, less the entries that only rounding keeps from zero."""
    sizes = abs(estimate.values).tolist()  # a short list is quicker than an array
    dust = min(max(problem.rounding, 10 * residual), 1e-6) * max(sizes)
    return estimate if min(sizes) > dust else estimate.keep(np.greater(sizes, dust))


def review(problem: Problem, monitor: Monitor, status: Status) -> Outcome:
    estimate, residual = monitor.best, monitor.best_residual
    if estimate is None or not len(estimate.support):
        return Outcome(problem.empty(), 1.0, status, False, advice(problem, published=True))
    if is_exact(problem, residual, monitor.tol):
        estimate = without_dust(problem, estimate, residual)
        if exact_verdict(problem, len(estimate.support), residual).success:
            return Outcome(estimate, residual, Status.CONVERGED, True)
        return Outcome(estimate, residual, Status.UNDERDETERMINED, False)
    if status in (Status.STALLED, Status.MAX_ITER) and _fits_the_noise(problem, estimate, residual):
        return Outcome(estimate, residual, status, True, "It fits the data to their noise.")
    return Outcome(estimate, residual, status, False, advice(problem, published=True))


def _fits_the_noise(problem: Problem, estimate: Estimate, residual: float) -> bool:
    """Whether the best fit on this support passes the verdict, and is not much better."""
    m = len(problem.y)
    if 2 * problem.unknowns(len(estimate.support)) > m:
        return False
    fitter = Fitter(problem)
    try:
        fit = fitter.refit(fitter.inward(estimate), Intensity(problem.y, np.ones(m)), 3)
        if residual > 1.5 * fit.residual:
            return False
        fit = fitter.refit(fit.estimate, likeliest_loss(problem, fit.mu, fit.loss.used), 3)
        if not judge(fitter, fit, 0.0).success:
            return False
        # A column that would clearly improve the fit is signal left out, not noise.
        return bool(fitter.gains_from(fit)[0].max() < 3 * bar(problem, 1))
    except FloatingPointError:
        return False
