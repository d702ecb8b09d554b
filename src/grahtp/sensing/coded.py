"""Coded diffraction: the Fourier transform of the signal behind each of several masks."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from grahtp import _checks
from grahtp._types import Array, Indices, power
from grahtp.sensing.fourier import fourier_entries, last_axes, workers
from grahtp.sensing.guards import guarded
from grahtp.sensing.protocol import SINGLE, Sensing
from grahtp.sensing.traits import Diffraction, Traits


@guarded
class Masked(Sensing):
    """A square transform with entries of modulus 1, behind each of several masks."""

    def __init__(self, masks: ArrayLike, is_complex: bool = False) -> None:
        stack = _checks.doubles("masks", masks)
        if stack.ndim < 2 or not stack.size:
            raise ValueError(f"masks must have shape (k, *signal shape), got {stack.shape}")
        is_complex |= stack.dtype.kind == "c"
        super().__init__((stack.size, stack[0].size), is_complex, stack.shape[1:], stack.shape)
        if np.asarray(masks).dtype.char in "fF":
            self.precision = SINGLE
        self.masks = stack.copy()
        self.masks.flags.writeable = False  # a change would make cached results stale
        self.flat = self.masks.reshape(len(stack), -1)

    def energies(self, w: Array) -> tuple[Array, Array]:
        squares = power(self.flat)
        return w.reshape(self.flat.shape).sum(axis=1) @ squares, self.shape[1] * squares.sum(axis=0)

    def row_energies(self) -> Array:
        return np.repeat(power(self.flat).sum(axis=1), self.shape[1])

    def _masks_like(self, x: Array) -> Array:
        if x.dtype.char not in "fF":
            return self.masks
        return self.masks.astype(np.complex64 if self.is_complex else np.float32)


@guarded
class CodedDiffraction(Masked):
    """Coded diffraction, in which pattern k is the field `numpy.fft.fftn(masks[k] * x)`.

    Parameters
    ----------
    masks
        The real or complex masks, along a first axis. Each has the shape of the signal.
    centered
        Whether zero frequency is in the middle of each pattern. Otherwise it is at index 0.
    """

    def __init__(self, masks: ArrayLike, *, centered: bool = False) -> None:
        super().__init__(masks, is_complex=True)
        _checks.one_of("centered", centered, (False, True))
        self.centered = centered
        self.axes, shape = last_axes(self.signal_shape), self.signal_shape
        self.bins = self._arranged(np.arange(self.shape[0]).reshape(self.masks.shape)).ravel()
        diffraction = Diffraction(shape, shape, self.bins, self.masks)
        self.traits = Traits(fast=True, coded=True, diffraction=diffraction)

    def forward(self, x: Array) -> Array:
        masked = self._masks_like(x) * x.reshape(*x.shape[:-1], 1, *self.signal_shape)
        patterns = fft.fftn(masked, axes=self.axes, overwrite_x=True, workers=workers(masked))
        return self._arranged(patterns).reshape(*x.shape[:-1], -1)

    def backward(self, r: Array, real: bool = False) -> Array:
        patterns = r.reshape(r.shape[:-1] + self.masks.shape)
        if self.centered:
            patterns = fft.ifftshift(patterns, self.axes)
        masked = fft.ifftn(patterns, axes=self.axes, norm="forward", workers=workers(r))
        masked *= self._masks_like(r).conj()
        g = masked.reshape(r.shape[:-1] + self.flat.shape).sum(axis=-2)
        return g.real if real else g

    def columns(self, support: Indices) -> Array:
        shape, bins = self.signal_shape, self.bins[: self.shape[1]]
        waves = fourier_entries(bins, support, shape, shape)[:, None]
        return (waves * self.flat.T[support, :, None]).reshape(len(support), self.shape[0]).T

    def _entries(self, rows: Indices, support: Indices) -> Array:
        (masks, bins), shape = np.divmod(self.bins[rows], self.shape[1]), self.signal_shape
        return (fourier_entries(bins, support, shape, shape) * self.flat.T[support][:, masks]).T

    def _arranged(self, patterns: Array) -> Array:
        return fft.fftshift(patterns, self.axes) if self.centered else patterns
