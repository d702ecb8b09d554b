"""Hadamard probes: the Walsh-Hadamard transform of the signal behind each of several masks."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import hadamard

from grahtp._types import Array
from grahtp.sensing.coded import Masked
from grahtp.sensing.guards import guarded
from grahtp.sensing.traits import Traits

RADIX = 16  # the side of the matrices that the transform is factored into


@guarded
class Hadamard(Masked):
    """The Walsh-Hadamard transform of the signal after each of several masks.

    Each mask gives a block of n rows. Row j of block k is
    `scipy.linalg.hadamard(n)[j] * masks[k].ravel()`.

    Parameters
    ----------
    masks
        The real or complex masks, along a first axis. Each has the shape of the signal, and its
        number n of entries must be a power of two.
    """

    def __init__(self, masks: ArrayLike) -> None:
        super().__init__(masks)
        if (n := self.shape[1]) & (n - 1):
            raise ValueError(f"each mask must have a power of two entries, got {n}")
        self.pattern_shape, self.traits = self.shape[:1], Traits(fast=True, coded=True)

    def forward(self, x: Array) -> Array:
        masks = self._masks_like(x).reshape(self.flat.shape)
        return transformed(masks * x[..., None, :]).reshape(*x.shape[:-1], -1)

    def backward(self, r: Array, real: bool = False) -> Array:
        blocks = transformed(r.reshape(r.shape[:-1] + self.flat.shape))
        g = (blocks * self._masks_like(r).reshape(self.flat.shape).conj()).sum(axis=-2)
        return g.real if real else g


def transformed(stack: Array) -> Array:
    """Return the Walsh-Hadamard transform along the last axis, in Sylvester's order."""
    numbers = np.ascontiguousarray(stack).view(stack.real.dtype)
    n, width = stack.shape[-1], stack.itemsize // numbers.itemsize
    done = min(n, RADIX)
    numbers = numbers.reshape(-1, done * width) @ _factor(done, width, numbers.dtype)
    while done < n:
        side = min(n // done, RADIX)
        numbers = _factor(side, 1, numbers.dtype) @ numbers.reshape(-1, side, done * width)
        done *= side
    return numbers.view(stack.dtype).reshape(stack.shape)


@cache
def _factor(side: int, width: int, kind: np.dtype) -> Array:
    """Return the Hadamard matrix for entries that each take `width` adjacent numbers."""
    return np.kron(hadamard(side), np.eye(width)).astype(kind)
