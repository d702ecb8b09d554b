"""The estimator for an image, or any dense signal with an informative prior: its posterior mean."""

from collections.abc import Generator, Iterator

import numpy as np

from grahtp._engines.vamp import MOST_SHARE, Goal
from grahtp._estimators.dense import MaximumLikelihood, converged, fits_near, started
from grahtp._estimators.hyperparameters import Hyperparameters, Mean, mean_of, revised
from grahtp._fit.evidence import evidence
from grahtp._fit.fit import LEAST_EVIDENCE, Candidate, Fit, Landscape
from grahtp._fit.residuals import most_chi_squared, residuals_of
from grahtp._fit.structure import with_serial_misfit
from grahtp._types import TINY, Estimate, lazy

# These were set on the gate's "image" cases. Where the readings say far more than the prior, the
# usual damping lets a run oscillate about the mean.
TO_MEAN = Goal(fitted=1e-6, still=1e-3, patience=12, rounds=150, stalled_damping=0.5)
MEAN_REVISIONS = 3  # of the noise and the outliers
NOISE_FREE = 1e-4  # a variance of the fields, below which the readings may be exact


class PosteriorMean(MaximumLikelihood):
    @lazy
    def landscape(self) -> Landscape:
        sees_phase = self.problem.real or self.problem.A.is_complex
        return Landscape.BENIGN if self.view.system.is_random and sees_phase else Landscape.RUGGED

    def refine(self, candidate: Candidate) -> Iterator[Fit]:
        if (fit := (yield from self._means(candidate))) is None:
            return
        if (conjugate := self._likely_conjugate(fit)) is not None:
            yield from self._means(Candidate(Estimate(fit.estimate.support, conjugate)))

    def _means(self, candidate: Candidate) -> Generator[Fit, None, Fit | None]:
        """Yield the posterior mean, and then an exact fit near it if there is one."""
        problem, view, runs = self.problem, self.view, started({self: candidate})
        assumed = Hyperparameters.first(view)
        for _ in range(MEAN_REVISIONS):
            (end,) = converged([self], runs, TO_MEAN)
            if not end.is_sound:
                return None
            mean = mean_of(view, assumed, end)
            assumed, is_new = revised(view, mean, assumed, self.landscape is Landscape.BENIGN)
            if not is_new:
                break
            runs.amplitude[0], runs.noise[0] = assumed.amplitudes(view)
        found = mean.regression
        misfit = assumed.likelihood.linearise(found.intensity, found.background)[0]
        found = found._replace(likelihood=assumed.likelihood, misfit=misfit)
        fit, space = self._of_mean(mean._replace(regression=found)), problem.space
        # A prior that removes no noise cannot stand in for the readings that are lacking.
        is_open = end.freedom > MOST_SHARE * space.n and space.unknowns(space.n) >= len(problem.y)
        yield (fit := fit._replace(spare_readings=0) if is_open else fit)
        if end.observed < NOISE_FREE and problem.space.unknowns(found.size) < len(problem.y):
            (likeliest,) = fits_near([self], [found.estimate.values], only_exact=True)
            if exact := self._if_exact(likeliest):
                yield exact
        return fit

    def _of_mean(self, mean: Mean) -> Fit:
        """Return a posterior mean as a fit, with statistics from its held-out predictions."""
        problem, found, errors = self.problem, mean.regression, mean.errors
        likelihood = found.likelihood
        # Predictions cost no unknowns. A run that has diverged may predict well, yet not fit.
        nats = min(evidence(problem, one._replace(unknowns=0)) for one in (found.held_out, found))
        chi_squared = mean.error_ratio if likelihood.level else 0.0
        are_noise = 0 < chi_squared <= most_chi_squared(found) or found.residual <= problem.tol
        residuals = residuals_of(problem, found.held_out)
        residuals = residuals._replace(chi_squared=chi_squared, are_noise=are_noise)
        residuals = with_serial_misfit(problem, found, residuals, errors, self.is_rugged)
        # A rigid prior may hold x at the wrong size.
        y, intensity = map(likelihood.in_use, (problem.y - found.background, found.intensity))
        scale_error = ((y @ intensity / (intensity @ intensity + TINY) - 1) / 2) ** 2
        beyond = max(scale_error - errors.noise - residuals.missing, 0.0)
        errors = errors._replace(undetected=beyond + self.unseen)
        return Fit(found, False, nats, nats, found.spare, self.landscape, residuals, errors)

    def _if_exact(self, fit: Fit) -> Fit | None:
        """Return the likeliest fit if it is exact, proves something, and has the right signs."""
        problem, (support, x) = self.problem, fit.estimate
        identified = fit.spare_readings > 0 and problem.A.column_scales.all()
        if not (fit.is_exact and identified and fit.evidence > LEAST_EVIDENCE):
            return None
        if not problem.space.nonnegative:
            return fit
        if x.min() < -100 * problem.exact * x.max():
            return None
        clipped = fit.regression._replace(estimate=Estimate(support, np.maximum(x, 0)))
        return fit._replace(regression=clipped)
