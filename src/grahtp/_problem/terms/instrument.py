"""The terms of a model together, in the order in which the light meets them."""

import copy

import numpy as np

from grahtp._problem.terms.background import Background
from grahtp._problem.terms.base import Term
from grahtp._problem.terms.blur import Blur
from grahtp._problem.terms.detector import Detector, InUse
from grahtp._problem.terms.distance import Distance
from grahtp._problem.terms.power import Power
from grahtp._problem.terms.reference import KnownReference, Reference, ReferencePower
from grahtp._types import Array, power

ORDER = (
    Distance,
    KnownReference,
    ReferencePower,
    Reference,
    Blur,
    Detector,
    Power,
    InUse,
    Background,
)


class Instrument(tuple[Term, ...]):
    """The map from the fields A x_k, one mode in each row, to the mean of the readings."""

    @property
    def background(self) -> float:
        return sum((term.offset for term in self), 0.0)

    @property
    def fitted(self) -> dict[str, Term]:
        """The terms that have unknowns, by name."""
        return {term.name: term for term in self if term.name}

    @property
    def sums(self) -> bool:
        """Whether a reading may hold the intensities of several rows of A."""
        return any(isinstance(term, Blur | Detector) for term in self)

    @property
    def has_reference(self) -> bool:
        return any(term.field is not None for term in self)

    @property
    def unknowns(self) -> int:
        return sum(len(term.values) for term in self)

    def with_reference(self, scattered: Array) -> Array:
        """Return the total fields, given those that x scatters."""
        return sum((term.field for term in self if term.field is not None), scattered)

    def intensity(self, fields: Array) -> Array:
        """Return the mean of the readings for these total fields, less the background."""
        return np.ascontiguousarray(self.apply(power(fields).sum(axis=0)))

    def apply(self, intensity: Array) -> Array:
        """Return the readings that these intensities of the rows of A give, less the background."""
        for term in self:
            intensity = term.apply(intensity)
        return intensity

    def transposed(self, residual: Array) -> Array:
        for term in reversed(self):
            residual = term.transposed(residual)
        return residual

    def covered(self, used: Array) -> Array:
        """Return a mask of the rows of A whose intensity goes mostly to the `used` readings."""
        every = Instrument(term for term in self if not isinstance(term, InUse))
        count = len(every.apply(response := self.transposed(used)))
        return response > every.transposed(np.ones(count)) / 2

    def derivatives(self, fields: Array) -> Array:
        """Return the derivative of the mean by each unknown of the terms, one in each row."""
        intensity, blocks = power(fields).sum(axis=0), list[Array]()
        for term in self:
            blocks = [term.apply(block) for block in blocks]
            if term.name:
                blocks.append(term.derivatives(fields, intensity))
            intensity = term.apply(intensity)
        return np.concatenate(blocks) if blocks else np.empty((0, len(intensity)))

    def moved(self, step: Array) -> "Instrument":
        """Return the instrument with `step` added to its unknowns."""
        ends = np.cumsum([len(term.values) for term in self], dtype=int)
        return Instrument(
            term.at(term.values + step[end - len(term.values) : end]) if term.name else term
            for term, end in zip(self, ends, strict=True)
        )

    def with_terms(self, *terms: Term) -> "Instrument":
        """Return the instrument with these fitted terms, in place of any of the same names."""
        kept = self.without(*(term.name for term in terms))
        return Instrument(sorted([*kept, *terms], key=lambda term: ORDER.index(type(term))))

    def with_known_power(self) -> "Instrument":
        """Return the instrument with the factors of its power no longer among the unknowns."""
        terms = [copy.copy(term) for term in self]
        for term in (term for term in terms if isinstance(term, Power)):
            term.name, term.values = Term.name, Term.values
        return Instrument(terms)

    def without(self, *names: str) -> "Instrument":
        return Instrument(term for term in self if term.name not in names)
