"""Zarr stores of versions 2 and 3, with the attributes that xarray takes from netCDF."""

import base64
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._types import Array
from grahtp.io.limits import require_room
from grahtp.io.packing import marked, scaled
from grahtp.io.stored import Stored, shape_of
from grahtp.io.variables import Variable, choose, counted, on_the_way

CHUNK_KEY = re.compile(r"(?:c[./])?([0-9]+)(?:[./][0-9]+)*")  # captures the first coordinate
BLOSC_HEADER_BYTES = 16  # the last four hold the length of the compressed chunk


def read_zarr(path: str, name: str | None) -> Stored | Array:
    zarr = _checks.optional("zarr", "zarr")
    # zarr warns of stray files in a group, and of codecs that its specification lacks.
    with warnings.catch_warnings(action="ignore"):
        if isinstance(root := zarr.open(Path(path), mode="r"), zarr.Array):
            if name is not None:
                raise ValueError(f"it is one Zarr array, so drop ':{name}'")
            return _readings(root, path)
        root = zarr.open_group(Path(path), mode="r", use_consolidated=False)  # it may be stale
        return choose(lambda wanted: counted(_below(root, wanted, path)), name, path)


def _below(group: Any, wanted: str | None, path: str) -> Iterator[Variable | None]:
    for name, node in sorted(group.members()):
        if not on_the_way(node.path, wanted):
            continue
        if not hasattr(node, "shape"):
            yield None
            yield from _below(node, wanted, path)
            continue
        axes = node.attrs.get("_ARRAY_DIMENSIONS") or getattr(node.metadata, "dimension_names", ())
        read = partial(_readings, node, path) if node.dtype.kind in "biufc" else None
        yield Variable(node.path, node.shape, read, priority=-(name in (axes or ())))


def _readings(array: Any, path: str) -> Stored | Array:
    """Return the values that the stored ones stand for, with NaN for those marked as missing."""
    label, attributes, itemsize = array.path or "the array", dict(array.attrs), array.dtype.itemsize
    if isinstance(mark := attributes.get("_FillValue"), str) and mark.endswith("="):
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(mark), "<f8")  # by xarray
    unsigned = str(attributes.get("_Unsigned")).lower() == "true"
    terms = [attributes.get("scale_factor", 1), attributes.get("add_offset", 0)]
    if any(np.size(term) != 1 for term in terms):
        raise ValueError(f"the scale_factor and add_offset of {label} must be one number each")
    scale, offset = (float(np.ravel(term)[0]) for term in terms)
    # In version 2 xarray's mark is the fill value. But unscaled, zarr's default of 0 means dark.
    is_mark = array.fill_value is not None and (array.fill_value or (scale, offset) != (1, 0))
    if "_ARRAY_DIMENSIONS" in attributes and is_mark:
        attributes.setdefault("_FillValue", array.fill_value)
    require_room(f"a chunk of {label}", math.prod(array.chunks) * itemsize)

    def read(*index: slice) -> Array:
        if index:
            require_room(label, math.prod(shape_of(index[0], array.shape)) * itemsize)
        try:
            stored = np.asarray(array[index])
        except ValueError as error:
            raise ValueError(f"a chunk of {label} is damaged or truncated ({error})") from None
        return scaled(*marked(stored, attributes, unsigned=unsigned), scale, offset)

    if not (array.shape and array.size):
        return read()
    chunks = _chunk_files(Path(path, array.path))
    _require_written(array, chunks.values(), label)
    _require_complete_blosc(array, chunks)
    return Stored(array.shape, itemsize, read, array.chunks[0])


def _chunk_files(folder: Path) -> dict[Path, int]:
    """Return the files of an array's chunks, each with its coordinate along the first axis."""
    files = filter(Path.is_file, folder.rglob("*"))
    keys = ((file, CHUNK_KEY.fullmatch(file.relative_to(folder).as_posix())) for file in files)
    return {file: int(key[1]) for file, key in keys if key}


def _require_written(array: Any, coordinates: Iterable[int], label: str) -> None:
    """Raise if absent chunks are more likely to be unwritten than dark.

    zarr leaves out a chunk that holds only the fill value, so one absent chunk is no fault. But
    there must be some data, and a stack that is stored frame by frame must reach its last frame.
    """
    if array.fill_value:
        return
    if (last := max(coordinates, default=None)) is None:
        raise ValueError(f"{label} claims shape {array.shape}, but no data were written")
    depth, *sides = array.shards or array.chunks
    is_by_frames = array.ndim > 2 and (depth == 1 or np.all(np.array(sides) >= array.shape[1:]))
    if is_by_frames and (written := (last + 1) * depth) < array.shape[0]:
        raise ValueError(
            f"only the first {written} of the {array.shape[0]} frames of {label} were written; "
            "if the others are dark, save it with write_empty_chunks"
        )


def _require_complete_blosc(array: Any, chunks: Iterable[Path]) -> None:
    """Raise if a Blosc chunk is shorter than it says, where numcodecs would read past its end."""
    if array.shards or not any("Blosc" in type(last).__name__ for last in array.compressors[-1:]):
        return
    for chunk in chunks:
        with open(chunk, "rb") as file:
            claimed = int.from_bytes(file.read(BLOSC_HEADER_BYTES)[-4:], "little")
        if chunk.stat().st_size < max(claimed, BLOSC_HEADER_BYTES):
            raise ValueError(f"the chunk {chunk} is damaged or truncated")
