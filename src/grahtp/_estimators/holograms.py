"""The estimators for in-line holograms. They judge the scattered field, and not the plane wave."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from grahtp._estimators.base import Estimator, beside
from grahtp._fit.evidence import evidence, exact_fit
from grahtp._fit.fit import Candidate, Errors, Fit, Landscape, Regression, Residuals
from grahtp._fit.holograms.dense import Transmission, denoised
from grahtp._fit.holograms.focus import Blurriness, best_correction, edge_spread, lasso_cost
from grahtp._fit.holograms.model import Hologram
from grahtp._fit.holograms.sparse import Particles
from grahtp._fit.joint.descent import descend
from grahtp._fit.joint.jacobian import MOST_JOINT_CG_STEPS
from grahtp._fit.joint.point import Point
from grahtp._fit.noise import is_saturated
from grahtp._fit.residuals import most_chi_squared, reduced_chi_squared
from grahtp._fit.spikes import spikes
from grahtp._fit.stepwise import without_round_off
from grahtp._fit.structure import serial_misfit
from grahtp._types import TINY, Array, Estimate, NotFinite, norm
from grahtp.sensing.protocol import scatter

# Of the fringes that a fit leaves, this share counts as the specimen's. On measured holograms most
# come from dust at other depths, from edges outside the frame and from the camera.
SPECIMEN_SHARE = 0.25
NOISE_FREE_RESIDUAL = 4e-3  # what the thresholds may leave of exact readings
MOST_OPEN_SHARE = 0.5  # of the scattered energy, that the readings of a success may leave open
EXACT_STEPS = 12  # of Gauss-Newton in double precision
IN_MARGIN = "Objects outside the frame were allowed for."
PISTON = "No hologram shows the mean phase of a specimen, so its median was set to 0."

Solution = Particles | Transmission


class HologramEstimator(Estimator):
    hologram: Hologram
    fields: Array  # of the solution that was last judged

    @abstractmethod
    def started(self, start: Array | None) -> Solution:
        """Set the hologram, and return a solution at this start or at an empty field."""

    @abstractmethod
    def blurriness(self, solution: Solution) -> Blurriness:
        """Return the measure by which the distance is chosen."""

    @abstractmethod
    def judged(self, solution: Solution) -> Fit:
        """Return a solution as a fit."""

    def refine(self, candidate: Candidate) -> Iterator[Fit]:
        self.is_exhausted = True
        with suppress(NotFinite, np.linalg.LinAlgError):
            yield (fit := self._fitted(candidate))
            if exact := self._if_exact(fit.regression):
                yield exact

    def _fitted(self, candidate: Candidate) -> Fit:
        problem, (support, values) = self.problem, candidate.estimate
        solution = self.started(scatter(values, support, problem.space.n) if len(support) else None)
        hologram = self.hologram
        if "distance" in problem.setup.terms.forced:
            hologram.refocus(best_correction(hologram, self.blurriness(solution)))
            solution = type(solution)(hologram, None)
        solution.fit()
        solution, fit = self._with_margin_if_better(solution)
        hologram = self.hologram
        aside = spikes(problem, found := fit.regression)
        if not is_saturated(problem, found):  # readings at a ceiling are then stuck pixels
            aside = np.union1d(aside, problem.at_ceiling)
        if len(aside):
            hologram.leave_out(np.union1d(aside, hologram.aside))
        if hologram.is_sparse and hologram.admits_background(self.fields):
            (solution := type(solution)(hologram, None)).fit()
        elif len(aside):
            solution.refit()
        else:
            return fit
        return self.judged(solution)

    def _with_margin_if_better(self, solution: Solution) -> tuple[Solution, Fit]:
        """Return the solution and its fit, or those with a margin around the frame if that helps.

        It raises the evidence for a sparse specimen, and lowers the residual of an extended one.
        """
        fit = self.judged(solution)
        if (wider := self.hologram.with_margin(self.fields)) is None:
            return solution, fit
        self.hologram = wider
        (rival := type(solution)(wider, None)).fit()
        other = self.judged(rival)
        if other.evidence > fit.evidence or other.regression.residual < fit.regression.residual:
            return rival, other
        self.hologram = solution.hologram
        return solution, self.judged(solution)  # which also restores the fields and the notes

    def with_statistics(self, found: Regression, variance: float, scattered: float) -> Fit:
        """Return a fit whose entries have this variance, given the energy that x scatters."""
        problem, nats = self.problem, evidence(self.problem, found)
        chi_squared = reduced_chi_squared(problem, found) if found.likelihood.level else 0.0
        # Neighbouring readings that miss alike are an error, relative to what the fit explains.
        fringes = (abs(self.fields) - abs(self.hologram.reference)).var(dtype=float)
        serial = serial_misfit(problem, found) * found.intensity.mean()
        model_error = math.sqrt(SPECIMEN_SHARE * serial / (fringes + TINY))
        are_noise = not serial and chi_squared <= most_chi_squared(found)
        residuals = Residuals(chi_squared, are_noise, serial > 0, model_error=model_error)
        noise = variance * found.size / (scattered + TINY)
        errors = Errors(
            np.full(found.size, variance), noise, self.hologram.scale_variance(self.fields)
        )
        spare = found.likelihood.count - found.unknowns
        return Fit(found, False, nats, nats, spare, Landscape.RUGGED, residuals, errors)

    def _if_exact(self, found: Regression) -> Fit | None:
        """Return the exact fit near one that leaves almost nothing, if it has one and is cheap."""
        problem, budget = self.problem, self.budget
        cost = EXACT_STEPS * MOST_JOINT_CG_STEPS / 4 * budget.product
        if found.residual > NOISE_FREE_RESIDUAL or not found.size or self.hologram.correction:
            return None
        if cost > budget.usual or found.likelihood.count <= problem.space.unknowns(found.size):
            return None
        kept = found.instrument.without("power", "distance", "background")
        found = found._replace(likelihood=problem.squares, instrument=kept, background=0.0)
        point = Point.of(budget, found)
        for _ in range(EXACT_STEPS // 3):  # with noise, the residual soon stops falling
            point, before = descend(point, 3), point.residual
            if not problem.tol < point.residual < before / 2:
                break
        if (found := point.regression()).residual > problem.exact:
            return None
        if problem.prior.sparse:
            estimate = without_round_off(problem, found.estimate, found.residual)
            found = found._replace(estimate=estimate)
        return exact_fit(problem, found, Landscape.BENIGN)


class SparseSpecimen(HologramEstimator):
    def started(self, start: Array | None) -> Particles:
        self.hologram = Hologram(self.budget, is_sparse=True)
        return Particles(self.hologram, start)

    def blurriness(self, solution: Solution) -> Blurriness:
        return partial(lasso_cost, self.hologram)

    def judged(self, solution: Solution) -> Fit:
        assert isinstance(solution, Particles)
        hologram, problem, specimen = self.hologram, self.problem, solution.without_faint_entries()
        # A real x leaves its phase to a fitted reference.
        turn = solution.turn if problem.real and hologram.fits_reference else 1.0
        x = (hologram.vector(specimen) + hologram.unscattered) * np.conj(turn)
        estimate = Estimate.of(x.real.astype(float) if problem.real else x.astype(complex))
        parts = solution.x.itemsize // 4
        unknowns = parts * int(np.count_nonzero(solution.x != 0))
        reference = hologram.reported_reference and hologram.reported_reference * np.conj(turn)
        self.fields = hologram.fields(specimen)
        found = hologram.regression(estimate, self.fields, unknowns, reference)
        variance = solution.squared_error() / max(found.size, 1)
        self.notes = (IN_MARGIN,) * bool(norm(specimen) ** 2 > 1.01 * norm(x) ** 2)
        fit = self.with_statistics(found, variance, norm(hologram.vector(specimen)) ** 2)
        return self._within_limit(fit) or fit

    def answer(self) -> Fit:
        best = self.minima.best
        if best.size <= (self.problem.limit or math.inf):
            return best
        return beside(self.problem, best, self._largest(best.regression))

    def _within_limit(self, fit: Fit) -> Fit | None:
        """Return the fit without the entries beyond s, if those hold less than its error."""
        if fit.size <= (self.problem.limit or math.inf) or fit.errors.variances is None:
            return None
        held = self._largest(fit.regression)
        if 1 - (norm(held.estimate.values) / norm(fit.estimate.values)) ** 2 > fit.errors.noise:
            return None
        errors = fit.errors._replace(variances=fit.errors.variances[: held.size])
        return fit._replace(regression=held, errors=errors)

    def _largest(self, found: Regression) -> Regression:
        kept = np.argsort(-abs(found.estimate.values))[: self.problem.limit]
        return found._replace(estimate=found.estimate.keep(np.sort(kept)))


class ExtendedSpecimen(HologramEstimator):
    def started(self, start: Array | None) -> Transmission:
        self.hologram = Hologram(self.budget, is_sparse=False)
        return Transmission(self.hologram, start)

    def blurriness(self, solution: Solution) -> Blurriness:
        solution.fit()
        return partial(edge_spread, self.hologram, solution.specimen)

    def judged(self, solution: Solution) -> Fit:
        assert isinstance(solution, Transmission)
        hologram, problem, level = self.hologram, self.problem, solution.level
        specimen = solution.specimen
        if not problem.real:
            piston = np.median(solution.parts[1][hologram.inside])
            specimen = (specimen + np.complex64(level)) * np.complex64(np.exp(-1j * piston)) - level
            self.notes = (PISTON,) * (not hologram.unscattered)
        if not problem.prior.is_gaussian(problem.space) or problem.setup.support is not None:
            specimen = denoised(hologram, specimen.astype("F"), solution.noise)
        scattered = hologram.vector(specimen)
        x = scattered + hologram.unscattered
        values = x.real.astype(float) if problem.real else x.astype(complex)
        estimate, self.fields = (
            Estimate(problem.setup.everywhere, values),
            hologram.fields(specimen),
        )
        reference = hologram.reported_reference
        found = hologram.regression(estimate, self.fields, solution.freedom, reference)
        variance = solution.variance + solution.moved**2 / found.size
        fit = self.with_statistics(found, variance, norm(values) ** 2)
        # Without a reference the error is relative to the whole field, and so is always small.
        is_open = hologram.unscattered and variance > MOST_OPEN_SHARE * scattered.var()
        return fit._replace(spare_readings=0) if is_open else fit
