"""How far the answer may be from the truth, judged from the data alone."""

import math
from typing import NamedTuple

import numpy as np

from grahtp._fit.fit import STRONG_EVIDENCE
from grahtp._fit.minima import Minima, Rival
from grahtp._fit.symmetries import departures
from grahtp._problem.problem import Problem
from grahtp._types import TINY, Array, power

# The bound for an approximation in a dictionary. A path between two beams of a fourfold grid is
# already 0.22 from either.
OFF_GRID_ERROR = 0.3


class ErrorBudget(NamedTuple):
    """The squared relative error of x that each source is expected to cause."""

    noise: float
    competing: float = 0.0  # other minima, each weighted by the probability that it is the truth
    undetected: float = 0.0  # entries that are too faint to see, and signal that the residuals show
    model: float = 0.0  # an error of the model
    truncation: float = 0.0  # the distance from the answer to the best fit

    @property
    def error(self) -> float:
        return math.sqrt(total) if (total := sum(self)) >= 0 else math.inf  # also for a NaN


def error_budget(problem: Problem, minima: Minima) -> ErrorBudget:
    """Return the sources of the answer's error. Twins are named instead, and do not count."""
    fit = minima.answer
    (_, noise, undetected, truncation), residuals = fit.errors, fit.residuals
    if problem.exact < fit.regression.residual <= problem.tol:
        # The fit stopped early, so all of its misfit may be an error of x.
        noise *= max(fit.regression.likelihood.count / max(fit.regression.unknowns, 1), 1)
    competing = 0.0
    for chance, rival in _competing(minima):
        away = rival.distance / 2 if is_grid_neighbour(minima, rival) else rival.distance
        competing += chance * away**2
    missing, model = residuals.missing, residuals.model_error**2
    if minima.diagnosis.advice:  # the fault explains what the residuals show
        missing, model = 0.0, minima.diagnosis.bias**2
    return ErrorBudget(noise, competing, undetected + missing, model, truncation)


def is_grid_neighbour(minima: Minima, rival: Rival) -> bool:
    """Return whether the truth lies between the best fit and a rival on the grid of a dictionary.

    If the evidence is strong, noise cannot explain why a near rival fits as well.
    """
    is_near = has_dictionary(minima.problem) and rival.distance < 2 * OFF_GRID_ERROR
    return is_near and minima.best.evidence > STRONG_EVIDENCE


def has_dictionary(problem: Problem) -> bool:
    """Return whether x is sparse in a basis that is not orthonormal."""
    return problem.setup.basis is not None and not problem.setup.basis.traits.orthonormal


def standard_errors(problem: Problem, minima: Minima, budget: ErrorBudget) -> Array | None:
    """Return the error of each entry of the answer, or None if the fit has no variances."""
    fit, variances = minima.answer, minima.answer.errors.variances
    if variances is None:
        return None
    # Every entry has its share of the model's error, and in a dense signal of all other sources.
    shared = budget.noise + budget.model if problem.prior.sparse else sum(budget) - budget.competing
    variances = variances * ((shared + TINY) / (fit.errors.noise + TINY))
    if competing := _competing(minima):
        chances, others = [one for one, _ in competing], [rival.estimate for _, rival in competing]
        variances = variances + chances @ power(departures(problem, fit.estimate, others))
    return np.sqrt(variances)


def _competing(minima: Minima) -> list[tuple[float, Rival]]:
    """Return each rival that is not a named twin, with the probability that it is the truth."""
    if not (rivals := minima.rivals()):  # the quick answer
        return []
    rivals = [rival for rival in rivals if not rival.name]
    total = 1 + sum(rival.odds for rival in rivals)
    return [(rival.odds / total, rival) for rival in rivals]
