"""Damped Gauss-Newton on the values of the modes and the terms together, on a fixed support."""

import numpy as np

from grahtp._fit.dense.descent import HALVINGS
from grahtp._fit.joint.jacobian import Jacobian
from grahtp._fit.joint.point import Point
from grahtp._types import TINY, Array, NotFinite, norm

JOINT_STEPS = 40
# The descent ends after a step that gains less than this many noise variances for each unknown.
SETTLED_GAIN = 0.01
DAMPING_FACTOR = 10  # by which the ridge falls after a full step, and rises after a short one
LEAST_RADIUS = 0.3  # of the trust region, relative to a signal that would give all the intensity


def descend(point: Point, steps: int = JOINT_STEPS) -> Point:
    """Return the likeliest point near this one. A nonnegative signal stays nonnegative."""
    problem, damping = point.problem, 1.0
    response = point.instrument.apply(np.ones(point.fields.shape[1])).mean()
    for _ in range(steps):
        if point.residual <= problem.tol:
            break
        J = Jacobian(point, _free(point))
        # The first ridge keeps a step within the size of the signal.
        radius = max(norm(J.unknowns(point.modes[None])) ** 2, LEAST_RADIUS**2 / (response + TINY))
        step = J.solve(point.whitened[None], damping * point.misfit / radius)
        found, length = advanced(J, step)
        if found is point and damping >= 1:
            break
        point, gain = found, point.misfit - found.misfit
        if length and gain < SETTLED_GAIN * point.unknowns * point.variance and damping < 1:
            break
        damping = damping / DAMPING_FACTOR if length == 1 else min(damping * DAMPING_FACTOR, 1.0)
        damping = min(damping, 1 / DAMPING_FACTOR) if length else damping
    return point


def advanced(
    J: Jacobian, step: Array, ridge: float = 0.0, pull: Array | float = 0.0
) -> tuple[Point, float]:
    """Return the point after a step and its length, halved until the penalised misfit falls."""
    point, (change,) = J.point, J.values(step)
    (of_terms,) = J.term_steps(point.whitened - J.forward(step))
    if not np.isfinite(change.sum() + of_terms.sum()):
        raise NotFinite("no finite step")
    before = point.misfit + ridge * np.sum(np.square(pull))
    for length in 0.5 ** np.arange(HALVINGS + 1):
        modes = point.modes - length * change
        modes = np.maximum(modes, 0) if point.problem.space.nonnegative and not ridge else modes
        trial = point.but(modes, point.instrument.moved(-length * of_terms))
        if trial.misfit + ridge * np.sum((pull - length * step) ** 2) < before:
            return trial, float(length)
    return point, 0.0


def _free(point: Point) -> Array | float:
    """Return a mask of the entries that nonnegativity does not hold at zero."""
    if not point.problem.space.nonnegative or point.modes.all():
        return 1.0
    gradient = Jacobian(point).backward(point.whitened[None]).reshape(point.modes.shape)
    return (point.modes > 0) | (gradient < 0)
