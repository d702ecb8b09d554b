"""The likelihood of the readings given the fields, shared by the fit, GAMP and the beam search."""

import numpy as np

from grahtp import _core
from grahtp._parallel.interrupts import checkpoint
from grahtp._problem.noise_model import Noise, NoiseModel
from grahtp._types import NO_ROWS, Array, Indices, lazy


class Likelihood(NoiseModel):
    """The readings y under one of the models of noise_model.pyx.

    `weights` are inverse variances; None makes them equal, and 0 leaves a reading out. `level` is
    the variance of a reading of weight 1, or 0 if there is no noise or its size is unknown. The
    fit needs no level. The posteriors do, and treat any model as Gaussian noise added to the field
    that would scatter the amplitudes as much.
    """

    def __init__(
        self,
        kind: Noise,
        y: Array,
        weights: Array | None = None,
        offset: Array | float = 0.0,
        level: float = 0.0,
        fading: float = 0.0,
    ) -> None:
        checkpoint()
        NoiseModel.__init__(self, kind, y, weights, offset, fading)
        self.kind, self.y, self.weights, self.offset, self.level = kind, y, weights, offset, level

    @property
    def aside(self) -> Indices:
        """The indices of the readings that are left out."""
        return NO_ROWS if self.count == self.m else np.flatnonzero(self.weights == 0)

    @property
    def is_fading(self) -> bool:
        """Whether the noise of a mean reading, which is 1, is mostly in proportion to it."""
        if not self.fading:
            return self.kind is Noise.DECIBEL
        lifted = 1 + float(np.mean(self.offset))
        return 2 * self.fading > lifted * (1 + self.fading * lifted)

    def in_use(self, values: Array) -> Array:
        """Return the entries of `values`, one per reading, whose readings are not left out."""
        return values if self.count == self.m else np.delete(values, self.aside)

    def without(self, aside: Indices) -> "Likelihood":
        if not len(aside):
            return self
        weights = np.ones(self.m) if self.weights is None else self.weights.copy()
        weights[aside] = 0
        return Likelihood(self.kind, self.y, weights, self.offset, self.level, self.fading)

    def amplitude_variance(self, intensity: Array) -> Array:
        """Return the variance of each amplitude, given its intensity."""
        return self.amplitude_variances(intensity, self.level)

    def posterior_score(self, guess: Array, variance: Array) -> Array:
        """Return (posterior mean - guess) / variance, for a stack of Gaussian field estimates."""
        amplitude, noise = self.in_single
        noise = 2 * noise if guess.dtype.kind == "c" else noise
        scores = _core.field_scores(guess.view(np.float32), variance, amplitude, noise)
        return scores.view(guess.dtype)

    def log_evidence(self, moduli: Array, variance: Array, is_complex: bool) -> Array:
        """Return the amplitudes' log density, up to a constant, for each row of field `moduli`."""
        amplitude, noise = self.in_single
        total = variance[:, None] + (noise * (1 + is_complex) if self.level else 0)
        agreement, distance = 2 * amplitude * moduli / total, (amplitude - moduli) ** 2 / total
        if is_complex:  # Rice
            return (_log_i0e(agreement) - np.log(total) - distance).sum(axis=1)
        folded = 1 + np.exp(np.maximum(-agreement, -30))  # a subnormal would be slow
        return (np.log(folded / np.sqrt(total)) - distance / 2).sum(axis=1)

    @lazy
    def in_single(self) -> tuple[Array, Array]:
        """The amplitudes and their variances, in single precision."""
        amplitude = np.sqrt(np.maximum(self.y, 0))
        return amplitude.astype(np.float32), self.amplitude_variance(self.y).astype(np.float32)


def _log_i0e(x: Array) -> Array:
    """Return log(exp(-x) I0(x)) within 0.006, by the formula of Olivares, Martin and Valero (2018).
    SciPy's function takes ten times as long."""
    squares, cosh = x * x, 0.5 + 0.5 * np.exp(np.maximum(-2 * x, -30))  # a subnormal would be slow
    return np.log(
        cosh * (1 + 0.24273 * squares) / (1 + 0.43023 * squares) / np.sqrt(np.sqrt(1 + squares / 4))
    )
