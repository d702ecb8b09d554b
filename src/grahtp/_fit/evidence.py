"""How much a fit says about the readings, beyond what it takes to state the fit.

If d unknowns leave a share r of the variance of m amplitudes for each degree of freedom, then

    evidence = (m - d)/2 log(1/r) - d/2 log(m/d) - cost of the support - log(m) for each outlier
"""

import math

import numpy as np

from grahtp._fit import sums
from grahtp._fit.fit import Errors, Fit, Landscape, Regression
from grahtp._fit.residuals import Repeats
from grahtp._fit.structure import share_in_repeats
from grahtp._problem.problem import Problem
from grahtp.sensing.protocol import DOUBLE, ROUND_OFF

EXACT_NATS = -math.log(DOUBLE)  # for each reading that an exact fit predicts
HOPELESS_NATS = -0.05  # for each reading
BRIGHTEST_SHARES = (1.0, 0.5, 0.25)  # of unequal rows; the dim ones may hold nothing but noise


def evidence(problem: Problem, fit: Regression, repeats: Repeats | None = None) -> float:
    """Return the evidence for a noisy fit, in nats. Repeats count once, but with less noise."""
    energy, found = problem.gains, -math.inf
    count, averaged = problem.independent_readings, 1.0
    if repeats and repeats.number:
        count = min(count, problem.diagnostics.distinct_readings(problem.real))
        if count < len(energy):
            averaged = max(share_in_repeats(fit, repeats)[0], count / len(energy))
    equal = problem.has_equal_gains
    ordered = energy if equal else problem.ordered_gains
    for brightest in BRIGHTEST_SHARES[: 1 if equal else None]:
        least = ordered.item(int((1 - brightest) * len(ordered)))
        state = fit.likelihood, problem.weights, fit.intensity, fit.background
        unexplained, share = sums.unexplained(*state, energy, max(least, ROUND_OFF))
        unexplained *= averaged / (1 - min(unexplained, 1) * (1 - averaged))
        found = max(found, _net_evidence(problem, fit, share * count, unexplained))
    return found


def is_hopeless(problem: Problem, fit: Regression) -> bool:
    """Return whether a fit is so poor that no other noise model could give it evidence."""
    return evidence(problem, fit) < HOPELESS_NATS * len(problem.y)


def exact_fit(problem: Problem, fit: Regression, landscape: Landscape) -> Fit:
    """Return an exact regression as a fit. Exact fits of one size have the same score."""
    count = problem.independent_readings
    found = _net_evidence(problem, fit, count, (2 * fit.residual) ** 2)  # a bound, for speckle
    # Of two exact fits, the better one leaves out fewer readings and has fewer unknowns.
    score = EXACT_NATS * (fit.likelihood.count - fit.unknowns)
    errors = Errors(None, (fit.residual + DOUBLE) ** 2)
    return Fit(fit, True, found, score, count - fit.unknowns, landscape, errors=errors)


def gains_by_chance(problem: Problem, fit: Regression, larger: Regression) -> bool:
    """Return whether the further entries of the larger fit only just passed their threshold."""
    threshold = problem.prior.thresholds(problem.space, 1).item(1)
    by_chance = (larger.size - fit.size + 1) * threshold / fit.likelihood.count
    return fit.misfit <= math.exp(min(by_chance, math.log(2))) * larger.misfit


def _net_evidence(problem: Problem, fit: Regression, count: float, unexplained: float) -> float:
    m, unknowns = len(problem.y), fit.unknowns
    cost = problem.prior.cost(problem.space, size := fit.size)
    if aside := m - fit.likelihood.count:
        censored = np.union1d(problem.at_ceiling, problem.at_floor)  # which cost nothing to name
        cost += len(np.setdiff1d(fit.likelihood.aside, censored)) * math.log(m)
        count *= 1 - aside / m
    spare = count - unknowns
    if spare <= 0 or not size:
        return -math.inf
    gained = -spare / 2 * math.log(max(unexplained, DOUBLE**2) * count / spare)
    return gained - cost - unknowns / 2 * math.log(m / max(unknowns, 1))
