"""The noise model that a fit shows, and the readings that it should leave out."""

import math
from collections.abc import Iterator

import numpy as np

from grahtp import _core
from grahtp._fit import noise_sums, sums
from grahtp._fit.fit import Fit, Regression
from grahtp._problem.detector import (
    FEWEST_NONZERO_READINGS,
    HOT_FACTORS,
    most_outliers,
    quantile,
    residual_of_noise,
)
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._problem.stated import COUNT_FLOOR, DECIBEL_FLOOR
from grahtp._types import NO_ROWS, TINY, Array, Indices
from grahtp.sensing.protocol import ROUND_OFF

# The least read noise, as the share of the mean intensity whose shot noise or fading it equals.
LEAST_FLOOR = 1e-3
MOST_FADING = 100  # over the mean intensity; beyond it, the shot noise is negligible
# The nats that a fitted variance function must gain: what chance gives once in a hundred, and for
# each reading enough to lower the error of x by 3%.
VARIANCE_COST, VARIANCE_COST_EACH = 4, 0.015
NEARLY_CONSTANT = 0.2  # a variance that rises by less, up to the mean intensity, cannot gain that
UNEVEN_GAINS = 3  # over the least; weights that are wrong by less than this cost little
CLEARANCE = 1.5  # the floor is raised by this many times the most negative reading
SHOT_NOISE = 0.5, 1.6  # the scatter of counts, over that of a Poisson law

ADDITIVE_SHARE = 0.4  # of a rough fit's residual, from which constant noise is tried first
MOST_REVISIONS = 6  # of the noise model and the outliers, in one fit
BETTER_MODEL = 3  # nats, for a change of the noise model to be worth a refit
LEAST_LEVERAGE = 0.1  # unknowns for each spare reading, below which the residuals are the noise
DROWNED_ERROR = 0.5  # a relative error of x

OUTLIER_SIGMAS = 6.5  # a Gaussian reading is that far out once in 10^10
ORDINARY_PEAK = 0.9 * OUTLIER_SIGMAS  # times the mean miss: a quick test that few fits fail
UPPER_QUINTILE = 0.8, 1.28  # and its place in |N(0, 1)|; exact readings may fill the lower half
NEAR_CEILING = 0.8  # of the largest reading
SLACK = 4  # standard deviations by which a fit may lie under a ceiling, as noise also saturates
FEWEST_PHOTONS, FEWEST_ROUNDINGS = 4, 1e3  # that an outlier is off by


def is_shot_noise(problem: Problem, fit: Regression, aside: Indices) -> bool:
    """Return whether the readings are counts that scatter about the fit as photons do."""
    if not problem.photon or (fit.background < 0 and fit.background < -np.min(problem.pedestal)):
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
    fit = fit if current.level else without_leverage(fit)
    model, cost = likeliest(problem, fit, aside)
    if model is current:
        return None
    if is_provisional or not same_readings or model.level != current.level:
        return model
    gain = current.negative_log_likelihood(fit.intensity, fit.background) - cost
    return model if gain > BETTER_MODEL else None


def without_leverage(fit: Regression) -> Regression:
    """Return the fit with residuals as large as the noise, of which it has absorbed a share.

    That share is largest at the readings that say most of x. Left alone, it would make those look
    precise, and so give them still more weight.
    """
    if fit.unknowns < LEAST_LEVERAGE * fit.spare:
        return fit
    state = fit.likelihood, fit.likelihood.y, fit.intensity, fit.background
    return fit._replace(
        intensity=noise_sums.without_leverage(*state, fit.unknowns / fit.spare), unknowns=0
    )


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
        for model in _models(problem, fit, shot_noise, aside)
    )
    fitted = (Noise.POISSON,) if problem.setup.data == "db" else (Noise.POISSON, Noise.DECIBEL)
    least_gain = max(VARIANCE_COST, VARIANCE_COST_EACH * len(problem.y) * (not _is_peaked(problem)))
    return min(costs, key=lambda pair: pair[1] + least_gain * (pair[0].kind in fitted))


def presumed(problem: Problem, aside: Indices, residual: float = math.inf) -> Likelihood | None:
    """Return the stated noise model, or one that suits the readings and a fit's `residual`."""
    if problem.stated is not None:
        return problem.stated.without(aside)
    if problem.setup.noise != "auto" or problem.weights is not None:
        return None
    if not problem.has_negatives:
        return _of_photons(problem, aside) if problem.photon else None
    is_additive = problem.setup.data == "intensity" and not problem.setup.fit_background
    is_additive = is_additive and residual_of_noise(problem.y) > ADDITIVE_SHARE * residual
    return problem.squares.without(aside) if is_additive else None


def _of_photons(problem: Problem, aside: Indices) -> Likelihood:
    level = problem.photon if problem.weights is None else 0.0
    offset = problem.pedestal + COUNT_FLOOR
    return Likelihood(Noise.POISSON, problem.y, problem.weights, offset, level).without(aside)


def _models(
    problem: Problem, fit: Regression, shot_noise: bool, aside: Indices
) -> Iterator[Likelihood]:
    if problem.stated is not None:
        yield problem.stated.without(aside)
        return
    y, data, noise = problem.y, problem.setup.data, problem.setup.noise
    squares, pedestal, mean = problem.squares.without(aside), problem.pedestal, 1.0
    seen = y if problem.frame.background is None else y + pedestal
    if len(aside):
        seen, mean = np.delete(seen, aside), float(abs(np.delete(y, aside)).mean())
    weights, deficit = squares.weights, max(0.0, -_core.extremes(seen)[0])
    if noise == "gaussian" and data == "intensity":
        yield squares
    elif noise == "poisson":
        yield Likelihood(Noise.POISSON, y, weights, pedestal + deficit + COUNT_FLOOR * mean)
    elif shot_noise and not deficit:
        yield _of_photons(problem, aside)
    else:
        if data == "amplitude":
            yield Likelihood(Noise.SIGNED_AMPLITUDE, y, weights, pedestal)
        if data == "db":
            yield Likelihood(Noise.DECIBEL, y, weights, pedestal + DECIBEL_FLOOR * mean)
        if noise == "auto":
            yield squares
            yield from _of_variance_function(problem, fit, weights, mean)
        if noise == "auto" and _has_uneven_gains(problem):  # it may follow each row's energy
            by_row = (1 if weights is None else weights) / problem.energies**2
            yield Likelihood(Noise.INTENSITY, y, by_row)
            yield from _of_variance_function(problem, fit, weights, mean, problem.energies)


def _is_peaked(problem: Problem) -> bool:
    """Return whether a few bright readings decide x, so that their variance always matters."""
    return problem.setup.given.traits.focal_stack is not None


def _has_uneven_gains(problem: Problem) -> bool:
    """Return whether the rows differ much in energy, and by more than in a narrow random matrix."""
    (least, most), deviation = _core.extremes(problem.gains), _core.moments(problem.gains)[1]
    return most > UNEVEN_GAINS * least and deviation**2 * problem.space.n > UNEVEN_GAINS


def _of_variance_function(
    problem: Problem,
    fit: Regression,
    weights: Array | None,
    mean: float,
    energy: Array | None = None,
) -> Iterator[Likelihood]:
    """Yield the models of the variance a + b t + c t^2 that fits the residuals best.

    Its terms are read noise, shot noise and fading. t is the intensity above the darkest
    background, over `energy`, and a takes up the shot noise of that background if it has any.
    """
    pedestal = problem.pedestal
    known = pedestal if type(pedestal) is float else pedestal - np.min(pedestal)
    mean = max(mean - fit.background, LEAST_FLOOR * mean)
    state = problem.y, fit.intensity, fit.background, weights
    view = None if problem.frame.background is None else known + np.zeros(len(problem.y)), energy
    read, shot, fading, deficit = noise_sums.variance_function(*state, *view, LEAST_FLOOR * mean)
    if shot * mean + fading * mean**2 <= NEARLY_CONSTANT * read * (not _is_peaked(problem)):
        return
    least = CLEARANCE * deficit + LEAST_FLOOR * mean

    def offset(floor: float) -> Array | float:
        return known - fit.background + max(floor, least) * (1.0 if energy is None else energy)

    # In two factors, the variance is in proportion to (t + floor)(1 + ratio (t + floor)).
    spread = math.sqrt(max(shot**2 - 4 * read * fading, 0))
    floor = 2 * read / (shot + spread) if spread else math.sqrt(read / fading)
    ratio = fading / spread if spread * MOST_FADING > fading * mean else MOST_FADING / mean
    if energy is None:
        yield Likelihood(Noise.POISSON, problem.y, weights, offset(floor), fading=ratio)
    else:
        yield Likelihood(
            Noise.POISSON, problem.y, (1 if weights is None else weights) / energy, offset(floor)
        )
    is_mostly_fading = fading * mean**2 > read + shot * mean and not problem.has_negatives
    if is_mostly_fading:  # which is log-normal
        yield Likelihood(Noise.DECIBEL, problem.y, weights, offset(max(floor, shot / fading / 2)))
    elif problem.setup.data == "db":  # with the same ratio of the variances at 0 and at the mean
        ratio = math.sqrt((read + shot * mean + fading * mean**2) / (read + TINY))
        yield Likelihood(Noise.DECIBEL, problem.y, weights, offset(mean / max(ratio - 1, 1)))


def excluded_readings(problem: Problem, fit: Regression) -> Indices:
    """Return the readings to set aside: the outliers, and the censored ones that the fit obeys."""
    if not (len(problem.at_ceiling) or len(problem.at_floor)):
        return outliers(problem, fit, problem.weights)
    censored = _obeyed(problem, fit)
    return np.union1d(censored, outliers(problem, fit, problem.squares.without(censored).weights))


def _obeyed(problem: Problem, fit: Regression) -> Indices:
    """Return the readings at a ceiling or a floor that the fit lies beyond.

    Such a reading is only a bound, so it counts only while the fit is on its wrong side.
    """
    top, bottom = problem.at_ceiling, problem.at_floor
    miss = fit.intensity + fit.background - problem.y
    least = FEWEST_ROUNDINGS * problem.rounding
    usual = math.sqrt(np.mean(np.delete(miss, top) ** 2))
    # Readings may be equal by nature, as behind 0/1 masks. They then miss no more than others.
    if len(top) and np.mean(miss[top] ** 2) <= max(usual, least) ** 2:
        top = NO_ROWS
    elif is_saturated(problem, fit) and np.isin(top, fit.likelihood.aside).any():
        top = top[miss[top] > -SLACK * usual - least]
    return np.union1d(top, bottom[miss[bottom] < -least])


def is_saturated(problem: Problem, fit: Regression) -> bool:
    """Return whether the fit is bright at most readings at the ceiling, so they are not stuck."""
    top = problem.at_ceiling
    bright = fit.intensity[top] + fit.background > NEAR_CEILING * problem.y[top]
    return bool(2 * bright.sum() > len(top))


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
    if fit.likelihood.is_fading or problem.setup.data == "db":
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
