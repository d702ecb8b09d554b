"""The estimator for a dense signal behind any instrument. Those for other priors build on it.

It alternates between fitting x with the terms that it has, and revising the model: the noise, the
outliers, the terms and the number of modes. A fit is final when no revision is significant.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from grahtp._estimators.base import Estimator, with_scatter
from grahtp._estimators.dense import MaximumLikelihood
from grahtp._fit.dense.variances import second_order_error
from grahtp._fit.evidence import evidence, exact_fit, is_hopeless
from grahtp._fit.fit import Candidate, Errors, Fit, Landscape, Regression, Residuals
from grahtp._fit.joint import modes, revisions
from grahtp._fit.joint.correlated import with_correlated_errors
from grahtp._fit.joint.descent import descend
from grahtp._fit.joint.point import Point
from grahtp._fit.joint.quadrature import with_quadrature_error
from grahtp._fit.joint.start import started
from grahtp._fit.joint.uncertainty import Uncertainty
from grahtp._fit.noise import excluded_readings, revised_likelihood
from grahtp._fit.residuals import Repeats, noise_level
from grahtp._fit.structure import judged_residuals, with_serial_misfit
from grahtp._fit.terms import identifiable_terms
from grahtp._problem.corrected import corrected
from grahtp._problem.likelihood import Likelihood
from grahtp._types import NotFinite, lazy

MOST_MODEL_CHANGES, MOST_REVISION_PRODUCTS = 16, 2000  # in one fit
NOISE_REVISIONS = 3  # in a row, because two models may each prefer the fit under the other


class JointRegression(Estimator):
    def fit_signal(self, point: Point) -> Point:
        """Return the best point near this one under the prior, with the same terms and noise."""
        point = descend(point)
        self.budget.monitor.record(point.regression().estimate, point.residual)
        return point

    def refine(self, candidate: Candidate) -> Iterator[Fit]:
        if self.problem.prior.sparse and not len(candidate.estimate.support):
            return
        with suppress(NotFinite, np.linalg.LinAlgError):  # a singular fit is of no use
            point = self.settled(self.fit_signal(started(self.budget, candidate, self.optional)))
            if math.isfinite(point.misfit):
                yield self.with_statistics(modes.in_order(point))

    def answer(self) -> Fit:
        fit = self.minima.best
        if self.problem.prior.is_gaussian(self.problem.space):
            fit = with_quadrature_error(self.budget, with_correlated_errors(self.budget, fit))
        return with_scatter(self.minima, fit)

    def settled(self, point: Point) -> Point:
        """Return the point after every significant revision of its model."""
        rough, tried, budget, in_a_row = point.likelihood, set[str](), self.budget, 0
        most = budget.spent + max(budget.usual, MOST_REVISION_PRODUCTS * budget.product)
        for _ in range(MOST_MODEL_CHANGES):
            if budget.spent > most and budget.total < math.inf:
                break
            untried = [name for name in self.optional if name not in tried]
            if revised := revisions.with_more_terms(point, untried):
                tried.update(revised.instrument.fitted)  # so that no term comes and goes for ever
                point, in_a_row = self.fit_signal(revised), 0
            elif point.likelihood is rough and is_hopeless(self.problem, point.regression()):
                break
            elif revised := self._with_another_mode(point, tried):
                point, in_a_row = revised, 0
            elif in_a_row < NOISE_REVISIONS and (revised := self._with_other_noise(point, rough)):
                point, in_a_row = self.fit_signal(revised), in_a_row + 1
            elif revised := revisions.with_one_term_less(point) or modes.with_one_less(point):
                point, in_a_row = self.fit_signal(revised), 0
            else:
                break
        return point

    @lazy
    def optional(self) -> list[str]:
        return identifiable_terms(self.problem)

    def _with_other_noise(self, point: Point, rough: Likelihood) -> Point | None:
        found = point.regression()
        aside = excluded_readings(self.problem, found)
        model = revised_likelihood(self.problem, found, aside, point.likelihood is rough)
        return None if model is None else point.but(likelihood=model)

    def _with_another_mode(self, point: Point, tried: set[str]) -> Point | None:
        """Fit a further mode in place of a background, which is what its mean intensity gives."""
        if "modes" in tried or not modes.may_lack_one(self.problem, point.regression()):
            return None
        larger = self.fit_signal(modes.with_another(point))
        if modes.is_significant(point, larger):
            return larger
        tried.add("modes")
        return None

    # ---- The statistics of a fit. ----

    @lazy
    def plain(self) -> MaximumLikelihood:
        """The estimator for the plain model, which knows how much A is like a random matrix."""
        problem = self.problem
        plain = corrected(problem, problem.known_instrument)
        return MaximumLikelihood(plain, self.budget, self.minima)

    def described(self, point: Point, fit: Fit) -> Fit:
        """Return the fit with what the operator implies: its landscape, and whether x is fixed."""
        # In a false fit, a negative background may cancel the intensity of too strong a reference.
        cancels = point.instrument.has_reference and point.instrument.background < 0
        rugged = cancels or self.plain.landscape is Landscape.RUGGED
        fit = fit._replace(landscape=Landscape.RUGGED if rugged else Landscape.INCOHERENT)
        is_open = self.problem.prior.is_gaussian(self.problem.space) and self.plain.leaves_x_open
        return fit._replace(spare_readings=0) if is_open else fit

    def errors(self, point: Point, uncertainty: Uncertainty, level: float) -> Errors:
        """Return the errors of a fit whose whitened residuals have the variance `level`."""
        noise = level * uncertainty.relative(uncertainty.samples)
        undetected = self.plain.unseen + second_order_error(self.problem, point.regression(), noise)
        return Errors(level * uncertainty.variances()[0], noise, undetected)

    def evidence(self, found: Regression, repeats: Repeats) -> float:
        return evidence(self.problem, found, repeats)

    def residuals(self, found: Regression, fit: Fit) -> Residuals:
        rugged = fit.landscape is Landscape.RUGGED
        return with_serial_misfit(self.problem, found, fit.residuals, fit.errors, rugged)

    def with_statistics(self, point: Point) -> Fit:
        problem, found, uncertainty = self.problem, point.regression(), Uncertainty(point)
        if found.residual <= problem.exact:
            fit = self.described(point, exact_fit(problem, found, Landscape.RUGGED))
            if level := found.likelihood.level:  # the error bars are those of the stated noise
                fit = fit._replace(errors=self.errors(point, uncertainty, level))
            return fit._replace(spare_readings=0) if uncertainty.is_open else fit
        repeats = Repeats.of(found)
        nats = self.evidence(found, repeats)
        spare = problem.independent_readings - found.unknowns
        fit = self.described(point, Fit(found, False, nats, nats, spare, Landscape.RUGGED))
        if nats <= 0:
            return fit
        residuals = judged_residuals(problem, found)
        level = noise_level(problem, found, residuals.chi_squared, repeats)
        fit = fit._replace(residuals=residuals, errors=self.errors(point, uncertainty, level))
        return fit._replace(residuals=self.residuals(found, fit))
