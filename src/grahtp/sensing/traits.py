"""What is known of an operator without multiplying by it. Wrappers pass it on.

Outside this package nobody asks an operator for its class, only for its traits.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from grahtp._parallel.interrupts import checkpoint
from grahtp._types import Array, Indices, Shape


class Rounded(NamedTuple):
    """A in 8 bits, which is enough to choose columns by. A last axis holds the parts."""

    by_rows: Array  # in C order
    by_columns: Array  # in Fortran order
    step: float  # the size of a unit


class InMemory(NamedTuple):
    """An array that the kernels can read."""

    array: Array
    rows: Indices | None  # those in use; None for all
    rounded: Rounded | None  # as `prepare` makes it

    @property
    def rough(self) -> Rounded:
        """The quickest to read."""
        return self.rounded or Rounded(self.array, self.array, 1.0)


class Basis(Protocol):
    """The part of `Sensing` that a diffraction needs of the basis before it."""

    is_complex: bool

    @property
    def traits(self) -> "Traits": ...
    @property
    def column_scales(self) -> Array: ...
    def forward(self, x: Array) -> Array: ...
    def backward(self, r: Array, real: bool = False) -> Array: ...


class Diffraction(NamedTuple):
    """A x = fftn(mask * (basis @ x), grid).flat[bins], for each mask or for none."""

    shape: Shape  # of the object
    grid: Shape  # of one transform
    bins: Indices  # for each reading, its flat place in the stack of patterns
    masks: Array | None = None
    basis: Basis | None = None

    @property
    def pixels(self) -> Indices | None:
        """The pixel of the object that each column of A lights, unless they light several."""
        return np.arange(math.prod(self.shape)) if self.basis is None else self.basis.traits.pixels

    def mask(self) -> Array:
        """Of those pixels, in the shape of the object."""
        nonzero = np.zeros(self.shape, bool)
        nonzero.ravel()[self.pixels] = True
        return nonzero

    def select(self, rows: Indices) -> "Diffraction":
        return self._replace(bins=self.bins[rows])

    def on_grid(self, values: Array) -> Array:
        """Real values of the readings, summed into their bins."""
        checkpoint()
        shape = self.grid if self.masks is None else self.masks.shape
        return np.bincount(self.bins, values, math.prod(shape)).reshape(shape)

    def mirrored(self, patterns: Array) -> Array:
        """Each bin exchanged for that of the opposite frequency."""
        axes = tuple(range(-len(self.grid), 0))
        return np.roll(np.flip(patterns, axes), 1, axes)

    def is_symmetric(self, real: bool) -> bool:
        """Friedel's law: the transform of a real object is as bright at -k as at k."""
        real = real and not (self.basis is not None and self.basis.is_complex)
        return real and (self.masks is None or not self.masks.imag.any())

    def independent_readings(self, real: bool) -> int:
        read = self.on_grid(np.ones(len(self.bins))) > 0
        if not self.is_symmetric(real):
            return int(read.sum())
        places = np.arange(read.size).reshape(read.shape)
        return int(np.sum((read | self.mirrored(read)) & (places <= self.mirrored(places))))


class Traits(NamedTuple):
    in_memory: InMemory | None = None
    fast: bool = False  # a product costs far less than m n
    remote: bool = False  # each product is a round trip to a scheduler
    foreign: bool = False  # a product runs the user's code, which need not be thread-safe
    orthonormal: bool = False
    diffraction: Diffraction | None = None
    pixels: Indices | None = None  # if every column is a unit vector, where its 1 is

    def wrapped(self, diffraction: Diffraction | None = None) -> "Traits":
        """What holds of any operator that works through this one."""
        return Traits(None, self.fast, self.remote, self.foreign, diffraction=diffraction)
