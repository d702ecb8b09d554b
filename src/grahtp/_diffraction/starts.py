"""Independent reconstructions of one object: which is best, and which agree with it."""

import math
from typing import NamedTuple

import numpy as np

from grahtp import metrics
from grahtp._diffraction.frame import DiffractionPattern, Misfit
from grahtp._fit.phasing import is_confirmed
from grahtp._types import TINY, Array, norm

# Set on the TUNED objects of bench/objects.py.
AGREE, APART = 0.3, 0.5  # relative distances
AS_GOOD, RIVALLING = 1.3, 1.1  # times the best score
NOISE_SHARE, COLLAPSE = 0.1, 4
FREEDOM = {"nonnegative": 1.0, "real": 1.2, "complex": 2.0}  # of a pixel
STRIPES = 0.05  # the largest structured misfit that they leave
KEPT = 12


class Recipe(NamedTuple):
    frame: DiffractionPattern
    signal: str
    threshold: float


class Start:
    """The best that has come of one random start."""

    def __init__(self, recipe: Recipe, x: Array, outline: Array) -> None:
        self.recipe, self.x, self.outline = recipe, x, outline
        self.misfit: Misfit = recipe.frame.misfit(x)
        self.unknowns = max(int(outline.sum()), 1) * FREEDOM[recipe.signal]
        self.score = _score(self)
        self.origin, self.tried, self.retries, self.shaken = recipe, {recipe}, 0, False
        self.compared: tuple[Start, Array, float] | None = None

    def aligned_with(self, other: "Start") -> tuple[Array, float]:
        """Its copy that is nearest to the other, and their relative distance."""
        if other is self:
            return self.x, 0.0
        if not (self.compared and self.compared[0] is other):
            x = metrics.align(self.x, other.x, "subpixel")
            self.compared = other, x, norm(x - other.x) / (norm(other.x) + TINY)
        return self.compared[1:]


def _score(start: Start) -> float:
    """Lower is better. A looser outline always fits better, even where no noise is fitted, since
    the errors of a model are smooth. So it must cut the misfit by as much as it adds pixels."""
    misfit, readings = start.misfit, start.recipe.frame.problem.A.independent_readings
    real = start.recipe.signal != "complex"
    spare = max(1 - np.count_nonzero(start.x) * (2 - real) / readings(real), TINY)
    total = misfit.total / math.sqrt(spare)
    if not 0 <= total < 1:
        return math.inf
    weighted = math.sqrt(misfit.structured**2 / spare + NOISE_SHARE * total**2)
    return start.unknowns * weighted / (1 - total) ** COLLAPSE  # a speck that fits nothing is small


class Starts:
    def __init__(self) -> None:
        self.ranked: list[Start] = []
        self.count = 0

    @property
    def best(self) -> Start:
        return self.ranked[0]

    def add(self, start: Start) -> None:
        self.count += 1
        self.ranked = sorted([*self.ranked, start], key=lambda one: one.score)[:KEPT]

    def improve(self, start: Start, further: Start) -> bool:
        """Replaces a start by what became of it under another recipe, if that is better."""
        start.tried |= further.tried
        if further.score >= start.score:
            return False
        further.origin, further.tried, further.retries = start.origin, start.tried, start.retries
        further.shaken = start.shaken
        self.ranked[self.ranked.index(start)] = further
        self.ranked.sort(key=lambda one: one.score)
        return True

    def near(self, distance: float = AGREE, within: float = math.inf) -> list[Start]:
        """Those at most so far from the best, whose score is `within` so many times its own."""
        best = self.best
        good = (one for one in self.ranked if one is best or one.score <= within * best.score)
        return [one for one in good if one.aligned_with(best)[1] <= distance]

    def agreeing(self) -> list[Start]:
        return self.near(AGREE, AS_GOOD)

    def lagging(self) -> Start | None:
        """One that has found the same object as the best, but has not had its recipe."""
        agreeing, recipe = self.agreeing(), self.best.recipe
        behind = (one for one in self.near(APART) if one not in agreeing)
        return next((one for one in behind if recipe not in one.tried), None)

    def striped(self) -> Start | None:
        """Starts can share stripes, a false minimum that looks like a slight error of the model."""
        unfitted = (one for one in self.near() if not (one.shaken or one.misfit.is_noise))
        return next((one for one in unfitted if one.misfit.structured < STRIPES), None)

    def least_retried(self, among: int) -> Start | None:
        """Of the best few that leave more than noise."""
        unfitted = (one for one in self.ranked[:among] if one.x.any() and not one.misfit.is_noise)
        agreeing = self.agreeing()
        return min(unfitted, key=lambda one: (one.retries, one in agreeing), default=None)

    def has_rival(self) -> bool:
        return len(self.near(math.inf, RIVALLING)) > len(self.near(APART, RIVALLING))

    def are_confirmed(self) -> bool:
        return is_confirmed(len(self.agreeing()), self.has_rival(), self.best.misfit.structured)

    def stack(self) -> Array:
        """Those that agree, aligned."""
        return np.stack([one.aligned_with(self.best)[0] for one in self.agreeing()])
