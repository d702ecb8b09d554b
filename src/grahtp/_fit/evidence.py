"""How much a fit says about the readings, beyond what it takes to state the fit."""

import math

from grahtp._fit import sums
from grahtp._fit.fit import Fit
from grahtp._fit.remainder import Remainder, share_in_repeats
from grahtp._problem.detector import quantile
from grahtp._problem.problem import Problem
from grahtp.sensing.protocol import DOUBLE, ROUND_OFF

LEAST_EVIDENCE, WEAK_EVIDENCE = 8.0, 30.0  # nats; set on the TUNED kinds of bench/kinds.py
BRIGHTEST_SHARES = (1.0, 0.5, 0.25)  # of uneven rows; the dim ones may hold nothing but noise
RESOLUTION = DOUBLE**2


def evidence(problem: Problem, fit: Fit, left: Remainder | None = None) -> float:
    """From the amplitudes' misfit, relative to their scatter about what the rows alone predict."""
    energy, likelihood, found = problem.A.gains[0], fit.likelihood, -math.inf
    count = problem.A.independent_readings(problem.real)
    averaged = 1.0
    if left and left.repeats:  # repeated readings count once, but with less noise
        count = min(count, problem.diagnostics.distinct_readings(problem.real))
        if count < len(energy):
            averaged = max(share_in_repeats(fit, left)[0], count / len(energy))
    bounds = (
        [0.0]
        if problem.diagnostics.has_equal_rows
        else [quantile(energy, 1 - s) for s in BRIGHTEST_SHARES]
    )
    for least in bounds:
        unexplained, share = sums.unexplained(
            likelihood,
            problem.weights,
            fit.intensity,
            fit.background,
            energy,
            max(least, ROUND_OFF),
        )
        unexplained *= averaged / (1 - min(unexplained, 1) * (1 - averaged))
        found = max(found, net_evidence(problem, fit, fit.size, count, unexplained, share))
    return found


def net_evidence(
    problem: Problem, fit: Fit | None, size: int, count: int, unexplained: float, share: float
) -> float:
    """The nats that a fit says about the readings, less those that it takes to state the fit.

    It leaves `unexplained` of the variance of a `share` of `count` independent readings.
    """
    m, unknowns = len(problem.y), problem.space.unknowns(size)
    cost = problem.prior.cost(problem.space, size)
    if fit and (aside := m - fit.likelihood.count):
        clipped = len(problem.at_ceiling)  # it costs nothing to say which those are
        cost += (aside - clipped if aside >= clipped else aside) * math.log(m)
        share *= 1 - aside / m
    spare = share * count - unknowns
    if spare <= 0 or not size:
        return -math.inf
    said = -spare / 2 * math.log(max(unexplained, RESOLUTION) * (spare + unknowns) / spare)
    return said - cost - unknowns / 2 * math.log(m / unknowns)


def gains_by_chance(problem: Problem, fit: Fit, larger: Fit) -> bool:
    """Further entries that only just passed their threshold were noise."""
    threshold = problem.prior.thresholds(problem.space, 1).item(1)
    by_chance = (larger.size - fit.size + 1) * threshold / fit.likelihood.count
    return fit.misfit <= math.exp(min(by_chance, math.log(2))) * larger.misfit
