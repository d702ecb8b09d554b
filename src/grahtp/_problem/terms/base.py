"""What the regression asks of a term of the model."""

import copy
from typing import Any, Self

import numpy as np

from grahtp._types import Array


class Term:
    """A term may add a field, map the intensities linearly, or add a constant to the readings.

    The defaults do none of that. Intensities lie along the last axis, so a stack is mapped at once.
    """

    name: str = ""  # as the user knows it, if it is fitted
    values: Array = np.empty(0)  # its real unknowns, which are all zero if it has no effect
    field: Array | None = None
    offset: float = 0.0

    @property
    def is_physical(self) -> bool:
        """Whether an instrument could have these values."""
        return True

    def apply(self, intensity: Array) -> Array:
        """Return the intensities after this term."""
        return intensity

    def transposed(self, residual: Array) -> Array:
        """Return the product with the transpose of `apply`."""
        return self.apply(residual)

    def derivatives(self, fields: Array, intensity: Array) -> Array:
        """Return the derivative of the term's output by each of its values, one in each row.

        `fields` has a row for each mode, and `intensity` is what reaches this term.
        """
        raise NotImplementedError

    def reported(self, unit: float) -> Array | complex:
        """Return the term in the user's units, in which the problem's intensity 1 is `unit`."""
        raise NotImplementedError

    def restored(self, reported: Any, unit: float) -> "Term":
        """Return a copy that has the effect which was `reported` for this `unit`."""
        raise NotImplementedError

    def at(self, values: Array) -> Self:
        """Return a copy with other values."""
        other = copy.copy(self)
        other.values = values
        return other
