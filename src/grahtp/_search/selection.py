"""method="auto": choose a strategy, search, and try another prior where the user left it open."""

import math
from collections.abc import Sequence

import numpy as np

from grahtp._engines import crystals
from grahtp._estimators.crystals import SettledRun
from grahtp._estimators.dense import MaximumLikelihood
from grahtp._fit.fit import Candidate, Fit
from grahtp._fit.minima import Diagnosis
from grahtp._parallel import cores
from grahtp._problem.budget import Budget, Exhausted
from grahtp._problem.monitor import Monitor
from grahtp._problem.problem import Problem
from grahtp._search.alternatives import misjudged_reference
from grahtp._search.diagnosis import completed, decide
from grahtp._search.loop import Search
from grahtp._search.strategies import (
    CRYSTAL,
    DENSE,
    HOLOGRAM,
    SMALL,
    SPARSE,
    general_strategy,
    strategy_for,
)
from grahtp._search.strategy import EARLY
from grahtp._search.terms import likely_terms
from grahtp._search.trials import in_place_of
from grahtp._types import TINY, power
from grahtp.priors import Compact, Dense, Prior

# A sparse fit is held to this size until a dense one has been tried, which then costs less.
MODEST_SHARE, LEAST_MODEST, MOST_MODEST = 0.25, 16, 128
NEARLY_FULL = 0.75  # of that size
DENSE_STARTS = 8
FAINT_ENTRY, STRONG_ENTRY = 2, 8  # squared standard errors
EXACT_MARGIN = 1e3  # the entries of an exact fit are zero within this many times its error
SPARSE_ZEROS, SURELY_SPARSE = 0.25, 0.7  # shares of faint entries: beyond chance, and outright

IS_DENSE = 'x is not sparse, so it was solved as with prior="dense".'
IS_OBJECT = 'x is an extended object, so it was solved as with prior="compact".'


def solve(problem: Problem, monitor: Monitor) -> Search:
    """Return the finished search whose answer the user gets."""
    search = Search(problem, Budget(problem, monitor), strategy_for(problem))
    if search.strategy is SPARSE:
        search.run(search.first_if_exact())
        if search.is_over and not search.stop:
            return search.finish()
    if search.strategy is SMALL:
        with np.errstate(all="ignore"):
            return completed(search)
    # Now even a tiny problem has products that BLAS would split. Overflow only spoils one run.
    with cores.using(cores.requested()), np.errstate(all="ignore"):
        if search.strategy.name == HOLOGRAM.name:
            return _hologram(search)
        if problem.prior.family == "sparse" and problem.shows_points:
            return _points_object_or_crystal(search)
        if problem.setup.may_be_dense and problem.spectrum is None:
            return _sparse_or_dense(search)
        return completed(search)


def solve_together(monitors: Sequence[Monitor]) -> list[Search]:
    """Solve dense frames in lockstep, so that they share their products with A."""
    searches = [Search(each.problem, Budget(each.problem, each), DENSE) for each in monitors]
    MaximumLikelihood.share_stack([search.estimator for search in searches])
    while going := [search for search in searches if not search.is_over]:
        turns = {search: _next_candidate(search) for search in going}
        if ready := {search.estimator: turn for search, turn in turns.items() if turn}:
            MaximumLikelihood.prefit(ready)
        for search, turn in turns.items():
            search.run([turn] if turn else search.until())
    return list(map(completed, searches))


def _next_candidate(search: Search) -> Candidate | None:
    """Return None if the search has no more, which its next run then finds out for itself."""
    try:
        return next(search.candidates)
    except (StopIteration, Exhausted):
        return None


def _with_prior(search: Search, prior: Prior, note: str) -> Search:
    problem = Problem(
        search.problem.setup.but(prior=prior), search.problem.frame, search.problem.tol
    )
    other = in_place_of(search, problem)
    other.notes = (note,)
    return other


def _hologram(search: Search) -> Search:
    """Solve a hologram. After a failure, try an extended specimen if the user gave no prior, or
    the general strategy if the readings show no plane wave."""
    problem, first = search.problem, completed(search)
    if first.stop or (first.verdict.success and not first.minima.best.residuals.are_correlated):
        return first
    if not first.verdict.success and (advice := misjudged_reference(problem)):
        first.minima.diagnosis = Diagnosis(advice, math.inf)
        first.update_verdict()
        return first
    has_plane_wave = problem.is_bright_field or "distance" in problem.setup.terms.forced
    if problem.setup.may_be_dense and problem.layouts[1].frames > 1:
        other = _with_prior(first, Dense(), IS_DENSE)
    elif not (has_plane_wave or first.verdict.success):
        other = Search(problem, Budget(problem, first.budget.monitor), general_strategy(problem))
    else:
        return first
    return max(first, completed(other), key=lambda one: one.minima.best.score)


def _points_object_or_crystal(points: Search) -> Search:
    """Search as the pattern suggests, and take points instead if they fit where that does not."""
    problem = points.problem
    assert problem.spectrum is not None
    if not problem.setup.is_joint and crystals.applies(problem):
        first = completed(Search(problem, Budget(problem, points.budget.monitor), CRYSTAL))
        assert isinstance(first.estimator, SettledRun)
        if not (first.verdict.success and first.estimator.has_sharp_atoms):
            return first
        points.run([Candidate(first.minima.answer.estimate)])
    elif problem.setup.may_be_dense and problem.spectrum.shows_an_object:
        first = completed(_with_prior(points, Compact(), IS_OBJECT))
        if first.stop or (first.has_sound_fit and "reproducibility" not in first.verdict.failed):
            return first
    else:
        return completed(points)
    return points if (points := completed(points)).verdict.success else first


def _sparse_or_dense(sparse: Search) -> Search:
    """Try the dense prior once, when the sparse fit is nearly full or has found nothing."""
    problem, minima, space = sparse.problem, sparse.minima, sparse.problem.space
    if space.unknowns(space.n) >= problem.independent_readings:
        return completed(sparse)
    modest = min(max(int(MODEST_SHARE * space.n), LEAST_MODEST), MOST_MODEST)

    def looks_dense() -> bool:
        if not minima.ranked or (minima.best.is_exact and sparse.has_sound_fit):
            return False
        stalled = not sparse.has_sound_fit and sparse.budget.has_used(EARLY)
        return stalled or minima.best.size >= NEARLY_FULL * modest

    sparse.estimator.hold_to(modest)
    sparse.run(sparse.until(looks_dense))
    sparse.estimator.hold_to(None)
    if sparse.stop or not looks_dense():
        return completed(sparse)
    dense = _with_prior(sparse, Dense(), IS_DENSE)
    dense.run(dense.until(lambda: len(dense.minima.starts) >= DENSE_STARTS))
    if dense.minima.ranked and not dense.has_sound_fit:
        dense = decide(dense, likely_terms(dense)) or dense
    estimate, origin = minima.best.estimate, minima.ranked[0].candidate.start
    if dense.has_sound_fit:
        if (strong := _strong_entries(dense.minima.best, dense.verdict.budget.error)) is None:
            return _dense_unless_terms_are_better(completed(dense), sparse)
        estimate = dense.minima.best.estimate.keep(strong)
    sparse.is_over = False
    sparse.run([Candidate(estimate, start=origin)])
    sparse = completed(sparse)
    if sparse.verdict.success or sparse.minima.diagnosis.advice or not dense.has_sound_fit:
        return sparse
    return (
        dense if dense.verdict.success and (dense := completed(dense)).verdict.success else sparse
    )


def _dense_unless_terms_are_better(dense: Search, sparse: Search) -> Search:
    """Return the dense search, unless it has failed and terms give the sparse one a success."""
    if dense.verdict.success:
        return dense
    # A joint search adds terms itself, so it only has to go on.
    is_joint = sparse.problem.setup.is_joint
    other = sparse if is_joint else decide(sparse, likely_terms(sparse, thorough=True))
    return other if other and (other := completed(other)).verdict.success else dense


def _strong_entries(dense: Fit, error: float) -> np.ndarray | None:
    """Return the strong entries of a dense fit, or None if too few of the others could be zeros."""
    energies, variances = power(dense.estimate.values), dense.errors.variances
    if variances is None:
        variances = (EXACT_MARGIN * error) ** 2 * energies.mean()
    else:
        variances = variances * (error**2 / (dense.errors.noise + TINY))
    is_complex = dense.estimate.values.dtype.kind == "c"
    by_chance = -np.expm1(-FAINT_ENTRY * error**2) if is_complex else error
    if np.mean(energies < FAINT_ENTRY * variances) < min(SPARSE_ZEROS + by_chance, SURELY_SPARSE):
        return None
    return energies > STRONG_ENTRY * variances
