"""Orthonormal bases in which a signal is sparse: x = basis @ coef."""

import math
from typing import Any

import numpy as np
import pywt
from scipy import fft

from grahtp import _checks
from grahtp._types import Array, ShapeLike
from grahtp.sensing.fourier import last_axes
from grahtp.sensing.guards import guarded
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import Traits


@guarded
class Orthonormal(Sensing):
    """A real orthonormal basis. `basis.H @ x.ravel()` gives the coefficients of x."""

    traits = Traits(fast=True, orthonormal=True)

    def __init__(self, shape: ShapeLike) -> None:
        shape = _checks.dimensions("shape", shape)
        super().__init__((math.prod(shape), math.prod(shape)), False, shape, shape)
        self.axes = last_axes(shape)

    def forward(self, x: Array) -> Array:
        return self.synthesise(x.reshape(x.shape[:-1] + self.signal_shape)).reshape(x.shape)

    def backward(self, r: Array, real: bool = False) -> Array:
        r = r.real if real else r
        return self.analyse(r.reshape(r.shape[:-1] + self.signal_shape)).reshape(r.shape)

    def synthesise(self, coefs: Array) -> Array:
        raise NotImplementedError

    def analyse(self, signals: Array) -> Array:
        raise NotImplementedError


class Cosine(Orthonormal):
    """The orthonormal discrete cosine basis (type II) for signals of the given `shape`.

    Pass it to `solve` as `basis`. `basis @ coef` is the flattened signal, and `basis.H @ x.ravel()`
    gives the coefficients of x.
    """

    def synthesise(self, coefs: Array) -> Array:
        return fft.idctn(coefs, axes=self.axes, norm="ortho")

    def analyse(self, signals: Array) -> Array:
        return fft.dctn(signals, axes=self.axes, norm="ortho")


class Wavelet(Orthonormal):
    """An orthonormal wavelet basis with periodic boundaries.

    Pass it to `solve` as `basis`. `basis @ coef` is the flattened signal, and `basis.H @ x.ravel()`
    gives the coefficients of x. They are arranged as by `pywt.coeffs_to_array`, with the coarsest
    first, and then flattened.

    Parameters
    ----------
    shape
        The shape of the signal. Each side must be divisible by `2**levels`.
    wavelet
        The name of an orthogonal wavelet of PyWavelets, from the families `haar`, `db`, `sym` and
        `coif`. The default is the Haar wavelet.
    levels
        The number of levels of the decomposition.
    """

    def __init__(self, shape: ShapeLike, wavelet: str = "db1", levels: int = 4) -> None:
        super().__init__(shape)
        self.levels = _checks.integer("levels", levels, 1, 30)
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(
                f"wavelet must name a discrete wavelet of PyWavelets, such as 'db1', 'db4', "
                f"'sym4' or 'coif2'; got {wavelet!r}"
            )
        filters = pywt.Wavelet(wavelet)
        overlaps = np.correlate(filters.dec_lo, filters.dec_lo, "full")[filters.dec_len - 1 :: 2]
        if not filters.orthogonal or abs(overlaps[0] - 1) + abs(overlaps[1:]).sum() > 1e-9:
            raise ValueError(
                f"wavelet {wavelet!r} is not orthogonal (it is biorthogonal or approximate); "
                "choose one of the families haar, db, sym or coif"
            )
        if any(side % 2**self.levels for side in self.signal_shape):
            most = min((side & -side).bit_length() - 1 for side in self.signal_shape)
            remedy = f"use levels={most}, " if most else ""
            raise ValueError(
                f"{self.levels} levels need sides divisible by {2**self.levels}, got shape "
                f"{self.signal_shape}; {remedy}pad the signal, or use Cosine"
            )
        self.wavelet = wavelet
        coarsest, *details = self._packed(np.zeros(self.signal_shape))[1]
        self.places = [(..., *coarsest), *({k: (..., *at[k]) for k in at} for at in details)]

    def synthesise(self, coefs: Array) -> Array:
        bands = pywt.array_to_coeffs(coefs, self.places)
        return pywt.waverecn(bands, self.wavelet, "periodization", self.axes)

    def analyse(self, signals: Array) -> Array:
        return self._packed(signals)[0]

    def _packed(self, coarsest: Array) -> Any:
        details: list[Any] = []
        for _ in range(self.levels):  # wavedecn would warn of edges, which a periodic signal lacks
            details.insert(0, pywt.dwtn(coarsest, self.wavelet, "periodization", self.axes))
            coarsest = details[0].pop("a" * len(self.axes))
        return pywt.coeffs_to_array([coarsest, *details], axes=self.axes)
