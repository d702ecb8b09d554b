"""MATLAB files up to version 7, through SciPy. Version 7.3 is HDF5.

SciPy inflates a variable whatever its size, and a damaged tag can crash it. So the tags of a
variable are first streamed through, to count the memory that it needs.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from itertools import chain
from typing import IO, Any

import numpy as np
from scipy import io, sparse

from grahtp.io.limits import MAX_VARIABLES, require_room
from grahtp.io.variables import Variable, choose, counted, on_the_way

HEADER_BYTES, PIECE_BYTES = 128, 2**20
PEEK_BYTES = 2**9  # covers the flags, shape and name of an array
MATRIX, COMPRESSED, PLAIN = 14, 15, {*range(1, 8), 9, 12, 13, 16, 17, 18}  # types of elements
CHAR, SPARSE, OPAQUE, IS_COMPLEX = 4, 5, 17, 0x800  # classes of arrays, and one of their flags
ENTRY_BYTES = dict(enumerate((8, 4, 1, 1, 2, 2, 4, 4, 8, 8), 6))  # of each class of numbers


def read_mat(path: str, name: str | None) -> Any:
    with open(path, "rb") as file:
        walk = _of_version_4 if 0 in file.read(4) else _variables
        return choose(lambda wanted: counted(walk(file, wanted)), name, path)


def _variables(file: IO[bytes], wanted: str | None) -> Iterator[Variable | None]:
    """List each variable by itself, because SciPy cannot list a file that holds an object."""
    file.seek(0)
    head, at, end = file.read(HEADER_BYTES), HEADER_BYTES, os.fstat(file.fileno()).st_size
    if head[HEADER_BYTES - 4 :] not in (b"\0\1IM", b"\1\0MI"):
        raise ValueError("it is truncated, or of an unknown version of MATLAB")
    order = "<" if head.endswith(b"IM") else ">"
    while file.seek(at) + 8 <= end and any(tag := file.read(8)):  # zeros are padding
        kind, size = struct.unpack(order + "II", tag)
        if kind not in (MATRIX, COMPRESSED) or at + 8 + size > end:
            raise ValueError(f"it is truncated or damaged at byte {at:,}")
        pieces, at = partial(_pieces, file, at, at + 8 + size, kind == COMPRESSED), at + 8 + size
        start = next(pieces(8 * PEEK_BYTES))
        if struct.unpack_from(order + "I", start, 16)[0] & 0xFF == OPAQUE:
            yield Variable("an object", (), None)
            continue
        try:
            ((key, shape, class_name),) = io.whosmat(BytesIO(head + start))
        except ValueError as error:
            raise ValueError(f"it is damaged ({error})") from None
        load = partial(_loaded, file, key, pieces, order)
        if class_name in ("cell", "struct"):
            yield from _within(load(), key, wanted) if on_the_way(key, wanted) else ()
        elif class_name not in ("char", "function") and not key.startswith("__"):
            yield Variable(key, shape, None if class_name == "object" else load)


def _pieces(file: IO[bytes], at: int, end: int, compressed: bool, most: int) -> Iterator[bytes]:
    """Yield the inflated bytes of one variable, at most `most` at a time."""
    inflater = zlib.decompressobj()
    for start in range(at + 8 * compressed, end, most):
        file.seek(start)
        rest = file.read(min(most, end - start))
        while rest and not inflater.eof:
            yield inflater.decompress(rest, most) if compressed else rest
            rest = inflater.unconsumed_tail
    yield inflater.flush()


def _tags(pieces: Iterator[bytes], order: str) -> Iterator[tuple[int, int, bytes]]:
    """Yield the type, size and first bytes of every element, also of those inside an array."""
    data, at = b"", 0
    for piece in chain(pieces, [None]):
        data, at = data[at:] + (piece or b""), max(at - len(data), 0)
        while at + (8 if piece is None else PEEK_BYTES) <= len(data):
            kind, size = struct.unpack_from(order + "II", data, at)
            kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)  # data within the tag
            yield kind, size, data[at + 8 : at + PEEK_BYTES]
            at += 8 if kind == MATRIX else 8 + size + -size % 8
    if at > len(data) + 8:
        raise ValueError("it is truncated: a variable is shorter than it says")


def _loaded(file: IO[bytes], key: str, pieces: Any, order: str) -> Any:
    memory, lacking, any_complex = 0, 0, False  # SciPy expects `lacking` more plain elements
    for count, (kind, size, start) in enumerate(_tags(pieces(PIECE_BYTES), order)):
        if count > 5 * MAX_VARIABLES:
            raise ValueError(f"{key} has over {MAX_VARIABLES:,} parts; save the array by itself")
        if kind == MATRIX and size and lacking <= 0:
            flags, _, _, length = struct.unpack_from(order + "4I", start, 8)
            class_, parts = flags & 0xFF, 1 + bool(flags & IS_COMPLEX)
            axes = 0 if class_ in (SPARSE, OPAQUE) or length >> 16 else length // 4
            if (entries := math.prod(struct.unpack_from(f"{order}{axes}I", start, 24))) > size:
                raise ValueError(f"it is damaged: the numbers of {key} do not match their shape")
            # The size of the outermost array covers all the stored bytes.
            memory += (2 * size if count == 0 else 0) + entries * parts * ENTRY_BYTES.get(class_, 8)
            require_room(key, memory)
            # Its flags, shape and name come first, and then its data.
            lacking = 3 + {CHAR: 1, SPARSE: 2 + parts}.get(class_, parts * (class_ in ENTRY_BYTES))
            any_complex |= parts == 2
        elif kind in PLAIN:
            lacking -= 1
        elif kind != MATRIX or lacking > 0:
            raise ValueError(f"it is damaged: a part of {key} is missing from its place")
    if lacking > 0:
        raise ValueError(f"it is damaged: the end of {key} is missing")
    # MATLAB stores integers in a narrow type. SciPy widens them, but drops imaginary parts.
    options = {"mat_dtype": not any_complex, "chars_as_strings": False}
    return io.loadmat(file, variable_names=[key], **options)[key]


def _within(value: Any, key: str, wanted: str | None) -> Iterator[Variable | None]:
    """Yield the arrays in a value. Cells and struct elements count from 1, down the columns."""
    if type(value) in (io.matlab.MatlabObject, io.matlab.MatlabOpaque):
        yield Variable(key, (), None, True)
    elif sparse.issparse(value) or type(value) is np.ndarray and value.dtype.kind in "biufc":
        yield Variable(key, value.shape, lambda: value, True) if all(value.shape) else None
    elif type(value) is not np.ndarray or not value.dtype.hasobject:
        yield None
    else:
        for k, entry in enumerate(value.ravel("F"), 1):
            place = key if value.dtype.names and value.size == 1 else f"{key}/{k}"
            fields = {f"{place}/{field}": entry[field] for field in value.dtype.names or ()}
            for name, part in (fields or {place: entry}).items():
                yield from _within(part, name, wanted) if on_the_way(name, wanted) else ()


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
