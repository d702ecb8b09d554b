"""The power of each shot, from the residuals of many pixels together.

For each shot, the residuals of all pixels are regressed on their fitted light. That is a step of
Newton's method on the likelihood in which each pixel's row is refitted.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, lsqr
from scipy.special import chdtri

from grahtp._calibration.rows import Experiment, RowFits
from grahtp._fit.residuals import SIGNIFICANT
from grahtp._fit.terms import FALSE_ALARMS
from grahtp._types import TINY, Array, Indices
from grahtp.sensing.protocol import Sensing

# The variance of a reading is taken to go with its light plus this share of the pixel's mean light.
DARK_VARIANCE = 0.3
OUTLIER_SCALE = 4  # standard deviations, at which a reading has half its weight
# The rows absorb a share of any change of the power, so a step is lengthened, up to this factor.
# From 2 on it would diverge where they absorb nothing.
LONGEST_STEP = 1.6
MOST_LENGTHENING = 2  # of the linear part of a step, from one round to the next
SHUTTERED_POWER = 1e-3  # of the mean, the least that a shot is given
SETTLED_MISFIT, MOST_POWER_ROUNDS = 0.02, 24  # the share of the misfit that a last step may gain


def with_power(experiment: Experiment, pixels: Indices) -> Experiment:
    """Return the experiment after rounds that fit these pixels and the power in turn.

    Under a strong stray field, all rows absorb the changes of the power that are linear in the
    patterns. That part of each step is lengthened by the secant rule.
    """
    before, length = np.zeros(len(experiment.power)), 1.0
    for _ in range(MOST_POWER_ROUNDS if len(pixels) > 1 else 0):
        rows = experiment.solved(pixels)
        residuals = PixelResiduals.of(experiment, rows)
        scores = Scores(experiment.power).add(residuals)
        power, freedom = scores.estimate()
        if not freedom:
            return experiment._replace(power=power, inflation=1.0)
        linear = _linear_part(experiment.patterns, power - experiment.power)
        left = float(linear @ before / (before @ before + TINY))
        before, length = linear, max(length / max(1 - left, 1 / MOST_LENGTHENING), 1.0)
        power = _admissible(power + (length - 1) * linear)
        is_settled = scores.gain(power) < SETTLED_MISFIT
        # Before the power has settled, its own error would pass for incoherent light.
        if is_settled and (change := _lacking_incoherent(experiment, pixels, residuals)):
            experiment = experiment._replace(incoherent=experiment.incoherent + change)
            power, _ = Scores(experiment.power).add(PixelResiduals.of(experiment, rows)).estimate()
            before, is_settled = 0 * before, False
        # The power takes this share of the noise from the residuals, and passes it to the rows.
        share = freedom / len(power) / residuals.kept.sum()
        experiment = experiment._replace(power=power, inflation=1 / (1 - share))
        if is_settled:
            break
    return experiment


def _lacking_incoherent(
    experiment: Experiment, pixels: Indices, residuals: "PixelResiduals"
) -> float:
    """Return the change of the incoherent light that the residuals show, if it is significant."""
    miss, light, weights, kept = residuals
    shape = np.outer(experiment.counts.variation[pixels], experiment.power - 1)
    # Each shot's power would take up the part that goes with the light.
    shape -= light * (weights * light * shape).sum(0) / ((weights * light**2).sum(0) + TINY)
    information = float(kept @ (weights * shape**2).sum(axis=1)) + TINY
    change = max(float(np.vdot(weights * shape, miss)) / information, -experiment.incoherent)
    return change * (change**2 * information > SIGNIFICANT**2)


class PixelResiduals(NamedTuple):
    """Arrays with a row for each pixel and a column for each shot."""

    miss: Array
    light: Array  # at a power of 1, with the incoherent light
    weights: Array  # inverse variances
    kept: Array  # for each pixel, the share of the noise that its fit has not absorbed

    @classmethod
    def of(cls, experiment: Experiment, rows: RowFits) -> "PixelResiduals":
        """Return the residuals. A pixel without a fit counts as having constant light."""
        y, light = experiment.readings(rows.pixels, True), experiment.intensities_of(rows)
        used, background, fitted = np.isfinite(y), rows.background.copy(), rows.have_fit
        background[~fitted] = np.nanmin(y[~fitted], axis=1)
        light[~fitted] = (np.nanmean(y[~fitted], axis=1) - background[~fitted])[:, None]
        mean, count = light * experiment.power, used.sum(axis=1, keepdims=True)
        miss = np.where(used, y - mean - background[:, None], 0)
        weights = used / (mean + DARK_VARIANCE * mean.mean(axis=1, keepdims=True) + TINY)
        squares = weights * miss**2
        level = squares.sum(axis=1, keepdims=True) / count + TINY
        weights /= level + squares / OUTLIER_SCALE**2
        unknowns = 2 * rows.x.shape[2] * rows.modes_used * fitted
        floor = experiment.incoherent * experiment.counts.variation[rows.pixels, None]
        kept = np.maximum(1 - unknowns / count[:, 0], 1 / LONGEST_STEP)
        return cls(miss, light + floor, weights, kept)

    def background_errors(self) -> Array:
        """Return the standard error of each pixel's background."""
        flat, mixed, square = ((self.weights * self.light**k).sum(axis=1) for k in range(3))
        return 1 / (self.kept * np.sqrt(np.maximum(flat - mixed**2 / (square + TINY), TINY)))


class Scores:
    """The sums over pixels that give each shot's power."""

    def __init__(self, power: Array) -> None:
        self.power, self.pixels, self.misfit = power, 0, 0.0
        self.gradient, self.curvature, self.profiled = np.zeros((3, len(power)))

    def add(self, residuals: PixelResiduals) -> "Scores":
        miss, light, weights, kept = residuals
        self.gradient += (weights * light * miss).sum(axis=0)
        self.curvature += (information := weights * light**2).sum(axis=0)
        self.profiled += kept @ information
        self.pixels += len(miss)
        self.misfit += float(np.vdot(weights * miss, miss))
        return self

    def estimate(self) -> tuple[Array, float]:
        """Return the power of each shot, with mean 1, and its degrees of freedom."""
        seen, power = self.curvature > 0, self.power.copy()
        gradient, curvature = self.gradient[seen], self.curvature[seen]
        power[seen] += gradient / self.profiled[seen]
        # What the pixels do not share is their noise.
        level = max(self.misfit - float(gradient @ (gradient / curvature)), 0) / (self.pixels - 1)
        variance = level / seen.sum() * np.median(curvature / self.profiled[seen] ** 2)
        return _denoised(power / power.mean(), variance)

    def gain(self, power: Array) -> float:
        """Return the share of the misfit that a change to this power would remove."""
        return float(self.profiled @ (power - self.power) ** 2) / (self.misfit + TINY)


def _denoised(power: Array, variance: float) -> tuple[Array, float]:
    """Return the power after a Wiener filter, and the degrees of freedom that it has left.

    Each octave of the spectrum is filtered apart, which serves a slow drift as well as jitter. An
    octave that noise could explain is left out, so a steady laser has a power of exactly 1.
    """
    edges, freedom = 2 ** np.arange(2, len(power).bit_length() - 1), 0.0
    octaves = np.split(fft.dct(power - 1, norm="ortho"), edges)
    for octave in octaves:
        chi_squared, degrees = octave @ octave / (variance + TINY), len(octave)
        is_significant = chi_squared > chdtri(degrees, FALSE_ALARMS["power"])
        trust = 1 - degrees / chi_squared if is_significant else 0.0
        octave *= trust
        freedom += trust * degrees
    return _admissible(1 + fft.idct(np.concatenate(octaves), norm="ortho")), freedom


def _admissible(power: Array) -> Array:
    power = np.maximum(power, SHUTTERED_POWER)
    return power / power.mean()


def _linear_part(patterns: Sensing, values: Array) -> Array:
    """Return the least-squares fit of Re(patterns @ x) to these values, one for each shot."""
    real_parts = LinearOperator(
        (len(values), 2 * patterns.shape[1]),
        lambda x: patterns.forward(x.view(complex)).real,
        lambda r: np.ascontiguousarray(patterns.backward(r), complex).view(float),
        dtype=float,
    )
    return real_parts @ lsqr(real_parts, values, atol=1e-3, btol=1e-3)[0]
