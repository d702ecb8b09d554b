"""Blurred atoms in a periodic cell, by relaxed reflect-reflect (Elser, Lan and Bendory 2018).

A run wanders at a steady gap between its two projections, until that suddenly falls. The same
readings, scrambled, have no solution, so their gap is the one to fall from.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from grahtp._diffraction.frame import DiffractionPattern
from grahtp._engines.projections import RRR, STRETCH, sparse_projection
from grahtp._fit.fit import Fit, Settling
from grahtp._fit.phasing import has_settled
from grahtp._problem.budget import Budget, Exhausted
from grahtp._problem.pattern import CALLS_PER_ROUND, Pattern, Projection
from grahtp._problem.problem import Problem
from grahtp._problem.spectrum import FEWEST_PIXELS, envelope
from grahtp._types import TINY, Array, power

# Set on the TUNED crystals of bench/crystals.py.
SHARPEN = 0.4  # the power of the envelope that is divided out, which makes the atoms smaller
CORE, FULLEST = 0.85, 0.09  # the pixels that a run keeps: a share of s, and at most of the cell
SHARES = 0.06, 0.025, 0.008  # of the cell, where s is not given
WITH_TAILS, DESCENT = 1.5, 30  # times as many pixels, and rounds, for the last fit
ABOVE_NOISE = 3  # deviations, for a pixel to be kept where s is not given
CLOSE, CLIFF = 0.01, 2.0  # a misfit; the ratio of a pixel to the next in size
TURN, FAVOURED = 8, 3  # stretches in a turn; turns of the likeliest run for one of the others
# The wait for a solution has no memory, so a batch finds one in as few rounds, which are cheaper.
LONG_WAIT, BATCH = 4, 2**16  # turns, after which they double; grid points of them all


def applies(problem: Problem) -> bool:
    spectrum = problem.spectrum if problem.shows_points else None
    if spectrum is None or spectrum.shape != spectrum.grid or spectrum.noise_free:
        return False
    if problem.start is not None or (problem.limit or FEWEST_PIXELS) < FEWEST_PIXELS:
        return False
    # The gap of an object in an empty field falls long before that is found.
    return spectrum.is_blurred and not spectrum.is_speckled


def is_sharp(fit: Fit) -> bool:
    """Whether the pixels end at a cliff, or fit closely, as no blurred atoms do."""
    assert isinstance(fit.phasing, Settling)
    return fit.phasing.misfit < CLOSE or fit.phasing.cliff > CLIFF


class Run:
    def __init__(self, frame: DiffractionPattern, signal: str, size: int, budget: Budget) -> None:
        self.frame, self.signal, self.size, self.budget = frame, signal, size, budget
        self.measured, self.project = frame.pattern(signal != "complex"), self._keeping(size)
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
        self.turns = 0

    def turn(self) -> bool:
        """Whether the run has settled. If so it goes on until its gap stops falling."""
        for _ in range(TURN):
            self.gap, before = self.stretch() / self.wandering, self.gap
            if has_settled(self.gap) and self.gap > 0.95 * before:
                return True
        self.turns, runs = self.turns + 1, len(self.iterates)
        if self.turns % LONG_WAIT == 0 and 2 * runs * self.frame.signal.size <= BATCH:
            more = self.pattern.random(self.budget.rng, runs)
            self.iterates = np.concatenate([self.iterates, more])
        return False

    def density(self, rounds: int = 0) -> Array:
        """Of the atoms as they were measured."""
        project = self._keeping(round(WITH_TAILS * self.size) if rounds else self.size)
        return self.measured.descend(self.atoms, project, max(rounds, 1))[0]

    def fit(self) -> Fit:
        (density,) = boxes = self.density(DESCENT)
        (seen,), (misfit,) = self.measured.nearest(boxes)
        noise = ABOVE_NOISE**2 * power(seen - density).mean()
        size = self.frame.problem.limit or max(int(np.sum(power(density) > noise)), 1)
        (x,) = self._keeping(size)(boxes.copy())
        tails = float(power(density - x).sum() / (power(density).sum() + TINY))
        sizes = np.sort(abs(density[density != 0]))[::-1][: size + 1]
        cliff = (sizes[:-1] / sizes[1:])[FEWEST_PIXELS // 2 :].max(initial=1.0).item()
        settling = Settling(self.gap, math.sqrt(misfit), tails, cliff, self.frame.displacement)
        return self.frame.fit(x)._replace(phasing=settling)

    def stretch(self) -> float:
        """The summed gap of the best iterate."""
        totals = np.zeros(len(self.iterates))
        for _ in range(STRETCH):
            atoms, gaps = self.pattern.advance(self.iterates, self.project, RRR)
            totals += gaps
        self.atoms = atoms[[totals.argmin()]]
        self.budget.spend(STRETCH * len(totals) * self.pattern.cost, STRETCH * CALLS_PER_ROUND)
        return float(totals.min())

    def _keeping(self, size: int) -> Projection:
        problem, signal = self.frame.problem, self.signal
        space = problem.space._replace(
            real=signal != "complex", nonnegative=signal == "nonnegative"
        )
        return sparse_projection(problem.prior, space, min(size, space.n), self.frame.allowed)


class CrystalSearch:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.frame = DiffractionPattern(problem).on_its_pixel()
        self.runs: list[Run] = []

    def run(self) -> None:
        with suppress(Exhausted):
            for run in self.turns():
                settled, (x,) = run.turn(), run.density()
                self.budget.monitor.record(self.frame.estimate(x), self.frame.misfit(x).residual)
                if settled:
                    return

    def fit(self) -> Fit | None:
        return min(self.runs, key=lambda run: run.gap).fit() if self.runs else None

    def turns(self) -> Iterator[Run]:
        limit, cell = self.problem.limit, self.frame.allowed.size
        sizes = [share * cell for share in SHARES]
        if limit is not None:  # which may be far above the truth
            sizes = (
                [CORE * limit] if CORE * limit <= FULLEST * cell else [FULLEST * cell, *sizes[1:]]
            )
        for signal, size in product(self.frame.signals, sizes):
            self.runs.append(Run(self.frame, signal, math.ceil(size), self.budget))
            yield self.runs[-1]
        while True:
            for other in self.runs:
                yield from [self.runs[0]] * FAVOURED + [other]


def _scrambled(intensity: Array, known: Array, expected: Array, rng: np.random.Generator) -> Array:
    """Each reading in the place of another that is expected to be as bright."""
    scrambled, places = intensity.copy(), np.flatnonzero(known)
    places = places[np.argsort(expected.flat[places])]
    others = np.argsort(np.arange(len(places)) + len(places) / 50 * rng.random(len(places)))
    scrambled.flat[places] = intensity.flat[places[others]]
    return scrambled
