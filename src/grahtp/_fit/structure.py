"""Lack-of-fit tests, which find a structure in the residuals that noise would not have."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.special import fdtrc

from grahtp import _core
from grahtp._fit import blocks, sums
from grahtp._fit.fit import Errors, Regression, Residuals
from grahtp._fit.residuals import (
    LARGE_MISFIT,
    SIGNIFICANT,
    TEST_FALSE_ALARM,
    Repeats,
    residuals_of,
    with_field_error,
)
from grahtp._problem import detector, readings
from grahtp._problem.problem import Problem
from grahtp._types import TINY, Array, norm, power
from grahtp.sensing.fourier import last_axes

FEWEST_TIES = 8  # equal values, which chance does not give
TIED = 1e-9  # a relative difference
FEW_LEVELS = 16  # distinct readings, each of which comes FEWEST_TIES times on average
MOST_PAIRED_ENTRIES, READINGS_PER_PAIR = 8, 4
DARK_READING = 0.1  # of the mean intensity; a darker reading weighs no more
ABSORBED_MISFIT = 2  # a dense fit takes in this many times the model error that it leaves
SHAPES_OF_FAULTS: tuple[Callable[[Array], Array], ...] = (
    np.sqrt,
    np.square,
    lambda intensity: _neighbours(intensity, 1),
    lambda intensity: _neighbours(intensity, 2),
)


def predictable_share(problem: Problem, fit: Regression, repeats: Repeats) -> float:
    """Return the share of the residuals that the fit's own columns predict, if it is significant.

    A false minimum leaves such residuals. If the readings have no noise, all of them count.
    """
    if _is_noise_free(problem, fit, repeats):
        return 1.0
    return max(share_in_pairs(problem, fit), share_in_repeats(fit, repeats)[1])


def share_in_pairs(problem: Problem, fit: Regression) -> float:
    """Return the share of the residuals that products of the fit's columns explain significantly.

    The intensities of any signal on this support are a sum of such products.
    """
    likelihood, (support, values) = fit.likelihood, fit.estimate
    if problem.A.traits.diffraction and problem.A.traits.diffraction.pixels is not None:
        return _share_at_lags(problem, fit)
    most = math.isqrt(likelihood.count * (2 - problem.A.is_complex) // READINGS_PER_PAIR)
    chosen, most = support, min(most, MOST_PAIRED_ENTRIES)
    if fit.size > most:
        chosen = support[_core.top(abs(values) / problem.A.column_scales[support], most)]
    if len(chosen) < 2:
        return 0.0
    columns = np.asfortranarray(problem.A.columns(chosen) * problem.A.column_scales[chosen])
    sums_of_squares = blocks.explained_by_pairs(likelihood, fit.intensity, fit.background, columns)
    return _beyond_chance(*sums_of_squares, likelihood.count)


def share_in_repeats(fit: Regression, repeats: Repeats) -> tuple[float, float]:
    """Return the share of the residuals that readings of equal fitted intensity have in common.

    It is given as it is, and beyond chance. The rest is pure error.
    """
    if repeats.number < FEWEST_TIES or repeats.copies == repeats.number:
        return 1.0, 0.0
    shared, total, *counts = sums.shared_by_repeats(fit.likelihood, fit.intensity, fit.background)
    return shared / total, _beyond_chance(shared, total, *counts)


def judged_residuals(problem: Problem, fit: Regression) -> Residuals:
    """Return the statistics of a fit's residuals, with the errors of the model that they show."""
    residuals = _with_unmodelled_terms(problem, fit, residuals_of(problem, fit))
    if residuals.are_noise or fit.residual < LARGE_MISFIT:
        return residuals
    return with_field_error(problem, fit, residuals)


def _with_unmodelled_terms(problem: Problem, fit: Regression, residuals: Residuals) -> Residuals:
    """Return the residuals of a fit that has terms, with the model error that those may imitate.

    A background imitates a detector that is not linear, and a Gaussian blur imitates any other. The
    rest of such a fault then shows as a curve in the intensity, or as a difference of neighbours.
    """
    if not (fit.background or fit.instrument.fitted) or fit.spare <= 2 * len(SHAPES_OF_FAULTS):
        return residuals
    _, whitened, slope = fit.likelihood.linearise(fit.intensity, fit.background)
    intensity = fit.intensity / (fit.intensity.mean() + TINY)
    rows = np.array([intensity, slope, *(shape(intensity) for shape in SHAPES_OF_FAULTS), slope])
    rows *= slope
    rows[1], rows[-1] = slope, whitened
    _, _, left, *_, rest = sums.regression(rows)[0]
    share = _beyond_chance(left - rest, left, len(SHAPES_OF_FAULTS), fit.spare)
    if not share:
        return residuals
    squared = ABSORBED_MISFIT * share * left / norm(fit.intensity * slope) ** 2
    model_error = math.sqrt(residuals.model_error**2 + squared)
    return residuals._replace(are_noise=False, are_correlated=True, model_error=model_error)


def serial_misfit(problem: Problem, fit: Regression, dark: float = 0.0) -> float:
    """Return the share of the amplitudes' energy that neighbouring readings miss alike.

    That is an error of the model, which more readings do not average away. It is 0 unless it is
    significant. A reading under `dark`, or under a share of the mean, weighs no more than that.
    """
    intensity, y = map(fit.likelihood.in_use, (fit.intensity, problem.y - fit.background))
    # The miss is scaled as an amplitude but is linear in y, so noise on dark readings has no bias.
    amplitude = np.sqrt(intensity + max(DARK_READING * intensity.mean(), dark) + TINY)
    miss = (y - intensity) / (2 * amplitude)
    miss -= amplitude * (miss @ amplitude / (amplitude @ amplitude))  # a prior shrinks x
    pairs = miss[1:] * miss[:-1]
    shared = float(pairs.sum())
    return shared / (float(intensity.sum()) + TINY) * (shared > SIGNIFICANT * norm(pairs))


def with_serial_misfit(
    problem: Problem, fit: Regression, residuals: Residuals, errors: Errors, is_rugged: bool
) -> Residuals:
    """Return the residuals of a dense fit with its serial misfit as an error of the model, and
    without the missing signal that noise in x accounts for."""
    serial = serial_misfit(problem, fit) if is_rugged else 0.0
    beyond_noise = residuals.missing + residuals.model_error > errors.noise
    correlated = serial > 0 or (residuals.are_correlated and beyond_noise)
    known = residuals.are_noise and (residuals.chi_squared or fit.residual <= problem.tol)
    missing, model = max(residuals.missing - errors.noise, 0.0), residuals.model_error**2
    if serial:  # an error of the model also accounts for the intensity that is missing
        missing, model = 0.0, model + missing + ABSORBED_MISFIT * serial
    are_noise = bool(known) and not correlated
    return Residuals(residuals.chi_squared, are_noise, correlated, missing, 0.0, math.sqrt(model))


def _neighbours(values: Array, apart: int) -> Array:
    """Return the sum of the two values that lie this far from each, around a circle."""
    wrapped = np.concatenate([values[-apart:], values, values[:apart]])
    return wrapped[: len(values)] + wrapped[2 * apart :]


def _is_noise_free(problem: Problem, fit: Regression, repeats: Repeats) -> bool:
    """Return whether the readings show that they have no noise, and the fit misses them.

    Noise would part repeated readings, and would leave neither a few levels nor many readings at
    one ratio to the fit.
    """
    if problem.stated is not None or problem.setup.noise != "auto" or problem.has_negatives:
        return False
    if fit.residual <= max(problem.tol, math.sqrt(problem.exact)):  # A may have been rounded
        return False
    ties, levels = sums.ties_and_levels(problem.y, fit.intensity, fit.background, TIED)
    discrete = ties >= FEWEST_TIES or levels <= min(FEW_LEVELS, len(problem.y) / FEWEST_TIES)
    shown = (
        repeats.copies == repeats.number >= FEWEST_TIES
        or (discrete and not problem.photon)
        or (problem.spectrum is not None and problem.spectrum.noise_free)
    )
    return shown and not _is_within_last_digit(problem, fit)


def _is_within_last_digit(problem: Problem, fit: Regression) -> bool:
    raw, data = problem.raw, problem.setup.data
    step = readings.intensities(raw + detector.last_digit(raw), data)
    step -= readings.intensities(raw, data)
    miss = (problem.y - fit.intensity - fit.background) * problem.unit
    return bool(np.linalg.norm(fit.likelihood.in_use(miss)) < np.linalg.norm(step) / 2)


def _share_at_lags(problem: Problem, fit: Regression) -> float:
    """Return `share_in_pairs` for a Fourier pattern, where each product of columns is one wave."""
    diffraction = problem.A.traits.diffraction
    assert diffraction is not None and diffraction.pixels is not None
    grid, miss = diffraction.grid, problem.y - fit.intensity - fit.background
    miss[fit.likelihood.aside] = 0
    energy = power(fft.fftn(diffraction.on_grid(miss), axes=last_axes(grid)))
    nonzero = np.zeros(grid)
    nonzero[np.unravel_index(diffraction.pixels[fit.estimate.support], diffraction.shape)] = 1
    lags, count = fft.irfftn(power(fft.rfftn(nonzero)), grid) > 0.5, fit.likelihood.count
    terms = math.ceil(count * lags.mean())
    return _beyond_chance((energy * lags).sum(), energy.sum(), terms, count)


def _beyond_chance(explained: float, total: float, terms: int, count: int) -> float:
    """Return the adjusted R-squared of a regression if it passes an F-test, and otherwise 0."""
    if terms >= count:
        return 0.0
    error = max(total - explained, TINY) / (count - terms)
    significant = fdtrc(terms, count - terms, explained / terms / error) < TEST_FALSE_ALARM
    return float(1 - error * count / total) if significant else 0.0
