"""A cache of the columns in use, so that each is fetched from A only once."""

import numpy as np

from grahtp._types import Array, Indices
from grahtp.sensing.protocol import Sensing, spans

# The most entries that are stored. A fast operator needs the cache less.
MOST_STORED, MOST_STORED_FAST = 2**26, 2**23


def most_stored(A: Sensing) -> int:
    """Return the size of the largest support whose columns are stored."""
    return (MOST_STORED_FAST if A.traits.fast else MOST_STORED) // A.shape[0]


class ColumnCache:
    """A cache of columns of A, times `scale`. A returned block is valid until the next call."""

    def __init__(self, A: Sensing, scale: float, is_complex: bool) -> None:
        self.A, self.scale = A, scale
        self.store = np.empty((0, A.shape[0]), np.complex128 if is_complex else np.float64)
        self.held: list[int] = []  # the column in each row of the store

    def __call__(self, support: Indices) -> tuple[Array, Indices]:
        """Return a block of the distinct columns of `support`, in any order, and that order."""
        wanted, held = {*np.asarray(support).ravel().tolist()}, self.held
        if -1 in wanted:  # -1 marks a vacant row. A itself checks the other indices.
            raise IndexError("an index must not be negative")
        k = len(wanted)
        if k > len(held):
            grown = np.empty((k, self.A.shape[0]), self.store.dtype)
            grown[: len(held)], self.store = self.store, grown
            held += [-1] * (k - len(held))
        vacant = [row for row in range(k) if held[row] not in wanted]
        for row in range(k, len(held)):
            if held[row] in wanted:
                to = vacant.pop()
                self.store[[to, row]] = self.store[[row, to]]
                held[to], held[row] = held[row], held[to]
        new = sorted(wanted.difference(held))
        for span in spans(len(new), self.A.shape[0]) if new else ():
            fetched = self.A.columns(np.array(new[span])).T
            for row, j, column in zip(vacant[span], new[span], fetched, strict=True):
                np.multiply(column, self.scale, out=self.store[row])
                held[row] = j
        return self.store[:k].T, np.array(held[:k], np.intp)
