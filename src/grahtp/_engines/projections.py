"""A sparse object from one Fourier pattern, by relaxed reflect-reflect (RRR) from many starts.

The iteration, which is in _problem/pattern.py, explores until the gap between its two projections
closes. That happens only at a solution. A walk is a batch of runs with the same constraint.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from grahtp import _core
from grahtp._fit.fit import Candidate
from grahtp._fit.fitter import most_entries
from grahtp._fit.minima import Minima
from grahtp._fit.position import placement
from grahtp._fit.stepwise import round_cost
from grahtp._problem.budget import Budget
from grahtp._problem.pattern import CALLS_PER_PROJECTION_ROUND, Pattern, Projection, Rule
from grahtp._problem.problem import Problem
from grahtp._types import Array, Estimate, Shape, power
from grahtp.priors import Prior, Space
from grahtp.sensing.window import Window

# Tuned on the cases of bench/fourier.py.
RRR = Rule(0.6, 1.1, 0.0)  # a short reflection and a long step save rounds
# The gap is averaged over the last rounds before a check.
ROUNDS_PER_CHECK, AVERAGED_GAP_ROUNDS = 25, 5
BATCH_GRID_POINTS, MOST_RRR_RUNS = 2**13, 64  # points of all runs together, to stay in cache
# If the autocorrelation confines the support to under this share of the box, that support gets a
# walk of its own, with this many turns for each turn of the others.
NARROW_SUPPORT_SHARE, NARROW_SUPPORT_TURNS = 0.9, 4
# Fitting is expensive, so a run is proposed once its gap is steady, well below the typical gap and
# below those already proposed. Noise can hide the drop, so the best run is accepted once the walk
# has lasted PATIENCE_CHECKS checks and has cost as much as PATIENCE_FIT_ROUNDS rounds of a fit.
CLOSED_GAP, STEADY_GAP_RATIO, LOW_GAP_RATIO = 1e-2, 0.7, 0.6
IMPROVED_GAP_RATIO, OFFERED_GAP_GROWTH = 0.85, 1.003
PATIENCE_CHECKS, PATIENCE_FIT_ROUNDS = 12, 5
FEWEST_MEDIAN_RUNS = 4  # their median is the typical gap; with fewer runs, the first is kept
CHECKS_PER_TURN = 8  # after these, other engines may run


def applies(problem: Problem) -> bool:
    return problem.spectrum is not None and (problem.shows_points or _is_orthogonal(problem))


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    """Yield candidates from the walks that the autocorrelation suggests, advancing each in turn.

    After an exact fit the walks start afresh, in case another signal has the same pattern.
    """
    space = Points(problem) if problem.shows_points else Coefficients(problem)
    walks = space.walks(budget)
    scale = math.sqrt(space.spectrum.unit / space.spectrum.known.size)
    while True:
        for walk in walks * CHECKS_PER_TURN:
            if (found := walk.advance()) is not None:
                z = space.offered(found, walk) * scale
                estimate = Estimate.of(z.astype(float if problem.real else complex))
                largest = estimate.keep(_core.top(abs(estimate.values), walk.size))
                yield Candidate(largest, start=budget.new_start())
                if minima.ranked and minima.best.is_exact:
                    walks = space.walks(budget)
                    break
        yield None


def sparse_projection(prior: Prior, space: Space, size: int, allowed: Array) -> Projection:
    """Return the projection onto images with `size` nonzero pixels, all in the mask `allowed`."""
    space, mask = space._replace(n=allowed.size), allowed.astype(np.float32).ravel()

    def project(boxes: Array) -> Array:
        flat = boxes.reshape(len(boxes), -1)
        return prior.project(space, flat, size, mask).reshape(boxes.shape)

    return project


class Walk:
    """A batch of RRR runs that share one object-domain projection, in a box of the given shape."""

    def __init__(self, budget: Budget, shape: Shape, project: Projection, size: int) -> None:
        spectrum = budget.problem.spectrum
        assert spectrum is not None
        self.budget, self.project, self.size = budget, project, size
        window = Window(shape, spectrum.grid, spectrum.real)
        self.pattern = Pattern(window, spectrum.intensity, spectrum.known)
        runs = min(max(BATCH_GRID_POINTS // spectrum.known.size, 1), MOST_RRR_RUNS)
        self.iterates = self.pattern.random(budget.rng, runs)
        self.cost = ROUNDS_PER_CHECK * runs * self.pattern.cost
        self.patience = max(
            PATIENCE_CHECKS, PATIENCE_FIT_ROUNDS * round_cost(budget, size) / self.cost
        )
        self.age, self.gaps = 0, np.full(runs, np.inf)
        self.usual = 0.0  # the typical gap of a run that has not converged
        self.offered = math.inf  # the gap of the last run that was proposed

    def advance(self) -> Array | None:
        """Iterate until the next check. Return the best run if its gap is unusually small."""
        recent = []
        for _ in range(ROUNDS_PER_CHECK):
            allowed, gaps = self.pattern.advance(self.iterates, self.project, RRR)
            recent.append(gaps)
            if (
                gaps.min() < min(CLOSED_GAP, IMPROVED_GAP_RATIO * self.offered)
                and self.offered > CLOSED_GAP
            ):
                break
        else:
            gaps = np.mean(recent[-AVERAGED_GAP_ROUNDS:], axis=0)
        self.budget.spend(self.cost, ROUNDS_PER_CHECK * CALLS_PER_PROJECTION_ROUND)
        # Under nonnegativity, a run can get stuck with a projection of zero. Restart it.
        if (dead := ~allowed.reshape(len(gaps), -1).any(axis=1)).any():
            self.iterates[dead], gaps[dead] = self.pattern.random(self.budget.rng, dead.sum()), 1
        best, self.age = int(gaps.argmin()), self.age + 1
        if len(gaps) >= FEWEST_MEDIAN_RUNS or not self.usual:
            self.usual = float(np.sort(gaps)[len(gaps) // 2])
        self.offered *= OFFERED_GAP_GROWTH
        gap, before, self.gaps = gaps[best], self.gaps[best], gaps
        fallen = gap < LOW_GAP_RATIO * self.usual or self.age > self.patience
        if gap < IMPROVED_GAP_RATIO * self.offered and (
            gap < CLOSED_GAP or (fallen and gap > STEADY_GAP_RATIO * before)
        ):
            self.offered = gap
            return allowed[best]
        return None


class Coefficients:
    """An object that is sparse in a basis with orthogonal columns."""

    def __init__(self, problem: Problem) -> None:
        assert problem.spectrum is not None and problem.A.traits.diffraction is not None
        self.problem, self.spectrum = problem, problem.spectrum
        self.diffraction = problem.A.traits.diffraction
        self.area = math.prod(self.spectrum.shape)

    def walks(self, budget: Budget) -> list[Walk]:
        size = self.problem.limit or self.problem.typical_size
        return [Walk(budget, self.spectrum.shape, partial(self._project, size=size), size)]

    def coefficients(self, boxes: Array) -> Array:
        assert self.diffraction.basis is not None
        flat = boxes.reshape(*boxes.shape[: -len(self.spectrum.shape)], -1)
        inner = self.diffraction.basis.backward(flat, self.problem.real)
        return inner * self.diffraction.basis.column_scales**2 / self.area

    def offered(self, box: Array, walk: Walk) -> Array:
        return self.coefficients(box)

    def _project(self, boxes: Array, size: int) -> Array:
        assert self.diffraction.basis is not None
        space, scales = self.problem.space, self.diffraction.basis.column_scales
        even = self.coefficients(boxes) / np.where(scales > 0, scales, 1) * self.area**0.5
        even = np.ascontiguousarray(even, np.float32 if space.real else np.complex64)
        kept = self.problem.prior.project(space, even, size, np.ones(space.n, np.float32))
        inside = self.diffraction.basis.forward(kept * scales / self.area**0.5)
        return inside.astype(boxes.dtype).reshape(boxes.shape)


class Points(Coefficients):
    """An object that is sparse in its pixels. It may be found shifted or reversed."""

    def walks(self, budget: Budget) -> list[Walk]:
        problem, inside = self.problem, self.diffraction.mask()
        sizes = self.spectrum.sizes(problem.limit, most_entries(problem))

        def walk(allowed: Array, size: int) -> Walk:
            project = sparse_projection(problem.prior, problem.space, size, allowed)
            return Walk(budget, allowed.shape, project, size)

        walks, narrow = [walk(inside, size) for size in sizes], self.spectrum.possible_support()
        if narrow is None or narrow.sum() >= NARROW_SUPPORT_SHARE * inside.sum():
            return walks
        # Cancellation can hide a lag of the autocorrelation, so the other walks continue too.
        return [walk(narrow, min(sizes[0], int(narrow.sum())))] * NARROW_SUPPORT_TURNS + walks

    def offered(self, box: Array, walk: Walk) -> Array:
        """Return the run's pixels, shifted into the box: it may converge with a few outside."""
        grid, problem = self.spectrum.grid, self.problem
        if walk.offered > CLOSED_GAP:
            anywhere = sparse_projection(problem.prior, problem.space, walk.size, np.ones(grid))
            (box,) = anywhere(walk.pattern.beyond(box[None]))
        move = placement(power(box).astype(float), self.diffraction.mask(), grid)
        return move(box)[tuple(map(slice, self.spectrum.shape))].ravel()[self.diffraction.pixels]


def _is_orthogonal(problem: Problem) -> bool:
    """Return whether the basis is orthogonal, so that thresholding in it is a projection."""
    space = Coefficients(problem)
    assert space.diffraction.basis is not None
    probe = np.random.default_rng(0).standard_normal(problem.space.n)
    back = space.coefficients(space.diffraction.basis.forward(probe).reshape(space.spectrum.shape))
    return bool(np.allclose(back, probe, atol=1e-4))
