"""The estimator for a wavefront: Zernike terms, and what they need of the instrument."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grahtp._estimators.base import Estimator
from grahtp._estimators.joint import NOISE_REVISIONS
from grahtp._fit.evidence import evidence
from grahtp._fit.fit import Candidate, Errors, Fit, Landscape, Regression, Residuals, Rival
from grahtp._fit.minima import NEGLIGIBLE_NATS
from grahtp._fit.noise import revised_likelihood
from grahtp._fit.residuals import SIGNIFICANT, most_chi_squared, reduced_chi_squared
from grahtp._fit.spikes import spikes
from grahtp._fit.structure import ABSORBED_MISFIT, serial_misfit
from grahtp._fit.symmetries import distance
from grahtp._fit.terms import significance
from grahtp._fit.wavefronts.model import GROUPS, PupilModel
from grahtp._fit.wavefronts.regression import LEAST_RESIDUAL, PupilFit
from grahtp._fit.wavefronts.start import coefficients, started
from grahtp._problem.terms import Background, Blur, Distance, Instrument, Power, Term
from grahtp._types import TINY, Array, lazy, norm, power
from grahtp.priors import Wavefront
from grahtp.sensing.protocol import scatter
from grahtp.sensing.zernike import orders, terms_up_to

# These were set on problems like those of bench/wavefronts.py.
ROUGH_GAIN, FINAL_GAIN = 30, 0.3  # the chi-squared of two steps, at which a descent ends
FIRST_DAMPING = 0.1
SEED_SIZES = 0.05, 1.0, 0.5, 1.5  # the rms phase of the starts in turn; a flat one may be a saddle
SEED_TERMS = 15
SAME_WAVEFRONT = 0.03  # radians rms, within which two first descents would be refined alike
# Structured misfits of the amplitudes. Under the first, one start is enough. A fit with over the
# second is not worth refining.
CLOSE_MISFIT, HOPELESS_MISFIT = 0.05, 0.3
# Terms that the user left out bias the others, so further orders are fitted too, two at a time.
FURTHER_ORDERS, LEAST_FURTHER_PHASE = (2, 4), 0.005
# Of the intensity at which a typical photon lands. Most pixels are darker, and hold stray light
# that says little of the wavefront.
DARK_SHARE = 0.01


class Outcome(NamedTuple):
    """Where a first descent ended, and the fit and the Zernike terms that came of it."""

    rough: Array
    fit: Fit
    coef: Array
    stderr: Array


class ZernikeRegression(Estimator):
    @lazy
    def model(self) -> PupilModel:
        assert isinstance(self.problem.prior, Wavefront)
        return PupilModel(self.budget, self.problem.prior.terms)

    @lazy
    def groups(self) -> list[str]:
        """The groups of unknowns that may be fitted. Only fit="none" excludes those that are not
        among the user's terms. In one plane, a scale or a drift along z is a defocus or a tilt."""
        terms = self.problem.setup.terms
        names = terms.fittable | ({"drift", "apodisation"} if terms.optional else set())
        names -= set() if np.ptp(self.model.z) else {"distance", "drift"}
        return [name for name in GROUPS if name in names]

    @lazy
    def outcomes(self) -> list[Outcome]:
        return []

    def refine(self, candidate: Candidate) -> Iterator[Fit]:
        pupil = self._started(candidate)
        if self.outcomes:  # an apodisation may hide a wrong rim, so later starts hold it at first
            pupil.descend(ROUGH_GAIN, FIRST_DAMPING)
        for name in self.groups:
            pupil.free[self.model.places[name]] = True
        pupil.descend(ROUGH_GAIN, FIRST_DAMPING)
        if pupil["distance"] < -1:  # with z reversed, the twin has the same images
            (pupil := pupil.twin(reverses_z=True)).renew_matrix()
        rough = pupil["phase"]
        outcome = next(
            (one for one in self.outcomes if norm(one.rough - rough) < SAME_WAVEFRONT), None
        )
        if outcome is None:
            is_close = self._structured(pupil.regression()) < HOPELESS_MISFIT
            outcome = self._judged(self._refined(pupil) if is_close else pupil, rough)
            self.outcomes.append(outcome)
        yield outcome.fit._replace()  # each start has a fit of its own

    def answer(self) -> Fit:
        coef, stderr = self._best.coef, self._best.stderr
        optics, terms = self.model.optics, self.model.terms
        self.parameters = coef[:terms], stderr[:terms]
        self.notes = (
            f"The wavefront error is {optics.rms(coef):.3g} rad rms, and the Strehl ratio is "
            f"{optics.strehl(coef):.2g}.",
        )
        if len(coef) > terms:
            self.notes += (f"Those figures and x include terms up to {len(coef)}.",)
        return self.minima.best

    @property
    def _best(self) -> Outcome:
        return max(self.outcomes, key=lambda outcome: outcome.fit.score)

    def _started(self, candidate: Candidate) -> PupilFit:
        model, (support, values) = self.model, candidate.estimate
        if len(support):
            guess = coefficients(model, scatter(values, support, self.problem.space.n))
            return started(model, guess, is_tilted=True)
        seed = self.budget.rng.standard_normal(min(model.terms, SEED_TERMS) - 1)
        seed /= [orders(j)[0] for j in range(2, len(seed) + 2)]
        size = SEED_SIZES[(candidate.start - 1) % len(SEED_SIZES)]
        size *= max(norm(self._best.coef[3:]), 1) if self.outcomes else 1
        return started(model, seed * size / norm(seed), is_tilted=False)

    def _refined(self, fit: PupilFit) -> PupilFit:
        """Return the fit under the likeliest noise, with every significant group of unknowns."""
        terms, groups = self.problem.setup.terms, self.groups
        for turn in range(NOISE_REVISIONS):
            found = fit.regression()
            aside = np.union1d(fit.likelihood.aside, spikes(self.problem, found))
            noise = revised_likelihood(self.problem, found, aside, not turn)
            if noise is None and turn:
                break
            fit = fit.under(noise or fit.likelihood)
            fit.descend(FINAL_GAIN)
        order = orders(self.model.terms)[0]
        for more in (terms_up_to(order + k) for k in FURTHER_ORDERS if terms.optional):
            if fit.further_size(more) > LEAST_FURTHER_PHASE:
                fit = fit.with_terms(more)
                fit.descend(FINAL_GAIN)
        units = np.eye(fit.model.size)
        tested = [name for name in groups if name not in terms.forced]
        fit.drop_insignificant(units[fit.model.places[name]] for name in tested)
        return fit

    def _structured(self, found: Regression) -> float:
        """Return the relative misfit of the amplitudes that neighbouring readings share."""
        typical = norm(found.intensity) ** 2 / (found.intensity.sum() + TINY)
        return math.sqrt(serial_misfit(self.problem, found, DARK_SHARE * typical))

    def _judged(self, fit: PupilFit, rough: Array) -> Outcome:
        problem, found = self.problem, fit.regression()
        found = found._replace(instrument=self._instrument(fit, found))
        chi_squared = reduced_chi_squared(problem, found) if found.likelihood.level else 0.0
        pairs, structured = fit.whitened[1:] * fit.whitened[:-1], self._structured(found)
        is_exact = found.residual < LEAST_RESIDUAL
        correlated = not is_exact and bool(structured or pairs.sum() > SIGNIFICANT * norm(pairs))
        variances = fit.variances(correlated)[fit.model.places["phase"]]
        are_noise = not correlated and chi_squared <= most_chi_squared(found)
        # A strong wavefront forms its images by rays, and a misfit then implies a share of it.
        structured *= max(norm(fit["phase"][2:]), 1)
        model_error = math.sqrt(ABSORBED_MISFIT) * structured
        residuals = Residuals(chi_squared, are_noise, correlated, model_error=model_error)
        noise = float(variances.sum())
        errors = Errors(noise * power(found.estimate.values), noise)
        nats, spare = evidence(problem, found), found.likelihood.count - found.unknowns
        landscape = Landscape.BENIGN if structured < CLOSE_MISFIT else Landscape.RUGGED
        twins = self._twins(fit, found)
        judged = Fit(found, False, nats, nats, spare, landscape, residuals, errors, twins)
        return Outcome(rough, judged, np.r_[0, fit["phase"]], np.sqrt(np.r_[0, variances]))

    def _twins(self, fit: PupilFit, found: Regression) -> tuple[Rival, ...]:
        """Return the twin of a fit if it is nearly as likely, as it is without enough defocus."""
        twin = fit.twin()
        nats = (fit.misfit - twin.misfit) / (2 * fit.variance)
        if nats < -NEGLIGIBLE_NATS:
            return ()
        away = distance(self.problem, found.estimate, other := twin.estimate())
        return (Rival(other, away, math.exp(min(nats, 0.0))),)

    def _instrument(self, fit: PupilFit, found: Regression) -> Instrument:
        """Return the terms of a fit that have names."""
        forced, z = self.problem.setup.terms.forced, self.model.optics.z
        factors = fit.state.powers.ravel().astype(float)
        factors /= factors.mean()
        width, (scale,) = math.sqrt(max(fit["blur"][0], 0.0)), fit["distance"]
        terms: list[Term] = [
            Background(found.background),
            Blur(self.problem.layouts[1]).restored(width, 1.0),
            Distance(scale * z + 0.0),
        ]
        terms = [term for term in terms if fit.free[fit.model.places[term.name]].any()]
        effect = (factors - 1).repeat(fit.state.frames[0].size)[self.problem.positions]
        chi_squared = norm(effect * fit.intensity * fit.slope) ** 2 / (fit.variance + TINY)
        if "power" in forced or significance("power", chi_squared, len(factors) - 1, found) > 1:
            terms.append(Power.of(factors))
        return Instrument().with_terms(*terms)
