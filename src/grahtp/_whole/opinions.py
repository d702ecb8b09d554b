"""The fits that one frame's starts have reached, and whether another start could matter."""

import math
from typing import NamedTuple

import numpy as np

from grahtp import _core
from grahtp._fit.evidence import WEAK_EVIDENCE
from grahtp._fit.fit import Candidate, Fit, Rival
from grahtp._fit.outcome import Outcome
from grahtp._fit.rivals import SAME_MINIMUM
from grahtp._fit.symmetries import distance
from grahtp._fit.verdict import Verdict, assess
from grahtp._fit.whole import criteria
from grahtp._fit.whole.descent import CONVERGED
from grahtp._problem.budget import Budget
from grahtp._problem.stack import FrameView
from grahtp._result import Status
from grahtp._search import AGREE, NOTHING, REMEMBERED
from grahtp._types import Array, Estimate, power

WIDEST = 0.4  # the distance up to which two uncertain fits may be the same one
SAME_IF_EXACT, SAME_INTENSITY = 1e-4, 1e-5
HEARING = 6  # starts, for a fit that nothing but their agreement speaks for
LONG_ENOUGH = 3e9  # operations, after which two will do
RUGGED = 12  # at most so many readings to spare count towards the odds of a rival there
AS_GOOD = 3  # times the median miss: a conjugate that only a few readings speak against


class Opinion(NamedTuple):
    verdict: Verdict
    aside: int  # readings
    estimate: Estimate

    @property
    def rank(self) -> tuple[bool, int, float]:
        """Of two exact fits, the one that believes more readings is the better."""
        return self.verdict.exact, -self.aside * self.verdict.exact, self.verdict.evidence


class Opinions:
    def __init__(self, view: FrameView, budget: Budget) -> None:
        self.view, self.problem, self.budget = view, view.problem, budget
        self.starts, self.done = 0, False
        self.best: Fit | None = None
        self.verdict = NOTHING
        self.agreed, self.scatter = 0, 0.0  # the further starts that reached it, and how closely
        self.cause, self.bias = "", 0.0  # a fault in the readings, and how far it moves the fit
        self.others: list[Opinion] = []
        self.mirrored = False  # whether a complex A is blind to conjugation after all

    def hear(self, fit: Fit, independent: bool = True) -> Array | None:
        """Keeps the better fit. Returns a signal that should be fitted too."""
        self.starts += independent
        new = Opinion(assess(self.problem, fit), len(fit.likelihood.aside), fit.estimate)
        better = self.best is None or new.rank > self.mine.rank
        if self.best is not None and self._is_the_best_again(new):
            self.agreed += independent
            if better:
                self.best, self.verdict = fit, new.verdict
            return None
        if self.best is not None:
            self.others.append(self.mine if better else new)
            self.others.sort(key=lambda other: other.rank, reverse=True)
            del self.others[REMEMBERED:]
        if not better:
            return None
        self.best, self.verdict, self.agreed, self.scatter = fit, new.verdict, 0, 0.0
        return self._conjugate(fit) if independent else None

    @property
    def mine(self) -> Opinion:
        assert self.best is not None
        return Opinion(self.verdict, len(self.best.likelihood.aside), self.best.estimate)

    def are_settled(self) -> bool:
        verdict = self.verdict
        beyond_doubt = verdict.explains and not verdict.doubts.open
        if beyond_doubt or verdict.status is Status.UNDERDETERMINED:
            return True
        if not verdict.explains and self.best and criteria.is_drowned(self.problem, self.best):
            return True
        if verdict.exact:  # another start can only show a twin
            return self._are_heard() or any(map(self._is_twin, self.others))
        return self._is_upheld()

    def outcome(self, stop: Status | None) -> Outcome:
        if self.best is None:
            monitor = self.budget.monitor
            unfitted = Candidate(monitor.best, monitor.best_residual) if monitor.best else None
            return Outcome(unfitted or Candidate(self.problem.empty(), 1.0), NOTHING, stop)
        fit, verdict = self._conclusion()
        if self.cause and not verdict.success:
            verdict = verdict._replace(status=Status.MODEL_ERROR)
        return Outcome(fit, verdict, stop, self.cause)

    def _conclusion(self) -> tuple[Fit, Verdict]:
        """The best fit, with all that the other starts have shown."""
        assert self.best is not None and self.best.whole is not None
        best, mine = self.best, self.verdict
        if not (mine.doubts.open or self.others or self.mirrored or self.bias):
            return best, mine
        rivals = [Rival(_conjugated(best.estimate), 0.0, 1.0, "conjugate")] * self.mirrored
        for other in self.others:
            away = self._distance(other.estimate)
            if self._is_twin(other):
                rivals.append(Rival(other.estimate, away, 1.0, "twin"))
            elif other.verdict.explains and not mine.exact:
                rivals.append(Rival(other.estimate, away, self._odds(other)))
        fit = best._replace(
            whole=self.best.whole._replace(scatter=self.scatter),
            bias=self.bias,
            rivals=tuple(rivals),
            one_of_many=any(rival.name == "twin" for rival in rivals),
            upheld=self.done and (mine.exact or self._is_upheld()),
        )
        return fit, assess(self.problem, fit)

    def _odds(self, other: Opinion) -> float:
        """Behind a structured A, a rival that fits a little worse hints at unknown ones that fit
        better. The conjugate does not."""
        assert self.best is not None
        slack = (
            CONVERGED * self.best.likelihood.count
        )  # nats, that a fit may stop short of its best
        nats = min(other.verdict.evidence - self.verdict.evidence + slack, 0)
        if not (
            self.verdict.doubts.typical or self._distance(_conjugated(other.estimate)) < WIDEST
        ):
            nats /= max(self.best.spare(self.problem.space) / RUGGED, 1)
        return math.exp(nats)

    def _is_twin(self, other: Opinion) -> bool:
        return other.verdict.exact and other.rank[:2] == self.mine.rank[:2]

    def _are_heard(self) -> bool:
        hearing = HEARING if self.verdict.exact or self.verdict.doubts.typical else 2 * HEARING
        return self.starts >= hearing or (self.starts > 1 and self.budget.spent > LONG_ENOUGH)

    def _is_upheld(self) -> bool:
        verdict, doubts = self.verdict, self.verdict.doubts
        needed = 1 if doubts.typical else 2 if doubts.plain else math.inf
        clear = verdict.explains and verdict.evidence > WEAK_EVIDENCE and self.agreed >= needed
        return clear or (self.agreed > 0 and self._are_heard())

    def _is_the_best_again(self, new: Opinion) -> bool:
        """Up to the error of either. The scatter is noted."""
        away, alike = self._distance(new.estimate), new.verdict.exact == self.verdict.exact
        error = min(new.verdict.uncertainty.error, self.verdict.uncertainty.error)
        within = max(AGREE, min(error, WIDEST)) if error < math.inf else AGREE
        if alike and self.problem.prior.is_gaussian(self.problem.space):  # minima are sharp
            within = max(SAME_MINIMUM, min(error, WIDEST)) if error < math.inf else AGREE
            within = max(SAME_IF_EXACT, 100 * self.problem.exact) if new.verdict.exact else within
        if away < within and alike and new.verdict.explains:
            self.scatter = max(self.scatter, away / math.sqrt(2))
        return away < within

    def _distance(self, estimate: Estimate) -> float:
        assert self.best is not None
        twins = [estimate, _conjugated(estimate)][: 1 + self.mirrored]
        return min(distance(self.problem, self.best.estimate, twin) for twin in twins)

    def _conjugate(self, fit: Fit) -> Array | None:
        """If all patterns are real but a few, half of the starts end at the conjugate."""
        problem, x = self.problem, fit.estimate.values
        assert fit.whole is not None
        if problem.real or fit.whole.random or not problem.A.is_complex:
            return None
        intensity = power(problem.A.forward(x.conj()))
        if abs(intensity - fit.intensity).max() <= SAME_INTENSITY * fit.intensity.max():
            self.mirrored = _core.aligned_distance(x, x.conj(), False) > SAME_IF_EXACT
            return None
        own, other = (
            np.median(abs(u + fit.background - problem.y)) for u in (fit.intensity, intensity)
        )
        return x.conj() if other <= AS_GOOD * own + problem.exact else None


def _conjugated(estimate: Estimate) -> Estimate:
    return Estimate(estimate.support, estimate.values.conj())
