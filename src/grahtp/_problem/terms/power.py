"""The power of the source: a factor for each frame of a stack, or a smooth drift along readings."""

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import helmert

from grahtp._problem.terms.base import Term
from grahtp._problem.terms.layout import Layout
from grahtp._types import Array

# A drift is a polynomial with one coefficient for so many readings, up to this degree.
READINGS_PER_DEGREE, HIGHEST_DEGREE = 30, 8
LOG_RANGE = -20, 20  # of a factor; a false fit may try to switch frames off
MOST_DERIVATIVES = 2**25  # frames times readings; beyond it, the frames have a smooth drift


class Power(Term):
    """The logarithm of the factors is a sum of fixed shapes, and their mean is 1."""

    name = "power"

    def __init__(self, layout: Layout) -> None:
        count, size = layout.frames, int(np.prod(layout.frame))
        self.shapes = _shapes(count, size) if count > 1 else _drifts(size, size)
        self.values, self.factors = np.zeros(len(self.shapes)), np.ones(self.shapes.shape[1])

    @classmethod
    def of(cls, factors: Array) -> "Power":
        """Return the term with a given factor for each frame or each reading, and no unknowns."""
        term = object.__new__(cls)
        term.factors = factors
        return term

    def at(self, values: Array) -> "Power":
        other, factors = super().at(values), np.exp((values @ self.shapes).clip(*LOG_RANGE))
        other.factors = factors / factors.mean()
        return other

    def apply(self, intensity: Array) -> Array:
        frames = intensity.reshape(*intensity.shape[:-1], self.factors.size, -1)
        return (frames * self.factors.reshape(-1, 1)).reshape(intensity.shape)

    def derivatives(self, fields: Array, intensity: Array) -> Array:
        shapes = self.shapes
        if self.values.any():
            shapes = (shapes - (shapes @ self.factors)[:, None] / len(self.factors)) * self.factors
        return (shapes[:, :, None] * intensity.reshape(len(self.factors), -1)).reshape(
            len(shapes), -1
        )

    def reported(self, unit: float) -> Array:
        return self.factors

    def restored(self, reported: Array, unit: float) -> Term:
        return self.of(np.asarray(reported))


@lru_cache(2)
def _shapes(frames: int, size: int) -> Array:
    if frames * frames * size > MOST_DERIVATIVES:
        return _drifts(frames, frames * size)
    return helmert(frames)


@lru_cache(2)
def _drifts(steps: int, readings: int) -> Array:
    degree = min(max(readings // READINGS_PER_DEGREE, 1), HIGHEST_DEGREE, max(steps - 1, 1))
    shapes = legvander(np.linspace(-1, 1, steps), degree).T[1:]
    return np.ascontiguousarray(shapes - shapes.mean(axis=1, keepdims=True))
