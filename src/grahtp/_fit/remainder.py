"""What a fit leaves of the readings: how large it is, and whether it is tied to the fit."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import chdtri, fdtrc

from grahtp._fit import sums
from grahtp._fit.fit import Fit
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import TINY

FALSE_ALARM = 1e-4  # of each test
SIGNIFICANT = 3.9  # standard errors: the same for a normal statistic
CERTAIN = 2  # standard errors, which are taken off the missing light
MISSTATED = 1.25  # times its variance, the noise may be larger than stated
FEWEST_TIES = 8
RESPONSE_TERMS = 4  # of a polynomial in the amplitude


class Remainder(NamedTuple):
    level: float  # the variance of a whitened residual, for the error bars
    chi_squared: float | None  # reduced, where that level is known
    too_large: bool  # for the noise that was stated
    missing: float  # the signal that the fit lacks, as a share of its own
    offset: float  # the further light that it lacks, as a share of its own
    tied: bool  # to the fit, as by a background or a wrong power law
    repeats: int  # readings whose fitted light is that of another
    copies: int  # those of them that were also read the same


def remainder(problem: Problem, fit: Fit) -> Remainder:
    likelihood, (repeats, copies) = fit.likelihood, sums.repeats(fit.likelihood, fit.intensity)
    spare = fit.spare(problem.space)
    level, chi_squared, too_large = fit.misfit / spare, None, False
    if likelihood.level:
        chi_squared = reduced_chi_squared(problem, fit)
        too_large = problem.stated is not None and exceeds(chi_squared, spare)
        level = likelihood.level * (chi_squared if exceeds(chi_squared, spare) else 1)
    if copies and copies == repeats and not problem.photon:
        level *= likelihood.count / min(
            problem.diagnostics.distinct_readings(problem.real), likelihood.count
        )
    excess, error = missing_intensity(problem, fit)
    missing = max(abs(excess) - CERTAIN * error, 0.0)
    signal = missing and min(missing, _light_that_interferes(problem, fit))
    offset, tied = missing - signal, abs(excess) > SIGNIFICANT * error
    return Remainder(level, chi_squared, too_large, signal, offset, tied, repeats, copies)


def _light_that_interferes(problem: Problem, fit: Fit) -> float:
    """A missing signal would also scatter the readings, which bounds its share of the light.

    A miss that is a smooth function of the fit is no scatter, but the response of the detector.
    """
    energies, in_use = problem.diagnostics.row_energies, fit.likelihood.in_use
    intensity, y = in_use(fit.intensity / energies), in_use((problem.y - fit.background) / energies)
    curves = np.vander(np.sqrt(intensity / (intensity.mean() + TINY)), RESPONSE_TERMS)
    scatter = y - curves @ linalg.lstsq(curves, y, check_finite=False)[0]
    spare = max(len(y) - problem.space.unknowns(fit.size) - RESPONSE_TERMS, 1)
    return float(scatter @ scatter / spare / (2 * intensity.mean() ** 2 + TINY))


def missing_intensity(problem: Problem, fit: Fit) -> tuple[float, float]:
    """As a share of the fit's own, with its standard error."""
    energy = problem.A.gains[0]
    if not problem.setup.fit_background:
        return sums.missing_intensity(fit.likelihood, fit.intensity, energy)
    excess, error = sums.missing_beside_background(
        fit.likelihood,
        fit.intensity,
        fit.background,
        energy,
        problem.photon,
        problem.complex_fields,
    )
    return max(excess, 0.0), error


def reduced_chi_squared(problem: Problem, fit: Fit) -> float:
    """Pearson's. Counts that should be under one are weighted down, or one photon would decide."""
    likelihood = fit.likelihood
    if likelihood.kind is Noise.POISSON:
        variance = np.maximum(fit.intensity + fit.background + likelihood.offset, 0)
        weight = (1 if likelihood.weights is None else likelihood.weights) / (
            variance + likelihood.level
        )
        miss = problem.y - fit.intensity - fit.background
        mean = weight @ miss**2 / (weight @ variance + TINY)
    else:
        mean = likelihood.linearise(fit.intensity, fit.background)[0] / likelihood.count
    spare = fit.spare(problem.space)
    return float(mean / likelihood.level * likelihood.count / spare)


def exceeds(chi_squared: float, spare: int) -> bool:
    return bool(chi_squared > MISSTATED * chdtri(spare, FALSE_ALARM) / spare)


def share_in_repeats(fit: Fit, left: Remainder) -> tuple[float, float]:
    """The share of the remainder that readings of equal fitted light have in common: as it is, and
    beyond chance. The rest is pure error."""
    if left.repeats < FEWEST_TIES or left.copies == left.repeats:
        return 1.0, 0.0
    shared, total, groups, count = sums.shared_by_repeats(
        fit.likelihood, fit.intensity, fit.background
    )
    return shared / total, beyond_chance(shared, total, groups, count)


def beyond_chance(explained: float, total: float, terms: int, count: int) -> float:
    """The adjusted R-squared of a regression, if it passes an F-test; else 0."""
    if terms >= count:
        return 0.0
    error = max(total - explained, TINY) / (count - terms)
    significant = fdtrc(terms, count - terms, explained / terms / error) < FALSE_ALARM
    return float(1 - error * count / total) if significant else 0.0
