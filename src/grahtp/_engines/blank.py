"""Starts for the joint regression that say nothing of x: the user's guess, and then random ones.

Beside a reference the readings are nearly linear in a faint x, so a faint start converges.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from grahtp._engines.restarts import may_start
from grahtp._fit.fit import LEAST_EVIDENCE, Candidate
from grahtp._fit.fitter import most_entries
from grahtp._fit.minima import Minima
from grahtp._fit.terms import identifiable_terms
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._problem.terms import Instrument, Reference
from grahtp._types import TINY, Estimate, power
from grahtp.sensing.protocol import scatter

RANDOM_SHARE = 0.01  # of the intensity, for the random part of a start beside a reference
REFERENCE_SHARE = 0.7  # of the intensity, for an unknown reference


def applies(problem: Problem) -> bool:
    return True


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    if problem.start is not None:
        sizes = abs(problem.start)
        most = most_entries(problem) if problem.prior.sparse else len(sizes)
        yield Candidate(Estimate.of(problem.start * (sizes >= np.sort(sizes)[-most])))
    terms, may_have_one = problem.setup.terms, "reference" in identifiable_terms(problem)
    for turn in count():
        if not may_start(problem, budget, minima) or problem.shows_points:
            return
        best = minima.best if minima.ranked else None
        fitted = best.regression.instrument.fitted if best else {}
        # Until something fits, every other start supposes a reference.
        is_open = (
            not best or best.evidence <= LEAST_EVIDENCE or best.residuals.missing > RANDOM_SHARE
        )
        if "reference" in (*terms.forced, *fitted) or (may_have_one and is_open and turn % 2 == 0):
            yield _random(problem, budget, RANDOM_SHARE, Instrument([_reference(problem, budget)]))
        elif terms.reference is not None:
            yield _random(problem, budget, RANDOM_SHARE, Instrument())
        else:
            yield None if problem.prior.sparse else _random(problem, budget, 1.0, None)


def _reference(problem: Problem, budget: Budget) -> Reference:
    """Return a strong reference. Its phase is random, because an image starts positive."""
    field = budget.rng.standard_normal(1 + problem.complex_fields)
    field *= math.sqrt(REFERENCE_SHARE * abs(problem.y.mean())) / np.linalg.norm(field)
    return Reference(field.view(complex if problem.complex_fields else float))


def _random(
    problem: Problem, budget: Budget, share: float, instrument: Instrument | None
) -> Candidate:
    """Return a start that gives this share of the intensity. An image starts nearly constant."""
    space, rng, A = problem.space, budget.rng, problem.setup.A
    support = rng.choice(space.n, 1) if problem.prior.sparse else problem.setup.everywhere
    values = rng.standard_normal(space.parts * len(support)).view(float if space.real else complex)
    values = 1 + RANDOM_SHARE**0.5 * values if problem.prior.spatial else values
    values = (abs(values) if space.nonnegative else values) * problem.A.column_scales[support]
    intensity = problem.known_instrument.apply(power(A.forward(scatter(values, support, space.n))))
    wanted = share * max(problem.y.mean() - problem.darkest, TINY)
    estimate = Estimate(support, values * math.sqrt(wanted / (intensity.mean() + TINY)))
    return Candidate(estimate, start=budget.new_start(), instrument=instrument)
