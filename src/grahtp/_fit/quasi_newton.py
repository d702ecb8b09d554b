"""Limited-memory BFGS from an approximate inverse Hessian (Nocedal and Wright 2006, chapter 7)."""

from collections import deque
from collections.abc import Callable

import numpy as np

from grahtp._fit.dense.descent import HALVINGS
from grahtp._types import Array

REMEMBERED_STEPS = 6


def minimised(
    cost: Callable[[Array], tuple[float, Array]],
    x: Array,
    inverse_hessian: Callable[[Array], Array],
    steps: int,
    least_gain: float,
) -> tuple[Array, bool]:
    """Return the point after at most so many steps, and whether two in a row gained too little.

    `cost` returns its value and its gradient at a real array.
    """
    memory = deque[tuple[Array, Array, float]](maxlen=REMEMBERED_STEPS)
    (value, gradient), earlier_gain = cost(x), np.inf
    for _ in range(steps):
        step, shares = gradient.copy(), []
        for moved, change, curvature in reversed(memory):
            shares.append(float(np.vdot(moved, step)) / curvature)
            step -= shares[-1] * change
        step = inverse_hessian(step)
        for moved, change, curvature in memory:
            step += (shares.pop() - float(np.vdot(change, step)) / curvature) * moved
        for _ in range(HALVINGS + 1):
            lower, next_gradient = cost(x - step)
            if lower < value:
                break
            step /= 4
        else:
            return x, True
        if (curvature := float(np.vdot(step, change := gradient - next_gradient))) > 0:
            memory.append((step, change, curvature))
        x, gain, value, gradient = x - step, value - lower, lower, next_gradient
        if gain + earlier_gain < least_gain:
            return x, True
        earlier_gain = gain
    return x, False
