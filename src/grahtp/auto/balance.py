"""The problem as the searches see it: rows and columns of equal norm, and only sound readings."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from grahtp import _core
from grahtp._model import Model
from grahtp._types import Array, Estimate
from grahtp.auto.evened import Centred, Scaled, centred
from grahtp.fitting.fitter import Fitter
from grahtp.fitting.losses import Amplitude
from grahtp.fitting.noise import base_weights, photon, suspects


class Balance:
    """Sets aside rows that are dark, drowned in noise or too bright, and evens the rest."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter
        problem, gain = fitter.problem, fitter.gain
        weights = base_weights(problem)
        believed = ~suspects(problem)
        self.floor = 0.0
        if problem.instrument.fit_background:
            self.floor = _darkest(problem.y[believed])
        self.y = problem.y - self.floor
        level = float(np.maximum(self.y[believed], 0).sum() / gain[believed].sum())
        negative = self.y[self.y < 0]
        noise = -1.5 * np.median(negative) if len(negative) > len(gain) // 20 else photon(problem)
        drowned = (gain * level < 2 * noise) & (gain < 0.5 * _typical(gain))
        self.sound = believed & ~drowned & (gain > 1e-20) & (weights > 1e-3 * _typical(weights))
        even = np.minimum(weights, _typical(weights)) / np.maximum(gain, 1e-20)
        self.loss = Amplitude(self.y, np.where(believed, np.where(self.sound, even, 1e-30), 0))
        m, n = int(self.sound.sum()), problem.A.shape[1]
        guess = max(1, min(m // (12 if problem.real else 20), n // 4))
        self.sparsity = min(problem.s or min(guess, 64), 2 * guess)  # what searches take s to be

    @cached_property
    def level(self) -> float:
        return float(np.maximum(self.y / self.fitter.gain, 0)[self.sound].mean()) or 1.0

    @cached_property
    def model(self) -> Model:
        """The evened problem, with readings of mean 1."""
        problem, rows = self.fitter.problem, np.flatnonzero(self.sound)
        A, gain = problem.A if self.sound.all() else problem.A.select(rows), self.fitter.gain[rows]
        even = centred(Scaled(A, 1 / np.sqrt(gain), self.fitter.scale), problem.real)
        y = np.maximum(self.y[rows], 0) / (gain * self.level)
        return Model(replace(problem, A=even, y=y, s=self.sparsity + isinstance(even, Centred)))

    def estimate(self, z: Array, size: int) -> Estimate:
        """The largest entries of a vector of `model`, for the fitter."""
        if len(z) > self.fitter.A.shape[1]:
            assert isinstance(self.model.A, Centred)
            z = z[:-1] * self.model.A.column
        support = _core.top(abs(z), size)
        support = support[z[support] != 0]
        values = z[support].astype(np.float64 if self.fitter.real else np.complex128)
        return Estimate(support, values * np.sqrt(self.level))


def _typical(values: Array) -> float:
    """The median of values that have mean 1. Mostly they are all 1."""
    return 1.0 if values.min() == 1 else float(np.median(values))


def _darkest(y: Array) -> float:
    """A first guess of the background. Some fields vanish, so it is near the least reading."""
    rank = min(len(y) // 50, len(y) - 1)
    return float(np.partition(y, rank)[rank])
