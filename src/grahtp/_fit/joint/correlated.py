"""The error that correlated residuals cause, which more readings do not average away."""

from grahtp._fit.fit import Fit
from grahtp._fit.joint.point import Point
from grahtp._fit.joint.uncertainty import Uncertainty
from grahtp._fit.structure import serial_misfit
from grahtp._problem.budget import Budget
from grahtp._types import TINY


def with_correlated_errors(budget: Budget, fit: Fit) -> Fit:
    """Return the fit with errors no smaller than the disagreement between blocks of readings, if
    neighbouring readings miss alike."""
    variances, noise = fit.errors[:2]
    if variances is None or not serial_misfit(budget.problem, fit.regression):
        return fit
    uncertainty = Uncertainty(Point.of(budget, fit.regression))
    factor = max(uncertainty.relative(uncertainty.by_blocks()) / (noise + TINY), 1.0)
    errors = fit.errors._replace(variances=factor * variances, noise=factor * noise)
    residuals = fit.residuals._replace(are_noise=False, are_correlated=True)
    return fit._replace(errors=errors, residuals=residuals)
