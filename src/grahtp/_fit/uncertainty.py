"""How far a noisy fit may be from the truth, judged from the data alone.

The squared error of x is the sum of:

- noise in the values, from the inverse of the Fisher information;
- entries that noise made, each by its local false discovery rate;
- entries too faint to see;
- the tail of a compressible signal, which passes for noise;
- light that the fit lacks, and the bias of a wrong model;
- rivals, each by its posterior probability.
"""

import math
from typing import NamedTuple

import numpy as np

from grahtp import _core
from grahtp._fit import blocks, error_bars
from grahtp._fit.fit import Fit
from grahtp._fit.remainder import Remainder
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import HEAVY_TAILED_KURTOSIS, TINY, Array, Estimate, power
from grahtp.sensing.protocol import scatter

OFFSET_BIAS = 1 / 3  # an offset rescales x by a quarter to a half of its share of the light
FADING, FEWEST_FADING = 0.2, 5  # weak entries: a share of the fit, and a number


class Uncertainty(NamedTuple):
    error: float  # of x, relative
    stderr: Array | None = None  # of each value; None for an exact fit, or where it is unknown


UNKNOWN = Uncertainty(math.inf)


def uncertainty(problem: Problem, fit: Fit, left: Remainder, threshold: float) -> Uncertainty:
    assert fit.covariance is not None
    (support, values), basis = fit.estimate, problem.setup.basis
    room = math.inf if problem.limit is None else max(problem.limit - fit.size, 0)
    stderr, noise, made, faint = error_bars.of_fit(
        support, values, fit.covariance, left.level, _bluntness(problem, fit, left), threshold, room
    )
    squared = noise + made + faint
    if basis is not None and not basis.traits.orthonormal and fit.covariance.ndim == 2:
        # Atoms that are alike leave x more certain than coef.
        of_signal = blocks.variance_of_signal(problem.atoms(support), values, fit.covariance)
        squared *= left.level * of_signal / (noise + TINY)
    if basis is not None and _fades(values, stderr, threshold):
        squared += _tail(problem, fit, left)
    squared += fit.bias**2 or left.missing + (OFFSET_BIAS * left.offset) ** 2
    return with_rivals(problem, fit, squared, stderr)


def with_rivals(problem: Problem, fit: Fit, squared: float, stderr: Array) -> Uncertainty:
    if rivals := [rival for rival in fit.rivals if not rival.name]:
        total, variance = 1 + sum(rival.odds for rival in rivals), stderr**2
        for rival in rivals:
            squared += rival.odds / total * rival.distance**2
            variance += rival.odds / total * power(departure(problem, fit.estimate, rival.estimate))
        stderr = np.sqrt(variance)
    return Uncertainty(math.sqrt(squared), stderr)


def _fades(values: Array, stderr: Array, threshold: float) -> bool:
    """Whether many entries are within three thresholds, so that many more must lie under it."""
    weak = np.count_nonzero(power(values) < 9 * threshold * stderr**2)
    return bool(weak >= max(FADING * len(values), FEWEST_FADING))


def _tail(problem: Problem, fit: Fit, left: Remainder) -> float:
    """The share of x that would scatter the amplitudes as much, less what is known to be noise."""
    if fit.likelihood.kind in (Noise.INTENSITY, Noise.DECIBEL):  # a field scatters them otherwise
        return 0.0
    energies, in_use = problem.diagnostics.row_energies, fit.likelihood.in_use
    miss = np.sqrt(fit.intensity) - np.sqrt(np.maximum(problem.y - fit.background, 0))
    share = in_use(miss**2 / energies).sum() / in_use(fit.intensity / energies).mean()
    beyond_noise = max(1 - 1 / left.chi_squared, 0) if left.chi_squared else 1
    return float((1 + problem.complex_fields) * share / fit.spare(problem.space) * beyond_noise)


def _bluntness(problem: Problem, fit: Fit, left: Remainder) -> Array:
    """For each column, the standard error of an entry there, up to a common factor."""
    if (
        problem.diagnostics.has_similar_rows
        and fit.column_statistics.kurtosis < HEAVY_TAILED_KURTOSIS
    ):
        return problem.A.column_scales
    # Then it matters which readings a column lights. Where the fit is dark, its own light shows it.
    slope = fit.likelihood.linearise(fit.intensity, fit.background)[2]
    weights = slope * (slope * fit.intensity + math.sqrt(left.level))
    information = problem.A.energies(weights / weights.max())[0]
    return _core.inverse_roots(np.ascontiguousarray(information), 0.0)


def beside(
    problem: Problem, answer: Estimate, best: Estimate, distance: float, known: Uncertainty
) -> Uncertainty:
    """Of an answer at some distance from the best fit, whose own uncertainty is `known`."""
    variance = power(departure(problem, answer, best))
    if known.stderr is not None:
        variance += scatter(known.stderr**2, best.support, problem.space.n)[answer.support]
    return Uncertainty(math.hypot(distance, known.error), np.sqrt(variance))


def departure(problem: Problem, estimate: Estimate, other: Estimate) -> Array:
    """For each entry of an estimate, the other's less its own, with their phases aligned."""
    theirs = scatter(other.values, other.support, problem.space.n)[estimate.support]
    overlap = np.vdot(theirs, estimate.values)
    return theirs * (overlap / abs(overlap) if overlap else 1) - estimate.values
