"""The size of a fit's residuals, and whether they are correlated with its intensities."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from grahtp._fit import sums
from grahtp._fit.fit import Regression, Residuals
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import TINY, norm

TEST_FALSE_ALARM = 1e-4  # the rate at which each significance test fails a right answer
SIGNIFICANT = 3.9  # the standard errors of a normal statistic at that rate
ALLOWED_ERRORS = 2  # standard errors, which are taken off the unexplained intensity
MISSTATED = 1.25  # the variance of the noise may be this many times what was stated
RESPONSE_TERMS = 4  # of a polynomial in the amplitude, for a detector that is not linear
OFFSET_BIAS = 1 / 3  # an offset rescales x by a quarter to a half of its share of the intensity
ROW_ENERGY_OFFSET = 0.1  # keeps the weights of weak rows bounded
LARGE_MISFIT = 0.12  # of the amplitudes; about half the error that a success may have
FEWEST_FRACTIONS = 8  # readings of under half a photon, and half as many more for each empty one
HEAVY_TAILS = 1.5  # times the kurtosis of Gaussian noise


class Repeats(NamedTuple):
    """The readings whose fitted intensity is that of another reading."""

    number: int
    copies: int  # those of them that were also read the same

    @classmethod
    def of(cls, fit: Regression) -> "Repeats":
        return cls(*sums.repeats(fit.likelihood, fit.intensity))


def residuals_of(problem: Problem, fit: Regression) -> Residuals:
    """Return the statistics that every estimator takes from its residuals.

    Intensity that the fit lacks is a missing signal as far as it also scatters the readings. The
    rest is an offset, which is an error of the model.
    """
    chi_squared = reduced_chi_squared(problem, fit) if fit.likelihood.level else 0.0
    if fit.residual <= problem.tol:  # the user accepts this much, and the error budget counts it
        return Residuals(chi_squared, are_noise=True)
    (excess, error), known = unexplained_intensity(problem, fit), problem.field_error
    unexplained = max(abs(excess) - ALLOWED_ERRORS * error - known, 0.0)
    missing = unexplained and min(unexplained, _interfering_intensity(problem, fit))
    correlated = abs(excess) > SIGNIFICANT * error + known
    are_noise = not correlated and _are_noise(problem, fit, chi_squared)
    bias = OFFSET_BIAS * (unexplained - missing)
    return Residuals(chi_squared, are_noise, correlated, missing, model_error=bias)


def noise_level(problem: Problem, fit: Regression, chi_squared: float, repeats: Repeats) -> float:
    """Return the variance of a whitened residual, as the error bars should assume it."""
    likelihood, level = fit.likelihood, fit.misfit / fit.spare
    if likelihood.level:
        level = likelihood.level * (chi_squared if chi_squared > most_chi_squared(fit) else 1)
    if repeats.copies and repeats.copies == repeats.number and not problem.photon:
        distinct = problem.diagnostics.distinct_readings(problem.real)
        level *= likelihood.count / min(distinct, likelihood.count)
    return level


def with_field_error(problem: Problem, fit: Regression, residuals: Residuals) -> Residuals:
    """Return the residuals with a large scatter as an error of the model, if it only looks like
    shot noise.

    An error in the fields, as from a wrong A, also has a variance in proportion to the intensity.
    But photons that scattered as much would leave readings of zero, and none of half a photon.
    """
    setup, likelihood = problem.setup, fit.likelihood
    if setup.data != "intensity" or setup.basis is not None or likelihood.is_fading:
        return residuals  # such a scatter is then expected
    y, intensity = map(likelihood.in_use, (problem.y, fit.intensity))
    photon = norm(y - intensity - fit.background) ** 2 / fit.spare / (intensity.mean() + TINY)
    y = likelihood.in_use(problem.y + problem.pedestal)
    empty, fractions = np.sum(y <= 0), np.sum((y > 0) & (y < photon / 2))
    share = (photon - problem.photon) / (intensity.mean() + TINY) / (4 - 2 * problem.complex_fields)
    share -= problem.field_error
    if share < LARGE_MISFIT**2 or fractions < FEWEST_FRACTIONS * (1 + empty / 2):
        return residuals
    size = math.sqrt(max(share - residuals.missing, residuals.model_error**2))
    return residuals._replace(are_correlated=True, model_error=size)


def unexplained_intensity(problem: Problem, fit: Regression) -> tuple[float, float]:
    """Return the intensity that a fit lacks, as a share of its own, with its standard error."""
    likelihood, energy = fit.likelihood, problem.gains
    if not (fit.background or problem.setup.fit_background):
        return sums.missing_intensity(likelihood, fit.intensity, energy)
    if problem.diagnostics.is_heavy_tailed:  # a missing column is then a peak, and no background
        return 0.0, 0.0
    excess, error = _missing_beside_background(problem, fit)
    # The background has absorbed the mean intensity of any missing signal.
    return min(max(excess, 0.0), abs(fit.background) / (fit.intensity.mean() + TINY)), error


def _missing_beside_background(problem: Problem, fit: Regression) -> tuple[float, float]:
    """Return the share of a missing signal from the scatter that it causes, with its error.

    Its interference adds a variance in proportion to the intensity, beyond that of photons. Fading
    adds one in proportion to the square of the mean.
    """
    likelihood, energies = fit.likelihood, problem.energies
    mean, level = fit.intensity + fit.background, fit.intensity.sum() / energies.sum() + TINY
    excess = (problem.y - mean) ** 2 - problem.photon * mean
    rows = [np.ones(len(mean)), fit.intensity * energies, excess]
    if likelihood.kind is Noise.DECIBEL or likelihood.fading or problem.setup.data == "db":
        rows.insert(0, mean**2)
    weights = 1 / ((energies + ROW_ENERGY_OFFSET) * (fit.intensity + level * energies))
    weights[likelihood.aside] = 0
    (total, *_), share, variance = sums.regression(np.array(rows) * weights)
    unit = level * (4 - 2 * problem.complex_fields)
    return share / unit, math.sqrt(variance * total / likelihood.count) / unit


def reduced_chi_squared(problem: Problem, fit: Regression) -> float:
    """Return Pearson's statistic for each degree of freedom.

    Counts that should be under one are weighted down, or a single photon would decide.
    """
    likelihood = fit.likelihood
    if likelihood.kind is Noise.POISSON:
        variance = np.maximum(fit.intensity + fit.background + likelihood.offset, 0)
        weight = 1 if likelihood.weights is None else likelihood.weights
        weight = weight / (variance + likelihood.level)
        miss = problem.y - fit.intensity - fit.background
        mean = weight @ miss**2 / (weight @ variance + TINY)
    else:
        mean = likelihood.linearise(fit.intensity, fit.background)[0] / likelihood.count
    return float(mean / likelihood.level * likelihood.count / fit.spare)


def most_chi_squared(fit: Regression) -> float:
    """Return the largest reduced chi-squared that agrees with the level of the noise."""
    return float(MISSTATED * chdtri(fit.spare, TEST_FALSE_ALARM) / fit.spare)


def _are_noise(problem: Problem, fit: Regression, chi_squared: float) -> bool:
    """Return whether the residuals have the known level, or a law that no missing signal has.

    A missing signal scatters the intensities as shot noise does, and never makes one negative.
    """
    if chi_squared:
        return chi_squared <= most_chi_squared(fit)
    telling = fit.likelihood.kind is Noise.INTENSITY and problem.has_negatives
    if problem.setup.data == "db":
        telling = fit.likelihood.kind is Noise.DECIBEL or fit.likelihood.fading > 1
    if not telling:
        return False
    return sums.kurtosis(fit.likelihood, fit.intensity, fit.background) < HEAVY_TAILS


def _interfering_intensity(problem: Problem, fit: Regression) -> float:
    """Return the largest share of the intensity that a missing signal can have.

    It would interfere with the fit and so scatter the readings. A smooth function of the fit is no
    scatter, but the response of the detector.
    """
    energies, in_use = problem.energies, fit.likelihood.in_use
    intensity, y = in_use(fit.intensity / energies), in_use((problem.y - fit.background) / energies)
    mean = intensity.sum() / len(intensity) + TINY
    curves = np.sqrt(intensity / mean) ** np.arange(RESPONSE_TERMS + 1.0)[:, None]
    curves[-1] = y
    return sums.regression(curves)[0][-1] / max(fit.spare - RESPONSE_TERMS, 1) / (2 * mean**2)
