"""Tries the suspects of _fit/causes.py. A fault is proved by a far better fit without it."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from grahtp import _core, metrics
from grahtp._fit import causes, centre
from grahtp._fit.evidence import LEAST_EVIDENCE, WEAK_EVIDENCE
from grahtp._fit.finish import round_cost
from grahtp._fit.fit import Candidate, Fit
from grahtp._fit.outcome import Outcome
from grahtp._fit.verdict import assess
from grahtp._problem.budget import Budget, Exhausted
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._result import Status
from grahtp._search import NEWS, Search
from grahtp._types import (
    COHERENT,
    HEAVY_TAILED_KURTOSIS,
    TINY,
    UNIMODULAR_KURTOSIS,
    Estimate,
    NotFinite,
    power,
)
from grahtp.sensing.protocol import ROUND_OFF, scatter

Engines = Callable[[Problem, Budget], Iterator[Candidate | None]]
# Shares of the effort: for the likeliest suspect, for another that is shown, and for each at last.
LIKELIEST, SHOWN, ANY = 0.03, 0.01, 0.02
STEPS, SURE = 8, 30  # of Gauss-Newton; a chi-squared
DARK = 0.05  # of the mean; speckle has a reading below that one time in twenty
SURVEYED = 4  # columns
DEAR = 2e8  # operations in a round of a fit that is not repeated on mere suspicion
IMAGINARY = 0.5  # the size of the imaginary parts with which a real fit starts a complex one
MOST_TURNED = 128  # entries that get one


class Inquiry:
    def __init__(self, search: Search, engines: Engines) -> None:
        self.search, self.engines = search, engines
        self.advice, self.bias = "", math.inf

    def finds_fault(self, thorough: bool) -> bool:
        """For a search that has no fit yet. Only a `thorough` look searches without a sign."""
        search, problem = self.search, self.search.problem
        if search.verdict.explains or search.verdict.exact:
            return False
        if thorough or not self._is_plain():
            suspects = causes.suspects(problem)
            shares = [ANY if thorough else SHOWN * suspect.shown for suspect in suspects]
            if suspects and suspects[0].shown:
                shares[0] = LIKELIEST
            self._try(suspects, shares)
            if suspects and not self.advice and suspects[0].clear and self._must_be_speckle():
                self.advice = suspects[0].advice
        return bool(self.advice) or search.is_over()

    def check_the_fit(self) -> None:
        """A fault may leave a fair fit, with a remainder that is tied to it or grows with it.

        This is short, and no limit stops it: less time must not hide a fault.
        """
        problem, best, verdict = self.search.problem, self.search.best, self.search.verdict
        if self.advice or best is None or (left := verdict.left) is None:
            return
        if verdict.exact or not verdict.explains:
            return
        # Behind one modulus a large entry adds even light, as a background does.
        mimic = (
            best.column_statistics.kurtosis < UNIMODULAR_KURTOSIS
            and best.size > 3
            and problem.y.min() > DARK
        )
        if (
            left.tied
            or left.too_large
            or mimic
            or (verdict.doubts.open and not verdict.doubts.plain)
        ):
            suspects = [] if self._is_plain() else causes.suspects(problem)
        elif left.chi_squared is not None or _has_read_noise(problem, best):
            return
        elif problem.real or problem.setup.support is not None:
            suspects = [suspect for suspect in causes.suspects(problem) if suspect.of_signal]
        else:
            return
        dear = round_cost(self.search.budget, best.size) > DEAR
        suspects = [suspect for suspect in suspects if suspect.shown or not (dear or suspect.gross)]
        self._try(suspects, [0.0] * len(suspects))

    def added_to(self, outcome: Outcome) -> Outcome:
        if not self.advice:
            return outcome
        answer, verdict = outcome.answer, outcome.verdict
        if isinstance(answer, Fit):
            answer = answer.with_bias(self.bias)
            verdict = assess(self.search.problem, answer)
        if not verdict.success:
            verdict = verdict._replace(status=Status.MODEL_ERROR)
        return Outcome(answer, verdict, outcome.stop, self.advice)

    def _is_plain(self) -> bool:
        self.advice = causes.plain_fault(self.search.problem)
        return bool(self.advice)

    def _must_be_speckle(self) -> bool:
        """Gaussian columns make speckle of any signal."""
        best = self.search.best
        if best is None or self.search.verdict.explains:
            return False
        likeness, _, kurtosis = self.search.fitter.column_statistics(
            best.estimate.keep(np.arange(best.size) < SURVEYED)
        )
        return likeness <= COHERENT and UNIMODULAR_KURTOSIS < kurtosis < HEAVY_TAILED_KURTOSIS

    def _try(self, suspects: list[causes.Suspect], shares: list[float]) -> None:
        search, proved = self.search, []
        for suspect, share in zip(suspects, shares, strict=True):
            other = self._searched(suspect, share)
            if other and other.verdict.explains and self._fits_better(other):
                proved.append((other.verdict.rank, suspect, other))
                if other.verdict.exact:
                    break
            elif other and other.verdict.evidence > max(search.verdict.evidence, 0) + WEAK_EVIDENCE:
                self._take_up(other)
        if not proved:
            return
        _, suspect, other = max(proved, key=lambda entry: entry[0])
        assert other.best is not None
        self._take_up(other)
        halved = len(search.problem.y) / 2 * math.log(2)  # nats, for half the variance
        margin = halved if search.verdict.explains and not suspect.of_signal else LEAST_EVIDENCE
        if search.best and search.verdict.exact and search.verdict.explains:
            return
        if other.verdict.evidence > search.verdict.evidence + margin:
            found = other.problem.coef(other.best.estimate)
            self.advice = advice = suspect.advice
            if advice in (causes.COMPLEX, causes.SIGNED):
                self.advice = centre.tilt(search.problem, found) or advice
            if search.best and not other.verdict.exact:
                mine = search.problem.coef(search.best.estimate)
                self.bias = metrics.relative_error(mine, found)

    def _take_up(self, other: Search) -> None:
        """It may just have had more luck, so its fit is tried on the problem as it was given."""
        assert other.best is not None
        problem = self.search.problem
        again = Search(problem, self.search.budget.aside(problem, 0))
        with suppress(Exhausted):
            again.consider(Candidate(_carried(other.best.estimate, other.problem, problem)))
        self.search.adopt(again)

    def _fits_better(self, other: Search) -> bool:
        """Evidence depends on the model, so two models are also compared on the same readings."""
        problem, fitter, best = self.search.problem, self.search.fitter, other.best
        assert best is not None
        if problem.setup.data != other.problem.setup.data and self.search.best:
            return _miss(other.problem, best) < _miss(problem, self.search.best)
        if not np.array_equal(problem.y, other.problem.y) or problem.space.nonnegative:
            return True
        held, free = _carried(best.estimate, other.problem, problem), self.search.free
        try:
            fitter.start(held, best.likelihood, STEPS, free * best.background, free)
        except NotFinite:
            return True
        freed = other.problem.space.unknowns(best.size) - problem.space.unknowns(len(held.support))
        return fitter.pursuit.misfit > best.misfit * math.exp((SURE + 2 * freed) / len(problem.y))

    def _searched(self, suspect: causes.Suspect, share: float) -> Search | None:
        """From the best fit so far if that has any merit, and then for a share of the effort."""
        search = self.search
        near = search.best if search.verdict.evidence > LEAST_EVIDENCE else None
        if not (near or share):
            return None
        try:
            problem = suspect.build()
        except ValueError:  # the readings cannot be meant that way
            return None
        if not problem.unit or np.ptp(problem.y) == 0:
            return None
        budget = search.budget.aside(problem, share)
        other = Search(problem, budget, LEAST_EVIDENCE if share else search.verdict.evidence + NEWS)
        with suppress(Exhausted):
            if near:
                other.consider(Candidate(_carried(near.estimate, search.problem, problem)))
            for candidate in self.engines(problem, budget) if share else ():
                if other.verdict.explains:
                    break
                other.ends_among([candidate])
        return other if share or other.verdict.evidence > other.to_beat else None


def _has_read_noise(problem: Problem, fit: Fit) -> bool:
    """The light of a part of x that was ruled out has no even variance, and is never negative."""
    return fit.likelihood.kind is Noise.INTENSITY and (problem.A.is_complex or problem.y.min() < 0)


def _miss(problem: Problem, fit: Fit) -> float:
    """The median one, in the user's units."""
    y = np.maximum(fit.intensity + fit.background + problem.pedestal, TINY) * problem.unit
    fitted = {"intensity": y, "amplitude": np.sqrt(y), "db": 10 * np.log10(y)}
    return float(np.median(abs(fitted[problem.setup.data] - problem.raw)))


def _carried(estimate: Estimate, source: Problem, target: Problem) -> Estimate:
    """The estimate as a start for a problem with another support or kind of signal."""
    coef, support = source.coef(estimate) / math.sqrt(source.unit), target.setup.support
    coef = coef if support is None else coef[support]
    if target.real:
        coef = coef.real
    elif source.real:
        return _with_imaginary_part(Estimate.of(coef), target)
    return Estimate.of(coef)


def _with_imaginary_part(estimate: Estimate, problem: Problem) -> Estimate:
    """Behind a real A, a real fit is a saddle point. This leaves it where the misfit falls most."""
    energies, (support, values) = problem.diagnostics.row_energies, estimate
    turned = _core.top(abs(values), min(len(values), MOST_TURNED))
    columns = problem.A.columns(support[turned]) / np.sqrt(energies)[:, None]
    field = columns @ values[turned]
    if len(turned) < len(values):
        field = problem.A.forward(scatter(values, support, problem.space.n)) / np.sqrt(energies)
    miss = (problem.y / energies - power(field)) * problem.inliers
    variances, axes = np.linalg.eigh((columns.conj().T @ columns).real)
    axes = axes / np.sqrt(np.maximum(variances, ROUND_OFF * variances[-1]) + TINY)
    fields = columns @ axes  # orthonormal, so that no direction wins by its brightness
    direction = axes @ np.linalg.eigh(((fields.conj().T * miss) @ fields).real)[1][:, -1]
    size = IMAGINARY * np.linalg.norm(field)
    return Estimate(support, values + 1j * size * scatter(direction, turned, len(values)))
