"""Copies of an array with a byte for each part. Choosing columns needs no more than that."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from grahtp import _core
from grahtp._parallel import cores
from grahtp._types import Array, Shape
from grahtp.sensing.dense import BYTES
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import Rounded

FEWEST, MOST = 2**15, 2**30  # entries of A: a smaller one stays in cache as it is
ROW_RANGE, COLUMN_RANGE = 8, 4  # the ratios of their energies, within which one unit suits all
SAMPLED = 16  # lines, whose largest entry sets that unit; the few larger ones are clipped
WIDEST_RANGE = 10  # that entry over the root mean square, or the usual ones would be lost
BAND, THREADED_FROM = 64, 2**19  # lines, which are transposed while they are in cache; entries
PADDING = 160


def rounded(A: Sensing) -> Rounded | None:
    """None unless A is an array with similar rows and columns, and a copy is quicker to read."""
    assert A.traits.in_memory is not None
    array = A.traits.in_memory.array
    by_rows = array.strides[1] == array.itemsize
    if not FEWEST <= array.size <= MOST or (array.dtype in BYTES and by_rows):
        return None
    (dimmest, brightest), (least, most) = map(_core.extremes, A.gains)
    if not (brightest <= ROW_RANGE * dimmest and 0 < most <= COLUMN_RANGE * least):
        return None
    lines = array if by_rows else array.T
    sample = np.array(lines[:: max(len(lines) // SAMPLED, 1)], A.dtype, order="C").view(float)
    largest = float(max(sample.max(), -sample.min()))
    if not 0 < largest < WIDEST_RANGE * most**0.5:
        return None
    first, second = _room(lines.shape, A.is_complex), _room(lines.shape[::-1], A.is_complex)

    def fill(top: int) -> bool:
        band = slice(top, top + BAND)
        finite = _core.round_rows(lines[band], 127 / largest, first[band])
        _core.transpose_rounded(first[band], second[:, band])
        return finite

    tops, threads = range(0, len(lines), BAND), cores.current() if array.size > THREADED_FROM else 1
    with ThreadPoolExecutor(threads) as pool:
        if not all(pool.map(fill, tops) if threads > 1 else map(fill, tops)):
            return None  # whoever reads that entry from A itself will name it
    rows, columns = (first, second) if by_rows else (second, first)
    return Rounded(rows, columns.swapaxes(0, 1), largest / 127)


def _room(shape: Shape, is_complex: bool) -> Array:
    count, length = shape
    padding = 0 if length % 256 else PADDING  # lines a power of two apart would evict each other
    return np.empty((count, length + padding, 1 + is_complex), np.int8)[:, :length]
