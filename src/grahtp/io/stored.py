"""Arrays that are still in their file, and of which a range of frames can be read by itself."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from grahtp._types import Array, Shape
from grahtp.io.limits import require_room, room

ALL_FRAMES = slice(None)
MAX_READ_AHEAD = 16  # times the size of a part, so that a deep chunk is not decoded for each part
MAPPED_BYTES = 2**24  # the most of a file that is mapped at once
RUN_BYTES = 256  # read from each place in Fortran order, so a page is visited 16 times at most


class Stored(NamedTuple):
    """An array with at least one axis. `read(part)` returns a range of its first axis."""

    shape: Shape
    itemsize: int
    read: Callable[[slice], Array]
    chunk: int = 1  # how many frames are stored together, and so are best read together
    spans_files: bool = False  # whether each file of a numbered series stands for all of them


def read_all(found: Any) -> Any:
    """Return all of a stored array. Anything else has been read already, and is returned as is."""
    return found.read(ALL_FRAMES) if isinstance(found, Stored) else found


def divided(found: Stored | Array, most_bytes: int) -> Iterator[Array]:
    """Yield consecutive parts along the first axis, of `most_bytes` at most or of one frame."""
    if not (found.shape and all(found.shape)):
        yield read_all(found)
        return
    frame_bytes = math.prod(found.shape[1:]) * found.itemsize
    count = max(most_bytes // frame_bytes, 1)
    if not isinstance(found, Stored):
        yield from (found[at : at + count] for at in range(0, len(found), count))
        return
    ahead = int(min(MAX_READ_AHEAD * most_bytes, room() / MAX_READ_AHEAD)) // frame_bytes
    count = count - count % found.chunk or max(min(found.chunk, ahead), count)
    for at in range(0, found.shape[0], count):
        # Scaling may have widened the entries, so what was read is divided again.
        yield from _detached(found.read(slice(at, at + count)), most_bytes)


def _detached(block: Array, most_bytes: int) -> Iterator[Array]:
    """Yield parts of a block as copies, so that the last one does not keep the block in memory."""
    for part in divided(block, most_bytes):
        yield part if len(part) == len(block) else part.copy()


def shape_of(part: slice, shape: Shape) -> Shape:
    """Return the shape of a part of an array."""
    return (len(range(shape[0])[part]), *shape[1:])


def raw(path: str, offset: int, shape: Shape, dtype: np.dtype[Any], order: str = "C") -> Stored:
    """Return the array whose entries follow one another in a file, from byte `offset` on."""
    if order == "C":
        return Stored(shape, dtype.itemsize, partial(_rows, path, offset, shape, dtype))
    read = partial(_columns, path, offset, shape, dtype)
    return Stored(shape, dtype.itemsize, read, max(RUN_BYTES // dtype.itemsize, 1))


def _rows(path: str, offset: int, shape: Shape, dtype: np.dtype[Any], part: slice) -> Array:
    count = math.prod(sides := shape_of(part, shape))
    require_room("the array", count * dtype.itemsize)
    offset += (part.start or 0) * math.prod(shape[1:]) * dtype.itemsize
    found = np.fromfile(path, dtype, count, offset=offset)
    if found.size < count:
        raise ValueError(f"it is truncated: it ends before its array of shape {shape} does")
    return found.reshape(sides)


def _columns(path: str, offset: int, shape: Shape, dtype: np.dtype[Any], part: slice) -> Array:
    """Gather frames that are stored in Fortran order, and so are spread over the whole file."""
    require_room("the array", math.prod(sides := shape_of(part, shape)) * dtype.itemsize)
    found = np.empty((math.prod(shape[1:]), sides[0]), dtype)
    step = max(MAPPED_BYTES // (stride := shape[0] * dtype.itemsize), 1)
    for at in range(0, len(found), step):
        rows = found[at : at + step]
        rows[:] = np.memmap(path, dtype, "r", offset + at * stride, (len(rows), shape[0]))[:, part]
    return found.reshape(sides[::-1]).T
