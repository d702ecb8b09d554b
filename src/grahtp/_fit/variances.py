"""The errors of a sparse fit: noise in its values, and entries that it lacks or that noise made."""

import math

import numpy as np

from grahtp import _core
from grahtp._fit import blocks, error_bars
from grahtp._fit.fit import Errors, Regression
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import TINY, Array, power

WEAK_SHARE, FEWEST_WEAK = 0.2, 5  # of the entries, from which a signal is taken to be compressible
WEAK_THRESHOLDS = 9  # an entry is weak if its chi-squared is under this many thresholds


def errors_of(
    problem: Problem, fit: Regression, covariance: Array, level: float, heavy_tailed: bool
) -> Errors:
    """Return the errors of a fit, given its covariance for noise of variance 1 and the variance."""
    (support, values), basis = fit.estimate, problem.setup.basis
    threshold = problem.prior.thresholds(problem.space, fit.size).item(fit.size)
    room = math.inf if problem.limit is None else max(problem.limit - fit.size, 0)
    scales = problem.A.column_scales
    if heavy_tailed or not problem.diagnostics.has_similar_rows:
        scales = _standard_errors_by_column(problem, fit, level)
    stderr, noise, spurious, faint = error_bars.of_fit(
        support, values, covariance, level, scales, threshold, room
    )
    undetected = spurious + faint
    if basis is not None and not basis.traits.orthonormal and covariance.ndim == 2:
        # Atoms that are alike leave x more certain than its coefficients.
        of_signal = level * blocks.variance_of_signal(problem.atoms(support), values, covariance)
        noise, undetected = of_signal, undetected * of_signal / (noise + TINY)
    if basis is not None:
        weak = np.count_nonzero(power(values) < WEAK_THRESHOLDS * threshold * stderr**2)
        if weak >= max(WEAK_SHARE * len(values), FEWEST_WEAK):
            undetected += _compressible_tail(problem, fit, level)
    return Errors(stderr**2, noise, undetected)


def _compressible_tail(problem: Problem, fit: Regression, level: float) -> float:
    """Return the share of x that would scatter the amplitudes as much, less any known noise."""
    likelihood = fit.likelihood
    if likelihood.kind is Noise.INTENSITY or likelihood.is_fading:  # unlike a field's scatter
        return 0.0
    energies, in_use = problem.energies, likelihood.in_use
    miss = np.sqrt(fit.intensity) - np.sqrt(np.maximum(problem.y - fit.background, 0))
    share = in_use(miss**2 / energies).sum() / in_use(fit.intensity / energies).mean()
    return float((1 + problem.complex_fields) * share / fit.spare * (1 - likelihood.level / level))


def _standard_errors_by_column(problem: Problem, fit: Regression, level: float) -> Array:
    """Return the standard error that an entry on each column would have, up to a common factor."""
    slope = fit.likelihood.linearise(fit.intensity, fit.background)[2]
    # Where the fit is dark, a further entry shows by its own intensity.
    weights = slope * (slope * fit.intensity + math.sqrt(level))
    information = problem.A.energies(weights / weights.max())[0]
    return _core.inverse_roots(np.ascontiguousarray(information), 0.0)
