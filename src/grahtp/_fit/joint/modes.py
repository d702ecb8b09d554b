"""Incoherent modes, whose intensities add, as those of two polarisations do."""

import numpy as np

from grahtp._fit.fit import STRONG_EVIDENCE, Regression
from grahtp._fit.joint.point import Point
from grahtp._fit.joint.uncertainty import signals
from grahtp._problem.problem import AMPLE, Problem
from grahtp._problem.terms import Background, Reference
from grahtp._types import TINY, norm

MOST_FOUND_MODES = 4
BRIGHT_COLUMNS = 3  # that join the support with a further sparse mode
# A background may be a mode if the readings' deviation is this share of it. Five summed wavelengths
# still give over twice as much.
LEAST_SCATTER = 0.2
NEW_MODE_SHARES = 0.01, 0.5  # the range of a new mode's intensity, over that of the others
# A mode is chosen from all directions, so noise gives it up to about twice its unknowns.
MODE_CHI_SQUARED = 3  # for each unknown


def may_lack_one(problem: Problem, fit: Regression) -> bool:
    """Return whether a fit's background may be the mean of a further mode, which could be fitted.

    The speckle of such a mode would scatter the readings by about its mean.
    """
    count, terms = len(fit.all_modes), problem.setup.terms
    may_enter = "modes" in terms.optional and terms.reference is None  # which each mode would add
    if not may_enter or fit.background <= 0 or count == MOST_FOUND_MODES:
        return False
    if not has_room_for_another(problem, fit):
        return False
    misfit, _, slope = fit.likelihood.linearise(fit.intensity, fit.background)
    speckle = norm(fit.background * slope) ** 2  # what such a mode would add to the misfit
    is_detectable = speckle * fit.spare > by_chance(fit.unknowns / count) * misfit
    return is_detectable and misfit * fit.likelihood.count > LEAST_SCATTER**2 * speckle * fit.spare


def has_room_for_another(problem: Problem, fit: Regression) -> bool:
    """Return whether the readings could fix one mode more than the fit has."""
    # Behind a real A, a second real mode is the imaginary part of a complex signal.
    if not problem.A.is_complex or problem.space.nonnegative or problem.spectrum is not None:
        return False
    count = len(fit.all_modes)
    return fit.likelihood.count >= AMPLE * fit.unknowns * (count + 1) / count


def with_another(point: Point) -> Point:
    """Return the point with a further mode, which is random and takes over the background."""
    point = _with_bright_columns(point) if point.problem.prior.sparse else point
    problem, instrument, rng = point.problem, point.instrument, point.budget.rng
    share = np.clip(instrument.background / (point.intensity.mean() + TINY), *NEW_MODE_SHARES)
    share = share if instrument.background > 0 else NEW_MODE_SHARES[1] / 2
    new = rng.standard_normal(point.modes[:1].view(float).shape).view(point.modes.dtype)
    new = (abs(new) if problem.space.nonnegative else new) * point.scales
    new *= share**0.5 * norm(point.scattered) / (norm(point.forward(new)) + TINY)
    if isinstance(reference := instrument.fitted.get("reference"), Reference):
        instrument = instrument.with_terms(Reference(np.append(reference.constants, 0)))
    if instrument.background > 0:
        left = max(instrument.background - share * point.intensity.mean(), 0.0)
        instrument = instrument.with_terms(Background(left))
    modes = np.concatenate([point.modes, new])
    return Point(point.budget, point.support, modes, instrument, point.likelihood)


def _with_bright_columns(point: Point) -> Point:
    """Return the point with the columns whose own intensity is most like that which the fit lacks.

    A further mode may lie on them, and no gradient would show it, as it interferes with no field.
    """
    A, weights = point.problem.setup.A, point.slope**2
    lacking = point.problem.y - point.intensity
    lacking = point.instrument.transposed(weights * (lacking - np.average(lacking, None, weights)))
    weighted, plain = A.energies(lacking - lacking.min())
    scores = (weighted + lacking.min() * plain) * point.problem.A.column_scales**2
    scores[point.support] = -np.inf
    count = min(BRIGHT_COLUMNS, len(scores) - len(point.support))
    return point.on(np.r_[point.support, np.argsort(-scores)[:count]])


def with_one_less(point: Point) -> Point | None:
    """Return the point without its weakest mode, if that is insignificant and was not asked for."""
    if len(point.modes) <= point.problem.setup.terms.modes:
        return None
    point = in_order(point)
    fewer = point.mixed(np.eye(len(point.modes))[:-1])
    return None if is_significant(fewer, point) else fewer


def is_significant(point: Point, larger: Point) -> bool:
    """Return whether a fit with a further mode gains more than noise would give it."""
    # Under a prior a faint mode counts few unknowns, and yet takes up what the prior held back.
    fewest = point.unknowns / len(point.modes) / MODE_CHI_SQUARED
    limit = by_chance(max(larger.unknowns - point.unknowns, fewest))
    return point.misfit - larger.misfit > limit * larger.variance


def by_chance(unknowns: float) -> float:
    """Return the most chi-squared that noise gives a mode with so many unknowns."""
    return MODE_CHI_SQUARED * unknowns + STRONG_EVIDENCE


def in_order(point: Point) -> Point:
    """Return the same fit with the strongest mode first, and orthogonal ones if that is free."""
    if len(point.modes) == 1:
        return point
    problem, x = point.problem, signals(point, point.modes)
    gram = x @ x.conj().T
    if problem.space.nonnegative or problem.setup.terms.reference is not None:
        return point.mixed(np.eye(len(x))[np.argsort(-gram.diagonal().real)])
    return point.mixed(np.linalg.eigh(gram.real if problem.real else gram)[1].conj().T[::-1])
