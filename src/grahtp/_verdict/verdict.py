"""The verdict: the seven checks together, the status that they imply, and whether to search on."""

import math
from typing import NamedTuple

from grahtp._fit.fit import LEAST_EVIDENCE, Landscape
from grahtp._fit.minima import Minima
from grahtp._problem.problem import Problem
from grahtp._result import Check, Status
from grahtp._verdict.checks import (
    NOT_APPLICABLE,
    accuracy,
    evidence,
    exceeds_limit,
    identifiability,
    lack_of_fit,
    missing_signal,
    noise,
    reproducibility,
)
from grahtp._verdict.error_budget import ErrorBudget, error_budget

MOST_MISSING_IF_TRUNCATED = 0.3  # with more missing, a larger fit says nothing about s
_NONE = tuple(NOT_APPLICABLE.values())
WITHOUT_A_FIT = (Check("evidence", False, -math.inf, LEAST_EVIDENCE), *_NONE[1:])
STATUS_OF_FAILURE = {
    "evidence": Status.NO_FIT,
    "identifiability": Status.UNDERDETERMINED,
    "noise": Status.MODEL_ERROR,
    "missing_signal": Status.NO_FIT,  # or SPARSITY_LIMIT
    "lack_of_fit": Status.MODEL_ERROR,
    "reproducibility": Status.NO_FIT,
    "accuracy": Status.NOISE_FLOOR,
}


class Verdict(NamedTuple):
    checks: tuple[Check, ...]
    failed: tuple[str, ...]  # the names of the checks that failed, in order
    status: Status
    budget: ErrorBudget
    explains: bool  # whether the best fit accounts for the readings, however uncertain it is
    more_search_could_help: bool

    @property
    def success(self) -> bool:
        return not self.failed


def assess(problem: Problem, minima: Minima) -> Verdict:
    """Run the seven checks on the answer of a search."""
    if minima.is_plainly_exact and (check := identifiability(problem, minima)).passed:
        # No other check applies. Saying so at once saves a twentieth of a large exact solve.
        budget, checks = ErrorBudget(minima.best.errors.noise), (_NONE[0], check, *_NONE[2:])
        return Verdict(checks, (), Status.CONVERGED, budget, True, False)
    budget = error_budget(problem, minima)
    checks = (
        evidence(problem, minima),
        identifiability(problem, minima),
        noise(problem, minima),
        missing_signal(problem, minima),
        lack_of_fit(minima, budget),
        reproducibility(minima, budget),
        accuracy(problem, minima, budget),
    )
    failed = tuple([check.name for check in checks if not check.passed])
    if not failed:
        return Verdict(checks, (), _status_of_success(problem, minima), budget, True, False)
    explains = _explains(minima, failed)
    status = STATUS_OF_FAILURE[failed[0]]
    if minima.diagnosis.advice:
        status = Status.MODEL_ERROR
    elif problem.limit == 0 or _shows_too_small_s(problem, minima, failed):
        status = Status.SPARSITY_LIMIT
    is_final = _is_final(minima, failed, explains or status is Status.SPARSITY_LIMIT)
    return Verdict(checks, failed, status, budget, explains, not is_final)


def _explains(minima: Minima, failed: tuple[str, ...]) -> bool:
    """Return whether the residuals could be noise, or at worst an error of the model."""
    residuals = minima.best.residuals
    lacks_signal = residuals.missing > minima.criteria.most_error**2 and not minima.diagnosis.advice
    is_false_minimum = "lack_of_fit" in failed and residuals.predictable > 0
    return not (failed[0] in ("evidence", "identifiability") or lacks_signal or is_false_minimum)


def _shows_too_small_s(problem: Problem, minima: Minima, failed: tuple[str, ...]) -> bool:
    """Return whether a fit with more than s nonzeros is trustworthy, and no false minimum."""
    best = minima.best
    if failed[0] != "missing_signal" or best.residuals.missing > MOST_MISSING_IF_TRUNCATED:
        return False
    if minima.criteria.truncates:
        return minima.answer.size == problem.limit
    confirmed = _explains(minima, failed) and "reproducibility" not in failed
    return exceeds_limit(problem, minima) and (confirmed or best.landscape is Landscape.BENIGN)


def _is_final(minima: Minima, failed: tuple[str, ...], explains: bool) -> bool:
    """Return whether a failure is due to the data, so that more search would not mend it.

    Unless the residuals are plainly noise, a second start must show that they cannot be smaller.
    """
    best = minima.best
    if "reproducibility" in failed:
        return False
    if explains:
        return best.is_exact or best.residuals.are_noise or minima.hits() > 1
    # Noise may leave the true signal more evidence than chance would, and yet too little.
    faint = failed[0] == "evidence" and best.residuals.are_noise
    return faint and minima.hits() >= minima.criteria.hits_if_unclear


def _status_of_success(problem: Problem, minima: Minima) -> Status:
    fit = minima.answer
    if fit.is_exact or fit.regression.residual <= problem.tol:
        return Status.CONVERGED
    if minima.criteria.truncates or exceeds_limit(problem, minima):
        return Status.APPROXIMATION
    return Status.NOISE_FLOOR if fit.residuals.are_noise else minima.criteria.inexact
