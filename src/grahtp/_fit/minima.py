"""The fits that a search has found, and how they relate to the best one."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from grahtp._fit.fit import LEAST_EVIDENCE, Candidate, Fit, Landscape, Rival
from grahtp._fit.symmetries import SAME_IF_EXACT, have_same_intensities
from grahtp._problem.problem import Problem
from grahtp._result import Status

KEPT_MINIMA = 12
DISTINCT = 0.4  # the relative distance from which two signals differ, however uncertain they are
UNCONVERGED_MISFIT = 0.01  # the share by which fits from different starts may stop short
NEGLIGIBLE_NATS = 10  # a fit whose score is so far below the best does not compete with it


class Criteria(NamedTuple):
    """The limits of the verdict that depend on the strategy."""

    most_error: float  # the relative error that a success may expect
    same_within: float  # the distance within which two noisy fits are always the same minimum
    # The starts that must reach the best fit in a rugged landscape:
    hits: int  # if its residuals are plainly noise
    hits_if_unclear: int  # if they could be a missing signal
    hits_if_unbeaten: int  # once a long further search has found nothing better
    long_search: float = 1.5e9  # the least operations of that search, some hundredths of a second
    twin_starts: int = 0  # the starts that must look for a twin of an exact fit there
    rivals_beyond: float = 0.0  # the distance within which a start only shows the scatter
    score_precision: float = 0.0  # the share by which equally good fits may differ in score
    same_nats: float = math.inf  # how far the score of a start that agrees may be below the best
    confirms_within: float = 0.0  # the distance within which a worse fit confirms an unbeaten one
    overfit_nats: float = 20  # fitted noise widens the squared error by this over the evidence
    truncates: bool = False  # whether the answer always leaves out tails, as for a crystal
    inexact: Status = Status.NOISE_FLOOR  # the status of a success that leaves more than noise


class Minimum(NamedTuple):
    """The best fit that one start has reached, and the candidate that led to it."""

    fit: Fit
    candidate: Candidate


class Diagnosis(NamedTuple):
    """A fault in the readings or the options, with advice on how to mend it."""

    advice: str = ""
    bias: float = 0.0  # the relative distance to the fit without the fault; infinite rules it out


class Minima:
    """The best fit of each start, in order of score. The verdict reads nothing else of a search."""

    best: Fit  # it exists once a fit has been added
    answer: Fit  # what the user gets: the best fit, until the estimator truncates or averages it
    diagnosis = Diagnosis()
    work = 0.0  # the operations that the search has taken; infinite once its effort is spent
    found_at = 0.0  # the work at which the best minimum was first reached

    def __init__(
        self, problem: Problem, criteria: Criteria, distance: Callable[[Minimum, Minimum], float]
    ) -> None:
        self.problem, self.criteria, self._distance = problem, criteria, distance
        self.ranked: list[Minimum] = []
        self.starts: set[int] = set()
        self._distances: dict[int, float] = {}  # from the best fit, by start
        self._twins: dict[int, bool] = {}

    @property
    def is_plainly_exact(self) -> bool:
        """Whether the answer is a candidate that was exact and unique without any regression."""
        return self.answer is self.best and self.best.landscape is Landscape.UNIQUE

    def add(self, fit: Fit, candidate: Candidate, work: float = 0.0) -> None:
        """Keep a fit, unless its start has already reached one that is as good."""
        new, start, ranked = Minimum(fit, candidate), candidate.start, self.ranked
        self.starts.add(start)
        if not ranked:
            self.ranked, self.best, self.answer, self.found_at = [new], fit, fit, work
            return
        if any(old.candidate.start == start and _rank(old) >= _rank(new) for old in ranked):
            return
        self._distances.pop(start, None)
        self._twins.pop(start, None)
        if _rank(new) > _rank(ranked[0]):
            if not self._is_same(new):
                self.found_at = work
            self.best, self.answer, self._distances, self._twins = fit, fit, {}, {}
        others = [old for old in ranked if old.candidate.start != start]
        self.ranked = sorted([*others, new], key=_rank, reverse=True)[:KEPT_MINIMA]

    def distance(self, other: Minimum) -> float:
        """Return the distance of a fit from the best one, relative to that."""
        if other.fit is self.best:
            return 0.0
        if (start := other.candidate.start) not in self._distances:
            self._distances[start] = self._distance(self.ranked[0], other)
        return self._distances[start]

    def within(self, distance: float) -> list[Minimum]:
        """Return the best fit and the others within this distance of it, however well they fit."""
        return [one for one in self.ranked if self.distance(one) <= distance]

    def agreeing(self) -> list[Minimum]:
        """Return the best fit, and those of the other starts that reached the same minimum."""
        return [self.ranked[0], *filter(self._is_same, self.ranked[1:])]

    def hits(self) -> int:
        """Return how many independent starts reached the best fit or a twin of it."""
        return 1 + sum(self._is_same(other) or self._is_twin(other) for other in self.ranked[1:])

    def rivals(self) -> Sequence[Rival]:
        """Return the other minima that fit about as well, from the local search or other starts."""
        best, found = self.best, []
        if len(self.ranked) == 1:
            return best.neighbours
        # Scores rest on a noise model that may be wrong, and so count for less than they claim.
        temperature = max(2, self.criteria.score_precision * best.score)
        for other in self.ranked[1:]:
            nats = -math.inf if best.is_exact else (other.fit.score - best.score) / temperature
            if other.fit.evidence <= LEAST_EVIDENCE or self._is_same(other):
                continue
            if self._is_twin(other):
                found.append(Rival(other.fit.estimate, self.distance(other), 1.0, "twin"))
            elif nats > -NEGLIGIBLE_NATS and self.distance(other) > self.criteria.rivals_beyond:
                found.append(Rival(other.fit.estimate, self.distance(other), math.exp(nats)))
        return [*best.neighbours, *found]

    def _is_same(self, other: Minimum) -> bool:
        best, fit, criteria = self.best, other.fit, self.criteria
        if fit.is_exact != best.is_exact or fit.score < best.score - criteria.same_nats:
            return False
        if best.is_exact:
            return self.distance(other) < max(SAME_IF_EXACT, 100 * self.problem.exact)
        error = math.sqrt(
            min(one.errors.noise + one.residuals.model_error**2 for one in (fit, best))
        )
        within = min(error, DISTINCT) if error < math.inf else 0.0
        return self.distance(other) < max(criteria.same_within, within)

    def _is_twin(self, other: Minimum) -> bool:
        best, fit = self.best, other.fit
        if best.is_exact or fit.is_exact:
            return fit.score == best.score
        if fit.evidence <= LEAST_EVIDENCE or self.distance(other) < DISTINCT:
            return False
        if (start := other.candidate.start) not in self._twins:
            same = have_same_intensities(best.regression, fit.regression, UNCONVERGED_MISFIT)
            self._twins[start] = same
        return self._twins[start]


def _rank(minimum: Minimum) -> tuple[bool, float]:
    fit = minimum.fit
    return fit.is_exact and fit.evidence > LEAST_EVIDENCE, fit.score
