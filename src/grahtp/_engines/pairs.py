"""Pairs of columns that may be in the support, for a unimodular matrix (all moduli are equal).

Its marginals are uninformative. But on the brightest rows two columns of the support interfere
constructively, so their phase difference is about constant. Two bits of each phase show that, and
bits are compared by population count.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grahtp import _core
from grahtp._types import Array, Indices
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import InMemory

# Tuned on the cases of bench/instruments.py, with other random seeds than it reports.
BRIGHT_ROW_SHARE, MOST_SIGN_ROWS = 0.25, 160
PAIRS_PER_BAND = 2**18  # pairs that are compared before the best are passed on
SHORTLISTED_PAIRS = 32  # over all bands; these are then scored on every row
PAIR_COST = 100.0  # for the budget


class Band(NamedTuple):
    """A range of columns, each to be compared with all later columns."""

    bits: _core.SignBits
    first: int
    last: int
    share: float  # of all pairs
    cost: float

    def pairs(self) -> Indices:
        """Return the band's likeliest pairs of columns, one pair in each row."""
        pairs, scores = self.bits.best_pairs(self.first, self.last)
        return pairs[_core.top(scores, math.ceil(SHORTLISTED_PAIRS * self.share))]


def likely(A: InMemory | Sensing, y: Array, real: bool) -> Iterator[Band]:
    """Yield bands that cover all pairs of columns. `y` holds the row-equilibrated readings."""
    rows = _core.top(y, min(math.ceil(BRIGHT_ROW_SHARE * len(y)), MOST_SIGN_ROWS))
    if isinstance(A, InMemory):
        array, rows = A.rough.by_rows, rows if A.rows is None else A.rows[rows]
    else:
        array, rows = np.ascontiguousarray(A.rows_at(rows)), np.arange(len(rows))
    bits, n, first = _core.SignBits(array, rows, real), array.shape[1], 0
    while first < n - 1:
        last = min(first + PAIRS_PER_BAND // (n - first) + 1, n - 1)
        count = ((n - first) ** 2 - (n - last) ** 2) / 2
        yield Band(bits, first, last, 2 * count / n**2, PAIR_COST * count)
        first = last
