"""The known linear maps from the intensities of the rows of A to the readings."""

import numpy as np

from grahtp._problem.terms.base import Term
from grahtp._types import Array, Indices
from grahtp.sensing.protocol import Sensing, scatter


class Detector(Term):
    """A nonnegative matrix that sums intensities, as over a pixel or over several wavelengths."""

    def __init__(self, matrix: Sensing) -> None:
        self.matrix = matrix

    def apply(self, intensity: Array) -> Array:
        return np.real(self.matrix.forward(intensity))

    def transposed(self, residual: Array) -> Array:
        return self.matrix.backward(residual, real=True)


class InUse(Term):
    """The choice of the readings that are not left out. It comes after a blur, which mixes them."""

    def __init__(self, rows: Indices, count: int) -> None:
        self.rows, self.count = rows, count

    def apply(self, intensity: Array) -> Array:
        return intensity[..., self.rows]

    def transposed(self, residual: Array) -> Array:
        return scatter(residual, self.rows, self.count)
