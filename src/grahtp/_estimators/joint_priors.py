"""The joint regression under the priors that say more than a dense one does."""

import math

import numpy as np

from grahtp._estimators.base import beside
from grahtp._estimators.joint import JointRegression
from grahtp._estimators.posterior import NOISE_FREE
from grahtp._estimators.sparse import StepwiseRegression, is_enough
from grahtp._fit import error_bars
from grahtp._fit.evidence import evidence
from grahtp._fit.fit import Errors, Fit, Landscape, Regression, Residuals
from grahtp._fit.fitter import most_entries
from grahtp._fit.joint import modes, stepwise
from grahtp._fit.joint.correlated import with_correlated_errors
from grahtp._fit.joint.denoised import Denoised, denoised
from grahtp._fit.joint.descent import descend
from grahtp._fit.joint.point import Point
from grahtp._fit.joint.uncertainty import Uncertainty
from grahtp._fit.minima import Minima
from grahtp._fit.position import standard_position
from grahtp._fit.residuals import Repeats
from grahtp._fit.stepwise import ROUGH_STEPS
from grahtp._fit.structure import ABSORBED_MISFIT, serial_misfit
from grahtp._problem.corrected import plain_problem
from grahtp._types import TINY, Estimate, norm, power


class JointStepwise(JointRegression):
    """The estimator for a sparse signal."""

    def fit_signal(self, point: Point) -> Point:
        """Return the stepwise regression. It exceeds s only if the data need that."""
        problem = self.problem
        most = max(most_entries(problem) // len(point.modes), problem.limit or 1)
        point = stepwise.selected(point, min(self.most or most, most))
        if len(point.support) <= (problem.limit or math.inf):
            return point
        held = self._held(point)
        return held if is_enough(problem, held.regression(), point.regression()) else point

    def answer(self) -> Fit:
        problem, answer = self.problem, with_correlated_errors(self.budget, self.minima.best)
        if problem.limit is not None and answer.size > problem.limit:
            held = modes.in_order(self._held(Point.of(self.budget, answer.regression)))
            answer = beside(problem, answer, held.regression())
        if problem.shows_points and len(answer.regression.all_modes) == 1:
            placed = standard_position(problem, answer.estimate)
            answer = answer._replace(regression=answer.regression._replace(estimate=placed))
        return answer

    def described(self, point: Point, fit: Fit) -> Fit:
        """Return the fit with the landscape and the rivals that the plain estimator finds, for the
        intensities of the first mode with the same relative residuals."""
        problem, instrument = self.problem, point.instrument
        if fit.evidence <= 0:
            return fit
        used = 1.0 * (point.slope > 0)
        ratio = used * (problem.y - instrument.background) / (point.intensity + TINY)
        response = instrument.transposed(used)
        intensity = power(point.scattered[0]) * instrument.transposed(ratio) / (response + TINY)
        plain = plain_problem(problem, intensity, instrument.covered(used))
        if not plain.unit:
            return fit
        no_minima = Minima(plain, self.minima.criteria, lambda best, other: 0.0)
        estimator = StepwiseRegression(plain, self.budget, no_minima)
        scale = math.sqrt(problem.unit / plain.unit)
        start = Estimate(point.support, scale * point.modes[0])
        estimator.fitter.start(start, plain.squares if fit.is_exact else plain.amplitudes, 0)
        own, _ = estimator.with_statistics(estimator.fitter.regression())
        landscape = max(own.landscape, Landscape.INCOHERENT, key=lambda kind: kind.value)
        if len(point.modes) > 1 or instrument.has_reference:
            return fit._replace(landscape=landscape)
        rivals = (
            rival._replace(estimate=Estimate(rival.estimate.support, rival.estimate.values / scale))
            for rival in own.neighbours
        )
        spare = fit.spare_readings * (own.spare_readings > 0)
        return fit._replace(landscape=landscape, neighbours=tuple(rivals), spare_readings=spare)

    def errors(self, point: Point, uncertainty: Uncertainty, level: float) -> Errors:
        problem, size, parts = self.problem, len(point.support), self.problem.space.parts
        variances = uncertainty.variances()
        noise = level * uncertainty.relative(uncertainty.samples)
        threshold = problem.prior.thresholds(problem.space, size).item(size)
        room = math.inf if problem.limit is None else max(problem.limit - size, 0)
        sizes = np.linalg.norm(point.modes, axis=0).astype(point.modes.dtype)
        diagonal = np.repeat(variances.mean(axis=0) / parts, parts)
        *_, spurious, faint = error_bars.of_fit(
            point.support, sizes, diagonal, level, problem.A.column_scales, threshold, room
        )
        return Errors(level * variances[0], noise, spurious + faint)

    def residuals(self, found: Regression, fit: Fit) -> Residuals:
        """Return the residuals. Behind a blur, their correlation counts as missing signal."""
        serial = "blur" in found.instrument.fitted and serial_misfit(self.problem, found)
        if not serial:
            return fit.residuals
        missing = max(fit.residuals.missing, ABSORBED_MISFIT * serial / _contrast(found))
        return fit.residuals._replace(missing=missing, are_noise=False, are_correlated=True)

    def _held(self, point: Point) -> Point:
        assert self.problem.limit is not None
        return descend(stepwise.pruned(point, self.problem.limit), ROUGH_STEPS)


def _contrast(fit: Regression) -> float:
    """Return the variance of the intensities over their squared mean, which is 1 for speckle."""
    return float(min(fit.intensity.var() / (fit.intensity.mean() ** 2 + TINY), 1.0)) + TINY


class JointPosterior(JointRegression):
    """The estimator for an image, or any dense signal with an informative prior."""

    last: Denoised

    def fit_signal(self, point: Point) -> Point:
        """Return the posterior mean, or an exact fit near it that the readings alone fix."""
        self.last = denoised(point)
        mean = self.last.mean
        alone = mean.but()
        alone.freedom, alone.ridge = 1.0, 0.0
        if mean.residual**2 >= NOISE_FREE or alone.unknowns >= mean.likelihood.count:
            return mean
        return alone if (alone := descend(alone)).residual <= self.problem.exact else mean

    def errors(self, point: Point, uncertainty: Uncertainty, level: float) -> Errors:
        if not point.ridge:
            return super().errors(point, uncertainty, level)
        variances = np.full(len(point.support), self.last.variance)
        noise = len(point.modes) * variances.sum() / (norm(point.modes) ** 2 + TINY)
        return Errors(variances, noise, self.plain.unseen)

    def described(self, point: Point, fit: Fit) -> Fit:
        fit = super().described(point, fit)
        return fit._replace(spare_readings=fit.regression.spare) if point.ridge else fit

    def settled(self, point: Point) -> Point:
        """Return the revised point, denoised again if the last run tried a rejected mode."""
        point = super().settled(point)
        return point if point.modes.shape == self.last.guess.shape else self.fit_signal(point)

    def evidence(self, found: Regression, repeats: Repeats) -> float:
        """Return the evidence of the prediction of each reading from the others."""
        miss = found.intensity + found.background - self.problem.y
        predicted = found.intensity + miss * (found.unknowns / found.spare)
        mean, _, guess = self.last
        can_fit_any_readings = found.likelihood.count < guess.view(float).size
        if mean.ridge and can_fit_any_readings:
            predicted = mean.but(guess).intensity
        held_out = found._replace(intensity=np.maximum(predicted, 0), unknowns=0)
        return evidence(self.problem, held_out)
