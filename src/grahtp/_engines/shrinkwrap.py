"""An object of unknown outline from one Fourier pattern, by shrink-wrap (Marchesini et al. 2003).

RAAR runs within an outline (the support), which follows the blurred estimate. Here it is soft at
first: a pixel is weighted by how far its density exceeds a threshold, so a part that was cut off
can return. The threshold starts high, where the search is easy, and falls.

That favours the smallest object. A phase that turns far makes the pattern wide, like that of a much
smaller object, so a strained crystal needs a hard outline at one threshold instead.
"""

from collections.abc import Iterator

import numpy as np

from grahtp._fit.position import placement
from grahtp._problem.budget import Budget
from grahtp._problem.pattern import CALLS_PER_PROJECTION_ROUND, DENOMINATOR_FLOOR, Pattern, Rule
from grahtp._types import Array, power
from grahtp.priors.compact import blurred

# Tuned on the TUNED objects of bench/objects.py.
RAAR = Rule(0.65, 1.45, 0.02)  # a short reflection and a long step save rounds
RRR = Rule(1.0, 0.9, 0.0)
ROUNDS_PER_OUTLINE = 4  # between two updates of the outline
FIRST_OUTLINE_THRESHOLD = 0.55
SOFT_OUTLINE_SHARE = 0.8  # the share of a run in which the outline is soft
# The first blur over the object's width, and the last in pixels, by whether x is nonnegative.
OUTLINE_BLURS = {True: (0.07, 1.0), False: (0.04, 0.8)}
DATA_STEP_OVERSHOOT = 2  # a longer step towards the data reveals what lies outside the outline
PLACINGS_PER_RUN = 2  # times that the object is shifted away from the edges of the mask
FINAL_DESCENT_ROUNDS = 30
CALLS_PER_OUTLINE, PLACING_ROUNDS = 8, 8  # for the budget


class ShrinkWrap:
    """One run of shrink-wrap. `allowed` is the mask in which the object must lie."""

    def __init__(self, pattern: Pattern, allowed: Array, nonnegative: bool, budget: Budget) -> None:
        self.pattern, self.allowed, self.budget = pattern, allowed, budget
        self.nonnegative = nonnegative
        self.weights = allowed.astype(np.float32)

    def run(
        self, first: Array, threshold: float, rounds: int, warm: bool, is_soft: bool = True
    ) -> Iterator[Array]:
        """Yield the estimate at each update of the outline. A `warm` start is near a solution."""
        window, stretches = self.pattern.window, rounds // ROUNDS_PER_OUTLINE
        self.weights, advance = self.weights * (first != 0), self.pattern.advance
        iterates, x = window.forward(first[None]), first
        falls = threshold and is_soft and not warm
        highest = max(FIRST_OUTLINE_THRESHOLD, threshold) if falls else threshold
        for stretch in range(stretches):
            done = (stretch + 1) / stretches
            x = np.mean(
                [advance(iterates, self._project, RAAR)[0] for _ in range(ROUNDS_PER_OUTLINE)],
                axis=0,
            )
            if (
                not warm
                and stretch % (stretches // PLACINGS_PER_RUN) == stretches // PLACINGS_PER_RUN // 2
            ):
                iterates, x = self._placed(iterates, x)
            if threshold:
                now = highest * (threshold / highest) ** min(done / SOFT_OUTLINE_SHARE, 1)
                self._wrap(x, now, 1.0 if warm else done, is_soft and done < SOFT_OUTLINE_SHARE)
            self._spend(ROUNDS_PER_OUTLINE + 1, CALLS_PER_OUTLINE)
            yield x[0]

    @property
    def outline(self) -> Array:
        return self.weights > 0.5

    def perturbed(self, x: Array, outline: Array, rounds: int) -> Array:
        """Return x after RRR rounds. Unlike RAAR, RRR has no false minima as fixed points."""
        self.weights, iterates = outline.astype(np.float32), self.pattern.window.forward(x[None])
        for _ in range(rounds):
            (x,), _ = self.pattern.advance(iterates, self._project, RRR)
            self._spend(1, 0)
        return x

    def finished(self, x: Array, outline: Array) -> Array:
        """Return the best fit near x within an outline, found by error reduction."""
        self.weights = outline.astype(np.float32)
        (x,), _ = self.pattern.descend(
            self._project(x[None].copy()), self._project, FINAL_DESCENT_ROUNDS
        )
        self.budget.charge(
            FINAL_DESCENT_ROUNDS * self.pattern.cost,
            FINAL_DESCENT_ROUNDS * CALLS_PER_PROJECTION_ROUND,
        )
        return x

    def _project(self, boxes: Array) -> Array:
        boxes *= self.weights
        return np.maximum(boxes, 0, out=boxes) if self.nonnegative else boxes

    def _wrap(self, x: Array, threshold: float, done: float, soft: bool) -> None:
        width = float(self.weights.sum()) ** (1 / self.weights.ndim)
        seen = abs(x + DATA_STEP_OVERSHOOT * (self.pattern.nearest(x)[0] - x))[0]
        first, last = OUTLINE_BLURS[self.nonnegative]
        density = blurred(seen, last * max(first * width / last, 1) ** (1 - done))
        # Unlike the peak, this level is set neither by one bright spot nor by the empty area.
        level = np.vdot(density, density) / (density.sum() + DENOMINATOR_FLOOR)
        above = density * (1 / (threshold * level + DENOMINATOR_FLOOR))
        inside = 1 - 1 / (1 + np.square(above * above * above)) if soft else np.float32(above > 1)
        self.weights = inside * self.allowed

    def _placed(self, iterates: Array, x: Array) -> tuple[Array, Array]:
        """Shift the run into the mask, whose edge may cut off a part that the full grid shows."""
        window, full = self.pattern.window, self.pattern.window.full
        (seen,) = full.backward(self.pattern.fitted(window.forward(x))[0])
        move = placement(power(seen), self.allowed, window.grid, slack=1e-3)
        box = tuple(map(slice, window.shape))
        self.weights = move(self.weights)[box] * self.allowed
        self._spend(PLACING_ROUNDS, CALLS_PER_OUTLINE)
        return full.forward(move(full.backward(iterates)[0])[None]), move(x[0])[box][None].copy()

    def _spend(self, rounds: int, calls: int) -> None:
        self.budget.spend(rounds * self.pattern.cost, rounds * CALLS_PER_PROJECTION_ROUND + calls)
