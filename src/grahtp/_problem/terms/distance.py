"""A correction to the distances of an operator. The estimator applies it to the operator itself."""

import numpy as np

from grahtp._problem.terms.base import Term
from grahtp._types import Array


class Distance(Term):
    name = "distance"

    def __init__(self, correction: Array | float) -> None:
        self.correction, self.values = correction, np.zeros(1)

    def reported(self, unit: float) -> Array | float:
        return self.correction
