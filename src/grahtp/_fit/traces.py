"""Tests for the trace of a false minimum in what a fit leaves. doubts.py makes them."""

import math

import numpy as np
from scipy import fft
from scipy.special import i0e

from grahtp import _core
from grahtp._fit import blocks, sums
from grahtp._fit.fit import Fit
from grahtp._fit.remainder import FEWEST_TIES, Remainder, beyond_chance, exceeds
from grahtp._problem import detector, readings
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import HEAVY_TAILED_KURTOSIS, TINY, Array, power
from grahtp.sensing.fourier import last_axes

ROUNDED = 1e-5  # of the amplitudes: what rounding of A or y may leave
TIED = 1e-9  # a relative difference
FEW_LEVELS = 16  # distinct readings, each of which comes FEWEST_TIES times on average
FAVOURED = 3  # nats, by which the noise model must beat that of a missing signal
HEAVY_TAILS = 1.5  # times the kurtosis of Gaussian noise
READINGS_PER_PATCH, VERY_PATCHY = 12, 4  # for each unknown; a kurtosis
MOST_PAIRED, READINGS_PER_PAIR = 8, 4  # entries whose products are tried


def is_rounding(problem: Problem, fit: Fit) -> bool:
    """Whether the fit misses the amplitudes by no more than the last digits of A would."""
    if fit.residual > 10 * ROUNDED:
        return False
    misfit = problem.amplitudes.without(fit.likelihood.aside).linearise(
        fit.intensity, fit.background + problem.background
    )[0]
    return bool(misfit < ROUNDED**2 * np.sum(fit.intensity / problem.diagnostics.row_energies))


def is_noise_free(problem: Problem, fit: Fit, left: Remainder) -> bool:
    """Whether the readings show that they have no noise, which leaves no excuse for a remainder.

    Noise would part repeated readings, and would leave neither a few levels nor many readings at
    one ratio to the fit.
    """
    if problem.stated is not None or problem.setup.noise != "auto" or problem.has_negatives:
        return False
    spectrum = problem.spectrum
    ties, levels = sums.ties_and_levels(problem.y, fit.intensity, fit.background, TIED)
    shown = (
        left.copies == left.repeats >= FEWEST_TIES
        or (ties >= FEWEST_TIES and not problem.photon)
        or (levels <= min(FEW_LEVELS, len(fit.intensity) / FEWEST_TIES) and not problem.photon)
        or (spectrum is not None and spectrum.noise_free)
    )
    return shown and not _within_last_digit(problem, fit)


def _within_last_digit(problem: Problem, fit: Fit) -> bool:
    raw, data = problem.raw, problem.setup.data
    step = readings.intensities(raw + detector.last_digit(raw), data)
    step -= readings.intensities(raw, data)
    miss = (problem.y - fit.intensity - fit.background) * problem.unit
    return bool(np.linalg.norm(fit.likelihood.in_use(miss)) < np.linalg.norm(step) / 2)


def shows_noise(problem: Problem, left: Remainder) -> bool:
    """Whether the readings are known to have noise, whatever the fit."""
    if left.chi_squared is not None or problem.setup.data == "db" or problem.has_negatives:
        return True
    return problem.spectrum is not None and not problem.spectrum.noise_free


def beats_missing_signal(problem: Problem, fit: Fit, left: Remainder, roomy: bool = True) -> bool:
    """Whether the noise model suits the remainder better than a Gaussian field added to A x.

    A fit that is not `roomy` can give its remainder any shape, so only a negative reading or a
    known level will do.
    """
    likelihood = fit.likelihood
    if left.chi_squared is not None:
        return not exceeds(left.chi_squared, likelihood.count)
    if likelihood.kind is Noise.POISSON or _kurtosis(fit) > HEAVY_TAILS:
        return False
    seen = likelihood.in_use(problem.y - fit.background)
    least = _core.extremes(seen)[0]
    if (
        least <= 0 or not roomy or fit.column_statistics.kurtosis > HEAVY_TAILED_KURTOSIS
    ):  # patches add no such field
        return least < 0
    intensity, energy = map(likelihood.in_use, (fit.intensity, problem.diagnostics.row_energies))
    own = likelihood.negative_log_likelihood(fit.intensity, fit.background)
    own += likelihood.count / 2 * math.log(2 * math.pi * math.e)
    return own + FAVOURED < _cost_of_added_field(seen, intensity, energy, problem.complex_fields)


def is_light_of_patches(problem: Problem, fit: Fit, left: Remainder) -> bool:
    """A patchy column that the fit lacks, or has with the wrong sign, spoils few readings.

    They show as heavy tails, unless the fit has taken a further column for each.
    """
    if (
        fit.column_statistics.kurtosis <= HEAVY_TAILED_KURTOSIS
        or left.chi_squared is not None
        or problem.has_negatives
    ):
        return False
    patched = READINGS_PER_PATCH * problem.space.unknowns(fit.size) > fit.likelihood.count
    patched &= (
        fit.column_statistics.kurtosis > VERY_PATCHY and fit.likelihood.kind is not Noise.INTENSITY
    )
    return patched or _kurtosis(fit) > 2 * HEAVY_TAILS


def _kurtosis(fit: Fit) -> float:
    return sums.kurtosis(fit.likelihood, fit.intensity, fit.background)


def _cost_of_added_field(y: Array, intensity: Array, energy: Array, is_complex: bool) -> float:
    """The negative log likelihood of the intensities: Rice's law, or the folded normal."""
    distance, product = (np.sqrt(y) - np.sqrt(intensity)) ** 2, np.sqrt(y * intensity)
    variance = energy * (2 * (distance / energy).sum() / len(y)) + TINY
    if is_complex:
        density = i0e(2 * product / variance) / variance
    else:
        density = (1 + np.exp(-4 * product / variance)) / np.sqrt(4 * np.pi * variance * y)
    return float((distance / variance - np.log(density)).sum())


def share_in_pairs(problem: Problem, fit: Fit) -> float:
    """The share of the remainder that products of the fit's own columns explain, if significant.

    The light of any signal on this support is a sum of such products.
    """
    likelihood, (support, values) = fit.likelihood, fit.estimate
    if problem.A.traits.diffraction and problem.A.traits.diffraction.pixels is not None:
        return _share_at_lags(problem, fit)
    both_parts = problem.A.is_complex
    most = math.isqrt(likelihood.count * (2 - both_parts) // READINGS_PER_PAIR)
    chosen, most = support, min(most, MOST_PAIRED)
    if fit.size > most:
        chosen = support[_core.top(abs(values) / problem.A.column_scales[support], most)]
    if len(chosen) < 2:
        return 0.0
    columns = np.asfortranarray(problem.A.columns(chosen) * problem.A.column_scales[chosen])
    regression = blocks.explained_by_pairs(likelihood, fit.intensity, fit.background, columns)
    return beyond_chance(*regression, likelihood.count)


def _share_at_lags(problem: Problem, fit: Fit) -> float:
    """In a pattern those products are waves, one for each difference of two places."""
    diffraction = problem.A.traits.diffraction
    assert diffraction is not None and diffraction.pixels is not None
    grid, miss = diffraction.grid, problem.y - fit.intensity - fit.background
    miss[fit.likelihood.aside] = 0
    energy = power(fft.fftn(diffraction.on_grid(miss), axes=last_axes(grid)))
    nonzero = np.zeros(grid)
    nonzero[np.unravel_index(diffraction.pixels[fit.estimate.support], diffraction.shape)] = 1
    lags = fft.irfftn(power(fft.rfftn(nonzero)), grid) > 0.5
    count = fit.likelihood.count
    return beyond_chance((energy * lags).sum(), energy.sum(), math.ceil(count * lags.mean()), count)
