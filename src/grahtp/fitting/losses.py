"""Noise models. Each scores predicted intensities `mu` against the readings y."""

import numpy as np

from grahtp._types import Array

TINY = 1e-100


class Loss:
    """Least squares on `transform` of the intensities, which is ML for Gaussian noise there.

    `weights` are inverse variances, and `offset` is added to every intensity first.
    """

    def __init__(self, y: Array, weights: Array, offset: Array | float = 0.0) -> None:
        self.used, self.offset = weights > 0, offset
        self.count = int(np.count_nonzero(self.used))
        self.y, self.root = np.where(self.used, y, 0.0), np.sqrt(weights)
        self.target, self.stretch = self.transform(self.y + offset)

    def transform(self, intensity: Array) -> tuple[Array, Array]:
        """The transformed intensities, and the derivative."""
        raise NotImplementedError

    def linearise(self, mu: Array) -> tuple[Array, Array]:
        """Residuals of equal variance, and their derivatives by mu."""
        value, slope = self.transform(mu + self.offset)
        return self.root * (value - self.target), self.root * slope

    def misfit(self, mu: Array, residual: Array) -> float:
        """What a fit minimises, given the residuals from `linearise`."""
        return float(residual @ residual)

    def surprise(self, mu: Array) -> float:
        """The negative log likelihood of y, at the likeliest noise level."""
        residual, slope = self.linearise(mu)
        scale = np.log(self._density_scale(slope)[self.used]).sum()
        return float(self.count / 2 * np.log(residual @ residual / self.count + TINY) - scale)

    def _density_scale(self, slope: Array) -> Array:
        return self.root * self.stretch


class Intensity(Loss):
    def transform(self, intensity: Array) -> tuple[Array, Array]:
        return intensity, np.ones(len(intensity))


class Amplitude(Loss):
    def transform(self, intensity: Array) -> tuple[Array, Array]:
        amplitude = np.sqrt(np.maximum(intensity, TINY))
        return amplitude, 0.5 / amplitude


class SignedAmplitude(Loss):
    """For readings that came as amplitudes, where noise may have pushed some below zero."""

    def transform(self, intensity: Array) -> tuple[Array, Array]:
        amplitude = np.sqrt(np.maximum(abs(intensity), TINY))
        return np.copysign(amplitude, intensity), 0.5 / amplitude


class Decibel(Loss):
    """An offset stands for the floor that an imperfect A puts under the nulls."""

    def transform(self, intensity: Array) -> tuple[Array, Array]:
        intensity = np.maximum(intensity, TINY)
        return np.log(intensity), 1 / intensity


class Poisson(Intensity):
    """Variance in proportion to mu + offset, where the offset stands for read noise.

    The misfit is the deviance, and Gauss-Newton on it is Fisher scoring.
    """

    def linearise(self, mu: Array) -> tuple[Array, Array]:
        slope = self.root / np.sqrt(np.maximum(mu + self.offset, TINY))
        return slope * (mu - self.y), slope

    def misfit(self, mu: Array, residual: Array) -> float:
        seen = np.maximum(self.target, TINY)
        excess = np.maximum(mu + self.offset, TINY) - self.target
        ratio = np.maximum(excess / seen, 1e-15 - 1)
        return float(2 * self.root**2 @ (excess - seen * np.log1p(ratio)))

    def _density_scale(self, slope: Array) -> Array:
        return slope
