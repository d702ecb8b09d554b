"""The columns in use, so that each is fetched from A once and then stays where it is."""

import numpy as np

from grahtp._types import Array, Indices
from grahtp.sensing.protocol import Sensing


class ColumnCache:
    """Hands out blocks of columns of A, times `scale`. A block lasts until the next call."""

    def __init__(self, A: Sensing, scale: float, is_complex: bool) -> None:
        self.A, self.scale = A, scale
        self.store = np.empty((0, A.shape[0]), np.complex128 if is_complex else np.float64)
        self.held: list[int] = []  # the column in each row of the store

    def __call__(self, support: Indices) -> tuple[Array, Indices]:
        """The block of these columns, each once and in an order of its own, and that order."""
        wanted, held = {*np.asarray(support).ravel().tolist()}, self.held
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
        if new := sorted(wanted.difference(held)):
            for row, j, column in zip(vacant, new, self.A.columns(np.array(new)).T, strict=True):
                np.multiply(column, self.scale, out=self.store[row])
                held[row] = j
        return self.store[:k].T, np.array(held[:k], np.intp)
