"""Finds the fault behind a poor fit, by running the same search on altered problems.

A fault is proved if the readings fit far better without it. The diagnosis never changes the
options: it gives advice, and the distance between the two fits counts as an error of the model.
"""

import math
from functools import partial

import numpy as np

from grahtp import _core, metrics
from grahtp._fit.fit import LEAST_EVIDENCE, Candidate, Fit, Regression
from grahtp._fit.minima import Diagnosis
from grahtp._fit.noise import is_drowned
from grahtp._fit.stepwise import round_cost
from grahtp._problem.problem import Problem
from grahtp._search import alternatives, centre
from grahtp._search.alternatives import Alternative
from grahtp._search.loop import Search
from grahtp._search.strategies import LATE, strategy_for
from grahtp._types import TINY, Estimate, power
from grahtp.sensing.protocol import ROUND_OFF, scatter

SURE_CHI_SQUARED = 30  # by which an alternative must fit better, beyond its further unknowns
DARKEST_SPECKLE = 0.05  # of the mean; one reading of speckle in twenty is darker
CHEAP_ROUND = 2e8  # operations
IMAGINARY_SIZE = 0.5  # of the imaginary part with which a real fit starts a complex one
MOST_TURNED = 128  # entries that get an imaginary part


def completed(search: Search) -> Search:
    """Run a search to its end and finish it. It pauses for a diagnosis while nothing fits."""
    minima = search.minima
    for share in search.strategy.diagnosed_at:
        search.run(search.until(partial(_has_fits_after, search, share)))
        if search.is_over:
            break
        if not (search.has_sound_fit or minima.best.is_exact):
            diagnose(search, thorough=share >= LATE)
    search.run(search.until())
    if minima.ranked and search.strategy.diagnosed_at and not minima.diagnosis.advice:
        check_residuals(search)
    return search.finish()


def _has_fits_after(search: Search, share: float) -> bool:
    return bool(search.minima.ranked) and search.budget.has_used(share)


def diagnose(search: Search, thorough: bool) -> None:
    """Search the alternatives that the readings point to, or all if `thorough`."""
    problem, share = search.problem, search.strategy.diagnosis_share
    if advice := alternatives.evident_fault(problem):
        _conclude(search, Diagnosis(advice, math.inf))
        return
    found = alternatives.alternatives_to(problem)
    _try(search, [(one, share if thorough or one.is_likely else 0.0) for one in found])
    if found and found[0].is_proved and not (search.is_over or search.has_sound_fit):
        _conclude(search, Diagnosis(found[0].advice, math.inf))


def check_residuals(search: Search) -> None:
    """Refit the best fit under the alternatives that could account for its residuals.

    A fault may leave a fair fit. So that less time cannot hide it, a sparse refit has no limit.
    """
    problem, fit, budget = search.problem, search.minima.best, search.budget
    if fit.is_exact or fit.spare_readings <= 0:
        return
    cheap = problem.prior.sparse and round_cost(budget, fit.size) < CHEAP_ROUND
    # With entries of one modulus, one large nonzero adds the same to all readings as a background.
    suspicious = fit.residuals.are_correlated or (cheap and problem.y.min() > DARKEST_SPECKLE)
    suspicious |= not search.verdict.success
    if fit.residuals.are_noise and not suspicious:
        return
    if advice := alternatives.evident_fault(problem):
        _conclude(search, Diagnosis(advice, math.inf))
    elif search.stop and not cheap:
        return
    elif suspicious and not is_drowned(problem, fit):
        found = alternatives.alternatives_to(problem)
        found = [one for one in found if cheap or one.is_likely or not one.changes_units]
        searches = not (search.stop or search.has_sound_fit or budget.has_used(LATE))
        share = search.strategy.diagnosis_share * searches
        _try(search, [(one, share * (one.is_likely or one.frees_signal)) for one in found])
    elif not suspicious and (
        cheap or _is_rough(search) or alternatives.hides_imaginary_part(problem)
    ):
        _try(search, [(one, 0.0) for one in alternatives.freer_signals(problem)])


def _is_rough(search: Search) -> bool:
    """Return whether the residual or the error of a fit is large enough to hide a part of x."""
    size = max(search.minima.best.regression.residual, search.verdict.budget.error)
    return size > search.minima.criteria.most_error / 2


def _conclude(search: Search, diagnosis: Diagnosis) -> None:
    """Add the diagnosis to the minima. It ends the search unless its effect is small."""
    search.minima.diagnosis = diagnosis
    search.update_verdict()
    search.is_over |= not search.has_sound_fit


def _try(search: Search, shares: list[tuple[Alternative, float]]) -> None:
    """Search each alternative for its share of the effort, and conclude if the best is proved."""
    fitting: list[tuple[Alternative, Search]] = []
    for alternative, share in shares:
        if (other := _searched(search, alternative, share)) and other.has_sound_fit:
            fitting.append((alternative, other))
            if other.minima.best.is_exact or (share and alternative.is_proved):
                break
    fitting = [pair for pair in fitting if _is_far_better(search, *pair)]
    if not fitting:
        return
    alternative, other = max(fitting, key=lambda pair: pair[1].minima.best.evidence)
    # The alternative may merely have had more luck, so its fit is tried on the problem as given.
    problem, better = search.problem, other.minima.best
    carried = _carried(better.estimate, other.problem, problem)
    search.run([Candidate(carried, start=search.minima.ranked[0].candidate.start)])
    if _is_far_better(search, alternative, other):
        found = other.problem.coef(better.estimate)
        bias = metrics.relative_error(problem.coef(search.minima.best.estimate), found)
        advice = alternative.frees_signal and centre.tilt(problem, found) or alternative.advice
        # Readings that fit exactly without the fault deserve better than an approximation.
        ruled_out = alternative.changes_units or better.is_exact
        _conclude(search, Diagnosis(advice, math.inf if ruled_out else bias))


def _searched(search: Search, alternative: Alternative, share: float) -> Search | None:
    """Search an alternative from the best fit if that has evidence, and then for its share."""
    best = search.minima.best
    if best.evidence <= LEAST_EVIDENCE and not share:
        return None
    try:
        problem = alternative.build()
    except ValueError:  # the readings cannot be meant that way
        return None
    if not problem.unit or np.ptp(problem.y) == 0:
        return None
    other = Search(problem, search.budget.aside(problem, share), strategy_for(problem))
    if best.evidence > LEAST_EVIDENCE:
        other.run([Candidate(_carried(best.estimate, search.problem, problem))])
    if share:
        other.run(other.until(lambda: other.has_sound_fit and problem.prior.sparse))
    return other


def _is_far_better(search: Search, alternative: Alternative, other: Search) -> bool:
    """Return whether the alternative has far more evidence, and fits the readings better."""
    problem, mine, theirs = search.problem, search.minima.best, other.minima.best
    halved = len(problem.y) / 2 * math.log(2)  # the nats for half the variance
    least = max(mine.evidence, 0) + (halved if search.verdict.explains else LEAST_EVIDENCE)
    # For a few more unknowns the likelihood ratio below is the sharper test. A dense fit on a
    # wider support would pass it with any error of the model.
    widens = other.problem.space.n > problem.space.n or problem.shows_points
    nested = alternative.frees_signal and (problem.prior.sparse or not widens)
    if mine.is_exact or (theirs.evidence <= least and not nested):
        return False
    if alternative.changes_units:
        return _median_miss(other.problem, theirs) < _median_miss(problem, mine)
    if not np.array_equal(problem.y, other.problem.y):
        return True
    freed = max(theirs.regression.unknowns - mine.regression.unknowns, 0)
    return _gain(mine.regression, theirs.regression) > SURE_CHI_SQUARED + 2 * freed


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


def _carried(estimate: Estimate, source: Problem, target: Problem) -> Estimate:
    """Return the estimate as a start for a problem with another support or kind of signal."""
    coef, support = source.coef(estimate) / math.sqrt(source.unit), target.setup.support
    coef = coef if support is None else coef[support]
    if target.real or not coef.any():
        return Estimate.of(coef.real if target.real else coef.astype(complex))
    return with_imaginary_part(Estimate.of(coef), target) if source.real else Estimate.of(coef)


def with_imaginary_part(estimate: Estimate, problem: Problem) -> Estimate:
    """Return a real estimate plus the imaginary part along which the misfit falls most.

    Behind a real A, a real fit is a saddle point, which Gauss-Newton would not leave.
    """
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
    size = IMAGINARY_SIZE * np.linalg.norm(field)
    return Estimate(support, values + 1j * size * scatter(direction, turned, len(values)))
