"""Which noise the readings carry, and which of them are not to be believed, given a fit."""

from collections.abc import Iterator

import numpy as np

from grahtp import _core
from grahtp._fit import sums
from grahtp._fit.fit import Fit
from grahtp._problem.detector import FEWEST_LIT, HOT_FACTORS, most_outliers, quantile
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import NO_ROWS, Array, Indices, power

# The floors that are tried under noise that grows with the light, as shares of the mean reading.
FLOORS = (1e-3, 0.02, 0.3)
CLEARANCE = 1.5  # the floor is raised by this many times the most negative reading
DARK, FAINT = 1e-12, 1e-9  # the least floors, for decibels and for counts
SHOT_NOISE = 0.5, 1.6  # the scatter of counts, over that of a Poisson law

OUTLIER_SIGMAS = 6.5  # a Gaussian reading is that far out once in 10^10
ORDINARY_PEAK = 0.9 * OUTLIER_SIGMAS  # times the mean miss: a quick test that few fits fail
UPPER_QUINTILE = 0.8, 1.28  # and its place in |N(0, 1)|; exact readings may fill the lower half
FEWEST_PHOTONS, FEWEST_ROUNDINGS = 4, 1e3  # that an outlier is off by
# A matrix is sparse if, in so many columns, this share of entries have less of the usual energy.
SAMPLED, MOSTLY, ZERO = 4, 0.6, 1e-6


def is_shot_noise(problem: Problem, fit: Fit, aside: Indices) -> bool:
    """Whether the readings are counts that scatter about the fit as photon counts do."""
    if not problem.photon:
        return False
    mean = fit.light + fit.background
    miss = problem.y - mean
    miss[aside] = mean[aside] = 0
    scatter = miss @ miss / (problem.photon * abs(mean).sum())
    return bool(SHOT_NOISE[0] < scatter < SHOT_NOISE[1])


def likeliest(problem: Problem, fit: Fit, aside: Indices) -> tuple[Likelihood, float]:
    """Of the noise models that the user allows, and its negative log likelihood."""
    models = _models(problem, fit, aside)
    costs = [model.negative_log_likelihood(fit.light, fit.background) for model in models]
    least = min(costs)
    return models[costs.index(least)], least


def _models(problem: Problem, fit: Fit, aside: Indices) -> list[Likelihood]:
    y, data, noise = problem.y, problem.instrument.data, problem.instrument.noise
    squares, seen, mean = problem.squares, y, 1.0
    if len(aside):
        kept = np.ones(len(y)) if problem.weights is None else problem.weights.copy()
        kept[aside], seen = 0, np.delete(y, aside)
        squares, mean = Likelihood(Noise.INTENSITY, y, kept), float(abs(seen).mean())
    weights, deficit = squares.weights, max(0.0, -_core.extremes(seen)[0])
    if noise == "gaussian" and data != "amplitude":
        return [Likelihood(Noise.DECIBEL, y, weights, DARK * mean) if data == "db" else squares]
    if noise == "poisson" or (
        noise == "auto" and not deficit and is_shot_noise(problem, fit, aside)
    ):
        return [Likelihood(Noise.POISSON, y, weights, deficit + FAINT * mean)]
    models = [Likelihood(Noise.SIGNED_AMPLITUDE, y, weights)] if data == "amplitude" else []
    if noise == "auto":
        models += squares, *_growing_with_light(y, weights, weights, deficit, mean)
    if noise == "auto" and not problem.even_rows:  # the noise may also follow each row's energy
        energy = np.maximum(problem.A.gains[0], DARK)
        evened = (1 if weights is None else weights) / energy
        models.append(Likelihood(Noise.INTENSITY, y, evened / energy))
        models += _growing_with_light(y, evened, weights, deficit, mean, energy)
    return models


def _growing_with_light(
    y: Array,
    counting: Array | None,
    fading: Array | None,
    deficit: float,
    mean: float,
    energy: Array | float = 1.0,
) -> Iterator[Likelihood]:
    """Variances in proportion to the intensity and to its square, with those two weights."""
    for floor in FLOORS if deficit <= FLOORS[1] * mean else FLOORS[-1:]:
        offset = CLEARANCE * deficit + floor * mean * energy
        yield Likelihood(Noise.POISSON, y, counting, offset)
        if not deficit:
            yield Likelihood(Noise.DECIBEL, y, fading, offset)


def outliers(problem: Problem, fit: Fit) -> Indices:
    """The readings that are far from the fit as intensities, as amplitudes and perhaps in dB."""
    y, weights = problem.y, problem.weights
    if not fit.size or sums.peak_miss(y, weights, fit.light, fit.background) < ORDINARY_PEAK:
        return NO_ROWS
    mean = fit.light + fit.background
    lit = (y != 0) | (mean > DARK**2 * mean.mean())
    if lit.sum() < FEWEST_LIT:
        return NO_ROWS
    energy = np.maximum(problem.A.gains[0], DARK)
    views = [
        Likelihood(Noise.INTENSITY, y, weights),
        Likelihood(Noise.AMPLITUDE, y, (1 if weights is None else weights) / energy),
    ]
    if fit.likelihood.kind is Noise.DECIBEL or problem.instrument.data == "db":
        views.append(Likelihood(Noise.DECIBEL, y, weights, fit.likelihood.offset))
    least = max(FEWEST_ROUNDINGS * problem.rounding * mean.mean(), FEWEST_PHOTONS * problem.photon)
    far = abs(y - mean) > least
    for view in views:
        distance = abs(view.linearise(mean)[1])
        deviation = quantile(distance[lit], UPPER_QUINTILE[0]) / UPPER_QUINTILE[1]
        far &= distance > OUTLIER_SIGMAS * deviation
        if not far.any():
            return NO_ROWS
    if _is_sparse(problem, fit):
        # There a few readings may be all that shows a missed column or a wrong sign, so only the
        # dead and the hot are set aside.
        far &= (y <= 0) | (y > HOT_FACTORS[0] * mean.max())
    return np.flatnonzero(far) if far.sum() <= most_outliers(len(y)) else NO_ROWS


def _is_sparse(problem: Problem, fit: Fit) -> bool:
    sample = power(problem.A.columns(fit.estimate.support[:SAMPLED]))
    usual = problem.A.gains[0][:, None] * sample.mean(axis=0)
    return bool(np.mean(sample < ZERO * usual) > MOSTLY)
