"""Fits each candidate, keeps the best, and says when to stop. No engine sees this."""

import math
from collections.abc import Iterable, Iterator

from grahtp._engines import shifts
from grahtp._fit import rivals
from grahtp._fit.doubts import has_independent_columns, is_roomy
from grahtp._fit.evidence import LEAST_EVIDENCE, evidence
from grahtp._fit.finish import finish, held_to_limit, without_chance_entries
from grahtp._fit.fit import Candidate, Fit
from grahtp._fit.fitter import Fitter
from grahtp._fit.outcome import Outcome
from grahtp._fit.position import standard_position
from grahtp._fit.symmetries import distance
from grahtp._fit.traces import shows_noise
from grahtp._fit.verdict import Verdict, assess
from grahtp._problem.budget import Budget
from grahtp._problem.monitor import Stopped
from grahtp._problem.problem import Problem
from grahtp._result import Status
from grahtp._types import HEAVY_TAILED_KURTOSIS, lazy

# A fit that may be a false minimum must outlast as much search again, and at least this much.
# These were set on the gate's "sparse matrix", "fibre" and noisy "Fourier" cases.
SECOND_OPINION = 1.5e9  # operations
DIFFRACTION_OPINION = 5e8, 100  # operations, and products with A
STARTS = 20  # of the growth, which will do instead where they are a fair sample of the minima
TOO_LARGE = 10  # times those, for a fit that needs more nonzeros than the prior allows
FAINT_STARTS = 64  # after which a fit with too little evidence is given as it is
AGREE = 0.15  # the relative distance within which two starts have found the same signal
SAME_RESIDUAL = 0.01  # a relative difference
NEWS = 3  # nats of evidence, by which a fit is not the same one again
FOUND = 0.3  # with less of its light missing, a signal is found but needs more nonzeros
FEW = 16  # nonzeros, up to which the best fit within the limit is sought by moves
REMEMBERED = 8  # fits beside the best
NOTHING = Verdict(Status.NO_FIT)


class Search:
    def __init__(self, problem: Problem, budget: Budget, to_beat: float = LEAST_EVIDENCE) -> None:
        """Given a higher `to_beat`, fits with no more evidence than that are passed over."""
        self.problem, self.budget, self.to_beat = problem, budget, to_beat
        self.limit = problem.space.n if problem.limit is None else problem.limit
        self.free = problem.setup.fit_background
        self.best: Fit | None = None
        self.verdict = NOTHING
        self.runners_up: list[tuple[float, Fit]] = []
        self.agreed = False  # whether a second start has reached the best fit
        self.heard_by = 0.0  # the work at which its second opinion is long enough
        self.starts_needed = math.inf  # or the starts
        self.offered: tuple[Candidate, bool] | None = None  # the last, and if it led to the best

    @lazy
    def fitter(self) -> Fitter:
        return Fitter(self.problem)

    def ends_among(self, candidates: Iterable[Candidate | None]) -> bool:
        for candidate in candidates:
            if candidate is not None:
                self.consider(candidate)
            if self.is_over():
                return True
        return False

    def consider(self, candidate: Candidate, independent: bool = True) -> Fit | None:
        """Fits a candidate. If that gives the best fit so far, it follows up the leads."""
        problem, earlier, before = self.problem, self.best, self.verdict
        if self.offered and candidate is self.offered[0]:  # it would end where it did before
            self.agreed |= self.offered[1]
            return None
        try:
            fit = finish(self.fitter, candidate, self.budget)
        except Stopped:
            self._keep_unfinished(self.fitter.fit())
            raise
        if fit is None:
            return None
        if self.to_beat > LEAST_EVIDENCE and evidence(problem, fit) <= self.to_beat:
            return fit
        fit = without_chance_entries(self.fitter, fit)
        if self._is_known(fit):
            self.agreed |= independent
            return fit
        better = self._keep(fit)
        if earlier and self.verdict.doubts.open:
            if distance(problem, earlier.estimate, fit.estimate) < AGREE:
                self.agreed |= independent
            elif self.best is not earlier:
                self.agreed = False
        if independent:
            self.offered = candidate, self.best is not earlier
        if self.best is earlier:
            return fit
        self._ask_opinion(fit, before)
        for lead in self._leads(better):
            self.consider(lead, independent=False)
            if self.verdict.exact and fit.residual > problem.exact:
                break
        return fit

    def adopt(self, other: "Search") -> None:
        """Takes the best fit of another search of this problem, if that is clearly better."""
        before = self.verdict
        if other.best and other.verdict.evidence > before.evidence + NEWS:
            self.best, self.verdict, self.agreed = other.best, other.verdict, False
            self.offered = None
            self._ask_opinion(other.best, before)

    def _ask_opinion(self, fit: Fit, before: Verdict) -> None:
        news = not before.doubts.open or self.verdict.evidence > before.evidence + NEWS
        if self.verdict.doubts.open and news:
            too_large = fit.size > self.limit and self._is_too_small(
                held_to_limit(self.fitter, fit)
            )
            times, spent = TOO_LARGE if too_large else 1, self.budget.spent
            self.heard_by = spent + max(spent, times * self._second_opinion())
            self.starts_needed = times * STARTS if self._suits_growth(fit) else math.inf

    def _leads(self, better: Candidate | None) -> Iterator[Candidate]:
        """A better move, and shifts."""
        assert self.best is not None
        problem, best, verdict = self.problem, self.best, self.verdict
        if better is not None:
            self.budget.spend(0)  # moves must not go round for ever
            yield better
        if not verdict.exact:
            yield from shifts.around(best.estimate, problem, self.budget)

    def is_over(self) -> bool:
        verdict, best = self.verdict, self.best
        if verdict.explains:
            return not verdict.doubts.open or self._is_upheld()
        if best is None or verdict.left is None:
            return False
        if 0 < verdict.evidence <= LEAST_EVIDENCE and shows_noise(self.problem, verdict.left):
            # More than chance would give, yet too little to trust: there may be no more to find.
            return self.budget.starts >= FAINT_STARTS and self.budget.total < math.inf
        too_many = self.problem.diagnostics.is_large_and_random and best.size >= self.fitter.most
        return too_many and verdict.left.missing < FOUND

    def outcome(self, stop: Status | None = None) -> Outcome | None:
        if self.best is None:
            return None
        answer = self.answer(finished=stop is None)
        verdict = self.verdict if answer is self.best else self._assessed(answer)
        if self.problem.shows_points:
            answer = answer._replace(estimate=standard_position(self.problem, answer.estimate))
        return Outcome(answer, verdict, stop)

    def answer(self, finished: bool) -> Fit:
        """The best fit within the prior's limit, with all that the search has learnt of it."""
        assert self.best is not None
        problem, fitter, best, verdict = self.problem, self.fitter, self.best, self.verdict
        upheld = verdict.explains and (not verdict.doubts.open or self._is_upheld(finished))
        if best.size > self.limit:
            held = self._held(best._replace(upheld=upheld))
            sound = verdict.explains and not (verdict.exact or self._is_too_small(held))
            if not (sound or held.residual <= problem.exact):
                return held
            fitter.start(held.estimate, held.likelihood, 0, held.background, self.free)
            best = fitter.fit(finished=True)  # the other entries were noise
            if self._may_have_rivals(assess(problem, best), best):
                best = rivals.examined(fitter, best)[0]
        elif not verdict.explains:
            return best
        others = [fit.estimate for _, fit in self.runners_up]
        if apart := [e for e in others if distance(problem, best.estimate, e) > AGREE]:
            best = rivals.among(fitter, best, [("twin", estimate) for estimate in apart])[0]
        return (
            best if best is self.best and not verdict.doubts.open else best._replace(upheld=upheld)
        )

    def _is_known(self, fit: Fit) -> bool:
        """Whether it is the best fit over again, which has had its verdict and its moves."""
        best = self.best
        if not (best and self.verdict.explains) or self.verdict.exact or fit.size != best.size:
            return False
        level = math.isclose(fit.residual, best.residual, rel_tol=SAME_RESIDUAL)
        return level and distance(self.problem, best.estimate, fit.estimate) < rivals.SAME_MINIMUM

    def _keep(self, fit: Fit) -> Candidate | None:
        """Keeps the fit as the best or as a runner-up. Returns a move that would improve on it."""
        problem, better = self.problem, None
        verdict = assess(problem, fit)
        if self._loses_to(verdict, fit) and self._may_have_rivals(verdict, fit):
            in_doubt = verdict.doubts.open or not verdict.doubts.plain
            examined, better = rivals.examined(self.fitter, fit, in_doubt)
            if examined is not fit:
                fit, verdict = examined, assess(problem, examined, (fit, verdict))
        if self._loses_to(verdict, fit):
            (self.best, self.verdict), (fit, verdict) = (fit, verdict), (self.best, self.verdict)
        if verdict.evidence > LEAST_EVIDENCE:
            self.runners_up.append((verdict.evidence, fit))
            self.runners_up.sort(key=lambda pair: -pair[0])
            del self.runners_up[REMEMBERED:]
        return better

    def _keep_unfinished(self, fit: Fit) -> None:
        """As far as it came, unless a fit that was seen through will do."""
        verdict = assess(self.problem, fit)
        if not self.verdict.explains and self._loses_to(verdict, fit):
            self.best, self.verdict = fit, verdict

    def _loses_to(self, verdict: Verdict, fit: Fit) -> bool:
        best, mine = self.best, self.verdict
        if best is None:
            return True
        if mine.exact and verdict.exact:  # of twins, the first stays
            return fit.size < best.size
        return verdict.rank > mine.rank

    def _may_have_rivals(self, verdict: Verdict, fit: Fit) -> bool:
        if verdict.evidence <= self.to_beat:
            return False
        if (
            verdict.exact
            and len(fit.likelihood.aside)
            and not self.problem.diagnostics.is_large_and_random
        ):
            return True  # a glance would count the readings that were set aside
        if (
            verdict.exact or self.problem.diagnostics.is_large_and_random
        ):  # such fits carry no survey
            return not rivals.looks_unique(self.problem, fit.estimate)
        if verdict.doubts.typical and not self.problem.real and self.problem.A.traits.in_memory:
            return not rivals.looks_unique(self.problem, fit.estimate)  # nor a hidden conjugate
        return not verdict.doubts.typical

    def _is_upheld(self, finished: bool = False) -> bool:
        """Where A is unlike a random matrix, false minima abound, so a second start must agree."""
        assert self.best is not None
        if self.agreed and self.verdict.doubts.plain:
            return True
        heard = self.budget.spent > self.heard_by or self.budget.starts >= self.starts_needed
        if not (finished or heard):
            return False
        if self.agreed or self.problem.A.traits.diffraction:  # a walk offers only what is better
            return True
        if not (self.verdict.doubts.plain or is_roomy(self.problem, self.best)):
            return False
        return (
            has_independent_columns(self.problem, self.best)
            and not self.problem.diagnostics.has_shift_structure
        )

    def _second_opinion(self) -> float:
        operations, products = DIFFRACTION_OPINION
        if self.problem.A.traits.diffraction:
            return max(operations, products * self.budget.product)
        return SECOND_OPINION

    def _suits_growth(self, fit: Fit) -> bool:
        """Readings without noise leave a false minimum every chance to pass for a noisy fit."""
        problem, left = self.problem, self.verdict.left
        if fit.column_statistics.kurtosis > HEAVY_TAILED_KURTOSIS or left is None:
            return False
        if shows_noise(problem, left):
            return True
        return has_independent_columns(problem, fit) and not problem.diagnostics.has_shift_structure

    def _held(self, fit: Fit) -> Fit:
        held = held_to_limit(self.fitter, fit)
        odd = self.verdict.explains and not self.verdict.doubts.typical
        if not (odd and self.limit <= FEW and self._is_too_small(held)):
            return held
        return rivals.best_within_limit(self.fitter, held)

    def _is_too_small(self, held: Fit) -> bool:
        return self._assessed(held).status in (Status.SPARSITY_LIMIT, Status.APPROXIMATION)

    def _assessed(self, fit: Fit) -> Verdict:
        return assess(self.problem, fit, self.best and (self.best, self.verdict))
