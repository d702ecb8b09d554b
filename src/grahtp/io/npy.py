"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import math
import os
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from scipy import sparse

from grahtp._types import Array, Shape
from grahtp.io.limits import NEGLIGIBLE_BYTES, free_memory, require_room
from grahtp.io.stored import ALL_FRAMES, Stored, raw
from grahtp.io.variables import Variable, choose


def _header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype[Any]]:
    first = npy_format.read_magic(file)[0] == 1
    read = npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0
    return read(file)


def _require_complete(file: IO[bytes], length: int) -> int:
    """Check the header against the length of the file, and return the size of the data in bytes."""
    shape, _, dtype = _header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are not loaded; save a numeric array")
    size = math.prod(shape) * dtype.itemsize
    if size > length - file.tell():
        raise ValueError(
            f"it is truncated: its header claims shape {shape}, or {size:,} bytes, "
            f"but {length - file.tell():,} follow"
        )
    return size


def read_npy(path: str, name: str | None) -> Stored | Array:
    if name is not None:
        raise ValueError(f"a .npy file holds one array, so drop ':{name}'")
    with open(path, "rb") as file:
        size = _require_complete(file, os.path.getsize(path))
        file.seek(0)
        (shape, is_fortran, dtype), offset = _header(file), file.tell()
    load = partial(np.load, path, "r" if is_mapped(size) else None, allow_pickle=False)
    if not (shape and size):
        return load()
    stored = raw(path, offset, shape, dtype, "F" if is_fortran else "C")
    return stored._replace(read=lambda part: load() if part == ALL_FRAMES else stored.read(part))


def is_mapped(size: int) -> bool:
    """Return whether an array of this many bytes is memory-mapped.

    A mapped array changes with its file, so only one over half the free memory is mapped.
    """
    return size > NEGLIGIBLE_BYTES and 2 * size > free_memory()


def read_npz(path: str, name: str | None) -> Any:
    with zipfile.ZipFile(path) as archive:
        members = members_of(archive)
        if not members and "xl/workbook.xml" in archive.namelist():
            raise ValueError("it is an Excel workbook; save the sheet as CSV")
        if name is None and {"format", "shape", "data"} <= members.keys():
            for member in members.values():
                _require_room(archive, member)
            return sparse.load_npz(path)
        found = []
        for key, member in members.items():
            with archive.open(member) as file:
                found.append(Variable(key, _header(file)[0], partial(read_member, archive, member)))
        return choose(lambda _: found, name, path)


def members_of(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    return {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    _require_room(archive, member)
    with archive.open(member) as file:
        return npy_format.read_array(file, allow_pickle=False)


def _require_room(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    with archive.open(member) as file:
        require_room(member.filename[:-4], _require_complete(file, member.file_size))
