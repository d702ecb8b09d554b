"""One object or a few in an empty field: a pixel is lit where its neighbours are."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from grahtp._types import Array, ShapeLike, power
from grahtp.priors.denoiser import Denoising
from grahtp.sensing.window import along

NEIGHBOURHOOD = 1.5  # pixels, the deviation of a Gaussian
REACH, SHORT = 3, 160  # deviations; a side, up to which a matrix blurs faster than a filter


@dataclass(frozen=True)
class Compact(Denoising):
    """One object or a few, of unknown outline. `shape` defaults to the operator's."""

    shape: ShapeLike | None = None

    @property
    def family(self) -> str:
        return "image" if self.overrides(Compact, "posterior", "denoise") else "object"

    def denoise(self, image: Array, sigma: float, unit: float) -> Array:
        """Wiener's filter, with the variance that the neighbours of each pixel show."""
        noise = (1 + (image.dtype.kind == "c")) * sigma**2
        around = blurred(power(image), NEIGHBOURHOOD)
        return image * (1 - noise / np.maximum(around, noise)) ** 2


def blurred(values: Array, width: float) -> Array:
    for axis in range(-values.ndim, 0):
        if values.shape[axis] <= SHORT:
            values = along(axis, _gaussian(values.shape[axis], round(width, 1)), values)
        else:
            values = gaussian_filter1d(values, width, axis, mode="constant", truncate=REACH)
    return values


@lru_cache(64)
def _gaussian(side: int, width: float) -> Array:
    return gaussian_filter1d(np.eye(side, dtype=np.float32), width, mode="constant", truncate=REACH)
