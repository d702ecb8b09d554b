"""The linear least-squares problems at a point of a joint regression.

    J d = slope * instrument(2 Re(sum over modes of conj(fields) A d))

The unknowns d are the real and imaginary parts of the values, over `point.scales`. The terms have
few unknowns, so their derivatives T are stored and projected out. A small J is stored too, and any
other is applied in conjugate gradients.
"""

import numpy as np
from scipy import linalg

from grahtp._fit.joint.point import Point
from grahtp._types import TINY, Array, lazy
from grahtp.sensing.protocol import SINGLE

LEAST_RIDGE = 1e-13  # of the mean curvature, which makes a singular system solvable
# Conjugate gradients stop after a step that gains less than this many noise variances for each
# unknown, or once they have left this share of the target.
STEP_GAIN, LEAST_LEFT, MOST_JOINT_CG_STEPS = 1e-3, 1e-7, 160


class Jacobian:
    """The Jacobian of the whitened residuals. Entries where `free` is 0 are held."""

    def __init__(self, point: Point, free: Array | float = 1.0) -> None:
        self.point, self.size = point, point.modes.size * point.problem.space.parts
        self.scales = np.broadcast_to(point.scales * free, point.modes.shape)
        self.T = point.instrument.derivatives(point.fields) * point.slope

    def values(self, steps: Array) -> Array:
        """Return a stack of real unknowns as values of the modes."""
        steps = np.ascontiguousarray(steps).view(self.point.modes.dtype)
        return steps.reshape(len(steps), *self.scales.shape) * self.scales

    def unknowns(self, values: Array) -> Array:
        """Return a stack of values of the modes as real unknowns, which undoes `values`."""
        inverse = np.divide(1, self.scales, np.zeros(self.scales.shape), where=self.scales > 0)
        scaled = np.ascontiguousarray(values * inverse, self.point.modes.dtype)
        return scaled.reshape(len(values), -1).view(float)

    def forward(self, steps: Array) -> Array:
        if (point := self.point).columns is not None:
            return steps @ self.matrix
        change = (self._conjugate_fields * point.forward(self.values(steps))).real.sum(axis=1)
        return point.instrument.apply(change) * (2 * point.slope)

    def backward(self, residuals: Array) -> Array:
        point = self.point
        weights = point.instrument.transposed(residuals * (2 * point.slope))
        gradient = point.backward(weights[:, None] * point.fields)[..., point.support] * self.scales
        gradient = np.ascontiguousarray(gradient, point.modes.dtype)
        return gradient.reshape(len(residuals), -1).view(float)

    @lazy
    def matrix(self) -> Array:
        """The transpose of J."""
        point = self.point
        changes = self._conjugate_fields[:, None] * point.columns * self.scales[..., None]
        parts = [changes.real] if point.problem.real else [changes.real, -changes.imag]
        stack = np.stack(parts, axis=2).reshape(self.size, -1)
        return point.instrument.apply(stack) * (2 * point.slope)

    def term_steps(self, targets: Array) -> Array:
        """Return the changes of the terms' unknowns that come nearest to each target."""
        return targets @ self.T.T @ self._inverse_gram

    def beside_terms(self, targets: Array) -> Array:
        """Return the part of each target that no change of the terms gives."""
        return targets - self.term_steps(targets) @ self.T if len(self.T) else targets

    def solve(
        self, targets: Array, ridge: float, holds_terms: bool = False, precision: float = STEP_GAIN
    ) -> Array:
        """Return, for each target t, the d that minimises |J d - t|^2 + ridge |d|^2."""
        project = np.asarray if holds_terms else self.beside_terms
        targets = project(targets)
        if self.point.columns is None:
            return self._by_conjugate_gradients(targets, ridge, holds_terms, precision)
        J = project(self.matrix)
        self.point.budget.charge(J.size * self.size, 0)
        H = J @ J.T
        H.flat[:: self.size + 1] += max(ridge, LEAST_RIDGE * H.trace() / max(self.size, 1)) + TINY
        return np.linalg.solve(H, J @ targets.T).T

    def _by_conjugate_gradients(
        self, targets: Array, ridge: float, holds_terms: bool, precision: float
    ) -> Array:
        gradient = self.backward(targets)
        found, direction, slope = np.zeros_like(gradient), gradient, _squares(gradient)
        left = first = _squares(targets)
        least_gain = precision * min(self.size / targets.shape[1], 1)
        for _ in range(MOST_JOINT_CG_STEPS if precision < STEP_GAIN else MOST_JOINT_CG_STEPS // 4):
            image = self.forward(direction)
            image = image if holds_terms else self.beside_terms(image)
            length = slope / (_squares(image) + ridge * _squares(direction) + TINY)
            found, left = found + length * direction, left - length * slope
            if np.all((length * slope <= least_gain * left) | (left <= LEAST_LEFT * first)):
                break
            gradient = gradient - length * (self.backward(image) + ridge * direction)
            earlier, slope = slope, _squares(gradient)
            direction = gradient + slope / (earlier + TINY) * direction
        return found

    @lazy
    def _conjugate_fields(self) -> Array:
        return self.point.fields.conj()

    @lazy
    def _inverse_gram(self) -> Array:
        return inverse_of_gram(self.T @ self.T.T)


def inverse_of_gram(gram: Array) -> Array:
    """Return the pseudo-inverse of a Gram matrix whose vectors may differ greatly in length."""
    if not gram.size:
        return gram
    scales = np.outer(*[(abs(gram.diagonal()) + TINY) ** -0.5] * 2)
    return linalg.pinvh(np.nan_to_num(gram * scales), rtol=SINGLE**1.5, check_finite=False) * scales


def _squares(stack: Array) -> Array:
    return np.einsum("ij,ij->i", stack, stack)[:, None]
