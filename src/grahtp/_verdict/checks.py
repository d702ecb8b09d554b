"""The seven checks. An answer is a success if it passes them all, whatever its prior or method.

Each check is a pure function of the problem and the minima, and none needs the true signal.
docs/verdict.md states them for users. The limits were set on the TUNED kinds in bench/.
"""

import math
from typing import NamedTuple

import numpy as np

from grahtp._fit.fit import LEAST_EVIDENCE, STRONG_EVIDENCE, Fit, Landscape
from grahtp._fit.minima import Minima
from grahtp._fit.residuals import most_chi_squared, reduced_chi_squared
from grahtp._problem.problem import EXACT_ERROR, Problem
from grahtp._result import CHECKS, Check, Status
from grahtp._types import power
from grahtp._verdict.error_budget import ErrorBudget, error_budget

MOST_PREDICTABLE = 0.75  # the share of the residuals that the fit's own columns may predict
MOST_MISSING_IF_TRUNCATED = 0.3  # with more missing, a larger fit says nothing about s
SEARCHED_NATS = 20  # a search fits some noise, which widens the error by this over the evidence
# Below this share of the error bound, a fit is too sharp to be a blurred copy of the signal.
SHARP_SHARE = {Landscape.BENIGN: 0.5, Landscape.INCOHERENT: 0.1, Landscape.RUGGED: 0.5}

NOT_APPLICABLE = {name: Check(name, True, 0.0, 0.0, applies=False) for name in CHECKS}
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
        lack_of_fit(minima),
        reproducibility(minima, budget),
        accuracy(minima, budget),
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


def evidence(problem: Problem, minima: Minima) -> Check:
    """Check that the fit explains more than chance would, in nats."""
    fit = minima.answer
    if minima.best.is_exact or _spare_readings(problem, fit) <= 0:  # the next check covers these
        return NOT_APPLICABLE["evidence"]
    return Check(
        "evidence", bool(fit.evidence > LEAST_EVIDENCE), float(fit.evidence), LEAST_EVIDENCE
    )


def identifiability(problem: Problem, minima: Minima) -> Check:
    """Check that there are more independent readings than unknowns, and no family of answers."""
    fit, spare = minima.answer, _spare_readings(problem, minima.answer)
    if minima.best.is_exact and fit.evidence <= LEAST_EVIDENCE:  # it may be exact by chance
        spare = 0
    if not problem.prior.sparse and minima.hits() > len(minima.agreeing()) ** 2:
        spare = 0  # the starts keep ending at new twins
    return Check("identifiability", bool(spare > 0), float(spare), 0.0)


def noise(problem: Problem, minima: Minima) -> Check:
    """Check that the reduced chi-squared agrees with the noise that the user stated."""
    fit, best = minima.answer, minima.best
    if problem.stated is None or fit.errors.noise == math.inf:
        return NOT_APPLICABLE["noise"]
    chi_squared, limit = fit.residuals.chi_squared, most_chi_squared(best.regression)
    if fit.errors.truncation and (not _exceeds_limit(problem, minima) or _approximates(problem)):
        chi_squared = reduced_chi_squared(problem, fit.regression)
    return _at_most("noise", chi_squared, limit)


def missing_signal(problem: Problem, minima: Minima) -> Check:
    """Check that the answer lacks no signal that the readings show, as a share of its energy."""
    fit, limit = minima.answer, minima.criteria.most_error**2
    is_complete = fit.is_exact and not _exceeds_limit(problem, minima)
    if is_complete or fit.errors.noise == math.inf or minima.diagnosis.advice:
        return NOT_APPLICABLE["missing_signal"]
    missing = fit.residuals.missing
    if (
        problem.limit and minima.best.size > problem.limit
    ):  # only a compressible signal may be truncated
        energies = np.sort(power(minima.best.estimate.values))
        missing += fit.errors.truncation or energies[: -problem.limit].sum() / energies.sum()
        limit *= _approximates(problem) and not minima.best.is_exact
    return _at_most("missing_signal", missing, limit)


def lack_of_fit(minima: Minima) -> Check:
    """Check that the residuals have no structure that is both significant and large.

    The statistic is the relative size of the structure, or the error of x that it causes.
    """
    if minima.best.is_exact:
        return NOT_APPLICABLE["lack_of_fit"]
    residuals, limit = minima.answer.residuals, minima.criteria.most_error
    residual = minima.best.regression.residual
    size = minima.diagnosis.bias if minima.diagnosis.advice else residuals.model_error
    if residuals.predictable:  # a false minimum leaves little else, however small its residual
        size = max(size, math.sqrt(residuals.predictable) * residual)
        if residuals.predictable > MOST_PREDICTABLE:
            limit = min(limit, math.sqrt(MOST_PREDICTABLE) * residual)
    return _at_most("lack_of_fit", size, limit)


def reproducibility(minima: Minima, budget: ErrorBudget) -> Check:
    """Check that enough independent starts reached the best fit, or looked for its twins."""
    fit, criteria = minima.best, minima.criteria
    rugged = fit.landscape is Landscape.RUGGED
    if fit.is_exact and not rugged:
        return NOT_APPLICABLE["reproducibility"]
    unbeaten = minima.work >= minima.found_at + max(minima.found_at, criteria.long_search)
    if fit.is_exact:
        starts = len(minima.starts)
        required = 2 if unbeaten else criteria.twin_starts
        return Check("reproducibility", starts >= required, float(starts), float(required))
    strong, are_noise = fit.evidence > STRONG_EVIDENCE, fit.residuals.are_noise
    error = math.sqrt(budget.noise + budget.competing + budget.undetected)
    sharp = error < SHARP_SHARE[fit.landscape] * criteria.most_error
    if rugged:
        required = criteria.hits if are_noise else criteria.hits_if_unclear
        required = required if strong and sharp else max(required, 2)
        required = min(required, criteria.hits_if_unbeaten) if unbeaten else required
    else:
        clear = strong and (are_noise or sharp)
        # The number of false minima, and so the evidence of the best, grows with the unknowns.
        beyond_chance = fit.evidence > fit.regression.unknowns / 2
        required = 1 if beyond_chance and (clear or unbeaten) else 2
    hits = minima.hits()
    return Check("reproducibility", hits >= required, float(hits), float(required))


def accuracy(minima: Minima, budget: ErrorBudget) -> Check:
    """Check that the expected relative error is small enough."""
    fit, best, limit = minima.answer, minima.best, minima.criteria.most_error
    if best.is_exact and fit is not best and fit.errors.truncation:  # it could have been exact
        limit = max(EXACT_ERROR, fit.is_exact * math.sqrt(fit.regression.residual))
        away = math.sqrt(fit.errors.truncation)
        return _at_most("accuracy", away, limit)
    if fit.is_exact:  # with a stated noise, its error bars are those of a planned experiment
        return NOT_APPLICABLE["accuracy"]
    # With weak evidence the search has fitted some noise, which no error bar knows of.
    limit /= math.sqrt(1 + SEARCHED_NATS / max(fit.evidence, LEAST_EVIDENCE))
    return _at_most("accuracy", budget.error, limit)


def _at_most(name: str, statistic: float, limit: float) -> Check:
    statistic = math.inf if math.isnan(statistic) else float(statistic)
    return Check(name, statistic <= float(limit), statistic, float(limit))


def _spare_readings(problem: Problem, fit: Fit) -> float:
    if problem.limit and problem.unit:  # a fit may use all the nonzeros that it is allowed
        return min(fit.spare_readings, len(problem.y) - problem.space.unknowns(problem.limit))
    return fit.spare_readings


def _exceeds_limit(problem: Problem, minima: Minima) -> bool:
    return problem.limit is not None and minima.best.size > problem.limit


def _approximates(problem: Problem) -> bool:
    """Return whether s is the user's choice of accuracy, as for a signal in a basis."""
    return problem.setup.basis is not None


def _explains(minima: Minima, failed: tuple[str, ...]) -> bool:
    """Return whether the residuals could be noise, or at worst an error of the model."""
    residuals = minima.best.residuals
    lacks_signal = "missing_signal" in failed and residuals.missing > minima.criteria.most_error**2
    is_false_minimum = "lack_of_fit" in failed and residuals.predictable > 0
    return not (failed[0] in ("evidence", "identifiability") or lacks_signal or is_false_minimum)


def _shows_too_small_s(problem: Problem, minima: Minima, failed: tuple[str, ...]) -> bool:
    """Return whether a fit with more than s nonzeros is trustworthy, and no false minimum."""
    best = minima.best
    if failed[0] != "missing_signal" or best.residuals.missing > MOST_MISSING_IF_TRUNCATED:
        return False
    if minima.criteria.inexact is Status.APPROXIMATION:
        return minima.answer.size == problem.limit
    confirmed = _explains(minima, failed) and "reproducibility" not in failed
    return _exceeds_limit(problem, minima) and (confirmed or best.landscape is Landscape.BENIGN)


def _is_final(minima: Minima, failed: tuple[str, ...], explains: bool) -> bool:
    """Return whether a failure is due to the data. Readings without noise could fit better."""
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
    if _exceeds_limit(problem, minima):
        return Status.APPROXIMATION
    return Status.NOISE_FLOOR if fit.residuals.are_noise else minima.criteria.inexact
