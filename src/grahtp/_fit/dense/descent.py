"""Maximum-likelihood refinement of dense signals by Gauss-Newton, for a stack of frames.

These are the steps of ../newton.pyx, but no normal matrix is formed: conjugate gradients find each
step in single precision, with products that the frames share. Fields and residuals stay in double
precision, so an exact fit is still refined to rounding.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from grahtp import _core
from grahtp._fit.fit import Regression
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.stack import FrameView, Stack
from grahtp._types import Array, Estimate, norm
from grahtp.sensing.stacks import squared_norms

# Conjugate gradients, and the fit, stop after a step that gains less than this share of the misfit.
DESCENT_CG_TOLERANCE, DESCENT_TOLERANCE = 1e-3, 5e-3
SINGLE_PRECISION_FLOOR = 1e-5  # the least share of the misfit that a step aims to leave
DESCENT_CG_STEPS, DESCENT_STEPS, HALVINGS = 200, 60, 7
Spend = Callable[[int], object]  # is called with the number of products with A, and may raise


class Descent:
    """The state of one frame's fit during the Gauss-Newton iteration.

    `x` and `fields` have a row for each mode. Descents that are taken together have equally many.
    """

    def __init__(self, view: FrameView, x: Array, fields: Array) -> None:
        self.view, self.problem, self.likelihood = view, view.problem, view.squares
        self.x, self.background = x, view.problem.background
        self.fields = np.ascontiguousarray(view.own(fields))
        self.evaluate()

    def evaluate(self, likelihood: Likelihood | None = None) -> None:
        self.likelihood = likelihood or self.likelihood
        found = self.likelihood.at_fields(self.fields, self.background)
        self.intensity, self.residual, self.misfit, self.whitened, self.slope = found

    def advance(self, step: Array, change: Array, promised: float) -> bool:
        """Take the step, halved until the misfit falls, and return whether another may gain."""
        x, fields, background, misfit = self.x, self.fields, self.background, self.misfit
        change, shift = self.view.own(change), 0.0
        if self.problem.setup.fit_background:
            left = self.whitened - 2 * self.slope * (fields.conj() * change).real.sum(axis=0)
            shift = float(self.slope @ left / (self.slope @ self.slope))
        for _ in range(HALVINGS + 1):
            self.x, self.fields, self.background = x - step, fields - change, background - shift
            self.evaluate()
            if self.misfit < misfit:
                break
            step, change, shift = step / 2, change / 2, shift / 2
        else:
            self.x, self.fields, self.background = x, fields, background
            self.evaluate()
        # After a small step whose gain was as predicted, the gradient is negligible.
        gained, little = misfit - self.misfit, DESCENT_TOLERANCE * self.misfit
        return gained > little and (gained > self.misfit or abs(gained - promised) > little)

    def estimate(self) -> Estimate:
        return Estimate(self.problem.setup.everywhere, self.x[0])

    def regression(self) -> Regression:
        unknowns = self.problem.space.unknowns(self.view.system.nonzero_count)
        count, several = len(self.x), None if len(self.x) == 1 else self.x
        # Mixing the modes changes no reading. The space has already left out each one's phase.
        unknowns = count * unknowns - math.comb(count, 2) * self.problem.space.parts
        unknowns += self.problem.setup.fit_background
        state = self.residual, self.background, self.likelihood, self.intensity, self.misfit
        return Regression(self.estimate(), *state, unknowns, modes=several, fields=self.fields[0])


def descend(
    stack: Stack, descents: Sequence[Descent], spend: Spend, record: Callable[[Descent], object]
) -> None:
    for _ in range(DESCENT_STEPS):
        descents = [one for one in descents if one.residual > one.problem.tol]
        if not descents:
            return
        targets = [one.whitened for one in descents]
        steps, gains = linear_fits(stack, descents, targets, DESCENT_CG_TOLERANCE, spend)
        changes = np.ascontiguousarray(stack.A.forward(steps))
        going = list(map(Descent.advance, descents, steps, changes, gains))
        for one in descents:
            record(one)
        descents = [one for one, goes in zip(descents, going, strict=True) if goes]


def linear_fits(
    stack: Stack, descents: Sequence[Descent], targets: Sequence[Array], close: float, spend: Spend
) -> tuple[Array, Array]:
    """Return, for each frame, the change of x whose whitened residuals come nearest to its target,
    and by how much it lowers their squared distance."""
    system, free = stack.system, descents[0].problem.setup.fit_background
    count, modes = len(descents), len(descents[0].x)
    q = np.empty((count, modes, system.m), system.stacks.field_type)
    residual, sizes = np.empty((count, system.m), np.float32), np.empty((count, modes, 2))
    flat = np.empty_like(residual) if free else None
    for k, (one, target) in enumerate(zip(descents, targets, strict=True)):
        if flat is not None:  # project out the direction of the background first
            along = one.slope / norm(one.slope)
            flat[k], target = one.view.spread(along), target - (along @ target) * along
        fields, slope, target = map(one.view.spread, (one.fields, one.slope, target))
        for j, mode in enumerate(fields):  # scaled apart, a weak mode converges as fast
            sizes[k, j] = _core.in_single(mode, slope, system.row, target, q[k, j], residual[k])
    C, gained = _conjugate_gradients(stack, q, flat, residual, close, spend)
    steepness, size = sizes.reshape(-1, 2).T
    steps = system.signals(C) * np.outer(size / steepness, system.column)
    return steps.reshape(count, modes, -1), gained * size[::modes] ** 2


def _conjugate_gradients(
    stack: Stack, q: Array, flat: Array | None, residual: Array, close: float, spend: Spend
) -> tuple[Array, Array]:
    """Solve least squares with J = Re(conj(q) T), from zero, so the global phase never moves.

    The solution has a row for each mode of each frame.
    """
    products, running, m = stack.system.stacks, np.arange(len(q)), stack.system.m
    direction = products.backward((q * residual[:, None]).reshape(-1, m))
    n, direction = direction.shape[1], direction.reshape(len(q), -1)
    found, gained, slope = np.zeros_like(direction), np.zeros(len(q)), squared_norms(direction)
    for _ in range(DESCENT_CG_STEPS):
        fields = products.forward(direction.reshape(-1, n))
        gains = q.reshape(-1, m).view("f")
        length = _core.radial_steps(fields.view("f"), gains, flat, slope, residual)
        found[running] += length[:, None] * direction
        gained[running] += length * slope
        spend(2 * q.shape[1])
        going = length * slope > close * np.maximum(squared_norms(residual), SINGLE_PRECISION_FLOOR)
        if not going.all():
            if not going.any():
                break
            parts = running, fields.reshape(q.shape), q, residual, direction, slope
            running, fields, q, residual, direction, slope = (part[going] for part in parts)
            flat = None if flat is None else flat[going]
        gradient = products.backward(fields.reshape(-1, m)).reshape(direction.shape)
        earlier, slope = slope, squared_norms(gradient)
        direction = gradient + (slope / earlier)[:, None] * direction
    return np.nan_to_num(found, copy=False, posinf=0, neginf=0).reshape(-1, n), gained
