"""How far a noisy fit may be from the truth, judged from the data alone."""

import math

import numpy as np
from scipy.special import ndtr

from grahtp._fit import sums
from grahtp._fit.fit import Fit
from grahtp._problem.problem import Problem
from grahtp._types import ALIKE, Array, power
from grahtp.sensing.protocol import ROUND_OFF

MOST_COMPARED = 128  # entries; each costs a product with A


def expected_error(problem: Problem, fit: Fit, threshold: float) -> float:
    """Relative, of the fields: from noise in the values, entries too faint to see, and swaps."""
    assert fit.covariance is not None
    support, values = fit.estimate
    scales, strengths = problem.A.column_scales[support], sums.strengths(values, fit.covariance)
    lost = sums.lost_energy(values, scales, strengths, threshold)
    if fit.likeness > ALIKE and fit.size <= MOST_COMPARED:
        lost += np.average(_swap_chances(problem, fit, strengths), weights=power(values / scales))
    return math.sqrt(lost)


def _swap_chances(problem: Problem, fit: Fit, strengths: Array) -> Array:
    """For each entry, that a column which resembles its own is the true one."""
    A, support = problem.A, fit.estimate.support
    evened = (A.columns(support) * A.column_scales[support]).T / np.maximum(A.gains[0], ROUND_OFF)
    likeness = power(A.backward(evened, problem.real) * (A.column_scales / len(fit.light)))
    likeness[np.arange(fit.size), support] = 0
    margin = np.sqrt(strengths[:, None] * np.maximum(1 - likeness, 0))
    return np.minimum((ndtr(-margin / 2) * (likeness > ALIKE)).sum(axis=1), 1)
