"""Reading a stack in parts, and listing the files that it consists of."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from grahtp._types import Array
from grahtp.io import series
from grahtp.io.reading import frames_of, opened, split_name
from grahtp.io.stored import divided
from grahtp.io.text import read_text


def parts(
    source: str | os.PathLike[str], most_bytes: int = 2**26, *, decimal: str | None = None
) -> Iterator[Array]:
    """Yield consecutive parts, along its first axis, of the array that `load` would return.

    A part has `most_bytes` at most, or one frame. The size limit applies to a part. A format that
    cannot be read in part is loaded once, whole. Integers become floats only in the parts in which
    the file marks a value as missing.
    """
    path, name = split_name(source)
    of_tables = partial(read_text, decimal=decimal)
    if series.is_series(path):
        files = frames_of(series.numbered(path), name, of_tables, most_bytes)
        yield from _joined(files, most_bytes)
        return
    with opened(path, name, of_tables, dense=True) as found:
        yield from divided(found, most_bytes)


def _joined(small: Iterator[Array], most_bytes: int) -> Iterator[Array]:
    """Join consecutive parts for as long as they have `most_bytes` at most."""
    held: list[Array] = []
    count, widest = 0, 0
    for part in small:
        if held and (count + part.size) * max(widest, part.itemsize) > most_bytes:
            yield np.concatenate(held)
            held, count, widest = [], 0, 0
        held.append(part)
        count, widest = count + part.size, max(widest, part.itemsize)
    yield np.concatenate(held)


def files_of(source: str | os.PathLike[str]) -> list[Path]:
    """Return the files that a source consists of, which are none if it names nothing that exists.

    For a folder or a glob that is not one complete series, these are all the files in it.
    """
    path, _ = split_name(source)
    found = [Path(path)]
    if series.is_series(path):
        try:
            found = series.numbered(path)
        except (ValueError, OSError):
            found = series.matches(path)
    within = (sorted(one.rglob("*")) if series.is_zarr(one) else [one] for one in found)
    return [file for files in within for file in files if os.path.isfile(file)]
