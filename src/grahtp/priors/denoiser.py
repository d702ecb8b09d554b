"""A denoiser as a prior (Metzler, Maleki and Baraniuk 2016).

Its output stands for the posterior mean. By Stein's lemma the posterior variance is then that of
the noise times the denoiser's divergence, which is estimated from one random perturbation.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from grahtp import _checks
from grahtp._types import Array, Shape, ShapeLike
from grahtp.priors.base import Posterior, Prior, Space

DIVERGENCE_STEP = 0.1  # the size of that perturbation, in standard deviations of the noise


class Denoising(Prior):
    """The base class of the priors that are defined by a denoiser."""

    shape: ShapeLike | None
    spatial = True

    @abstractmethod
    def denoise(self, image: Array, sigma: float, unit: float) -> Array:
        """Return `image` denoised. Each real or imaginary part has noise of deviation `sigma`.

        `unit` converts both `image` and `sigma` to the user's units.
        """

    def __post_init__(self) -> None:
        if self.shape is not None:
            object.__setattr__(self, "shape", _checks.dimensions("shape", self.shape))

    def shape_of(self, natural: Shape) -> Shape:
        shape = natural if self.shape is None else _checks.dimensions("shape", self.shape)
        if math.prod(shape) != math.prod(natural):
            raise ValueError(
                f"the prior's shape {shape} has {math.prod(shape)} entries, "
                f"but A takes {math.prod(natural)}"
            )
        return shape

    def posterior(self, space: Space, noisy: Array, noise: Array, size: int) -> Posterior:
        mean, variance = np.empty_like(noisy), np.empty(len(noisy))
        nudge = _signs(space.parts * space.n).view(noisy.dtype)
        for run, signal in enumerate(noisy):
            sigma = math.sqrt(noise[run] / space.parts)
            mean[run] = self._cleaned(space, signal, sigma)
            moved = (
                self._cleaned(space, signal + DIVERGENCE_STEP * sigma * nudge, sigma) - mean[run]
            )
            variance[run] = sigma * np.vdot(nudge, moved).real / DIVERGENCE_STEP
        return Posterior(mean, variance)

    def _cleaned(self, space: Space, signal: Array, sigma: float) -> Array:
        image, inside = np.zeros(space.shape or space.n, signal.dtype), space.pixels
        image.ravel()[... if inside is None else inside] = signal
        cleaned = self.denoise(image, sigma, space.unit).ravel()[... if inside is None else inside]
        return np.maximum(cleaned, 0) if space.nonnegative else cleaned


@dataclass(frozen=True)
class Denoiser(Denoising):
    """A prior that is defined by a denoising function of your own, as in plug-and-play methods.

    Parameters
    ----------
    function
        A function `(noisy, sigma)` that returns `noisy` with its noise removed. `noisy` is a real
        array in the shape and the units of x, and `sigma` is the standard deviation of its white
        Gaussian noise. The real and imaginary parts of a complex signal are denoised separately.
    shape
        The shape of the signal. By default it is taken from the operator, so you need to give it if
        `A` is a plain matrix.
    """

    function: Callable[[Array, float], ArrayLike]
    shape: ShapeLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise TypeError(f"function must take (noisy, sigma), got {self.function!r}")

    def denoise(self, image: Array, sigma: float, unit: float) -> Array:
        if image.dtype.kind == "c":
            return self.denoise(image.real, sigma, unit) + 1j * self.denoise(
                image.imag, sigma, unit
            )
        answer = self.function(image.astype(float) * unit, sigma * unit)
        cleaned = _checks.doubles("the denoiser's result", answer)
        if cleaned.shape != image.shape:
            raise ValueError(f"the denoiser turned shape {image.shape} into {cleaned.shape}")
        return cleaned.real / unit


@lru_cache(2)
def _signs(count: int) -> Array:
    return np.random.default_rng(0).choice(np.array([-1, 1], np.float32), count)
