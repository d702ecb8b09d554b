"""A sparse object from one Fourier pattern, by relaxed reflect-reflect (RRR) from many starts.

The iteration, which is in _problem/pattern.py, wanders until its two projections agree. They do so
only at a solution.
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

# Set on the cases of bench/fourier.py.
RRR = Rule(0.6, 1.1, 0.0)  # a short reflection and a long step save rounds
STRETCH, AVERAGED = 25, 5  # rounds between looks at the runs; the last of them, for the gap
BATCH, MOST_RUNS = 2**13, 64  # grid points of all the runs together, which then stay in cache
NARROW = 0.9  # of the box: the places that the autocorrelation allows are then worth a walk
FAVOURED = 4  # stretches of that walk for each of the others
# Fitting is dear, so a run is offered once its gap has come to rest, well below the usual one and
# below all that were offered. Noise can hide the fall, so the best run will do when the walk has
# lasted for some stretches, and has cost as much as some rounds of a fit.
CLOSED, AT_REST, FALLEN, NEWS, FORGETTING = 1e-2, 0.7, 0.6, 0.85, 1.003
PATIENCE, FIT_ROUNDS = 12, 5
FEWEST_COMPARED = 4  # runs, whose median is the usual gap; with fewer it is the first one seen
TURN = 8  # stretches, after which other engines may run


def applies(problem: Problem) -> bool:
    return problem.spectrum is not None and (problem.shows_points or _is_orthogonal(problem))


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    """Take turns among the walks that the autocorrelation suggests.

    After an exact fit the walks start afresh, in case another signal has the same pattern.
    """
    space = Points(problem) if problem.shows_points else Coefficients(problem)
    walks = space.walks(budget)
    scale = math.sqrt(space.spectrum.unit / space.spectrum.known.size)
    while True:
        for walk in walks * TURN:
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
    """On the boxes with so many pixels, all where a mask allows them."""
    space, mask = space._replace(n=allowed.size), allowed.astype(np.float32).ravel()

    def project(boxes: Array) -> Array:
        flat = boxes.reshape(len(boxes), -1)
        return prior.project(space, flat, size, mask).reshape(boxes.shape)

    return project


class Walk:
    """A batch of runs with one projection, in a box of this shape."""

    def __init__(self, budget: Budget, shape: Shape, project: Projection, size: int) -> None:
        spectrum = budget.problem.spectrum
        assert spectrum is not None
        self.budget, self.project, self.size = budget, project, size
        window = Window(shape, spectrum.grid, spectrum.real)
        self.pattern = Pattern(window, spectrum.intensity, spectrum.known)
        runs = min(max(BATCH // spectrum.known.size, 1), MOST_RUNS)
        self.iterates = self.pattern.random(budget.rng, runs)
        self.cost = STRETCH * runs * self.pattern.cost
        self.patience = max(PATIENCE, FIT_ROUNDS * round_cost(budget, size) / self.cost)
        self.age, self.gaps = 0, np.full(runs, np.inf)
        self.usual = 0.0  # the gap of a wandering run
        self.offered = math.inf  # that of the last offer

    def advance(self) -> Array | None:
        """One stretch. Returns a run whose projections have come unusually close."""
        recent = []
        for _ in range(STRETCH):
            allowed, gaps = self.pattern.advance(self.iterates, self.project, RRR)
            recent.append(gaps)
            if gaps.min() < min(CLOSED, NEWS * self.offered) and self.offered > CLOSED:
                break
        else:
            gaps = np.mean(recent[-AVERAGED:], axis=0)
        self.budget.spend(self.cost, STRETCH * CALLS_PER_PROJECTION_ROUND)
        # A nonnegative run can sink below zero for good.
        if (dead := ~allowed.reshape(len(gaps), -1).any(axis=1)).any():
            self.iterates[dead], gaps[dead] = self.pattern.random(self.budget.rng, dead.sum()), 1
        best, self.age = int(gaps.argmin()), self.age + 1
        if len(gaps) >= FEWEST_COMPARED or not self.usual:
            self.usual = float(np.sort(gaps)[len(gaps) // 2])
        self.offered *= FORGETTING
        gap, before, self.gaps = gaps[best], self.gaps[best], gaps
        fallen = gap < FALLEN * self.usual or self.age > self.patience
        if gap < NEWS * self.offered and (gap < CLOSED or (fallen and gap > AT_REST * before)):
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
        if narrow is None or narrow.sum() >= NARROW * inside.sum():
            return walks
        # Cancellations can hide a lag, so the other walks go on beside this one.
        return [walk(narrow, min(sizes[0], int(narrow.sum())))] * FAVOURED + walks

    def offered(self, box: Array, walk: Walk) -> Array:
        """A run may settle where a point or two fall outside the box."""
        grid, problem = self.spectrum.grid, self.problem
        if walk.offered > CLOSED:
            anywhere = sparse_projection(problem.prior, problem.space, walk.size, np.ones(grid))
            (box,) = anywhere(walk.pattern.beyond(box[None]))
        move = placement(power(box).astype(float), self.diffraction.mask(), grid)
        return move(box)[tuple(map(slice, self.spectrum.shape))].ravel()[self.diffraction.pixels]


def _is_orthogonal(problem: Problem) -> bool:
    """Whether thresholding the coefficients is a projection."""
    space = Coefficients(problem)
    assert space.diffraction.basis is not None
    probe = np.random.default_rng(0).standard_normal(problem.space.n)
    back = space.coefficients(space.diffraction.basis.forward(probe).reshape(space.spectrum.shape))
    return bool(np.allclose(back, probe, atol=1e-4))
