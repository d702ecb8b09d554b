"""What the search asks of an estimator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from grahtp._fit.fit import Candidate, Errors, Fit, Landscape, Regression
from grahtp._fit.minima import Minima, Minimum
from grahtp._fit.symmetries import departures, distance, distance_of_modes
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Array, power
from grahtp.sensing.protocol import scatter


class Estimator(ABC):
    """An estimator serves one search. It may read the minima, but only the search adds to them."""

    notes: tuple[str, ...] = ()  # sentences for the message, about how the answer was made
    reconstructions: Array | None = None  # the values of the starts whose mean is the answer
    parameters: tuple[Array, Array] | None = None  # and their errors, if they and not x are `coef`
    most: int | None = None  # a bound on the size of a sparse fit, below the usual one
    is_exhausted = False  # whether it has tried all that is worth trying, whatever the verdict

    def __init__(self, problem: Problem, budget: Budget, minima: Minima) -> None:
        self.problem, self.budget, self.minima = problem, budget, minima

    @abstractmethod
    def refine(self, candidate: Candidate) -> Iterator[Fit]:
        """Yield the fit near a candidate, and then any further fits that it leads to."""

    def hold_to(self, size: int | None) -> None:
        """Let no sparse fit grow past this size. None restores the usual bound."""
        self.most = size

    def is_settled(self) -> bool:
        """Return whether the answer is ready, given that the verdict needs no more search."""
        return True

    def answer(self) -> Fit:
        """Return what the user gets, once the search is over."""
        return self.minima.best

    @staticmethod
    def distance(problem: Problem, best: Minimum, other: Minimum) -> float:
        """Return the relative distance between two fits, up to the symmetries of the operator."""
        first, second = best.fit.regression, other.fit.regression
        if first.modes is second.modes is None:
            return distance(problem, first.estimate, second.estimate)
        return distance_of_modes(problem, first, second)


def unfitted(problem: Problem, candidate: Candidate) -> Fit:
    """Return a candidate that was never refined, as a fit without evidence."""
    unknowns = problem.space.unknowns(len(candidate.estimate.support))
    state = candidate.residual, 0.0, problem.squares, np.zeros(len(problem.y)), math.inf, unknowns
    regression = Regression(candidate.estimate, *state)
    return Fit(regression, False, -math.inf, -math.inf, len(problem.y), Landscape.RUGGED)


def with_scatter(minima: Minima, fit: Fit) -> Fit:
    """Return a fit with an error no smaller than the scatter of the starts that agree."""
    others = minima.agreeing()[1:]
    scatter = max((minima.distance(other) ** 2 / 2 for other in others), default=0.0)
    if scatter <= fit.errors.noise + fit.errors.undetected:
        return fit
    return fit._replace(errors=fit.errors._replace(undetected=scatter - fit.errors.noise))


def beside(problem: Problem, best: Fit, answer: Regression) -> Fit:
    """Return an answer that was held away from the best fit, with that distance as an error."""
    twins = [best.estimate, *(rival.estimate for rival in best.neighbours if rival.name)]
    away = min(distance(problem, answer.estimate, twin) for twin in twins)
    variances, (known, noise, undetected, _) = np.zeros(answer.size), best.errors
    if known is not None:
        variances = scatter(known, best.estimate.support, problem.space.n)[answer.estimate.support]
    variances = variances + power(departures(problem, answer.estimate, [best.estimate])[0])
    errors = Errors(variances, noise, undetected, away**2)
    return best._replace(
        regression=answer, is_exact=answer.residual <= problem.exact, errors=errors
    )
