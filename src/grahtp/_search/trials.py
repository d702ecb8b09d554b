"""The search of an altered problem, and whether its fit is far better than the one it came from."""

import math
from typing import NamedTuple

import numpy as np

from grahtp import _core
from grahtp._fit.fit import LEAST_EVIDENCE, Candidate, Fit, Regression
from grahtp._fit.terms import significance
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._search.alternatives import Alternative
from grahtp._search.loop import Search
from grahtp._search.strategies import OBJECT, strategy_for
from grahtp._types import TINY, Estimate, power
from grahtp.sensing.protocol import BLOCK_ENTRIES, ROUND_OFF, scatter

SURE_CHI_SQUARED = 30  # by which an alternative must fit better, beyond its further unknowns
OBJECT_TERM_NATS = 5  # a term must cut the misfit of an object by an eighth
# The joint regression has several kinds of start, and is slow. So its trial may exceed its share of
# the effort until it has had this many, up to this share.
FEWEST_JOINT_STARTS, MOST_JOINT_SHARE = 3, 0.3
IMAGINARY_SIZE = 0.5  # of the imaginary part with which a real fit starts a complex one
MOST_TURNED = 128  # entries that get an imaginary part


class Trial(NamedTuple):
    """The search `other` of an alternative to the problem of `search`."""

    search: Search
    alternative: Alternative
    other: Search

    @classmethod
    def of(cls, search: Search, alternative: Alternative) -> "Trial | None":
        """Search an alternative from the best fit if that has evidence, and then for its share.

        Return None unless that gives a fit which accounts for the readings.
        """
        best, share = search.minima.best, alternative.share
        if best.evidence <= LEAST_EVIDENCE and not share:
            return None
        try:
            problem = alternative.build()
        except ValueError:  # the readings cannot be meant that way
            return None
        if not problem.unit or np.ptp(problem.y) == 0:
            return None
        if alternative.term == "any" and search.strategy is OBJECT:  # whose engine takes a guess
            guess = problem.setup.signal(search.problem.coef(best.estimate))
            problem = Problem(problem.setup, problem.frame._replace(x0=guess), problem.tol)
        if share:
            search.tried[alternative.term] = max(best.evidence, 0.0)
        most = max(share, MOST_JOINT_SHARE) if share and problem.setup.is_joint else share
        other = Search(problem, search.budget.aside(problem, most), strategy_for(problem))
        trial = cls(search, alternative, other)
        if best.evidence > LEAST_EVIDENCE:
            other.run([carried(best, search.problem, problem)])
        if share:
            other.run(other.until(trial.is_decided))
        # Once the search is over, terms are worth having even if they leave an error of the model.
        is_last = search.is_over and bool(alternative.term and other.minima.ranked)
        return trial if other.has_sound_fit or (is_last and other.verdict.explains) else None

    @property
    def fit(self) -> Fit:
        return self.other.minima.best

    def is_decided(self) -> bool:
        """Return whether the trial need not go on."""
        if not self.other.has_sound_fit:
            enough = len(self.other.minima.starts) >= FEWEST_JOINT_STARTS
            return enough and self.other.budget.has_used(self.alternative.share)
        if self.search.strategy is not OBJECT:
            return self.other.problem.prior.sparse or bool(self.alternative.term)
        has_no_term = not self.fit.regression.terms.fitted  # the first runs of an object are rough
        # The runs from a successful answer show what the terms gain. New starts seldom add to that.
        began_at_success = self.alternative.term == "any" and self.search.verdict.success
        is_tried = began_at_success and len(self.other.minima.starts) > 1
        return bool(self.alternative.term) and (has_no_term or is_tried or self.is_far_better())

    def is_far_better(self) -> bool:
        """Return whether the alternative has far more evidence, and fits the readings better."""
        (search, alternative, other), theirs = self, self.fit
        problem, mine = search.problem, search.minima.best
        if mine.is_exact:
            return False
        if alternative.term and not alternative.frees_signal:
            return self._has_significant_terms()
        # With its further unknowns a freer object fits almost any pattern roughly.
        is_rough = not theirs.residuals.are_noise and "reproducibility" in other.verdict.failed
        if search.strategy is OBJECT and alternative.frees_signal and is_rough:
            return False
        halved = len(problem.y) / 2 * math.log(2)  # the nats for half the variance
        least = max(mine.evidence, 0) + (halved if search.verdict.explains else LEAST_EVIDENCE)
        # For a few more unknowns the likelihood ratio below is the sharper test. A dense fit on a
        # wider support would pass it with any error of the model.
        widens = other.problem.space.n > problem.space.n or problem.shows_points
        nested = alternative.frees_signal and (problem.prior.sparse or not widens)
        if theirs.evidence <= least and not nested:
            return False
        if alternative.changes_units:  # other units change the law, so a poor fit proves nothing
            is_good = set(other.verdict.failed) <= {"reproducibility"}
            return is_good and _median_miss(other.problem, theirs) < _median_miss(problem, mine)
        if theirs.is_exact or not np.array_equal(problem.y, other.problem.y):
            return True
        freed = max(theirs.regression.unknowns - mine.regression.unknowns, 0)
        sure = SURE_CHI_SQUARED / 2 if alternative.term else SURE_CHI_SQUARED
        return _gain(mine.regression, theirs.regression) > sure + 2 * freed

    def _has_significant_terms(self) -> bool:
        mine, found = self.search.minima.best, self.fit.regression
        if found.modes is None and not found.terms.fitted.keys() - mine.regression.terms.fitted:
            return False
        if self.fit.is_exact or mine.evidence <= LEAST_EVIDENCE:
            return True
        if self.search.strategy is OBJECT:  # whose fits differ in outline, which their scores count
            return self.fit.score > mine.score + OBJECT_TERM_NATS
        gain = _gain(mine.regression, found)
        if self.alternative.term == "any":  # the joint regression tests its terms itself
            return gain > 0
        return significance("background", gain, 1, found) > 1

    def carry_back(self) -> None:
        """Refine its fit on the problem as given, because it may merely have had more luck."""
        search = self.search
        start = search.minima.ranked[0].candidate.start
        search.run([carried(self.fit, self.other.problem, search.problem, start)])

    def taking_over(self) -> Search:
        """Return a search that goes on from the trial's fits, under the user's limits."""
        other = in_place_of(self.search, self.other.problem)
        other.continue_from(self.other)
        return other


def in_place_of(search: Search, problem: Problem) -> Search:
    """Return a new search of another problem, with the same limits and notes."""
    other = Search(problem, Budget(problem, search.budget.monitor), strategy_for(problem))
    other.notes = search.notes
    return other


def _gain(fit: Regression, other: Regression) -> float:
    """Return the chi-squared by which the other fits better, under the less favourable model."""
    misfits = [
        [model.linearise(one.intensity, one.background)[0] + TINY for one in (fit, other)]
        for model in (fit.likelihood, other.likelihood)
    ]
    return other.spare * (min(mine / theirs for mine, theirs in misfits) - 1)


def _median_miss(problem: Problem, fit: Fit) -> float:
    """Return the median distance between the fit and the readings, in the user's units."""
    mean = fit.regression.intensity + fit.regression.background + problem.pedestal
    y = np.maximum(mean, TINY) * problem.unit
    fitted = {"intensity": y, "amplitude": np.sqrt(y), "db": 10 * np.log10(y)}
    return float(np.median(abs(fitted[problem.setup.data] - problem.raw)))


def carried(fit: Fit, source: Problem, target: Problem, start: int = 0) -> Candidate:
    """Return a fit as a start for a problem with other terms, units, support or kind of signal."""
    found = fit.regression
    if source.space[:3] == target.space[:3] and source.unit == target.unit:
        terms = found.terms if target.setup.is_joint else None
        return Candidate(found.estimate, start=start, instrument=terms, modes=found.modes)
    coef, support = source.coef(found.estimate) / math.sqrt(source.unit), target.setup.support
    coef = coef if support is None else coef[support]
    estimate = Estimate.of(coef.real if target.real else coef.astype(complex))
    if source.real and not target.real and coef.any() and not target.setup.is_joint:
        estimate = with_imaginary_part(Estimate.of(coef), target)
    elif source.real and not target.real:
        turns = np.random.default_rng(0).standard_normal(len(estimate.values))
        estimate = estimate._replace(values=estimate.values * np.exp(1j * IMAGINARY_SIZE * turns))
    return Candidate(estimate, start=start)


def with_imaginary_part(estimate: Estimate, problem: Problem) -> Estimate:
    """Return a real estimate plus the imaginary part along which the misfit falls most.

    Behind a real A, a real fit is a saddle point, which Gauss-Newton would not leave.
    """
    energies, (support, values) = problem.diagnostics.row_energies, estimate
    most = min(MOST_TURNED, max(2, BLOCK_ENTRIES // len(energies)))
    turned = _core.top(abs(values), min(len(values), most))
    columns = problem.A.columns(support[turned]) / np.sqrt(energies)[:, None]
    field = columns @ values[turned]
    if len(turned) < len(values):
        field = problem.A.forward(scatter(values, support, problem.space.n)) / np.sqrt(energies)
    miss = (problem.y / energies - power(field)) * problem.inliers
    variances, axes = np.linalg.eigh((columns.conj().T @ columns).real)
    axes = axes / np.sqrt(np.maximum(variances, ROUND_OFF * variances[-1]) + TINY)
    fields = columns @ axes  # orthonormal, so that no direction wins by its brightness
    direction = axes @ np.linalg.eigh(((fields.conj().T * miss) @ fields).real)[1][:, -1]
    size = IMAGINARY_SIZE * np.linalg.norm(field)
    return Estimate(support, values + 1j * size * scatter(direction, turned, len(values)))
