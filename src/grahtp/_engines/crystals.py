"""Blurred atoms in a periodic cell, by relaxed reflect-reflect (Elser, Lan and Bendory 2018).

A run wanders at a steady gap between its two projections, until that suddenly falls. The same
readings, scrambled, have no solution, so their gap is the one to fall from.
"""

import math
from collections.abc import Iterator
from itertools import count, cycle, product

import numpy as np

from grahtp._engines.projections import ROUNDS_PER_CHECK, RRR, sparse_projection
from grahtp._fit.diffraction import DiffractionPattern, Misfit
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.pattern import CALLS_PER_PROJECTION_ROUND, Pattern, Projection
from grahtp._problem.problem import Problem
from grahtp._problem.spectrum import FEWEST_PIXELS, envelope
from grahtp._types import Array

# Set on the TUNED crystals of bench/crystals.py.
SHARPEN = 0.4  # the power of the envelope that is divided out, which makes the atoms smaller
CORE, FULLEST = 0.85, 0.09  # the pixels that a run keeps: a share of s, and at most of the cell
SHARES = 0.06, 0.025, 0.008  # of the cell, where s is not given
SETTLED_GAP, STILL_FALLING = 0.55, 0.95  # over that of a scrambled pattern, and over the last
TURN, FAVOURED = 8, 3  # stretches in a turn; turns of the likeliest run for one of the others
# The wait for a solution has no memory, so a batch finds one in as few rounds, which are cheaper.
LONG_WAIT, BATCH = 4, 2**16  # turns, after which they double; grid points of them all


def applies(problem: Problem) -> bool:
    spectrum = problem.spectrum if problem.shows_points else None
    if spectrum is None or spectrum.shape != spectrum.grid or spectrum.noise_free:
        return False
    size = problem.limit or spectrum.sizes(None, problem.space.n)[0]
    if problem.start is not None or size < FEWEST_PIXELS:
        return False
    # The gap of an object in an empty field falls long before that is found.
    return spectrum.is_blurred and not spectrum.is_speckled


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate]:
    """Yield a run after each of its turns, until one has settled."""
    for run in turns(problem, budget):
        run.turn()
        yield Snapshot(run)
        if run.gap < SETTLED_GAP:
            return


def turns(problem: Problem, budget: Budget) -> Iterator["Run"]:
    """Yield a run for each likely size and kind of signal, and then the same runs in rotation."""
    frame, limit, runs = DiffractionPattern(problem).on_its_pixel(), problem.limit, []
    sizes, most = [share * frame.allowed.size for share in SHARES], FULLEST * frame.allowed.size
    if limit is not None:  # which may be far above the truth
        sizes = [CORE * limit] if CORE * limit <= most else [most, *sizes[1:]]
    for signal, size in product(frame.signals, sizes):
        runs.append(Run(frame, signal, math.ceil(size), budget))
        yield runs[-1]
    for other in cycle(runs):
        yield from [runs[0]] * FAVOURED + [other]


class Snapshot(Candidate):
    """The atoms of a run at the end of a turn, as they were measured."""

    def __init__(self, run: "Run") -> None:
        self.run, self.atoms, self.gap = run, run.atoms, run.gap
        (x,), _ = run.measured.descend(run.atoms, run.project, 1)
        self.misfit: Misfit = run.frame.misfit(x)
        super().__init__(run.frame.estimate(x), self.misfit.residual, run.start)


class Run:
    def __init__(self, frame: DiffractionPattern, signal: str, size: int, budget: Budget) -> None:
        self.frame, self.signal, self.size, self.budget = frame, signal, size, budget
        self.measured, self.project = frame.pattern(signal != "complex"), self.keeping(size)
        intensity, trust, _ = frame.pooled(signal != "complex")
        intensity = np.maximum(intensity - frame.background, 0)
        expected = envelope(intensity, trust)
        expected += frame.problem.photon + 1e-4 * expected.max()
        intensity *= (expected / expected.mean()) ** -SHARPEN
        window, rng = self.measured.window, budget.rng
        self.pattern = Pattern(window, _scrambled(intensity, trust > 0, expected, rng), trust)
        self.iterates = self.pattern.random(rng, 1)
        self.wandering = [self.stretch() for _ in range(3)][-1]
        self.pattern, self.gap = Pattern(window, intensity, trust), 1.0
        self.turns, self.start = 0, budget.new_start()

    def turn(self) -> None:
        """Run some stretches. A run that has settled goes on until its gap stops falling."""
        for stretch in count(1):
            self.gap, before = self.stretch() / self.wandering, self.gap
            if self.gap < SETTLED_GAP and self.gap > STILL_FALLING * before:
                return
            if self.gap >= SETTLED_GAP and stretch >= TURN:
                break
        self.turns, runs = self.turns + 1, len(self.iterates)
        if self.turns % LONG_WAIT == 0 and 2 * runs * self.frame.signal.size <= BATCH:
            more = self.pattern.random(self.budget.rng, runs)
            self.iterates = np.concatenate([self.iterates, more])

    def stretch(self) -> float:
        """Run some rounds, and return the summed gap of the best iterate."""
        totals = np.zeros(len(self.iterates))
        for _ in range(ROUNDS_PER_CHECK):
            atoms, gaps = self.pattern.advance(self.iterates, self.project, RRR)
            totals += gaps
        self.atoms = atoms[[totals.argmin()]]
        self.budget.spend(
            ROUNDS_PER_CHECK * len(totals) * self.pattern.cost,
            ROUNDS_PER_CHECK * CALLS_PER_PROJECTION_ROUND,
        )
        return float(totals.min())

    def keeping(self, size: int) -> Projection:
        problem, signal = self.frame.problem, self.signal
        space = problem.space._replace(
            real=signal != "complex", nonnegative=signal == "nonnegative"
        )
        return sparse_projection(problem.prior, space, min(size, space.n), self.frame.allowed)


def _scrambled(intensity: Array, known: Array, expected: Array, rng: np.random.Generator) -> Array:
    """Return the pattern with each reading moved to a place that is expected to be as bright."""
    scrambled, places = intensity.copy(), np.flatnonzero(known)
    places = places[np.argsort(expected.flat[places])]
    others = np.argsort(np.arange(len(places)) + len(places) / 50 * rng.random(len(places)))
    scrambled.flat[places] = intensity.flat[places[others]]
    return scrambled
