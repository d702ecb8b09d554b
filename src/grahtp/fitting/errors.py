"""How far a noisy fit may be from the truth, judged from the data alone."""

import math

import numpy as np
from scipy.special import ndtr

from grahtp._problem import Problem
from grahtp._types import power
from grahtp.fitting.blocks import Stored
from grahtp.fitting.fitter import Fit, Fitter
from grahtp.fitting.noise import photon
from grahtp.fitting.pruning import bar, radial_variances


def missing(problem: Problem, fit: Fit) -> float:
    """The share of the signal's energy that the fit lacks, less two standard errors.

    Missing signal adds light where the fit predicts none, which noise of zero mean does not.
    """
    gain, used = problem.A.gains[0], fit.loss.used
    light, miss = power(fit.u), fit.loss.y - fit.mu
    level = float(light[used].mean() / gain[used].mean())
    if fit.background is None:
        # Regress the miss on the fit and on the row gains; the second share is the missing light.
        root = fit.loss.linearise(np.maximum(fit.mu, 0.3 * level * gain))[1]
        first, second, target, unit = light * root, gain * root, miss * root, level
    else:
        # The background has taken up that light. What remains of it is scatter in step with the
        # fit, beyond that of counting photons.
        root = used / (gain + 0.1) ** 2
        first, second = root, light * gain * root
        target = (miss**2 - photon(problem) * fit.mu) * root
        unit = level * (2 if fit.u.dtype.kind == "c" else 4)
    second = second - first * (first @ second) / (first @ first)
    spread = second @ second + 1e-300
    error = math.sqrt(target @ target / fit.loss.count / spread)
    return float((second @ target / spread - 2 * error) / unit)


def uncertainty(fitter: Fitter, fit: Fit) -> float:
    """The relative error to expect: of the values, of entries too faint to see, and of swaps."""
    assert fit.block is not None
    v, level = fit.estimate.values, bar(fitter.problem, fit.size)
    C = fit.block.covariance()
    variance = radial_variances(C[(slice(fit.unknowns),) * C.ndim], v) * fit.variance
    strength = power(v) / variance
    of_values = variance.sum() * fit.unknowns / fit.size
    # About as many entries lie under the bar as within twice it, with a third of its energy each.
    unseen = level / 3 * variance[strength < 4 * level].sum()
    swapped = 0.0
    if isinstance(fit.block, Stored) and not fitter.large_and_even and fit.size <= 128:
        # A column that resembles a chosen one may be the true one.
        evened = fit.block.columns.T / np.maximum(fitter.gain, 1e-20)
        likeness = power(fitter.A.backward(evened, fitter.real) * fitter.scale / len(fit.u))
        likeness[np.arange(fit.size), fit.estimate.support] = 0
        margin = np.sqrt(strength[:, None] * np.maximum(1 - likeness, 0))
        chance = (ndtr(-margin / 2) * (likeness > 0.3)).sum(axis=1)
        swapped = power(v) @ np.minimum(chance, 1)
    return math.sqrt((of_values + unseen + swapped) / power(v).sum())
