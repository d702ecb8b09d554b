"""MatrixMarket, plain or compressed by gzip, through SciPy."""

import gzip
import io
import os
from typing import Any

from scipy.io import mminfo, mmread

from grahtp.io.limits import MAX_TEXT_BYTES, require_room, require_text_room, text_of

BANNER, GZIP = b"%%matrixmarket", b"\x1f\x8b"


def read_market(path: str, name: str | None) -> Any:
    if name is not None:
        raise ValueError(f"a MatrixMarket file holds one matrix, so drop ':{name}'")
    text = text_of(path)
    if text.startswith(GZIP):
        text = _inflated(path)
    if b"\0" in text:
        raise ValueError("it is damaged: it is not all text")
    # SciPy's parser reads past a last line that has no end.
    text = b"%%MatrixMarket" + text.removeprefix(b"\xef\xbb\xbf")[len(BANNER) :] + b"\n"
    rows, columns, entries, layout, _, _ = mminfo(io.BytesIO(text))
    if not (rows and columns):
        raise ValueError(f"its matrix is empty, of shape {(rows, columns)}")
    require_room("its matrix", (16 if layout == "array" else 80) * entries)
    if entries > 2 * len(text):
        raise ValueError(f"it is truncated: it claims {entries:,} entries, more than it can hold")
    return mmread(io.BytesIO(text))


def _inflated(path: str) -> bytes:
    with open(path, "rb") as file:
        file.seek(-4, os.SEEK_END)
        size = int.from_bytes(file.read(), "little")  # as its writer states it
    require_text_room(size)
    with gzip.open(path) as file:
        text = file.read(size + 1)
    if len(text) > size:
        raise ValueError(f"it is in several parts, or over {MAX_TEXT_BYTES >> 30} GiB; unpack it")
    return text
