"""The properties of an operator that are known without applying it. Wrappers pass them on.

Code outside this package inspects an operator's traits, never its class.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from grahtp._parallel.interrupts import checkpoint
from grahtp._types import Array, Indices, Shape


class Rounded(NamedTuple):
    """A in 8 bits, enough for choosing columns. A last axis holds the real and imaginary parts."""

    by_rows: Array  # in C order
    by_columns: Array  # in Fortran order
    step: float  # the quantisation step


class InMemory(NamedTuple):
    """An array that the kernels can read."""

    array: Array
    rows: Indices | None  # those in use; None for all
    rounded: Rounded | None  # as `prepare` makes it

    @property
    def rough(self) -> Rounded:
        """The copies that are fastest to read: the 8-bit ones if there are any, else the array."""
        return self.rounded or Rounded(self.array, self.array, 1.0)


class Basis(Protocol):
    """The part of the `Sensing` interface that `Diffraction` needs from its basis."""

    is_complex: bool

    @property
    def traits(self) -> "Traits": ...
    @property
    def column_scales(self) -> Array: ...
    def forward(self, x: Array) -> Array: ...
    def backward(self, r: Array, real: bool = False) -> Array: ...


class Diffraction(NamedTuple):
    """The structure A x = fftn(mask * (basis @ x), grid).flat[bins], for each mask or for none."""

    shape: Shape  # of the object
    grid: Shape  # of one transform
    bins: Indices  # for each reading, its flat index in the stack of patterns
    masks: Array | None = None
    basis: Basis | None = None

    @property
    def pixels(self) -> Indices | None:
        """The object's pixel for each column of A, or None if a column covers several."""
        return np.arange(math.prod(self.shape)) if self.basis is None else self.basis.traits.pixels

    def mask(self) -> Array:
        """Return the mask of the pixels that the columns of A cover, in the shape of the object."""
        nonzero = np.zeros(self.shape, bool)
        nonzero.ravel()[self.pixels] = True
        return nonzero

    def select(self, rows: Indices) -> "Diffraction":
        return self._replace(bins=self.bins[rows])

    def on_grid(self, values: Array) -> Array:
        """Return the grid on which each reading's real value is added to its frequency bin."""
        checkpoint()
        shape = self.grid if self.masks is None else self.masks.shape
        return np.bincount(self.bins, values, math.prod(shape)).reshape(shape)

    def mirrored(self, patterns: Array) -> Array:
        """Return the patterns with each bin exchanged for that of the opposite frequency."""
        axes = tuple(range(-len(self.grid), 0))
        return np.roll(np.flip(patterns, axes), 1, axes)

    def is_symmetric(self, real: bool) -> bool:
        """Return whether Friedel's law holds: a real object has equal intensities at k and -k."""
        real = real and not (self.basis is not None and self.basis.is_complex)
        return real and (self.masks is None or not self.masks.imag.any())

    def independent_readings(self, real: bool) -> int:
        read = self.on_grid(np.ones(len(self.bins))) > 0
        if not self.is_symmetric(real):
            return int(read.sum())
        places = np.arange(read.size).reshape(read.shape)
        return int(np.sum((read | self.mirrored(read)) & (places <= self.mirrored(places))))


class Measured(NamedTuple):
    """What a calibration knows beside its matrix. Arrays have an entry for each pixel."""

    good: Array  # whether the pixel's row was a success
    reference: Array | None  # the stray field, for each row of each mode
    background: Array | None
    summing: Any  # the detector that adds the intensities of the modes, if there are several
    may_be_conjugated: bool  # whether any row may be the conjugate of the true one
    has_twins: bool  # whether any row may be a twin, which agrees with it only on the patterns
    energy: Array  # the mean square of the row's entries, summed over the modes
    # The variances of the errors: of an entry, of the stray field and of the background.
    entry_variance: Array
    field_variance: Array
    background_variance: Array


class Traits(NamedTuple):
    """The properties of an operator that the solver knows without applying it.

    An operator of your own should set only `fast`. The other fields are for the built-in operators.

    Attributes
    ----------
    fast
        Whether a product costs far less than the m n operations of a dense matrix. The solver uses
        this to choose its algorithms.
    """

    in_memory: InMemory | None = None
    fast: bool = False
    remote: bool = False  # each product is a round trip to a scheduler
    foreign: bool = False  # a product runs the user's code, which need not be thread-safe
    orthonormal: bool = False
    diffraction: Diffraction | None = None
    pixels: Indices | None = None  # if every column is a unit vector, where its 1 is
    coded: bool = False  # the rows come in blocks, each a transform behind one mask
    # An operator in physical units names itself here. Wrappers do not pass these on.
    propagation: Any = None  # a `Propagation`
    focal_stack: Any = None  # a `FocalStack`
    measured: Measured | None = None  # for a calibration; this is not passed on either

    def wrapped(self, diffraction: Diffraction | None = None) -> "Traits":
        """Return the traits that carry over to any operator that wraps this one."""
        kept = self.fast, self.remote, self.foreign
        return Traits(None, *kept, diffraction=diffraction, coded=self.coded)
