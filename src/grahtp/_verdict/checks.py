"""The seven checks. An answer is a success if it passes them all, whatever its prior or method.

Each check is a pure function of the problem and the minima, and none needs the true signal.
They read `minima.best`, the best fit, and `minima.answer`, which is what the user gets. The two
differ only at the end, if the fit was truncated or averaged, or the answer is a published method's.
`problem.limit` is the user's s.

docs/verdict.md states the checks for users. The limits were set on the TUNED kinds in bench/.
"""

import math

import numpy as np

from grahtp._fit.fit import LEAST_EVIDENCE, STRONG_EVIDENCE, Fit, Landscape
from grahtp._fit.minima import Minima
from grahtp._fit.residuals import most_chi_squared, reduced_chi_squared
from grahtp._problem.problem import EXACT_ERROR, Problem
from grahtp._result import CHECKS, Check
from grahtp._types import power
from grahtp._verdict.error_budget import (
    OFF_GRID_ERROR,
    ErrorBudget,
    has_dictionary,
    is_grid_neighbour,
)

MOST_PREDICTABLE = 0.75  # the share of the residuals that the fit's own columns may predict
# Below this share of the error bound, a fit is too sharp to be a blurred copy of the signal.
SHARP_SHARE = {Landscape.BENIGN: 0.5, Landscape.INCOHERENT: 0.1, Landscape.RUGGED: 0.5}

NOT_APPLICABLE = {name: Check(name, True, 0.0, 0.0, applies=False) for name in CHECKS}


def evidence(problem: Problem, minima: Minima) -> Check:
    """Check that the fit explains more than chance would, in nats."""
    fit = minima.answer
    if minima.best.is_exact or _spare_readings(problem, fit) <= 0:  # the next check covers these
        return NOT_APPLICABLE["evidence"]
    nats = float(fit.evidence)
    return Check("evidence", nats > LEAST_EVIDENCE, nats, LEAST_EVIDENCE)


def identifiability(problem: Problem, minima: Minima) -> Check:
    """Check that there are more independent readings than unknowns, and no family of answers."""
    fit, spare = minima.answer, _spare_readings(problem, minima.answer)
    if minima.best.is_exact and fit.evidence <= LEAST_EVIDENCE:  # it may be exact by chance
        spare = 0
    # Among a few twins the best fit comes up again and again. In a family it hardly ever does.
    if not problem.prior.sparse and minima.hits() > len(minima.agreeing()) ** 2:
        spare = 0
    return Check("identifiability", bool(spare > 0), float(spare), 0.0)


def noise(problem: Problem, minima: Minima) -> Check:
    """Check that the reduced chi-squared agrees with the noise that the user stated."""
    fit, best = minima.answer, minima.best
    if problem.stated is None or fit.errors.noise == math.inf:
        return NOT_APPLICABLE["noise"]
    chi_squared, limit = fit.residuals.chi_squared, most_chi_squared(best.regression)
    if fit.errors.truncation and (not exceeds_limit(problem, minima) or _approximates(problem)):
        chi_squared = reduced_chi_squared(problem, fit.regression)
    return _at_most("noise", chi_squared, limit)


def missing_signal(problem: Problem, minima: Minima) -> Check:
    """Check that the answer lacks no signal that the readings show, as a share of its energy."""
    fit, limit = minima.answer, _error_bound(problem, minima) ** 2
    if fit.errors.noise == math.inf or (fit.is_exact and not exceeds_limit(problem, minima)):
        return NOT_APPLICABLE["missing_signal"]
    missing = 0.0 if minima.diagnosis.advice else fit.residuals.missing  # a fault explains it
    if problem.limit and minima.best.size > problem.limit:
        energies = np.sort(power(minima.best.estimate.values))
        missing += fit.errors.truncation or energies[: -problem.limit].sum() / energies.sum()
        if minima.best.is_exact or not _approximates(problem):
            limit = 0.0  # only a compressible signal may be truncated
    return _at_most("missing_signal", missing, limit)


def lack_of_fit(minima: Minima, budget: ErrorBudget) -> Check:
    """Check that the residuals have no structure that is both significant and large.

    The statistic is the relative size of the structure, or the error of x that it causes.
    """
    if minima.best.is_exact:
        return NOT_APPLICABLE["lack_of_fit"]
    residuals, limit = minima.answer.residuals, minima.criteria.most_error
    residual = minima.best.regression.residual
    size = minima.diagnosis.bias if minima.diagnosis.advice else residuals.model_error
    if budget.error > limit and not residuals.predictable:  # half is then enough to take the blame
        limit /= 2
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
        required = min(criteria.twin_starts, 2) if unbeaten else criteria.twin_starts
        return Check("reproducibility", starts >= required, float(starts), float(required))
    strong, are_noise = fit.evidence > STRONG_EVIDENCE, fit.residuals.are_noise
    # This is the error of the best fit. The budget has that of the answer, which may be truncated.
    own = fit.errors.noise + fit.errors.undetected + fit.residuals.missing
    error = math.sqrt(own + budget.competing)
    sharp = error < SHARP_SHARE[fit.landscape] * criteria.most_error
    if rugged:
        required = criteria.hits if are_noise else criteria.hits_if_unclear
        required = required if strong and sharp else max(required, min(criteria.hits_if_unclear, 2))
        required = min(required, criteria.hits_if_unbeaten) if unbeaten else required
    else:
        clear = strong and (are_noise or sharp)
        # The number of false minima, and so the evidence of the best, grows with the unknowns.
        beyond_chance = fit.evidence > fit.regression.unknowns / 2
        required = 1 if beyond_chance and (clear or unbeaten) else 2
    hits = minima.hits()
    if unbeaten and criteria.confirms_within:  # a start may come close, and yet fit worse
        hits = max(hits, len(minima.within(criteria.confirms_within)))
    return Check("reproducibility", hits >= required, float(hits), float(required))


def accuracy(problem: Problem, minima: Minima, budget: ErrorBudget) -> Check:
    """Check that the expected relative error is small enough."""
    fit, best, limit = minima.answer, minima.best, _error_bound(problem, minima)
    if best.is_exact and fit is not best and fit.errors.truncation:  # it could have been exact
        limit = max(EXACT_ERROR, math.sqrt(fit.regression.residual) if fit.is_exact else 0.0)
        away = math.sqrt(fit.errors.truncation)
        return _at_most("accuracy", away, limit)
    if fit.is_exact:  # with a stated noise, its error bars are those of a planned experiment
        return NOT_APPLICABLE["accuracy"]
    # With weak evidence the search has fitted some noise, which no error bar knows of.
    overfit = minima.criteria.overfit_nats / max(fit.evidence, LEAST_EVIDENCE)
    # The truncation is a measured distance, so its share of the error is not widened.
    known = budget.truncation / budget.error**2 if budget.truncation else 0.0
    limit /= math.sqrt(1 + overfit * (1 - min(1.0, known)))
    return _at_most("accuracy", budget.error, limit)


def _error_bound(problem: Problem, minima: Minima) -> float:
    """Return the error that a success may expect."""
    off_grid = has_dictionary(problem) and (
        exceeds_limit(problem, minima)
        or any(is_grid_neighbour(minima, rival) for rival in minima.rivals())
    )
    return OFF_GRID_ERROR if off_grid else minima.criteria.most_error


def _at_most(name: str, statistic: float, limit: float) -> Check:
    statistic = math.inf if math.isnan(statistic) else float(statistic)
    return Check(name, statistic <= float(limit), statistic, float(limit))


def _spare_readings(problem: Problem, fit: Fit) -> float:
    if problem.limit and problem.unit:  # a fit may use all the nonzeros that it is allowed
        return min(fit.spare_readings, len(problem.y) - problem.space.unknowns(problem.limit))
    return fit.spare_readings


def exceeds_limit(problem: Problem, minima: Minima) -> bool:
    """Return whether the best fit has more than s nonzeros."""
    return problem.limit is not None and minima.best.size > problem.limit


def _approximates(problem: Problem) -> bool:
    """Return whether s is the user's choice of accuracy, as for a signal in a basis."""
    return problem.setup.basis is not None
