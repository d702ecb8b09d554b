"""The precomputed results that repeated solves with one operator share."""

import math
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from grahtp import _core
from grahtp._parallel import cores
from grahtp._types import Array, Indices, NotFinite
from grahtp.sensing.bases import Cosine, Wavelet
from grahtp.sensing.composed import compose
from grahtp.sensing.dense import Dense
from grahtp.sensing.diagnostics import diagnostics_of
from grahtp.sensing.protocol import Sensing, spans
from grahtp.sensing.rounding import FEWEST_ROUNDED_ENTRIES, rounded


class Prepared(Dense):
    """A dense matrix that is assumed not to change. It caches its product with the last basis."""

    def __init__(self, plain: Dense) -> None:
        super().__init__(plain.array, plain.rows, plain.name, rounded(plain))
        self.precision, self.gains = plain.precision, plain.gains
        self.last: tuple[Array | Sensing, Sensing] | None = None

    def times(self, basis: Sensing) -> Sensing:
        """Return A @ basis, cached. A plain array may have changed, so it is compared to a copy."""
        plain = basis.array if type(basis) is Dense and basis.rows is None else None
        if plain is None and type(basis) not in IMMUTABLE_BASES:
            return compose(self, basis)
        if (last := self.last) and (last[0] is basis or _core.same_array(last[0], plain)):
            return last[1]
        product = prepared(compose(self, basis))
        self.last = basis if plain is None else plain.copy("K"), product
        return product


IMMUTABLE_BASES = Prepared, Wavelet, Cosine


class Original:
    """The user's own A, with a random checksum of each column to detect a later change."""

    def __init__(self, given: Any, ready: Sensing) -> None:
        plain = not (ready.traits.foreign or sparse.issparse(given))
        self.given, held = np.asarray(given) if plain else given, ready.traits.in_memory
        self.is_read_in_place = held is not None and held.array is self.given  # not a copy
        self.probe = np.random.default_rng(0).standard_normal(ready.shape[0])
        self.sums = self._sums(ready, slice(None))
        self.slack = 1000 * ready.precision * abs(self.sums).max()  # for rounding

    def require_unchanged(self, ready: Sensing, name: str, columns: Indices | slice) -> None:
        if (abs(self._sums(ready, columns) - self.sums[columns]) > self.slack).any():
            raise ValueError(f"{name} has changed since it was prepared; call grahtp.prepare again")

    def _sums(self, ready: Sensing, columns: Indices | slice) -> Array:
        if self.is_read_in_place and self.given.size < FEWEST_ROUNDED_ENTRIES:  # the quick way
            with suppress(NotFinite):
                return _core.adjoint_product(self.given, None, self.probe, False, 1)[columns].conj()
        with (
            cores.using(1, tiny=math.prod(ready.shape) < FEWEST_ROUNDED_ENTRIES),
            np.errstate(all="ignore"),
        ):
            if ready.traits.foreign:
                return ready.backward(self.probe)[columns]
            if sparse.issparse(self.given):
                return (self.given.T @ self.probe)[columns]
            return reduce(
                np.add, (self.probe[s] @ self.given[s, columns] for s in spans(*ready.shape))
            )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle as None, because nobody can change another process's copy of A."""
        return type(None), ()


def prepared(A: Sensing) -> Sensing:
    with cores.using(cores.current()), np.errstate(all="ignore"):
        A = Prepared(A) if type(A) is Dense else A
        _ = A.column_scales, diagnostics_of(A).is_large_and_random
    return A
