"""The columns in use, so that each is fetched from A once."""

from collections import deque

import numpy as np

from grahtp._types import Array, Indices
from grahtp.sensing.protocol import Sensing

SPARE_BYTES = 2**22


class ColumnCache:
    """Hands out blocks of columns of A, each column times its `scale`. Do not write to them."""

    def __init__(self, A: Sensing, scale: Array, is_complex: bool) -> None:
        self.A, self.scale = A, scale
        self.dtype = np.dtype(np.complex128 if is_complex else np.float64)
        self.recent: deque[tuple[list[int], Array]] = deque()  # the newest first, a column a row

    def __call__(self, support: Indices) -> Array:
        wanted = support.tolist()
        for held, block in self.recent:
            if held[: len(wanted)] == wanted:
                return block[: len(wanted)].T
        known = {j: (block, row) for held, block in self.recent for row, j in enumerate(held)}
        new = [row for row, j in enumerate(wanted) if j not in known]
        if len(new) == len(wanted):
            block = self._fetched(support)
        else:
            block = np.empty((len(wanted), self.A.shape[0]), self.dtype)
            if new:
                block[new] = self._fetched(support[new])
            for row, j in enumerate(wanted):
                if j in known:
                    block[row] = known[j][0][known[j][1]]
        self.recent.appendleft((wanted, block))
        spare = sum(older.nbytes for _, older in self.recent) - block.nbytes
        while spare > SPARE_BYTES or len(self.recent) > 4:
            spare -= self.recent.pop()[1].nbytes
        return block.T

    def _fetched(self, support: Indices) -> Array:
        block = np.ascontiguousarray(self.A.columns(support).T, self.dtype)
        parts = block.view(np.float64)
        parts *= self.scale[support, None]
        return block
