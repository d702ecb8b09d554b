"""The full, padded and partial discrete Fourier transforms, unnormalised like numpy.fft.fftn."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from grahtp import _checks
from grahtp._parallel import cores
from grahtp._types import Array, Indices, Shape, ShapeLike, lazy
from grahtp.sensing.guards import guarded
from grahtp.sensing.protocol import Sensing, scatter
from grahtp.sensing.traits import Diffraction, Traits


def last_axes(shape: Shape) -> Shape:
    return tuple(range(-len(shape), 0))


def workers(array: Array) -> int:
    return cores.current() if array.size > 2**15 else 1


def fourier_entries(bins: Indices, support: Indices, shape: Shape, grid: Shape) -> Array:
    """Return the transforms of unit impulses at `support`, at these flat bins, one in each row."""
    block = np.ones((len(support), len(bins)), complex)
    axes = zip(np.unravel_index(bins, grid), np.unravel_index(support, shape), grid, strict=True)
    for frequencies, places, length in axes:
        # A frequency is split into two digits, so that few exponentials are taken.
        base = math.isqrt(length) + 1
        digits = np.divmod(frequencies, base)
        for row, place in zip(block, places, strict=True):
            for digit, step in zip(digits, (base * place, place), strict=True):
                turns = np.arange(base) * step % length  # exact, which keeps the angle small
                row *= np.exp(-2j * np.pi / length * turns).take(digit)
    return block


@guarded
class Fourier(Sensing):
    """The discrete Fourier transform of a zero-padded signal, as in far-field diffraction.

    The transform is unnormalised, like `numpy.fft.fftn`.

    Parameters
    ----------
    shape
        The shape of the signal, which may have any number of axes.
    padded_shape
        The shape of the diffraction pattern, to which the signal is padded with zeros. By default
        there is no padding, so the signal is one cell of a periodic structure.
    centered
        Whether zero frequency is in the middle of the pattern, as on a detector or after
        `numpy.fft.fftshift`. Otherwise it is at index 0.
    """

    repeats = False  # whether a bin is read more than once

    def __init__(
        self, shape: ShapeLike, padded_shape: ShapeLike | None = None, *, centered: bool = False
    ) -> None:
        shape = _checks.dimensions("shape", shape)
        padded = shape if padded_shape is None else _checks.dimensions("padded_shape", padded_shape)
        if len(padded) != len(shape) or any(np.less(padded, shape)):
            raise ValueError(
                f"padded_shape must be at least as long as shape {shape} on each of its axes, "
                f"got {padded}"
            )
        _checks.one_of("centered", centered, (False, True))
        super().__init__((math.prod(padded), math.prod(shape)), True, shape, padded)
        self.padded_shape = padded
        bins = np.arange(self.shape[0]).reshape(padded)
        self._read((fft.fftshift(bins) if centered else bins).ravel())

    def forward(self, x: Array) -> Array:
        stack, axes = x.shape[:-1], last_axes(self.padded_shape)
        signals = x.reshape(stack + self.signal_shape)
        spectra = fft.fftn(signals, self.padded_shape, axes, workers=workers(x))
        return spectra.reshape(*stack, -1)[..., self.bins]

    def backward(self, r: Array, real: bool = False) -> Array:
        stack, axes = r.shape[:-1], last_axes(self.padded_shape)
        spectra = self.on_grid(r).reshape(stack + self.padded_shape)
        padded = fft.ifftn(spectra, axes=axes, norm="forward", workers=workers(r))
        g = padded[(..., *map(slice, self.signal_shape))].reshape(*stack, -1)
        return g.real if real else g

    def columns(self, support: Indices) -> Array:
        return fourier_entries(self.bins, support, self.signal_shape, self.padded_shape).T

    def energies(self, w: Array) -> tuple[Array, Array]:
        return np.full(self.shape[1], w.sum()), np.full(self.shape[1], float(len(w)))

    def row_energies(self) -> Array:
        return np.full(self.shape[0], float(self.shape[1]))

    def select(self, rows: Indices) -> "Fourier":
        chosen = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), lazy):  # measured on all the rows
                delattr(chosen, name)
        chosen._read(self.bins[rows])
        chosen.pattern_shape = (len(rows),)
        return chosen

    def on_grid(self, values: Array) -> Array:
        """Return the grid on which each reading's value is added to its frequency bin."""
        grid = scatter(values, self.bins, math.prod(self.padded_shape))
        if self.repeats:
            grid[...] = 0
            np.add.at(grid.T, self.bins, values.T)
        return grid

    def _read(self, bins: Indices) -> None:
        """Set the frequency bins that the readings measure."""
        self.bins, self.shape = bins, (len(bins), self.shape[1])
        diffraction = Diffraction(self.signal_shape, self.padded_shape, bins)
        self.traits = Traits(fast=True, diffraction=diffraction)


class PartialFourier(Fourier):
    """Selected rows of the unnormalised discrete Fourier transform of a vector.

    Parameters
    ----------
    n
        The length of the signal.
    rows
        The frequencies that are measured, as indices or as a boolean mask of length `n`. A negative
        index counts from the end.
    """

    def __init__(self, n: int, rows: ArrayLike) -> None:
        super().__init__(_checks.integer("n", n, 1))
        n, chosen = self.shape[1], _checks.numbers("rows", rows)
        if chosen.dtype.kind == "b" and chosen.shape == (n,):
            chosen = np.flatnonzero(chosen)
        if chosen.ndim != 1 or not chosen.size or chosen.dtype.kind not in "iu":
            raise ValueError(
                f"rows must be a list of whole numbers, or {n} booleans, that is not empty; "
                f"got {chosen.dtype} of shape {chosen.shape}"
            )
        if chosen.min() < -n or chosen.max() >= n:
            raise ValueError(f"rows must lie in 0 to {n - 1}, got {chosen.min()} to {chosen.max()}")
        self._read(chosen.astype(np.intp) % n)
        self.pattern_shape = chosen.shape
        self.repeats = len(np.unique(self.bins)) < len(chosen)
