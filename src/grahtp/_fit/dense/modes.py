"""A further incoherent mode for each signal of a batch, such as a second polarisation."""

import copy

import numpy as np

from grahtp._fit.dense.descent import Descent, Spend
from grahtp._fit.joint.modes import NEW_MODE_SHARES, by_chance, has_room_for_another
from grahtp._problem.stack import Stack
from grahtp._types import TINY, Array, power
from grahtp.sensing.stacks import squared_norms

# The power iteration for a new mode. With 8 steps, one fit in thirty ended in a false minimum at
# m = 8n, and the later descent took longer by more than the steps saved.
NEW_MODE_STEPS = 16
NEW_MODE_SHIFT = 0.3  # of the weights, so that the largest eigenvalue is the one of largest size


def may_have_another(one: Descent) -> bool:
    """Return whether a fit leaves a misfit, and enough readings to fit a further mode to it."""
    is_exact = one.residual <= max(one.problem.exact, one.problem.tol)
    return not is_exact and has_room_for_another(one.problem, one.regression())


def with_another(stack: Stack, descents: list[Descent], spend: Spend) -> list[Descent]:
    """Return the descents with a further mode, which is a spectral start from their residuals."""
    if not descents:
        return []
    system, products = stack.system, stack.system.stacks
    lacking = np.array([one.view.spread(-one.whitened) for one in descents])
    lacking /= np.sqrt(power(lacking).mean(axis=1, keepdims=True)) + TINY
    weights = (np.tanh(lacking) + NEW_MODE_SHIFT).astype(np.float32)
    C = products.backward(weights.astype(products.field_type))
    for _ in range(NEW_MODE_STEPS):
        C = products.backward(weights * products.forward(C))
        C /= np.sqrt(squared_norms(C))[:, None] + 1e-30
        spend(2)
    new = system.signals(C) * system.column
    return list(map(_joined, descents, new, stack.A.forward(new)))


def in_order(one: Descent) -> Descent:
    """Return the descent with orthogonal modes, the strongest first."""
    mixing = np.linalg.eigh(one.x @ one.x.conj().T)[1].conj().T[::-1]
    one.x, one.fields = mixing @ one.x, mixing @ one.fields
    return one


def is_better(one: Descent, larger: Descent) -> bool:
    """Return whether the fit with a further mode gains more than noise would give it."""
    fewer, more = one.regression(), larger.regression()
    left = one.likelihood.linearise(larger.intensity, larger.background)[0]  # under the same noise
    return one.misfit - left > by_chance(more.unknowns - fewer.unknowns) * left / more.spare


def _joined(one: Descent, x: Array, fields: Array) -> Descent:
    """Return the descent with the mode x, at the intensity that best fits its residuals."""
    fields = one.view.own(fields)
    intensity = power(fields)
    from_background = intensity.mean() * one.problem.setup.fit_background
    column = one.slope * (intensity - from_background)
    equal = one.intensity.mean() / (intensity.mean() + TINY)
    size = -(column @ one.whitened) / (column @ column + TINY)
    size = np.clip(size, NEW_MODE_SHARES[0] * equal, equal)
    larger = copy.copy(one)
    larger.x = np.vstack([one.x, size**0.5 * x])
    larger.fields = np.vstack([one.fields, size**0.5 * fields])
    larger.background -= size * from_background
    larger.evaluate()
    return larger
