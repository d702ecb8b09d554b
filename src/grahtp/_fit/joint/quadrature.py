"""The error of a faint imaginary part behind a real matrix.

With x = a + i b and a real A, the intensities are (A a)^2 + (A b)^2. A faint b enters only as a
square, so its estimate is the leading eigenvector of a rank-one matrix plus noise. Noise alone also
has a leading eigenvector, so the Fisher information understates the error. The spiked Wigner model
gives the rest: a true eigenvalue t > 1 is observed as t + 1 / t, and the squared cosine between the
estimate and the truth is 1 - 1 / t^2.
"""

import math

import numpy as np

from grahtp._fit.fit import Fit
from grahtp._fit.joint.point import Point
from grahtp._problem.budget import Budget
from grahtp._types import TINY, norm, phase

NOISE_EIGENVALUE = 2.0  # the edge of the semicircle law


def with_quadrature_error(budget: Budget, fit: Fit) -> Fit:
    """Return a dense fit with the further error of a faint imaginary part, if A is real."""
    problem, found = budget.problem, fit.regression
    if fit.is_exact or problem.real or found.modes is not None or fit.errors.noise == math.inf:
        return fit
    if not problem.diagnostics.ignores_conjugation:
        return fit
    point = Point.of(budget, found)
    # This global phase makes the fields as nearly real as they can be.
    turn = np.sqrt(phase(np.sum(point.fields**2, keepdims=True)).conj())
    share = (norm((point.modes * turn).imag) / (norm(point.modes) + TINY)) ** 2
    faint = point.slope * point.instrument.intensity((point.fields * turn).imag.astype(complex))
    total = point.slope * point.intensity
    faint -= total * (faint @ total) / (total @ total + TINY)  # a change of scale imitates this
    # This is the fall in chi-squared that is due to b, after a has taken its share.
    gain = norm(faint) ** 2 / point.variance * found.spare / found.likelihood.count
    undetected = fit.errors.undetected + share * _excess_error(math.sqrt(2 * gain / found.size))
    return fit._replace(errors=fit.errors._replace(undetected=undetected))


def _excess_error(eigenvalue: float) -> float:
    """Return the squared relative error of a rank-one estimate, less its Fisher variance."""
    eigenvalue = max(eigenvalue, NOISE_EIGENVALUE)
    spike = (eigenvalue + math.sqrt(eigenvalue**2 - 4)) / 2
    inner_product = math.sqrt(eigenvalue * spike * (1 - spike**-2))
    return (eigenvalue + spike - 2 * inner_product) / eigenvalue - eigenvalue**-2
