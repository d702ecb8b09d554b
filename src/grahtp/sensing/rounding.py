"""Copies of an array with 8 bits for each real or imaginary part, enough for choosing columns."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from grahtp import _core
from grahtp._parallel import cores
from grahtp._types import Array, Shape
from grahtp.sensing.dense import BYTES
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import Rounded

FEWEST_ROUNDED_ENTRIES, MOST_ROUNDED_ENTRIES = 2**15, 2**30  # a smaller A fits in cache as it is
ROW_ENERGY_RATIO, COLUMN_ENERGY_RATIO = 8, 4  # within these, one quantisation step suits all
SAMPLED_LINES = 16  # their largest entry sets that step; the few larger entries are clipped
MOST_PEAK_TO_RMS = 10  # with a larger peak, typical entries would lose too much precision
TRANSPOSED_LINES, THREADED_FROM_ENTRIES = 64, 2**19  # a band is transposed while it is in cache
LINE_PADDING = 160


def rounded(A: Sensing, transposed: bool = True) -> Rounded | None:
    """Return 8-bit copies of A, or None unless its gains are similar and a copy reads faster.

    Without `transposed`, an A in C order gets one copy for both its rows and its columns.
    """
    assert A.traits.in_memory is not None
    array = A.traits.in_memory.array
    by_rows = array.strides[1] == array.itemsize
    if not FEWEST_ROUNDED_ENTRIES <= array.size <= MOST_ROUNDED_ENTRIES or (
        array.dtype in BYTES and by_rows
    ):
        return None
    (dimmest, brightest), (least, most) = map(_core.extremes, A.gains)
    if not (brightest <= ROW_ENERGY_RATIO * dimmest and 0 < most <= COLUMN_ENERGY_RATIO * least):
        return None
    lines = array if by_rows else array.T
    sample = np.array(lines[:: max(len(lines) // SAMPLED_LINES, 1)], A.dtype, order="C").view(float)
    largest = float(max(sample.max(), -sample.min()))
    if not 0 < largest < MOST_PEAK_TO_RMS * most**0.5:
        return None
    first, transposed = _room(lines.shape, A.is_complex), transposed or not by_rows
    second = _room(lines.shape[::-1], A.is_complex) if transposed else first.swapaxes(0, 1)

    def fill(top: int) -> bool:
        band = slice(top, top + TRANSPOSED_LINES)
        finite = _core.round_rows(lines[band], 127 / largest, first[band])
        if transposed:
            _core.transpose_rounded(first[band], second[:, band])
        return finite

    tops, threads = (
        range(0, len(lines), TRANSPOSED_LINES),
        cores.current() if array.size > THREADED_FROM_ENTRIES else 1,
    )
    with ThreadPoolExecutor(threads) as pool:
        if not all(pool.map(fill, tops) if threads > 1 else map(fill, tops)):
            return None  # the non-finite entry is reported when A itself is read
    rows, columns = (first, second) if by_rows else (second, first)
    return Rounded(rows, columns.swapaxes(0, 1), largest / 127)


def _room(shape: Shape, is_complex: bool) -> Array:
    count, length = shape
    # Lines a power of two apart would evict each other from the cache.
    padding = 0 if length % 256 else LINE_PADDING
    return np.empty((count, length + padding, 1 + is_complex), np.int8)[:, :length]
