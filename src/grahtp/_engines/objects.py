"""An extended object from one Fourier pattern, by shrink-wrap from many starts.

Unlike most engines, this one reads the minima: it adapts its thresholds to the best start, and
takes the other starts further under the settings of that one.
"""

from collections import deque
from collections.abc import Iterator
from itertools import count, cycle

import numpy as np

from grahtp._engines.shrinkwrap import ShrinkWrap
from grahtp._fit.diffraction import DiffractionPattern
from grahtp._fit.minima import Minima
from grahtp._fit.reconstruction import History, Recipe, Reconstruction
from grahtp._fit.summed import SummedPattern
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Array, lines, power

# These were set on the TUNED objects of bench/objects.py.
THRESHOLDS = (0.17, 0.42, 0.07, 0.0)  # for most objects; even ones; faint parts; the support alone
SHORTEST_RUN, LONGEST_RUN, WARM_RUN = 160, 480, 60  # rounds
REPEATS, RETRIED = 3, 4  # fresh starts with the best recipe; the best starts, which are retried
RELAXING_NATS = 1.2  # the gain for which a start is worth relaxing further
SAME_OBJECT = 0.5  # the relative distance within which a start is worth taking further
STRIPES = 0.05  # the largest structured misfit that stripes leave
# These were set on crystals like those of bench/strained.py. A mild strain leaves less misfit.
STRAINED_THRESHOLD, STRAINED_RUN, STRAINED_MISFIT = 0.3, 240, 0.15

Found = Iterator[Reconstruction]


def applies(problem: Problem) -> bool:
    return problem.shows_points


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Reconstruction | None]:
    return ObjectStarts(problem, budget, minima).all()


def unfinished(minima: Minima) -> Reconstruction | None:
    """Return a start that has found the best object, but should be taken further.

    It may have stripes, a false minimum that looks like a slight error of the model and that
    starts can share. Or it may lag behind because it has not had the recipe of the best.
    """
    near, agreeing = _near(minima, minima.criteria.same_within), minima.agreeing()
    for one in near if len(near) >= minima.criteria.hits else ():
        if _may_have_stripes(one):
            return one
    recipe, done = _best(minima).recipe, list(map(Reconstruction.of, agreeing))
    behind = (one for one in _near(minima, SAME_OBJECT) if one not in done)
    return next((one for one in behind if recipe not in one.history.tried), None)


class ObjectStarts:
    had_hard_start = False

    def __init__(self, problem: Problem, budget: Budget, minima: Minima) -> None:
        self.problem, self.budget, self.minima = problem, budget, minima
        joint, self.usual = problem.setup.is_joint, cycle(THRESHOLDS[1::-1])
        self.frame = SummedPattern(problem, budget) if joint else DiffractionPattern(problem)

    @property
    def best(self) -> Reconstruction:
        return _best(self.minima)

    def all(self) -> Iterator[Reconstruction | None]:
        """Yield the user's guess and then ever more starts, each with its follow-up runs."""
        if self.problem.start is not None:
            guess = self.frame.box(self.problem.start)
            if self.problem.setup.is_joint:
                self.frame = self.frame.refitted(guess) or self.frame
            recipes = [Recipe(self.frame, self.frame.signals[-1], level) for level in THRESHOLDS]
            history = History(0, recipes[0])
            yield from (self._wrapped(history, recipe, guess) for recipe in recipes)
        for lap in count():
            for found in self._lap(lap):
                yield found
                if self._may_be_strained():
                    yield self._strained()
                yield from self._follow_up()
                yield None  # the starts are now as far as they go, so the search may end

    def _lap(self, lap: int) -> Found:
        """Yield a start for each threshold, more for the best one, and then second tries.

        The first lap is quicker: it leaves the centre on a pixel, which halves the cost, and tries
        no more thresholds once a start fits.
        """
        rounds = min(SHORTEST_RUN * (lap + 1), LONGEST_RUN)
        frame = self.best.recipe.frame if lap else self.frame.on_its_pixel()
        for signal in self.frame.signals:
            if self.minima.ranked and not self.best.history.origin.is_soft:
                signal = "complex"  # as no stricter kind of signal came close
            for threshold in THRESHOLDS if lap else THRESHOLDS[:2]:
                yield self._fresh(Recipe(frame, signal, threshold), rounds)
                if not lap and self.best.misfit.is_noise:
                    break
            for turn in range(REPEATS):
                if (origin := self.best.history.origin).is_soft:
                    yield self._fresh(Recipe(frame, origin.signal, self._threshold()), rounds)
                elif turn or self.best.misfit.is_noise:
                    yield self._strained()
                else:  # a soft outline may yet do better, now that x is known to be complex
                    yield self._fresh(Recipe(frame, "complex", max(THRESHOLDS)), rounds)
            yield from self._relaxed()
            for _ in range(RETRIED * (lap + 1)):
                if not (stuck := self._least_retried()):
                    break
                yield self._retried(stuck, rounds, quick=not lap)

    def _follow_up(self) -> Found:
        minima = self.minima
        while True:
            enough = len(_near(minima, minima.criteria.same_within)) >= minima.criteria.hits
            if enough and not self.best.is_relaxed:
                yield from self._relaxed()
            elif not (one := unfinished(minima)):
                return
            elif enough and _may_have_stripes(one):
                yield self._perturbed(one)
            else:
                yield self._continued(one, self.best.recipe)

    def _may_be_strained(self) -> bool:
        """Return whether x is complex and has had no hard start, or may be and fits badly.

        Friedel's law cannot tell, because a symmetric strain leaves the pattern symmetric.
        """
        best, origin = self.best, self.best.history.origin
        if origin.signal == "complex" and not self.had_hard_start:
            return True
        if len(self.minima.starts) < 2 or "complex" not in self.frame.signals or not origin.is_soft:
            return False
        began_real = best.is_relaxed and origin.signal != "complex"
        return not best.misfit.is_noise and (began_real or best.misfit.structured > STRAINED_MISFIT)

    def _strained(self) -> Reconstruction:
        """Start under a hard outline, in half of the grid, because it would fill a wider box."""
        frame, self.had_hard_start = self.best.recipe.frame.on_its_pixel(), True
        recipe, rng = Recipe(frame, "complex", STRAINED_THRESHOLD, False), self.budget.rng
        box = frame.allowed.shape
        half = np.minimum(box, np.add(frame.signal.shape, 1) // 2) if frame.allowed.all() else box
        inner = frame.within(tuple(half))
        first = rng.random(half, np.float32) * np.exp(2j * rng.random(half, np.float32))
        run, x = self._prepared(recipe._replace(frame=inner), first * inner.allowed, firm=True)
        (x,) = deque(run.run(x, recipe.threshold, STRAINED_RUN, warm=False, is_soft=False), 1)
        margins = [(spare // 2, spare - spare // 2) for spare in np.subtract(box, half)]
        history = History(self.budget.new_start(), recipe)
        return self._finished(history, recipe, np.pad(x, margins), np.pad(run.outline, margins))

    def _threshold(self) -> float:
        """Return that of the best start if it is any good, and otherwise the usual ones in turn."""
        if self.best.misfit.is_noise or len(_near(self.minima, SAME_OBJECT)) > 1:
            return self.best.history.origin.threshold
        return next(self.usual)

    def _fresh(self, recipe: Recipe, rounds: int) -> Reconstruction:
        """Start at random within half of the grid, since a larger object could not be found."""
        allowed, grid, rng = self.frame.allowed, self.frame.signal.shape, self.budget.rng
        first = rng.random(allowed.shape, np.float32) * allowed
        if 2 * np.count_nonzero(allowed) > self.frame.signal.size:
            for places, length in zip(lines(allowed.shape), grid, strict=True):
                first *= abs(places - places.mean()) <= length / 4 + 1
        if recipe.signal == "complex":
            first = first * np.exp(2j * rng.random(allowed.shape, np.float32))
        history = History(self.budget.new_start(), recipe)
        return self._wrapped(history, recipe, first, rounds, warm=False)

    def _least_retried(self) -> Reconstruction | None:
        """Return one of the best few starts that leave more than noise."""
        few = map(Reconstruction.of, self.minima.ranked[:RETRIED])
        agreeing = list(map(Reconstruction.of, self.minima.agreeing()))
        stuck = (one for one in few if one.x.any() and not one.misfit.is_noise)
        return min(stuck, key=lambda one: (one.history.retries, one in agreeing), default=None)

    def _retried(self, stuck: Reconstruction, rounds: int, quick: bool) -> Reconstruction:
        """Go on from a random half of a start that may be stuck between the object and its twin
        (Fienup and Wackerman 1986)."""
        weights, side = power(stuck.x), 0.0
        for places in lines(weights.shape):
            centre = (places * weights).sum() / weights.sum()
            side = side + self.budget.rng.standard_normal() * (places - centre)
        recipe = self.best.recipe._replace(threshold=self._threshold())
        stuck.history.retries += 1
        first = recipe._replace(frame=recipe.frame.on_its_pixel()) if quick else recipe
        further = self._wrapped(stuck.history, first, stuck.x * (side > 0), rounds, warm=False)
        return further if first.frame is recipe.frame else self._continued(further, recipe)

    def _perturbed(self, one: Reconstruction) -> Reconstruction:
        one.history.was_perturbed = True
        run, x = self._prepared(one.recipe, one.x, firm=True)
        return self._wrapped(one.history, one.recipe, run.perturbed(x, one.outline, LONGEST_RUN))

    def _relaxed(self) -> Found:
        """Yield the best start under looser constraints, for as long as that pays."""
        while not (first := self.best).is_relaxed:
            for recipe in self._looser(first):
                before = self.best
                yield self._continued(before, recipe)
                if self.best.score > before.score + RELAXING_NATS:
                    break
            else:
                self.best.is_relaxed = True

    def _looser(self, one: Reconstruction) -> Iterator[Recipe]:
        recipe, signals = one.recipe, self.frame.signals
        if not one.misfit.is_noise:
            freer = signals[signals.index(recipe.signal) + 1 :]
            others = [recipe._replace(threshold=recipe.threshold / 2)]
            others += [recipe._replace(signal=signal) for signal in freer]
            tried = {done[1:] for done in one.history.tried}
            yield from (other for other in others if other[1:] not in tried)
        if (refitted := recipe.frame.refitted(one.x)) is not None:
            yield recipe._replace(frame=refitted)

    def _continued(self, one: Reconstruction, recipe: Recipe) -> Reconstruction:
        """Take a start on under another recipe. A new centre or background keeps the outline."""
        if recipe[1:] != one.recipe[1:]:
            return self._wrapped(one.history, recipe, one.x)
        return self._finished(one.history, recipe, one.x, one.outline)

    def _wrapped(
        self, history: History, recipe: Recipe, x: Array, rounds: int = WARM_RUN, warm: bool = True
    ) -> Reconstruction:
        run, x = self._prepared(recipe, x, firm=True)
        try:
            for latest in run.run(x, recipe.threshold, rounds, warm):
                x = latest
        finally:
            if not self.minima.ranked:  # a limit may end the first run, which is all there is
                self.budget.monitor.offer(recipe.frame.estimate(x), recipe.frame.misfit(x).residual)
        return self._finished(history, recipe, x, run.outline)

    def _finished(
        self, history: History, recipe: Recipe, x: Array, outline: Array
    ) -> Reconstruction:
        run, x = self._prepared(recipe, x, firm=False)
        return Reconstruction(history, recipe, run.finished(x, outline), outline)

    def _prepared(self, recipe: Recipe, x: Array, firm: bool) -> tuple[ShrinkWrap, Array]:
        frame, signal = recipe[:2]
        real, nonnegative = signal != "complex", signal == "nonnegative"
        run = ShrinkWrap(frame.pattern(real, firm), frame.allowed, nonnegative, self.budget)
        return run, x.real.astype(np.float32) if real else x.astype(np.complex64)


def _best(minima: Minima) -> Reconstruction:
    return Reconstruction.of(minima.ranked[0])


def _near(minima: Minima, distance: float) -> list[Reconstruction]:
    return list(map(Reconstruction.of, minima.within(distance)))


def _may_have_stripes(one: Reconstruction) -> bool:
    tried = one.history.was_perturbed
    return not (tried or one.misfit.is_noise) and one.misfit.structured < STRIPES
