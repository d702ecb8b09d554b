"""MATLAB files up to version 7. Version 7.3 is HDF5.

SciPy reads version 4. Of later ones it loads a struct only whole, without a look at its size, and
cannot list a file that holds an object. So their elements are walked here.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
from scipy import io, sparse

from grahtp._types import Array, Shape
from grahtp.io.limits import require_room
from grahtp.io.variables import Variable, choose, counted, on_the_way

HEADER, PIECE, MOST_AXES, MOST_NAME_BYTES = 128, 2**20, 32, 2**24
MATRIX, COMPRESSED = 14, 15  # types of elements; those below hold numbers
STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
CELL, STRUCT, TEXT, SPARSE = 1, 2, 4, 5  # classes of arrays; all others but these are objects
NUMERIC = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
OPAQUE, IS_COMPLEX, IS_LOGICAL = 17, 0x800, 0x200
MOST_DEFLATED = 1100  # times its size, that a compressed stream can hold


class Place(NamedTuple):
    """Of one variable in a file."""

    file: IO[bytes]
    order: str
    start: int
    length: int
    compressed: bool


class Header(NamedTuple):
    kind: int
    flags: int = 0
    shape: Shape = ()
    name: str = ""


class Stream:
    """The bytes of a variable, inflated as they are asked for."""

    def __init__(self, place: Place) -> None:
        self.place, self.position, self.taken = place, 0, 0
        self.inflater = zlib.decompressobj()

    def read(self, count: int) -> bytes:
        return b"".join(self.pieces(count))

    def skip(self, count: int) -> None:
        if not self.place.compressed and 0 <= count <= self.place.length - self.position:
            self.position = self.taken = self.position + count
            return
        for _ in self.pieces(count):
            pass

    def pieces(self, count: int) -> Iterator[bytes]:
        self.require(count)
        while count:
            piece = self._next(min(count, PIECE))
            if not piece:
                raise ValueError("it is truncated")
            self.position, count = self.position + len(piece), count - len(piece)
            yield piece

    def require(self, count: int) -> None:
        most = self.place.length * (MOST_DEFLATED if self.place.compressed else 1)
        if not 0 <= count <= most - self.position:
            raise ValueError(f"it is truncated: a part claims {count:,} bytes, more than it holds")

    def finish(self, size: int) -> None:
        """Only the end of a compressed stream has its checksum. It should come after `size`."""
        while self.place.compressed and (piece := self._next(PIECE)):
            self.position += len(piece)
            if self.position > size + 8:
                raise ValueError("it is damaged: a variable is longer than it says")

    def tag(self) -> tuple[int, int, int]:
        """The type of the next element, its size, and the padding after it."""
        (word,) = struct.unpack(self.place.order + "I", self.read(4))
        if size := word >> 16:  # a small element shares its tag's eight bytes
            return word & 0xFFFF, size, 4 - size
        (size,) = struct.unpack(self.place.order + "I", self.read(4))
        return word, size, -size % 8

    def element(self, most: int) -> bytes:
        _, size, padding = self.tag()
        if size > most:
            raise ValueError(f"it is damaged: a header claims {size:,} bytes")
        return self.read(size + padding)[:size]

    def integers(self, most: int) -> Shape:
        return tuple(np.frombuffer(self.element(4 * most), self.place.order + "u4").tolist())

    def _next(self, most: int) -> bytes:
        if not self.place.compressed:
            return self._raw(most)
        while not self.inflater.eof:
            source = self.inflater.unconsumed_tail or self._raw(min(16 * most, PIECE))
            if (piece := self.inflater.decompress(source, most)) or not source:
                return piece
        return b""

    def _raw(self, most: int) -> bytes:
        self.place.file.seek(self.place.start + self.taken)
        piece = self.place.file.read(min(most, self.place.length - self.taken))
        self.taken += len(piece)
        return piece


def read_mat(path: str, name: str | None) -> Any:
    with open(path, "rb") as file:
        old = 0 in file.read(4)
        walk = _of_version_4 if old else _variables
        return choose(lambda wanted: counted(walk(file, wanted)), name, path)


def _variables(file: IO[bytes], wanted: str | None) -> Iterator[Variable | None]:
    file.seek(HEADER - 4)
    mark, at, end = file.read(4), HEADER, os.fstat(file.fileno()).st_size
    if mark not in (b"\0\1IM", b"\1\0MI"):
        raise ValueError("it is truncated, or of an unknown version of MATLAB")
    order = "<" if mark.endswith(b"IM") else ">"
    while at + 8 <= end:
        file.seek(at)
        kind, size = struct.unpack(order + "II", file.read(8))
        if kind == size == 0:  # padding
            return
        if kind not in (MATRIX, COMPRESSED) or at + 8 + size > end:
            raise ValueError(f"it is truncated or damaged at byte {at:,}")
        inside = 8 * (kind == COMPRESSED)
        place = Place(file, order, at + inside, size + 8 - inside, kind == COMPRESSED)
        yield from _walk(Stream(place), None, wanted)
        at += 8 + size


def _walk(stream: Stream, key: str | None, wanted: str | None) -> Iterator[Variable | None]:
    """The arrays in the next element. Unless it is a whole variable, the stream ends up past it."""
    start, (kind, size, _) = stream.position, stream.tag()
    if kind != MATRIX:
        raise ValueError("it is damaged: an array is missing from its place")
    end, nested = stream.position + size, key is not None
    header = _header(stream) if size else Header(0)
    key = header.name if key is None else key  # MATLAB's own bookkeeping has no name
    holds_numbers = header.kind in NUMERIC or header.kind == SPARSE
    looked_at = key and on_the_way(key, wanted)
    shown = looked_at and holds_numbers and (all(header.shape) or not nested)
    read = partial(_array, stream.place, start, key)
    yield Variable(key, header.shape, read, nested) if shown else None
    if looked_at and header.kind in (CELL, STRUCT):
        for part in _parts(stream, header):
            yield from _walk(stream, f"{key}/{part}", wanted)
    elif nested:
        stream.skip(end - stream.position)


def _header(stream: Stream) -> Header:
    flags = stream.integers(2)[0]
    if flags & 0xFF == OPAQUE:
        return Header(OPAQUE)
    shape = stream.integers(MOST_AXES)
    return Header(flags & 0xFF, flags, shape, stream.element(2**16).decode("latin-1"))


def _parts(stream: Stream, header: Header) -> Iterator[str]:
    """Cells and the elements of a struct array count from 1, down the columns."""
    count = math.prod(header.shape)
    if header.kind == CELL:
        return map(str, range(1, count + 1))
    (width,), names = stream.integers(1), stream.element(MOST_NAME_BYTES).decode("latin-1")
    fields = [names[at : at + width].split("\0")[0] for at in range(0, len(names), width or 1)]
    if count == 1 or not fields:
        return iter(fields)
    return (f"{k + 1}/{field}" for k in range(count) for field in fields)


def _array(place: Place, start: int, key: str) -> Any:
    stream = Stream(place)
    whole = stream.tag()[1] + 8
    stream.skip(start)  # which ends after this array's own tag
    kind, flags, shape, _ = _header(stream)
    parts = 2 if flags & IS_COMPLEX else 1
    value: Any
    if kind == SPARSE:
        rows, starts = _numbers(stream, key), _numbers(stream, key)
        count = int(starts[-1])
        if flags & IS_LOGICAL:  # MATLAB misstates the type of these
            data = np.ones(len(rows[:count]), np.uint8)
        else:
            real, *imaginary = (_numbers(stream, key)[:count] for _ in range(parts))
            data = real + 1j * imaginary[0].astype(float) if imaginary else real.astype(float)
        value = sparse.csc_matrix((data, rows[:count].astype(int), starts.astype(int)), shape)
    else:
        dtype = np.result_type(NUMERIC[kind], np.complex64) if parts == 2 else NUMERIC[kind]
        count = math.prod(shape)
        stream.require(count * parts)
        require_room(key, count * np.dtype(dtype).itemsize)
        value = np.empty(count, dtype)
        for part in (value.real, value.imag) if parts == 2 else (value,):
            _numbers(stream, key, part)
        value = value.reshape(shape, order="F")
    stream.finish(whole)
    return value


def _numbers(stream: Stream, key: str, out: Array | None = None) -> Array:
    """The next element. It may be stored in a narrower type than that of its array."""
    kind, size, padding = stream.tag()
    stored = np.dtype(stream.place.order + STORED[kind]) if kind in STORED else None
    if stored is None or (out is not None and size != out.size * stored.itemsize):
        raise ValueError(f"it is damaged: the numbers of {key} do not match its shape")
    stream.require(size)
    if out is None:
        require_room(key, 32 * size // stored.itemsize)
        out = np.empty(size // stored.itemsize, stored.newbyteorder("="))
    for first in range(0, len(out), PIECE):
        piece = out[first : first + PIECE]
        piece[:] = np.frombuffer(stream.read(len(piece) * stored.itemsize), stored)
    stream.skip(padding)
    return out


def _of_version_4(file: IO[bytes], _: str | None) -> Iterator[Variable]:
    def read(key: str, size: int) -> Any:
        if size > os.fstat(file.fileno()).st_size:
            raise ValueError(f"it is truncated: {key} claims more numbers than it can hold")
        require_room(key, 16 * size)
        value = io.loadmat(file, variable_names=[key])[key]
        return value.astype(float) if value.dtype.kind in "iu" else value

    for key, shape, kind in io.whosmat(file):
        if kind != "char":
            yield Variable(key, shape, partial(read, key, math.prod(shape) * (kind != "sparse")))
