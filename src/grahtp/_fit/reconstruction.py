"""One reconstruction of an extended object, as the engine hands it to the estimator."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from grahtp._fit.diffraction import DiffractionPattern
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minimum
from grahtp._types import TINY, Array

# These were set on the TUNED objects of bench/objects.py.
NOISE_WEIGHT = 0.1  # of the squared misfit that is noise, beside the rest
COLLAPSE_POWER = 4  # keeps a speck that fits nothing from being cheap
PIXEL_FREEDOM = {"nonnegative": 1.0, "real": 1.2, "complex": 2.0}
NATS_PER_LOG_COST = 40  # so that a cost 1.1 times the least has the odds of a serious rival


class Recipe(NamedTuple):
    """The settings of one run of shrink-wrap."""

    frame: DiffractionPattern
    signal: str
    threshold: float
    is_soft: bool = True  # whether the start's outline weighed pixels, or only kept or dropped them


@dataclass
class History:
    """What has been tried from one random start."""

    start: int
    origin: Recipe
    tried: set[Recipe] = field(default_factory=set)
    retries: int = 0
    was_perturbed: bool = False


class Reconstruction(Candidate):
    """An object in its box, within an outline."""

    is_relaxed = False  # whether looser constraints were tried on it, and gained nothing

    def __init__(self, history: History, recipe: Recipe, x: Array, outline: Array) -> None:
        self.history, self.recipe, self.x, self.outline = history, recipe, x, outline
        self.misfit = recipe.frame.misfit(x)
        self.score = -NATS_PER_LOG_COST * math.log(self._cost() + TINY)
        history.tried.add(recipe)
        super().__init__(recipe.frame.estimate(x), self.misfit.residual, history.start)

    @classmethod
    def of(cls, minimum: Minimum) -> "Reconstruction":
        assert isinstance(minimum.candidate, cls)
        return minimum.candidate

    def _cost(self) -> float:
        """Return the misfit times the size of the outline.

        A looser outline always fits better, because the errors of a model are smooth. So it must
        cut the misfit by as much as it adds pixels.
        """
        misfit, (frame, signal) = self.misfit, self.recipe[:2]
        real = signal != "complex"
        unknowns = np.count_nonzero(self.x) * (2 - real)
        spare = max(1 - unknowns / frame.problem.A.independent_readings(real), TINY)
        total = misfit.total / math.sqrt(spare)
        if not 0 <= total < 1:
            return math.inf
        weighted = math.sqrt(misfit.structured**2 / spare + NOISE_WEIGHT * total**2)
        weighted *= math.sqrt(max(1 - frame.background, TINY))  # to compare different backgrounds
        pixels = max(int(self.outline.sum()), 1) * PIXEL_FREEDOM[signal]
        return pixels * weighted / (1 - total) ** COLLAPSE_POWER
