"""The noise model that a fit shows, and the readings that it should leave out."""

from collections.abc import Iterable, Iterator

import numpy as np

from grahtp import _core
from grahtp._fit import sums
from grahtp._fit.fit import Fit, Regression
from grahtp._problem.detector import FEWEST_NONZERO_READINGS, HOT_FACTORS, most_outliers, quantile
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._problem.stated import COUNT_FLOOR, DECIBEL_FLOOR
from grahtp._types import NO_ROWS, Array, Indices
from grahtp.sensing.protocol import ROUND_OFF

# The floors that are tried under noise that grows with the intensity, as shares of its mean.
FLOORS = (1e-3, 0.02, 0.3)
FLOOR_COST = 2  # nats, for the choice among them
FLOORED = Noise.POISSON, Noise.DECIBEL
CLEARANCE = 1.5  # the floor is raised by this many times the most negative reading
SHOT_NOISE = 0.5, 1.6  # the scatter of counts, over that of a Poisson law
MOST_REMEMBERED = 2**19  # readings; with more, the models are made one at a time, to save memory

MOST_REVISIONS = 6  # of the noise model and the outliers, in one fit
BETTER_MODEL = 3  # nats, for a change of the noise model to be worth a refit
DROWNED_ERROR = 0.5  # a relative error of x

OUTLIER_SIGMAS = 6.5  # a Gaussian reading is that far out once in 10^10
ORDINARY_PEAK = 0.9 * OUTLIER_SIGMAS  # times the mean miss: a quick test that few fits fail
UPPER_QUINTILE = 0.8, 1.28  # and its place in |N(0, 1)|; exact readings may fill the lower half
FEWEST_PHOTONS, FEWEST_ROUNDINGS = 4, 1e3  # that an outlier is off by


def is_shot_noise(problem: Problem, fit: Regression, aside: Indices) -> bool:
    """Return whether the readings are counts that scatter about the fit as photons do."""
    if not problem.photon:
        return False
    miss = problem.y - (fit.intensity + fit.background)
    mean = fit.intensity + fit.background + problem.pedestal
    miss[aside] = mean[aside] = 0
    scatter = miss @ miss / (problem.photon * abs(mean).sum())
    scatter *= fit.likelihood.count / fit.spare  # the fit has absorbed some of the noise
    return bool(SHOT_NOISE[0] < scatter < SHOT_NOISE[1])


def revised_likelihood(
    problem: Problem, fit: Regression, aside: Indices, is_provisional: bool
) -> Likelihood | None:
    """Return the noise model that a fit shows, without those readings, if it is worth a refit.

    A provisional model was chosen to avoid false minima, so it gives way even to an equal one.
    """
    current = fit.likelihood
    same_readings = aside.tobytes() == current.aside.tobytes()
    if same_readings and fit.residual <= problem.exact and problem.stated is None:
        return None
    model, cost = likeliest(problem, fit, aside)
    if model is current:
        return None
    if is_provisional or not same_readings or model.level != current.level:
        return model
    gain = current.negative_log_likelihood(fit.intensity, fit.background) - cost
    return model if gain > BETTER_MODEL else None


def is_drowned(problem: Problem, fit: Fit) -> bool:
    """Return whether the known noise would leave even the right dense fit far from the truth."""
    likeliest_is_sought = problem.prior.is_gaussian(problem.space)
    if not (likeliest_is_sought and problem.diagnostics.has_similar_rows):
        return False
    known, found = problem.stated or problem.likelihood, fit.regression
    noise = (1 + problem.complex_fields) * known.amplitude_variance(np.ones(known.m)).mean()
    return bool(noise * found.unknowns / found.spare > DROWNED_ERROR**2)


def likeliest(problem: Problem, fit: Regression, aside: Indices) -> tuple[Likelihood, float]:
    """Return the likeliest noise model that the user allows, and its negative log likelihood."""
    shot_noise = problem.setup.noise == "auto" and is_shot_noise(problem, fit, aside)
    costs = (
        (model, model.negative_log_likelihood(fit.intensity, fit.background))
        for model in _remembered(problem, shot_noise, aside)
    )
    return min(costs, key=lambda pair: pair[1] + FLOOR_COST * (pair[0].kind in FLOORED))


def presumed(problem: Problem, aside: Indices) -> Likelihood | None:
    """Return the stated noise model, or that of photons if the readings look like counts."""
    if problem.stated is None and (not problem.photon or problem.has_negatives):
        return None
    model = next(iter(_remembered(problem, problem.setup.noise == "auto", aside)))
    return model if model.level else None


def _remembered(problem: Problem, shot_noise: bool, aside: Indices) -> Iterable[Likelihood]:
    if len(problem.y) > MOST_REMEMBERED:
        return _models(problem, shot_noise, aside)
    key = shot_noise, aside.tobytes()
    if (models := problem.noise_models.get(key)) is None:
        problem.noise_models.clear()
        models = problem.noise_models[key] = list(_models(problem, shot_noise, aside))
    return models


def _models(problem: Problem, shot_noise: bool, aside: Indices) -> Iterator[Likelihood]:
    if problem.stated is not None:
        yield problem.stated.without(aside)
        return
    y, data, noise = problem.y, problem.setup.data, problem.setup.noise
    squares, pedestal, mean = problem.squares.without(aside), problem.pedestal, 1.0
    seen = y if problem.frame.background is None else y + pedestal
    if len(aside):
        seen, mean = np.delete(seen, aside), float(abs(np.delete(y, aside)).mean())
    weights, deficit = squares.weights, max(0.0, -_core.extremes(seen)[0])
    if noise == "gaussian" and data == "db":
        yield Likelihood(Noise.DECIBEL, y, weights, pedestal + DECIBEL_FLOOR * mean)
    elif noise == "gaussian" and data == "intensity":
        yield squares
    elif noise == "poisson":
        yield Likelihood(Noise.POISSON, y, weights, pedestal + deficit + COUNT_FLOOR * mean)
    elif shot_noise and not deficit:
        level = problem.photon if problem.weights is None else 0.0
        yield Likelihood(Noise.POISSON, y, weights, pedestal + COUNT_FLOOR * mean, level)
    else:
        if data == "amplitude":
            yield Likelihood(Noise.SIGNED_AMPLITUDE, y, weights, pedestal)
        if noise == "auto":
            yield squares
            yield from _intensity_dependent(problem, weights, weights, deficit, mean)
        if noise == "auto" and not problem.has_equal_gains:  # it may also follow each row's energy
            energy = problem.energies
            by_row = (1 if weights is None else weights) / energy
            yield Likelihood(Noise.INTENSITY, y, by_row / energy)
            yield from _intensity_dependent(problem, by_row, weights, deficit, mean, energy)


def _intensity_dependent(
    problem: Problem,
    counting: Array | None,
    fading: Array | None,
    deficit: float,
    mean: float,
    energy: Array | float = 1.0,
) -> Iterator[Likelihood]:
    """Yield models whose variance follows the intensity or its square, with those two weights."""
    for floor in FLOORS if deficit <= FLOORS[1] * mean else FLOORS[-1:]:
        offset = problem.pedestal + CLEARANCE * deficit + floor * mean * energy
        yield Likelihood(Noise.POISSON, problem.y, counting, offset)
        if not deficit:
            yield Likelihood(Noise.DECIBEL, problem.y, fading, offset)


def excluded_readings(problem: Problem, fit: Regression) -> Indices:
    """Return the readings to set aside, which are the clipped ones and the outliers."""
    top, weights = problem.at_ceiling, problem.weights
    if len(top):
        miss = (problem.y - fit.intensity - fit.background) ** 2
        usual = max(np.delete(miss, top).mean(), (FEWEST_ROUNDINGS * problem.rounding) ** 2)
        if miss[top].mean() > usual:  # else they are equal by nature, as behind 0/1 masks
            return np.union1d(top, outliers(problem, fit, problem.squares.without(top).weights))
    return outliers(problem, fit, weights)


def outliers(problem: Problem, fit: Regression, weights: Array | None) -> Indices:
    """Return the readings that are far from the fit as intensities, as amplitudes and in dB."""
    y = problem.y
    if not fit.size or sums.peak_miss(y, weights, fit.intensity, fit.background) < ORDINARY_PEAK:
        return NO_ROWS
    mean = fit.intensity + fit.background
    energy = problem.energies
    views = [
        Likelihood(Noise.INTENSITY, y, weights),
        Likelihood(Noise.AMPLITUDE, y, (1 if weights is None else weights) / energy),
    ]
    if fit.likelihood.kind is Noise.DECIBEL or problem.setup.data == "db":
        views.append(Likelihood(Noise.DECIBEL, y, weights, fit.likelihood.offset))
    if any(sums.peak_residual(view, mean) < ORDINARY_PEAK for view in views[:0:-1]):
        return NO_ROWS
    nonzero = ((y != 0) | (mean > ROUND_OFF * mean.mean())) & (
        True if weights is None else weights > 0
    )
    if nonzero.sum() < FEWEST_NONZERO_READINGS:
        return NO_ROWS
    least = max(FEWEST_ROUNDINGS * problem.rounding * mean.mean(), FEWEST_PHOTONS * problem.photon)
    far = abs(y - mean) > least
    for view in views:
        distance = abs(view.linearise(mean)[1])
        deviation = quantile(distance[nonzero], UPPER_QUINTILE[0]) / UPPER_QUINTILE[1]
        far &= distance > OUTLIER_SIGMAS * deviation
        if not far.any():
            return NO_ROWS
    if problem.diagnostics.is_heavy_tailed:
        # There a few readings may be all that shows a missed column or a wrong sign, so only the
        # dead and the hot are set aside.
        far &= (y <= 0) | (y > HOT_FACTORS[0] * mean.max())
    return np.flatnonzero(far) if far.sum() <= most_outliers(len(y)) else NO_ROWS
