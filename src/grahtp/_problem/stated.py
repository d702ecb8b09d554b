"""The noise that the user states: `sigma`, or photon counts."""

import math

import numpy as np

from grahtp._problem import detector, readings
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.setup import Setup
from grahtp._types import Array

NEPERS = math.log(10) / 10  # in one decibel
DECIBEL_FLOOR, COUNT_FLOOR = 1e-12, 1e-9  # the least intensity offsets, for decibels and counts
MOST_SIGMA_RATIO = 1e100  # sigma over the readings, or its reciprocal, must be safe to square


def stated_noise(
    setup: Setup, frame: readings.Frame, clean: readings.Readings
) -> Likelihood | None:
    """Return the stated noise's likelihood, or None if its level is unknown (rescaled counts)."""
    y, unit, rows, weights, _, pedestal, _ = clean
    data, counting = setup.data, setup.noise == "poisson"
    if frame.sigma is None:
        raw = np.asarray(frame.y, float).ravel()[slice(None) if rows is None else rows]
        if data != "intensity" or weights is not None or not detector.are_counts(raw):
            return None
        sigma = np.zeros(len(y))
    else:
        sigma = readings.levels("sigma", frame.sigma, setup.sensor, rows)
        _refuse_conflicts(sigma, data, counting, weights)
    if not unit:
        return None
    if counting:
        floor = np.minimum(sigma, MOST_SIGMA_RATIO**0.5) ** 2 / unit
        if not sigma.any():  # counts below zero show read noise, even where none is stated
            floor += max(-np.min(y + pedestal), 0.0)
        return Likelihood(Noise.POISSON, y, None, pedestal + floor + COUNT_FLOOR, level=1 / unit)
    kind, offset, scale = {
        "intensity": (Noise.INTENSITY, 0.0, unit),
        "amplitude": (Noise.SIGNED_AMPLITUDE, pedestal, math.sqrt(unit)),
        "db": (Noise.DECIBEL, pedestal + DECIBEL_FLOOR, 1 / NEPERS),
    }[data]
    precision = np.clip(sigma / scale, 1 / MOST_SIGMA_RATIO, MOST_SIGMA_RATIO) ** -2.0
    weights = None if np.ptp(precision) == 0 else precision / precision.mean()
    return Likelihood(kind, y, weights, offset, level=1 / precision.mean())


def _refuse_conflicts(sigma: Array, data: str, counting: bool, weights: Array | None) -> None:
    if weights is not None:
        raise ValueError(
            "sigma and weights of different sizes both give the size of the noise; pass a sigma "
            "for each reading, and use weights only to leave readings out"
        )
    if counting and data != "intensity":
        raise ValueError(f"sigma with noise='poisson' needs y in counts, not data={data!r}")
    if not counting and sigma.any() and not sigma.all():
        raise ValueError(
            "sigma is 0 for some readings but not for all; for photon counts pass noise='poisson'"
        )
