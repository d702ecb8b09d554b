"""The estimator for a few nonzeros behind a few readings, which needs no start."""

from collections.abc import Iterator

from grahtp._estimators.base import beside
from grahtp._estimators.sparse import StepwiseRegression
from grahtp._fit import stepwise
from grahtp._fit.evidence import evidence
from grahtp._fit.fit import LEAST_EVIDENCE, Candidate, Fit, Regression
from grahtp._fit.moves import Move
from grahtp._fit.noise import excluded_readings, revised_likelihood
from grahtp._fit.subsets import Subset, likely_subsets, most_central, presumed_noise
from grahtp._fit.terms import lacking_terms
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.problem import Problem
from grahtp._types import Estimate, NotFinite, lazy
from grahtp.sensing.dense import SLAB_BYTES

MOST_SUBSET_READINGS, MOST_SUBSET_COLUMNS, MOST_SUBSET_ENTRIES = 64, 2048, 3
FEW_PROBES = 40  # readings in decibels, up to which no more entries than those could be found
READINGS_PER_ENTRY = 5  # at least; with fewer, a further entry fits noise
COMPETING_SUBSETS = 6  # that are fitted again as rivals
NOISE_MODEL_READINGS = 36  # to spare; with fewer, a fitted noise model chooses worse beams


def is_small(problem: Problem) -> bool:
    """Return whether listing the likely supports leaves nothing to search for.

    For one nonzero the list is complete. With a few, a long search could still find an exact fit,
    but signal strengths in decibels have none.
    """
    (m, n), setup, limit = problem.A.shape, problem.setup, problem.limit
    if m > MOST_SUBSET_READINGS or n > MOST_SUBSET_COLUMNS:
        return False
    if not (arrays := problem.A.traits.in_memory) or arrays.array.nbytes > SLAB_BYTES:
        return False
    if not problem.A.is_complex or setup.nonnegative or setup.is_joint or setup.support is not None:
        return False
    if limit is None or limit > MOST_SUBSET_ENTRIES:
        return setup.data == "db" and m <= min(FEW_PROBES, n)
    return limit == 1 or setup.data == "db"


class BestSubset(StepwiseRegression):
    """Stepwise regression from the likeliest of the supports that _fit/subsets.py lists. The other
    supports are its rivals."""

    @lazy
    def model(self) -> Likelihood:
        return presumed_noise(self.problem)

    @lazy
    def subsets(self) -> list[Subset]:
        findable = max(len(self.problem.y) // READINGS_PER_ENTRY, 1)
        most = min(self.problem.limit or findable, findable, MOST_SUBSET_ENTRIES)
        likely = likely_subsets(self.fitter, self.model, most)
        # Where no single column has evidence, a second path may hide the strongest. Looking
        # for it helps only if the readings would allow more than two entries.
        if most == 1 and findable > 2 and likely and likely[0].evidence <= 0:
            return likely_subsets(self.fitter, self.model, 2)
        return likely

    def refine(self, candidate: Candidate) -> Iterator[Fit]:
        """Refine the user's guess, or for an empty candidate the average of the likely subsets."""
        if not len(candidate.estimate.support) and (likely := self.subsets):
            self.is_exhausted = True
            is_clear = likely[0].evidence > LEAST_EVIDENCE
            options = [one.estimate for one in likely]
            candidate = Candidate(
                options[0] if is_clear else most_central(self.problem, options, likely)
            )
        return super().refine(candidate)

    def answer(self) -> Fit:
        """Return the best fit, or the subset nearest to it if it has more entries than it may."""
        problem, best, fitter = self.problem, self.minima.best, self.fitter
        if best.size <= (problem.limit or best.size):
            return best
        trimmed = stepwise.truncated(fitter, best.regression).estimate
        listed = (one.estimate for one in self.subsets)
        options = [trimmed, *(one for one in listed if stepwise.is_feasible(problem, one))]
        nearest = most_central(problem, options, [Subset(0.0, best.estimate)])
        held = best.regression._replace(estimate=nearest)
        try:
            fitter.resume(held, stepwise.ROUGH_STEPS)
        except NotFinite:  # as when the intensity of one column is as flat as the background
            fitter.resume(held)
        return beside(problem, best, fitter.regression())

    def _regress(self, candidate: Candidate) -> Regression | None:
        """Return the regression near a candidate, with a background if the residuals show one."""
        fitter, problem = self.fitter, self.problem
        if not len(candidate.estimate.support):
            return None
        found = self._with_its_noise(candidate.estimate)
        may_lack = found.residual > problem.exact and not fitter.has_background
        if may_lack and "background" in lacking_terms(problem, found):
            fitter.has_background = True
            found = self._with_its_noise(candidate.estimate)
        if evidence(problem, found) <= 0:
            return found
        stepwise.select(fitter, self.budget)
        return fitter.regression()

    def _with_its_noise(self, estimate: Estimate) -> Regression:
        """Fit the values, and once more under the noise model that they show, if they can."""
        fitter, problem, free = self.fitter, self.problem, self.fitter.has_background
        model, background = (problem.squares, problem.darkest) if free else (self.model, 0.0)
        fitter.start(estimate, model, stepwise.FINAL_STEPS, background, free)
        found = fitter.regression()
        aside, is_given = excluded_readings(problem, found), problem.setup.noise != "auto"
        if not (found.spare >= NOISE_MODEL_READINGS or len(aside) or is_given or problem.stated):
            return found
        model = revised_likelihood(problem, found, aside, is_provisional=True) or model
        fitter.start(found.estimate, model, stepwise.FINAL_STEPS, found.background, free)
        return fitter.regression()

    def _other_supports(self, found: Regression) -> list[Move] | None:
        listed = {frozenset(one.estimate.support.tolist()): one.estimate for one in self.subsets}
        if listed.pop(frozenset(found.estimate.support.tolist()), None) is None:
            return None
        return [("twin", other) for other in listed.values()][:COMPETING_SUBSETS]
