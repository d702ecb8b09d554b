"""Piecewise smooth signals: few cosines make up each small block.

Every block of 4 pixels a side is transformed, and its weak coefficients are shrunk, the more so in
a block of low energy. A pixel is a weighted mean over its blocks, in which those that kept the
least noise count most. In 1-D, the block means are denoised in the same way, with wider blocks.
"""

from dataclasses import dataclass

import numpy as np

from grahtp import _core
from grahtp._types import Array, Shape, ShapeLike
from grahtp.priors.denoiser import Denoising

BLOCK_SIDE, MOST_AXES = 4, 3
# See `Shrinkage` in simd.h. The keys are 1 for real and 2 for complex images. The values were
# tuned on scikit-image's photographs.
SHRINKAGE_STRICTNESS, BLOCK_ENERGY_CAP = {1: 60.0, 2: 35.0}, 4.0
MOST_BLOCK_PIXELS = 64  # at the coarsest level; only 1-D signals gain from several levels


@dataclass(frozen=True)
class Image(Denoising):
    """The prior for a piecewise smooth signal in one to three dimensions, such as a photograph.

    Parameters
    ----------
    shape
        The shape of the signal. By default it is taken from the operator, so you need to give it if
        `A` is a plain matrix.
    """

    shape: ShapeLike | None = None

    def shape_of(self, natural: Shape) -> Shape:
        shape = super().shape_of(natural)
        if sum(side > 1 for side in shape) > MOST_AXES:
            raise ValueError(f"an image has 1 to {MOST_AXES} dimensions, got shape {shape}")
        return shape

    def denoise(self, image: Array, sigma: float, unit: float) -> Array:
        bare = np.atleast_1d(image.squeeze()) / np.float32(sigma)
        planes = np.stack([bare.real, bare.imag]) if image.dtype.kind == "c" else bare[None]
        cleaned = shrunk(planes) * np.float32(sigma)
        return (cleaned[0] if len(planes) == 1 else cleaned[0] + 1j * cleaned[1]).reshape(
            image.shape
        )


def shrunk(planes: Array, spacing: int = 1) -> Array:
    """Denoise planes with noise of variance 1, using blocks whose pixels are `spacing` apart."""
    sides, margin = planes.shape[1:], (BLOCK_SIDE - 1) * spacing
    padded = _mirrored(planes, margin)
    flat = padded.reshape(len(planes), -1)
    steps = [spacing * stride // padded.itemsize for stride in padded[0].strides]
    means, wider = None, BLOCK_SIDE * spacing
    if (BLOCK_SIDE * wider) ** len(sides) <= MOST_BLOCK_PIXELS and BLOCK_SIDE * wider <= min(sides):
        means = np.zeros_like(padded)
        starts = (slice(None), *(slice(side + margin) for side in sides))
        means[starts] = shrunk(_block_means(flat, steps).reshape(padded.shape)[starts], wider)
        means = means.reshape(flat.shape)
    cleaned = _core.shrink_blocks(
        flat, means, steps, SHRINKAGE_STRICTNESS[len(planes)], BLOCK_ENERGY_CAP
    )
    return cleaned.reshape(padded.shape)[(slice(None), *[slice(margin, -margin)] * len(sides))]


def _mirrored(planes: Array, margin: int) -> Array:
    return np.pad(planes, [(0, 0)] + [(margin, margin)] * (planes.ndim - 1), "symmetric")


def _block_means(flat: Array, steps: list[int]) -> Array:
    """Return the first (constant) cosine coefficient of the block that starts at each pixel."""
    sums = flat * np.float32(BLOCK_SIDE ** (-len(steps) / 2))
    for step in steps:
        for gap in (step, 2 * step):
            sums[:, :-gap] = sums[:, :-gap] + sums[:, gap:]
    return sums
