"""A field that is added to A x: a hologram's reference wave, or light that skips the modulator."""

import math

import numpy as np

from grahtp._problem.terms.base import Term
from grahtp._types import Array


class KnownReference(Term):
    def __init__(self, field: Array) -> None:
        self.field = field


class ReferencePower(Term):
    """The power of the source in a known reference. Its power in A x cannot be told from x.

    A calibration's stray field needs this, because a later frame has a power of its own.
    """

    name = "power"

    def __init__(self, known: Array) -> None:
        self.known, self.values = known, np.zeros(1)  # the relative change of the amplitude

    @property
    def field(self) -> Array:  # type: ignore[override]
        return self.values * self.known

    def derivatives(self, fields: Array, intensity: Array) -> Array:
        return 2 * (fields.conj() * self.known).real.sum(axis=0, keepdims=True)

    def reported(self, unit: float) -> Array:
        return (1 + self.values) ** 2

    def restored(self, reported: Array, unit: float) -> Term:
        return self.at(np.sqrt(reported) - 1)


class Reference(Term):
    """An unknown constant field for each mode. It is real only if all fields are."""

    name = "reference"

    def __init__(self, constants: Array) -> None:
        self.kind, self.values = constants.dtype, np.ascontiguousarray(constants).view(float)

    @property
    def constants(self) -> Array:
        return self.values.view(self.kind)

    @property
    def field(self) -> Array:  # type: ignore[override]
        return self.constants[:, None]

    def derivatives(self, fields: Array, intensity: Array) -> Array:
        if self.kind.kind != "c":
            return 2 * fields
        return 2 * np.stack([fields.real, fields.imag], axis=1).reshape(len(self.values), -1)

    def reported(self, unit: float) -> Array | complex:
        constants = self.constants * math.sqrt(unit)
        return constants.item() if len(constants) == 1 else constants

    def restored(self, reported: Array | complex, unit: float) -> Term:
        return Reference(np.atleast_1d(reported) / math.sqrt(unit))
