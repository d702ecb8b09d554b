"""Stepwise regression for a sparse signal behind any instrument.

It takes the rounds of ../pursuit.pyx, with the same thresholds. All modes share one support.
"""

import math

import numpy as np
from scipy.special import chdtrc, chdtri

from grahtp import _core
from grahtp._fit.fitter import PURSUIT_ROUNDS
from grahtp._fit.joint.descent import descend
from grahtp._fit.joint.point import Point
from grahtp._fit.joint.uncertainty import Uncertainty
from grahtp._fit.stepwise import FINAL_STEPS, ROUGH_STEPS, allowed_by_prior
from grahtp._types import TINY, Array, Estimate, power

FEWEST_TRIED = 3  # columns in a round; a score underrates one that resembles those of the fit


def selected(point: Point, most: int) -> Point:
    """Add and drop columns until no round lowers the information criterion."""
    problem = point.problem
    point = pruned(descend(point, FINAL_STEPS), most)
    for _ in range(PURSUIT_ROUNDS):
        point.budget.monitor.record(Estimate(point.support, point.modes[0]), point.residual)
        if point.residual <= problem.tol or not len(new := _likeliest_columns(point, most)):
            break
        trial = pruned(descend(point.on(np.r_[point.support, new]), ROUGH_STEPS), most)
        if criterion(trial, most) >= criterion(point, most) or {*trial.support} == {*point.support}:
            break
        point = trial
    return descend(point)


def pruned(point: Point, most: int) -> Point:
    """Drop the entries that are insignificant or not allowed, and the weakest beyond `most`."""
    while (size := len(point.support)) > 1:
        variances = Uncertainty(point).variances().sum(axis=0) * point.variance
        parts = len(point.modes) * point.problem.space.parts
        strengths = parts * power(point.modes).sum(axis=0) / (variances + TINY)
        if point.problem.prior.family == "structured":
            strengths *= allowed_by_prior(point.problem, Estimate(point.support, point.modes[0]))
        weak = max(int(np.sum(strengths < thresholds(point, size)[size])), size - most)
        if not weak:
            break
        # One of two similar columns looks weak only while the other is there, so half go at a time.
        kept = _core.top(strengths, max(size - math.ceil(weak / 2), 1))
        point = descend(point.on(point.support[kept]), ROUGH_STEPS // 2)
    return point


def criterion(point: Point, most: int) -> float:
    count, size = point.likelihood.count, len(point.support)
    misfit = point.variance * max(count - point.unknowns, 1)
    return count * math.log(misfit) + float(thresholds(point, max(most, size))[:size].sum())


def thresholds(point: Point, most: int) -> Array:
    """Return the prior's thresholds, at the same false-alarm rates for this many modes."""
    space, count = point.problem.space, len(point.modes)
    single = point.problem.prior.thresholds(space, most)
    return single if count == 1 else chdtri(count * space.parts, chdtrc(space.parts, single))


def _likeliest_columns(point: Point, most: int) -> Array:
    """Return the columns outside the support whose scores are highest, up to doubling it."""
    problem, size = point.problem, len(point.support)
    weights = point.instrument.transposed(point.slope * point.whitened)
    gradient = point.backward(weights * point.fields) * problem.A.column_scales
    scores = power(np.minimum(gradient, 0) if problem.space.nonnegative else gradient).sum(axis=0)
    scores[point.support] = 0
    # Most columns are not in the signal, so the median score is that of chance.
    scored, parts = scores[scores > 0], len(point.modes) * problem.space.parts
    usual = np.median(scored) / chdtri(parts, 0.5) if len(scored) else 0.0
    likely = int(np.sum(scored > usual * thresholds(point, size)[size]))
    room = (point.likelihood.count - round(point.unknowns)) // (2 * parts)
    count = min(max(min(likely, size), FEWEST_TRIED, size // 4), room, len(scored))
    return _core.top(scores, max(count, 0))
