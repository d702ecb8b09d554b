"""Convolution on a grid that is wider than the frames, so that an object may lie outside them."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from grahtp._types import Array, Shape, norm, power
from grahtp.sensing.fourier import workers
from grahtp.sensing.guards import guarded
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import Traits

MOST_DISAGREEMENT = 0.01  # of the fields; far less than the error that wrong edges cause
# A response that ends abruptly diffracts like an aperture, which doubled the error of a phase.
TAPERED_SHARE = 0.15


@guarded
class Convolution(Sensing):
    """The sum of the circular convolutions of some planes, cropped to the frames.

    `transfers` returns for a precision the transfer function to each frame from each plane.
    """

    traits = Traits(fast=True)

    def __init__(self, transfers: Callable[[type], Array], signal: Shape, pattern: Shape) -> None:
        self.transfers, self.grid, self.frame = transfers, signal[-2:], pattern[-2:]
        self.planes, self.frames = math.prod(signal[:-2]), math.prod(pattern[:-2])
        super().__init__((math.prod(pattern), math.prod(signal)), True, signal, pattern)

    def forward(self, x: Array) -> Array:
        return self.to_frames(x.reshape(-1, self.planes, *self.grid)).reshape(*x.shape[:-1], -1)

    def backward(self, r: Array, real: bool = False) -> Array:
        g = self.to_planes(r.reshape(-1, self.frames, *self.frame)).reshape(*r.shape[:-1], -1)
        return g.real if real else g

    def looks_even(self) -> float:
        return float(power(self._kernels("f")).mean()) / math.prod(self.frame)

    def to_frames(self, planes: Array) -> Array:
        spectra = _mixed(self._kernels(planes.dtype.char), _spectra(planes, self.grid))
        return _images(spectra, self.frame)

    def to_planes(self, frames: Array) -> Array:
        kernels = self._kernels(frames.dtype.char, adjoint=True)
        return _images(_mixed(kernels, _spectra(frames, self.grid)), self.grid)

    def _kernels(self, kind: str, adjoint: bool = False) -> Array:
        """Return the transfer function for each frame and plane, in the precision of this kind."""
        key = (precision := np.float32 if kind in "fF" else np.float64), adjoint
        if key not in self.memo and adjoint:
            self.memo[key] = self._kernels(kind).conj().swapaxes(0, 1)
        elif key not in self.memo:
            self.memo[key] = self.transfers(precision)
        return self.memo[key]


def widened(A: Sensing, signal: Shape, pattern: Shape, tapered: bool) -> Convolution | None:
    """Return A for an object twice as wide as its frames, from its impulse responses.

    The result is None unless A is a convolution of planes that have the shape of a frame.
    Responses that are `tapered` are more accurate for smooth objects, and less so for sharp ones.
    """
    if len(frame := pattern[1:]) != 2 or signal[-2:] != frame:
        return None
    centre = np.ravel_multi_index([side // 2 for side in frame], frame)
    points = np.arange(centre, A.shape[1], math.prod(frame))
    responses = A.columns(points).T.reshape(len(points), *pattern).swapaxes(0, 1)
    if not _agree_in_middle(A, wider := _with_responses(responses, signal, pattern)):
        return None
    if not tapered:
        return wider
    return _with_responses(responses * np.outer(*map(_taper, frame)), signal, pattern)


def _with_responses(responses: Array, signal: Shape, pattern: Shape) -> Convolution:
    """Return the convolution with these responses to a point in the centre of the frame."""
    rows, columns = frame = pattern[1:]
    grid = tuple(fft.next_fast_len(2 * side, True) for side in frame)
    padded = np.zeros((*responses.shape[:2], *grid), np.complex64)
    padded[..., :rows, :columns] = responses
    transfers = fft.fft2(np.roll(padded, (-(rows // 2), -(columns // 2)), (-2, -1)))
    return Convolution(lambda _: transfers, signal[:-2] + grid, pattern)


def _taper(side: int) -> Array:
    """Return a Tukey window about the centre of a frame."""
    from_end = 1 - abs(np.arange(side) - side // 2) / (side / 2)
    return np.sin(np.pi / 2 * np.minimum(from_end / TAPERED_SHARE, 1)) ** 2


def _agree_in_middle(A: Sensing, wider: Convolution) -> bool:
    """Return whether both give the same fields in the middle half of a frame, for a random object
    there. How A treats the edges does not matter to that part."""
    rows, columns = (slice(side // 4, side // 4 + (side + 1) // 2) for side in wider.frame)
    middle = np.s_[..., rows, columns]
    x = np.zeros((1, wider.planes, *wider.frame), np.float32)
    x[middle] = np.random.default_rng(0).standard_normal(x[middle].shape)
    given = A.forward(x.ravel()).reshape(-1, *wider.frame)[middle]
    return norm(wider.to_frames(x)[middle] - given) < MOST_DISAGREEMENT * norm(given)


def _spectra(images: Array, grid: Shape) -> Array:
    """Return the transforms of images that are padded to the grid. Rows of zeros are skipped."""
    spectra = np.zeros((*images.shape[:-2], *grid), np.result_type(images, np.complex64))
    rows = (images != 0).any(axis=-1).nonzero()
    if len(rows[0]):
        spectra[rows] = fft.fft(images[rows], grid[1], overwrite_x=True, workers=workers(images))
    return fft.fft(spectra, axis=-2, overwrite_x=True, workers=workers(spectra))


def _images(spectra: Array, shape: Shape) -> Array:
    """Return the corner of the inverse transforms, and overwrite the spectra."""
    rows = fft.ifft(spectra, axis=-2, overwrite_x=True, workers=workers(spectra))[
        ..., : shape[0], :
    ]
    return fft.ifft(rows, overwrite_x=True, workers=workers(rows))[..., : shape[1]]


def _mixed(kernels: Array, spectra: Array) -> Array:
    """Return for each row of kernels the sum of their products with the spectra."""
    total = kernels[:, 0] * spectra[:, :1]
    for source in range(1, kernels.shape[1]):
        total += kernels[:, source] * spectra[:, source, None]
    return total
