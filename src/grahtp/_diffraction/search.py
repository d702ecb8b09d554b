"""Shrink-wrap from many starts and under several thresholds, until some starts agree."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import count, cycle

import numpy as np

from grahtp._diffraction.frame import DiffractionPattern
from grahtp._diffraction.starts import APART, Recipe, Start, Starts
from grahtp._engines.shrinkwrap import ShrinkWrap
from grahtp._fit.phasing import FEWEST_AGREEING, scatter
from grahtp._problem.budget import Budget, Exhausted
from grahtp._problem.problem import Problem
from grahtp._types import Array, lines, power

# Set on the TUNED objects of bench/objects.py.
THRESHOLDS = (0.17, 0.42, 0.07, 0.0)  # for most objects; even ones; faint parts; the support alone
LOWER = 0.5  # times its threshold, with which the best start is tried again
SHORTEST, LONGEST, WARM = 160, 480, 60  # rounds
PLENTY, CLOSE = 6, 0.12  # starts that agree; fewer will do if they scatter so little
REPEATS, RETRIED = 3, 4  # fresh starts with the luckiest recipe; the best, which go on from a half
GAIN = 0.97  # on the score, for which a start is worth a further try


class ObjectSearch:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget, self.starts = problem, budget, Starts()
        self.frame = DiffractionPattern(problem)
        self.latest: Array | None = None  # of a run that may be cut short
        self.challenged: Start | None = None
        self.usual = cycle(THRESHOLDS[1::-1])

    def run(self) -> bool:
        """Whether the starts came to agree."""
        with suppress(Exhausted):
            if self.problem.start is not None:
                self._from_guess(self.frame.box(self.problem.start))
            for _ in self._turns():
                self._follow_up()
                if self._is_settled():
                    break
        return bool(self.starts.count) and self.starts.are_confirmed()

    def _turns(self) -> Iterator[Start]:
        """Each threshold, then the luckiest again, then second tries; in ever longer runs.

        The first lap is in a hurry: it leaves the centre on a pixel, which halves the cost, and
        tries no more thresholds once a start fits.
        """
        starts = self.starts
        for lap in count():
            rounds = min(SHORTEST * (lap + 1), LONGEST)
            frame = starts.best.recipe.frame if lap else self.frame.on_its_pixel()
            for signal in self.frame.signals:
                for threshold in THRESHOLDS if lap else THRESHOLDS[:2]:
                    yield self._start(Recipe(frame, signal, threshold), rounds)
                    if not lap and starts.best.misfit.is_noise:
                        break
                for _ in range(REPEATS):
                    yield self._start(
                        Recipe(frame, starts.best.origin.signal, self._threshold()), rounds
                    )
                self._challenge()
                for _ in range(RETRIED * (lap + 1)):
                    if not (start := starts.least_retried(RETRIED)):
                        break
                    yield self._retry(start, rounds, hurried=not lap)

    def _threshold(self) -> float:
        """That of the best start, if it is any good; else the usual ones in turn."""
        best = self.starts.best
        if best.misfit.is_noise or len(self.starts.near(APART)) > 1:
            return best.origin.threshold
        return next(self.usual)

    def _start(self, recipe: Recipe, rounds: int) -> Start:
        """At random within half of the grid, since a larger object could not be found."""
        allowed, grid, rng = self.frame.allowed, self.frame.signal.shape, self.budget.rng
        first = rng.random(allowed.shape, np.float32) * allowed
        if 2 * np.count_nonzero(allowed) > self.frame.signal.size:
            for places, length in zip(lines(allowed.shape), grid, strict=True):
                first *= abs(places - places.mean()) <= length / 4 + 1
        if recipe.signal == "complex":
            first = first * np.exp(2j * rng.random(allowed.shape, np.float32))
        self._keep(start := self._wrapped(recipe, first, rounds, warm=False))
        return start

    def _retry(self, start: Start, rounds: int, hurried: bool) -> Start:
        """A start that is stuck between the object and its twin goes on from a random half of
        itself (Fienup and Wackerman 1986)."""
        best, weights, side = self.starts.best, power(start.x), 0.0
        for places in lines(weights.shape):
            centre = (places * weights).sum() / weights.sum()
            side = side + self.budget.rng.standard_normal() * (places - centre)
        recipe = best.recipe._replace(threshold=self._threshold())
        start.retries += 1
        frame = recipe.frame.on_its_pixel() if hurried else recipe.frame
        half = start.x * (side > 0)
        further = self._wrapped(recipe._replace(frame=frame), half, rounds, warm=False)
        if frame is not recipe.frame:
            further = self._continued(further, recipe)
        self._keep(further, start)
        return further

    def _from_guess(self, guess: Array) -> None:
        for threshold in THRESHOLDS:
            start = self._wrapped(Recipe(self.frame, self.frame.signals[-1], threshold), guess)
            self._keep(start, self.starts.best if self.starts.count else None)

    def _follow_up(self) -> None:
        starts = self.starts
        if len(starts.near()) >= FEWEST_AGREEING:
            self._challenge()
            while start := starts.striped():
                self._keep(self._shaken(start), start)
        while start := starts.lagging():
            self._keep(self._continued(start, starts.best.recipe), start)

    def _shaken(self, start: Start) -> Start:
        start.shaken = True
        run, x = self._prepared(start.recipe, start.x, firm=True)
        return self._wrapped(start.recipe, run.shaken(x, start.outline, LONGEST))

    def _challenge(self) -> None:
        """Gives the best start more freedom, for as long as that pays."""
        starts = self.starts
        while (best := starts.best) is not self.challenged:
            for recipe in self._freer(best):
                if self._keep(self._continued(best, recipe), best):
                    if starts.best.score < GAIN * best.score:
                        break
                    best = starts.best
            else:
                self.challenged = starts.best

    def _freer(self, start: Start) -> Iterator[Recipe]:
        recipe, signals = start.recipe, self.frame.signals
        if not start.misfit.is_noise:
            freer = signals[signals.index(recipe.signal) + 1 :]
            others = [recipe._replace(threshold=LOWER * recipe.threshold)]
            others += [recipe._replace(signal=signal) for signal in freer]
            tried = {done[1:] for done in start.tried}
            yield from (other for other in others if other[1:] not in tried)
        if (refitted := recipe.frame.refitted(start.x)) is not None:
            yield recipe._replace(frame=refitted)

    def _is_settled(self) -> bool:
        starts = self.starts
        if not starts.are_confirmed():
            return False
        if starts.best is not self.challenged:
            self._challenge()
            self._follow_up()
            return self._is_settled()
        stack, misfit = starts.stack(), starts.best.misfit
        retried = len(stack) >= PLENTY and starts.best.retries > 0
        return retried or scatter(stack) < max(CLOSE, 1.5 * misfit.total)

    def _continued(self, start: Start, recipe: Recipe) -> Start:
        """A new centre or background needs no new outline."""
        if recipe[1:] != start.recipe[1:]:
            return self._wrapped(recipe, start.x)
        return self._finished(recipe, start.x, start.outline)

    def _wrapped(
        self, recipe: Recipe, first: Array, rounds: int = WARM, warm: bool = True
    ) -> Start:
        run, x = self._prepared(recipe, first, firm=True)
        for self.latest in run.run(x, recipe.threshold, rounds, warm):
            x = self.latest
        return self._finished(recipe, x, run.outline)

    def _finished(self, recipe: Recipe, x: Array, outline: Array) -> Start:
        run, x = self._prepared(recipe, x, firm=False)
        return Start(recipe, run.finished(x, outline), outline)

    def _prepared(self, recipe: Recipe, x: Array, firm: bool) -> tuple[ShrinkWrap, Array]:
        frame, signal, _ = recipe
        real, nonnegative = signal != "complex", signal == "nonnegative"
        run = ShrinkWrap(frame.pattern(real, firm), frame.allowed, nonnegative, self.budget)
        return run, x.real.astype(np.float32) if real else x.astype(np.complex64)

    def _keep(self, new: Start, instead_of: Start | None = None) -> bool:
        """Ends an iteration. Whether the new start was better than the one that it came from."""
        better = instead_of is not None and self.starts.improve(instead_of, new)
        if instead_of is None:
            self.starts.add(new)
        self.budget.monitor.record(new.recipe.frame.estimate(new.x), new.misfit.residual)
        return better
