"""prior="compact" on one Fourier pattern: starts under several thresholds, until some agree."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import count

import numpy as np

from grahtp._diffraction import average
from grahtp._diffraction.frame import DetectorFrame
from grahtp._diffraction.starts import Recipe, Start, Starts
from grahtp._engines.shrinkwrap import ShrinkWrap
from grahtp._fit import causes
from grahtp._fit.fit import Candidate
from grahtp._fit.outcome import Outcome
from grahtp._fit.phasing import FEWEST_AGREEING, QUIET, scatter
from grahtp._fit.verdict import assess
from grahtp._problem.budget import Budget, Exhausted
from grahtp._problem.monitor import Monitor, Stopped
from grahtp._problem.problem import Problem
from grahtp._types import Array
from grahtp.priors import Compact

# Set on the TUNED objects of bench/objects.py.
THRESHOLDS = (0.17, 0.42, 0.07)  # for most objects; for even ones; for those with faint parts
LOWER = 0.5  # times its threshold, with which the best start is tried again
SHORTEST, LONGEST, WARM = 160, 1280, 60  # rounds
PLENTY, CLOSE = 6, 0.12  # starts that agree; fewer will do if they scatter so little
REPEATS = 4
GAIN = 0.97  # on the score, for which a start is worth a further try
SHARE_FOR_A_FAULT = 0.1  # of the effort


def applies(problem: Problem) -> bool:
    return isinstance(problem.prior, Compact) and problem.shows_points


def solve(problem: Problem, monitor: Monitor) -> Outcome:
    budget, stop, cause = Budget(problem, monitor), None, ""
    with np.errstate(all="ignore"):  # a run that collapses is merely of no use
        search = ObjectSearch(problem, budget)
        try:
            monitor.check()
            if not search.run():
                cause = _fault(problem, budget)
        except Stopped as stopped:
            stop = stopped.status
        if search.starts.count:
            answer = average.fit_of(search.starts, budget, polish=stop is None)
        elif search.latest is not None:
            latest = search.latest
            answer = Candidate(search.frame.estimate(latest), search.frame.misfit(latest).residual)
        else:
            answer = Candidate(problem.empty(), 1.0)
        return Outcome(answer, assess(problem, answer), stop, cause)


def _fault(problem: Problem, budget: Budget) -> str:
    """Advice on another reading of the arguments, under which the starts soon agree."""
    for suspect in causes.suspects(problem):
        with suppress(ValueError):  # the readings cannot be meant that way
            other = suspect.pose()
            if other.unit and ObjectSearch(other, budget.aside(other, SHARE_FOR_A_FAULT)).run():
                return suspect.advice
    return ""


class ObjectSearch:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget, self.starts = problem, budget, Starts()
        self.frame = DetectorFrame(problem)
        self.latest: Array | None = None  # of a run that may be cut short
        self.challenged: Start | None = None
        self.signals = self.frame.signals

    def run(self) -> bool:
        """Whether the starts came to agree."""
        with suppress(Exhausted):
            if self.problem.start is not None:
                self._from_guess(self.frame.box(self.problem.start))
            for recipe, rounds in self._plan():
                self.starts.add(self.wrapped(recipe, self._random(recipe), rounds, warm=False))
                self._follow_up()
                if self._is_settled():
                    return True
        return bool(self.starts.count) and self.starts.are_confirmed()

    def wrapped(self, recipe: Recipe, first: Array, rounds: int, warm: bool = True) -> Start:
        run, x = self._prepared(recipe, first)
        for self.latest in run.run(x, recipe.threshold, rounds, warm):
            x = self.latest
        return self._recorded(Start(recipe, *run.finished(x)))

    def continued(self, start: Start, recipe: Recipe) -> Start:
        """A new centre or background needs no new outline."""
        if recipe[1:] != start.recipe[1:]:
            return self.wrapped(recipe, start.x, WARM)
        run, x = self._prepared(recipe, start.x)
        return self._recorded(Start(recipe, *run.finished(x, start.outline)))

    def _prepared(self, recipe: Recipe, x: Array) -> tuple[ShrinkWrap, Array]:
        frame, signal, _ = recipe
        real = signal != "complex"
        run = ShrinkWrap(frame.pattern(real), frame.allowed, signal == "nonnegative", self.budget)
        return run, x.real.astype(np.float32) if real else x.astype(np.complex64)

    def _recorded(self, start: Start) -> Start:
        self.budget.monitor.record(start.recipe.frame.estimate(start.x), start.misfit.residual)
        return start

    def _plan(self) -> Iterator[tuple[Recipe, int]]:
        """Each threshold, and then the luckiest again; in ever longer runs.

        The first lap is in a hurry: it leaves the centre on a pixel, which halves the cost, and
        tries no more thresholds once a start fits.
        """
        for lap in count():
            rounds = min(SHORTEST * 2**lap, LONGEST)
            frame = self.starts.best.recipe.frame if lap else self.frame.on_its_pixel()
            for signal in self.signals:
                for threshold in THRESHOLDS + (0.0,) if lap else THRESHOLDS[:2]:
                    yield Recipe(frame, signal, threshold), rounds
                    if not lap and self._is_promising():
                        break
                for _ in range(REPEATS):
                    yield self.starts.best.origin._replace(frame=frame), rounds
            self._challenge()

    def _is_promising(self) -> bool:
        misfit = self.starts.best.misfit
        return misfit.structured < QUIET * misfit.noise

    def _from_guess(self, guess: Array) -> None:
        for threshold in THRESHOLDS:
            start = self.wrapped(Recipe(self.frame, self.signals[-1], threshold), guess, WARM)
            if self.starts.count:
                self.starts.improve(self.starts.best, start)
            else:
                self.starts.add(start)

    def _random(self, recipe: Recipe) -> Array:
        """Within half of the grid, since a larger object could not be found."""
        allowed, rng = self.frame.allowed, self.budget.rng
        first = rng.random(allowed.shape, np.float32) * allowed
        if 2 * np.count_nonzero(allowed) > self.frame.signal.size:
            for places, length in zip(
                np.indices(allowed.shape, sparse=True), self.frame.signal.shape
            ):
                first *= abs(places - places.mean()) <= length / 4 + 1
        if recipe.signal == "complex":
            return first * np.exp(2j * rng.random(allowed.shape, np.float32))
        return first

    def _follow_up(self) -> None:
        starts = self.starts
        if len(starts.near()) >= FEWEST_AGREEING:
            self._challenge()
        while start := starts.lagging():
            starts.improve(start, self.continued(start, starts.best.recipe))

    def _challenge(self) -> None:
        """Gives the best start more freedom, for as long as that pays."""
        starts = self.starts
        while (best := starts.best) is not self.challenged:
            for recipe in self._freer(best):
                if starts.improve(best, self.continued(best, recipe)):
                    if starts.best.score < GAIN * best.score:
                        break
                    best = starts.best
            else:
                self.challenged = starts.best

    def _freer(self, start: Start) -> Iterator[Recipe]:
        recipe, misfit = start.recipe, start.misfit
        if misfit.structured > QUIET * misfit.noise:
            freer = self.signals[self.signals.index(recipe.signal) + 1 :]
            others = [recipe._replace(threshold=LOWER * recipe.threshold)]
            others += [recipe._replace(signal=signal) for signal in freer]
            yield from (other for other in others if other not in start.tried)
        if (refitted := recipe.frame.refitted(start.x)) is not None:
            yield recipe._replace(frame=refitted)

    def _is_settled(self) -> bool:
        starts = self.starts
        agreeing, misfit = len(starts.agreeing()), starts.best.misfit
        if not starts.are_confirmed():
            return False
        if starts.best is not self.challenged:
            self._challenge()
            self._follow_up()
            return self._is_settled()
        return agreeing >= PLENTY or scatter(starts.stack()) < max(CLOSE, 1.5 * misfit.total)
