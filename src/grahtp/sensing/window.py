"""The unitary transform between a small box of pixels and a full pattern, in single precision.

The zeros around the box are never transformed, and along a short side a matrix beats the FFT.
"""

import math
from functools import lru_cache, reduce

import numpy as np
from scipy import fft

from grahtp._parallel.interrupts import checkpoint
from grahtp._types import Array, Shape, lazy
from grahtp.sensing.fourier import last_axes, workers

DFT_MATRIX_SIDE, REAL_DFT_MATRIX_SIDE = 40, 80  # up to these sides, a matrix beats the FFT


class Window:
    """The transform of stacks of boxes. A `real` box has half a spectrum, unless given `offset`."""

    def __init__(self, shape: Shape, grid: Shape, real: bool, offset: Array | None = None) -> None:
        self.shape, self.grid, self.real, self.offset = shape, grid, real, offset
        self.halved = real and offset is None
        self.ramp = None if offset is None else ramp(shape, grid, offset).astype(np.complex64)
        self.spectrum_shape = (*grid[:-1], grid[-1] // 2 + 1) if self.halved else grid
        self.matrices = {}
        for axis in last_axes(shape):
            half = self.halved and axis == -1
            if shape[axis] <= (REAL_DFT_MATRIX_SIDE if half else DFT_MATRIX_SIDE):
                self.matrices[axis] = _matrices(shape[axis], grid[axis], half)
        self.plain = shape == grid and not self.matrices

    @lazy
    def full(self) -> "Window":
        """The same transform for a box that fills the grid."""
        return Window(self.grid, self.grid, self.real, self.offset)

    def forward(self, boxes: Array) -> Array:
        checkpoint()
        x = boxes if self.ramp is None else boxes * self.ramp
        if self.plain:
            full = fft.rfftn if self.halved else fft.fftn
            return full(x, axes=last_axes(self.grid), norm="ortho", workers=workers(x))
        for axis in reversed(last_axes(self.grid)):
            half = self.halved and axis == -1
            if axis in self.matrices:
                x = along(axis, self.matrices[axis][0], x).view(np.complex64)
            else:
                transform = fft.rfft if half else fft.fft
                x = transform(x, self.grid[axis], axis, "ortho", workers=workers(x))
        return x

    def backward(self, spectra: Array) -> Array:
        checkpoint()
        x = spectra
        if self.plain:
            full = fft.irfftn if self.halved else fft.ifftn
            x = full(x, self.grid, last_axes(self.grid), "ortho", workers=workers(x))
        for axis in () if self.plain else last_axes(self.grid):
            half = self.halved and axis == -1
            if axis in self.matrices:
                x = along(axis, self.matrices[axis][1], x.view(np.float32) if half else x)
            else:
                inverse = fft.irfft if half else fft.ifft
                x = inverse(x, self.grid[axis], axis, "ortho", workers=workers(x))
                x = x[(..., slice(self.shape[axis]), *[slice(None)] * (-1 - axis))]
        x = x if self.ramp is None else x * self.ramp.conj()
        return np.ascontiguousarray(x.real if self.real else x)

    def of_pattern(self, values: Array) -> Array:
        """Return values on the grid in the layout of a spectrum, which may be halved."""
        return np.ascontiguousarray(values[..., : self.spectrum_shape[-1]], np.float32)


def ramp(shape: Shape, grid: Shape, offset: Array) -> Array:
    """Return the phase ramp that shifts a pattern by `offset` pixels."""
    turns = (
        np.arange(side) * shift / length
        for side, length, shift in zip(shape, grid, offset, strict=True)
    )
    return np.exp(2j * np.pi * reduce(np.add.outer, turns))


def along(axis: int, matrix: Array, x: Array) -> Array:
    """Multiply the lines of x along `axis`, which counts from the end, by the matrix."""
    before, after = x.shape[:axis], x.shape[axis:][1:]
    if not after:
        return (x.reshape(-1, len(matrix)) @ matrix).reshape(*before, -1)
    return (matrix.T @ x.reshape(-1, len(matrix), math.prod(after))).reshape(*before, -1, *after)


@lru_cache(32)
def _matrices(side: int, length: int, half: bool) -> tuple[Array, Array]:
    """Return the forward and inverse DFT matrices. With `half`, bins are (re, im) pairs."""
    bins = np.arange(length // 2 + 1 if half else length)
    waves = np.exp(-2j * np.pi / length * np.outer(np.arange(side), bins)) / math.sqrt(length)
    if not half:
        return waves.astype(np.complex64), waves.conj().T.astype(np.complex64, "C")
    twice = waves * np.where(2 * bins % length, 2, 1)  # most bins count for their mirror too
    return waves.view(float).astype(np.float32), twice.view(float).T.astype(np.float32, "C")
