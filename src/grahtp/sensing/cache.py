"""The columns in use, so that each is fetched from A once."""

import numpy as np

from grahtp._types import Array, Indices
from grahtp.sensing.protocol import Sensing


class ColumnCache:
    """Hands out blocks of columns of A, each column times its `scale`."""

    def __init__(self, A: Sensing, scale: Array, is_complex: bool) -> None:
        self.A, self.scale = A, scale
        self.dtype = np.dtype(np.complex128 if is_complex else np.float64)
        self.kept: dict[int, Array] = {}  # the least recently used comes first
        self.spare = 2**22 // (A.shape[0] * self.dtype.itemsize)

    def __call__(self, support: Indices) -> Array:
        wanted = support.tolist()
        new = np.array([j for j in wanted if j not in self.kept], np.intp)
        if len(new):
            for j, column in zip(new.tolist(), self.A.columns(new).T, strict=True):
                self.kept[j] = column * self.scale[j]
        block = np.empty((len(wanted), self.A.shape[0]), self.dtype)
        for row, j in enumerate(wanted):
            block[row] = self.kept[j] = self.kept.pop(j)
        while len(self.kept) > len(wanted) + self.spare:
            del self.kept[next(iter(self.kept))]
        return block.T
