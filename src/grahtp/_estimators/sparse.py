"""The estimator for a sparse signal: stepwise regression, and a local search for rivals."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import numpy as np

from grahtp._engines import shifts
from grahtp._estimators.base import Estimator, beside
from grahtp._fit import neighbours, stepwise
from grahtp._fit.evidence import evidence, exact_fit, gains_by_chance
from grahtp._fit.fit import LEAST_EVIDENCE, Candidate, Fit, Landscape, Regression
from grahtp._fit.fitter import Fitter
from grahtp._fit.joint.correlated import with_correlated_errors
from grahtp._fit.landscape import ColumnStatistics, landscape_of, looks_unique
from grahtp._fit.moves import Move
from grahtp._fit.position import standard_position
from grahtp._fit.residuals import Repeats, noise_level
from grahtp._fit.sampled import on_a_sample
from grahtp._fit.stepwise import allowed_by_prior
from grahtp._fit.structure import judged_residuals, predictable_share
from grahtp._fit.symmetries import SAME_MINIMUM, distance, may_be_homometric
from grahtp._fit.variances import errors_of
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import HEAVY_TAILED_KURTOSIS, Estimate, NotFinite, lazy

SAME_RESIDUAL = 0.01  # a relative difference
POORER_RESIDUAL = 1.2  # times the best, from which a sample's fit is not refitted on all readings
MOST_MOVED = 16  # nonzeros, up to which a truncated fit is improved by moves
SPREAD_SHARE = 0.25  # of the pixels of a box


class StepwiseRegression(Estimator):
    previous: tuple[Estimate, Fit] | None = None  # the last candidate and where it ended

    @lazy
    def fitter(self) -> Fitter:
        fitter = Fitter(self.problem)
        fitter.most = min(self.most or fitter.most, fitter.most)
        return fitter

    def hold_to(self, size: int | None) -> None:
        self.most, self.previous = size, None
        vars(self).pop("fitter", None)

    def refine(self, candidate: Candidate) -> Iterator[Fit]:
        if self.previous and candidate.estimate is self.previous[0]:
            yield self.previous[1]
            return
        sampled = on_a_sample(self.problem, candidate, self.budget)
        if exact := self._if_exact(sampled):
            yield exact
            return
        with suppress(NotFinite):  # a singular fit is of no use
            for fit in self._descend(sampled):
                self.previous = candidate.estimate, fit
                yield fit

    def answer(self) -> Fit:
        """Return the best fit, cut down to the prior's limit and in its standard position."""
        problem, answer = self.problem, self.minima.best
        if answer.landscape is Landscape.RUGGED:  # on random rows, a correlation does no harm
            answer = with_correlated_errors(self.budget, answer)
        if problem.limit is not None and answer.size > problem.limit:
            held = stepwise.truncated(self.fitter, answer.regression)
            answer = beside(problem, answer, self._improved(held, answer.regression))
        if problem.shows_points:
            placed = standard_position(problem, answer.estimate)
            answer = answer._replace(regression=answer.regression._replace(estimate=placed))
        return answer

    def _if_exact(self, candidate: Candidate) -> Fit | None:
        """Return a candidate that needs no regression as a fit. Most large solves end here."""
        problem = self.problem
        if candidate.residual > problem.exact or problem.stated is not None:
            return None
        estimate = stepwise.without_round_off(problem, candidate.estimate, candidate.residual)
        if not self._is_allowed(estimate):
            return None
        unknowns = problem.space.unknowns(len(estimate.support))
        state = candidate.residual, 0.0, _all_in_use(len(problem.y)), problem.y, 0.0, unknowns
        if looks_unique(problem, estimate):
            return exact_fit(problem, Regression(estimate, *state), Landscape.UNIQUE)
        if not problem.A.traits.diffraction or problem.shows_points:
            return None
        found = Regression(estimate, *state)._replace(likelihood=problem.squares)
        return self._of_exact(found)[0]

    def _is_allowed(self, estimate: Estimate) -> bool:
        return stepwise.is_feasible(self.problem, estimate)

    def _regress(self, candidate: Candidate) -> Regression | None:
        """Return the regression near a candidate, and leave it in the fitter.

        It exceeds the prior's limit only if the data need the further entries.
        """
        problem, fitter = self.problem, self.fitter
        found = stepwise.regress(fitter, candidate, self.budget)
        if found is None or found.size <= (problem.limit or found.size):
            return found
        held = stepwise.truncated(fitter, found)
        if is_enough(problem, held, found):
            return held
        held = self._improved(held, found)
        kept = held if is_enough(problem, held, found) else found
        fitter.resume(kept)
        return kept

    def _improved(self, held: Regression, larger: Regression) -> Regression:
        """Return the fit within the limit on entries, after moves between coherent columns."""
        problem = self.problem
        if held.size > MOST_MOVED or not problem.diagnostics.has_coherent_columns:
            return held
        if evidence(problem, larger) <= LEAST_EVIDENCE:
            return held
        return neighbours.best_within_limit(self.fitter, larger, held)

    def _descend(self, candidate: Candidate) -> Iterator[Fit]:
        """Yield the fit near a candidate. From a new best fit, go on by moves and by shifts."""
        if (regression := self._regress(candidate)) is None:
            return
        if self._is_the_best_again(regression):
            yield self.minima.best
            return
        fit, better = self.with_statistics(regression)
        yield fit
        if fit is self.minima.best and better is not None:
            self.budget.spend(0)  # moves must not go round for ever
            yield from self._descend(better)
        if fit is self.minima.best and not fit.is_exact:
            for shifted in shifts.around(fit.estimate, self.problem, self.budget):
                shifted = on_a_sample(self.problem, shifted, self.budget)
                if not self._adds_nothing(shifted, fit):
                    yield from self._descend(shifted)
                if self.minima.best.is_exact:
                    return

    def _adds_nothing(self, sampled: Candidate, fit: Fit) -> bool:
        """Return whether a sample of the readings led to this fit again, or to a poorer one."""
        if sampled.residual == math.inf:  # there was no sample
            return False
        is_poorer = sampled.residual > POORER_RESIDUAL * fit.regression.residual
        return is_poorer or distance(self.problem, fit.estimate, sampled.estimate) < SAME_MINIMUM

    def _is_the_best_again(self, found: Regression) -> bool:
        if not self.minima.ranked or (best := self.minima.best).is_exact or found.size != best.size:
            return False
        alike = math.isclose(found.residual, best.regression.residual, rel_tol=SAME_RESIDUAL)
        return alike and distance(self.problem, best.estimate, found.estimate) < SAME_MINIMUM

    def with_statistics(self, found: Regression) -> tuple[Fit, Candidate | None]:
        """Return the regression in the fitter as a fit, and a neighbour that fits better."""
        problem, pursuit = self.problem, self.fitter.pursuit
        if found.residual <= problem.exact:
            return self._of_exact(found)
        repeats = Repeats.of(found)
        nats = evidence(problem, found, repeats)
        spare = problem.independent_readings - found.unknowns
        fit = Fit(found, False, nats, nats, spare, Landscape.RUGGED)
        if nats <= 0 or self._mimics_an_object(found):
            return fit._replace(evidence=min(nats, 0.0)), None
        columns, covariance = ColumnStatistics.of(self.fitter), pursuit.covariance()
        landscape, better = landscape_of(problem, found, columns), None
        residuals = judged_residuals(problem, found)
        is_best = not self.minima.ranked or nats > self.minima.best.score
        if is_best and nats > LEAST_EVIDENCE and columns.may_hide_rivals(problem, found, landscape):
            covariance, rivals, better = neighbours.of_noisy(
                self.fitter,
                found,
                covariance,
                columns,
                self._other_supports(found),
                residuals.are_noise,
            )
            fit = fit._replace(neighbours=rivals)
            if any(rival.name == "conjugate" for rival in rivals):
                landscape = Landscape.RUGGED
        is_tested = landscape is not Landscape.BENIGN or repeats.number
        if share := is_tested and predictable_share(problem, found, repeats):
            residuals = residuals._replace(predictable=share, are_noise=False)
        level = noise_level(problem, found, residuals.chi_squared, repeats)
        heavy_tailed = columns.kurtosis > HEAVY_TAILED_KURTOSIS
        errors = errors_of(problem, found, covariance, level, heavy_tailed)
        return fit._replace(landscape=landscape, residuals=residuals, errors=errors), better

    def _other_supports(self, found: Regression) -> list[Move] | None:
        """Return the supports that may compete with a regression, if they are known already."""
        return None

    def _mimics_an_object(self, found: Regression) -> bool:
        """Return whether a fit has spread so far that it could match any extended object."""
        spectrum, area = self.problem.spectrum, math.prod(self.problem.space.shape)
        return (
            found.size > SPREAD_SHARE * area and spectrum is not None and spectrum.shows_an_object
        )

    def _of_exact(self, found: Regression) -> tuple[Fit, None]:
        problem, rugged = self.problem, may_be_homometric(self.problem, found.estimate)
        fit = exact_fit(problem, found, Landscape.RUGGED if rugged else Landscape.BENIGN)
        if level := found.likelihood.level:  # the error bars are those of the stated noise
            covariance = self.fitter.pursuit.covariance()
            fit = fit._replace(errors=errors_of(problem, found, covariance, level, False))
        # The quick test would count the readings that were set aside.
        quick = problem.diagnostics.is_large_and_random or not len(found.likelihood.aside)
        unique = quick and looks_unique(problem, found.estimate)
        if fit.evidence > LEAST_EVIDENCE and not unique:
            is_family, rivals = neighbours.of_exact(self.fitter, found)
            fit = fit._replace(
                neighbours=rivals, spare_readings=0 if is_family else fit.spare_readings
            )
        return fit, None


class ConstrainedRegression(StepwiseRegression):
    """The estimator for a user's sparse prior, which may rule out some of the entries of a fit."""

    def _is_allowed(self, estimate: Estimate) -> bool:
        return super()._is_allowed(estimate) and bool(
            allowed_by_prior(self.problem, estimate).all()
        )

    def _regress(self, candidate: Candidate) -> Regression | None:
        found = super()._regress(candidate)
        while (
            found
            and found.size
            and not (allowed := allowed_by_prior(self.problem, found.estimate)).all()
        ):
            if not allowed.any():
                return None
            kept = found._replace(estimate=found.estimate.keep(allowed))
            self.fitter.resume(kept, stepwise.FINAL_STEPS)
            found = self.fitter.regression()
        return found


def is_enough(problem: Problem, held: Regression, larger: Regression) -> bool:
    """Return whether the further entries of the larger regression only fit noise."""
    if held.residual <= problem.exact or gains_by_chance(problem, held, larger):
        return True
    return evidence(problem, held) >= evidence(problem, larger) > LEAST_EVIDENCE


@lru_cache(2)
def _all_in_use(m: int) -> Likelihood:
    """Return a likelihood that says only that no reading is left out, as an exact fit needs."""
    return Likelihood(Noise.INTENSITY, np.zeros(m))
