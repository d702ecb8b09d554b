"""The first point of a joint regression, from a candidate that may know nothing of the terms."""

import numpy as np

from grahtp._fit.fit import Candidate
from grahtp._fit.joint import modes
from grahtp._fit.joint.point import Point
from grahtp._fit.terms import TESTED, without_effect
from grahtp._problem import detector
from grahtp._problem.budget import Budget
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import NEGLIGIBLE_WEIGHT, Problem
from grahtp._problem.terms import Background, Instrument, Term
from grahtp._types import TINY
from grahtp.sensing.protocol import scatter

ROUGH_FLOOR = 0.05  # of the median intensity, added under the root to keep its slope finite


def started(budget: Budget, candidate: Candidate, optional: list[str]) -> Point:
    """Return the candidate with its own terms and modes, and with those that the user asked for.

    If nothing is known of the terms, a background takes up the intensity that the start lacks.
    """
    problem, (support, values) = budget.problem, candidate.estimate
    stack = values[None] if candidate.modes is None else candidate.modes
    if not problem.prior.sparse:
        support, stack = problem.setup.everywhere, scatter(stack, support, problem.space.n)
    stack = np.array(stack, float if problem.real else complex, order="C")
    if problem.space.nonnegative:
        stack = np.maximum(stack * np.sign(np.vdot(stack, abs(stack))), 0)
    terms = forced_terms(problem, len(stack))
    if problem.setup.fit_background or ("background" in optional and candidate.instrument is None):
        terms["background"] = Background(max(problem.darkest, 0.0))
    terms |= (candidate.instrument or Instrument()).fitted
    instrument = problem.known_instrument.with_terms(*terms.values())
    point = _placed(Point(budget, support, stack, instrument, amplitudes(problem)))
    while len(point.modes) < problem.setup.terms.modes:
        point = modes.with_another(point)
    return point


def forced_terms(problem: Problem, count: int) -> dict[str, Term]:
    """Return the terms that the user asked for, as yet without effect, for so many modes."""
    forced = problem.setup.terms.forced
    return {name: without_effect(problem, name, count) for name in TESTED if name in forced}


def amplitudes(problem: Problem) -> Likelihood:
    """Return least squares on the amplitudes above the darkest, which has few false minima."""
    y, usable = problem.y, problem.informative.copy()
    usable[problem.at_ceiling] = False
    darkest, typical = problem.darkest, detector.quantile(y[usable], 0.5)
    floor = max(ROUGH_FLOOR * (typical - darkest), 2 * (darkest - y[usable].min()), TINY**0.5)
    weights = usable / (problem.energies + floor)
    # Dim rows are no outliers, each of which would count against the evidence.
    weights[problem.inliers & ~problem.informative] = NEGLIGIBLE_WEIGHT
    if problem.weights is not None:
        weights *= np.minimum(problem.weights, np.median(problem.weights))
    return Likelihood(Noise.SIGNED_AMPLITUDE, y, weights, floor - darkest)


def _placed(point: Point) -> Point:
    """Return the point with the global phase that best suits a known reference."""
    problem = point.problem
    if problem.setup.terms.reference is None or problem.space.nonnegative:
        return point
    turns = [1, -1] if problem.real else [1, -1, 1j, -1j]
    options = (point.but(turn * x) for x in (point.modes, point.modes.conj()) for turn in turns)
    return min(options, key=lambda option: option.misfit)
