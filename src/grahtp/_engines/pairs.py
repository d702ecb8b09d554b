"""Pairs of columns that may be in the support, for a matrix whose entries share one modulus.

Its marginals say nothing. But on the brightest rows two columns of the support add up, so their
phases keep a fixed distance. Two bits of each phase show that, and bits are compared by counting.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from grahtp import _core
from grahtp._types import Array, Indices
from grahtp.sensing.traits import InMemory

# These were set on the cases of bench/instruments.py, with other seeds than it reports.
BRIGHT, MOST_ROWS = 0.25, 256
BAND = 2**18  # pairs that are compared before the best are passed on
PASSED = 32  # pairs in all, which are then tried on every row
PAIR_COST = 100.0  # for the budget


class Band(NamedTuple):
    """Some columns, each to be compared with all that follow it."""

    bits: _core.SignBits
    first: int
    last: int
    share: float  # of all pairs
    cost: float

    def pairs(self) -> Indices:
        """The likeliest, one in each row."""
        pairs, scores = self.bits.best_pairs(self.first, self.last)
        return pairs[_core.top(scores, math.ceil(PASSED * self.share))]


def likely(arrays: InMemory, y: Array, real: bool) -> Iterator[Band]:
    """`y` holds the readings of the evened rows."""
    m, n, first = len(y), arrays.array.shape[1], 0
    rows = _core.top(y, min(math.ceil(BRIGHT * m), MOST_ROWS))
    rows = rows if arrays.rows is None else arrays.rows[rows]
    bits = _core.SignBits(arrays.rough.by_rows, rows, real)
    while first < n - 1:
        last = min(first + BAND // (n - first) + 1, n - 1)
        count = ((n - first) ** 2 - (n - last) ** 2) / 2
        yield Band(bits, first, last, 2 * count / n**2, PAIR_COST * count)
        first = last
