"""A constant that is added to every reading: a black level, stray light or a noise floor."""

import numpy as np

from grahtp._problem.terms.base import Term
from grahtp._types import Array


class Background(Term):
    name = "background"

    def __init__(self, level: float = 0.0) -> None:
        self.values = np.array([level])

    @property
    def offset(self) -> float:  # type: ignore[override]
        return self.values.item()

    def derivatives(self, fields: Array, intensity: Array) -> Array:
        return np.ones((1, len(intensity)))

    def reported(self, unit: float) -> float:
        return self.offset * unit

    def restored(self, reported: float, unit: float) -> Term:
        return Background(reported / unit)
