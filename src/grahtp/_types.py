"""Names for the arrays that every module passes around."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Indices = NDArray[np.intp]
Shape = tuple[int, ...]


class Estimate(NamedTuple):
    """A sparse vector."""

    support: Indices
    values: Array

    @classmethod
    def of(cls, vector: Array) -> "Estimate":
        support = np.flatnonzero(vector)
        return cls(support, vector[support])

    def dense(self, n: int) -> Array:
        vector = np.zeros(n, self.values.dtype)
        vector[self.support] = self.values
        return vector

    def keep(self, which: Array) -> "Estimate":
        return Estimate(self.support[which], self.values[which])


def power(u: Array) -> Array:
    """|u|^2, without a square root."""
    return (u * u.conj()).real.copy() if u.dtype.kind == "c" else u * u


def phase(u: Array) -> Array:
    """u / |u|, and 0 where u is 0."""
    return u * (1 / np.maximum(abs(u), np.finfo(u.dtype).tiny))
