"""A prior for a few objects on an empty background: a pixel is nonzero where its neighbours are."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from grahtp._types import Array, ShapeLike, power
from grahtp.priors.denoiser import Denoising
from grahtp.sensing.window import along

NEIGHBOURHOOD_SIGMA = 1.5  # the standard deviation of a Gaussian window, in pixels
BLUR_RADIUS = 3  # in standard deviations
BLUR_MATRIX_SIDE = 160  # up to this side, a matrix blurs faster than a filter


@dataclass(frozen=True)
class Compact(Denoising):
    """The prior for one object or a few, of unknown outline, in an otherwise empty field.

    Parameters
    ----------
    shape
        The shape of the signal. By default it is taken from the operator, so you need to give it if
        `A` is a plain matrix.
    """

    shape: ShapeLike | None = None

    @property
    def family(self) -> str:
        return "image" if self.overrides(Compact, "posterior", "denoise") else "object"

    def denoise(self, image: Array, sigma: float, unit: float) -> Array:
        """Apply a Wiener filter, with each pixel's variance estimated from its neighbours."""
        noise = (1 + (image.dtype.kind == "c")) * sigma**2
        around = blurred(power(image), NEIGHBOURHOOD_SIGMA)
        return image * (1 - noise / np.maximum(around, noise)) ** 2


def blurred(values: Array, width: float) -> Array:
    for axis in range(-values.ndim, 0):
        if values.shape[axis] <= BLUR_MATRIX_SIDE:
            values = along(axis, _gaussian(values.shape[axis], round(width, 1)), values)
        else:
            values = gaussian_filter1d(values, width, axis, mode="constant", truncate=BLUR_RADIUS)
    return values


@lru_cache(64)
def _gaussian(side: int, width: float) -> Array:
    return gaussian_filter1d(
        np.eye(side, dtype=np.float32), width, mode="constant", truncate=BLUR_RADIUS
    )
