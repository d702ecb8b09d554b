"""MatrixMarket, plain or compressed by gzip, through SciPy.

Its parser reads 1,5 as 1, fills a short symmetric array with zeros, and writes out of bounds for
one that is not square. So the lines are checked first.
"""

import gzip
import io
import os
import re
from inspect import signature
from typing import IO, Any

from scipy import sparse
from scipy.io import mminfo, mmread

from grahtp.io.limits import MAX_TEXT_BYTES, require_room, require_text_room
from grahtp.io.text import decoded, text_of

BANNER, GZIP = b"%%matrixmarket", b"\x1f\x8b"
HEADER = re.compile(rb"(?:[ \t]*(?:%.*)?\r?\n)*+.*\n")  # the comments, and the line of sizes
INTEGER, REAL = rb"[+-]?\d++", rb"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|nan|inf(?:inity)?)"
VALUES = {
    "pattern": [],
    "integer": [INTEGER],
    "unsigned-integer": [INTEGER],
    "complex": [REAL, REAL],
}
AS_ARRAY = {"spmatrix": False} if "spmatrix" in signature(mmread).parameters else {}
NONBLANK_LINE = re.compile(rb"\n[ \t]*+(?=\S)")


def read_market(path: str, name: str | None) -> Any:
    if name is not None:
        raise ValueError(f"a MatrixMarket file holds one matrix, so drop ':{name}'")
    with open(path, "rb") as file:
        text = (decoded(_inflated(file)) if file.read(2) == GZIP else text_of(path)).encode()
    if not text or b"\0" in text:
        raise ValueError("it is damaged: it is not all text")
    # SciPy's parser reads past a last line that has no newline.
    text = b"%%MatrixMarket" + text.lstrip()[len(BANNER) :] + b"\n"
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(text))
    if not (rows and columns) or (symmetry != "general" and rows != columns):
        raise ValueError(f"it is damaged: no {symmetry} matrix has shape {(rows, columns)}")
    require_room("its matrix", (16 if layout == "array" else 80) * entries)
    if layout == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    _require_lines(text, entries, [INTEGER] * 2 * (layout != "array") + VALUES.get(field, [REAL]))
    matrix = mmread(io.BytesIO(text), **AS_ARRAY)
    return sparse.coo_array(matrix) if sparse.issparse(matrix) else matrix


def _require_lines(text: bytes, count: int, cells: list[bytes]) -> None:
    header = HEADER.match(text)
    start = header.end() - 1 if header else 0
    odd = re.compile(rb"\n(?![ \t]*+(?:%b)?[ \t\r]*+$)(.*)" % rb"[ \t]++".join(cells), re.M | re.I)
    if line := odd.search(text, start):
        position = text.count(b"\n", 0, line.start()) + 2
        shown = line[1].rstrip()[:40].decode("latin-1")
        raise ValueError(f"line {position}: {shown!r} is not an entry of this kind of matrix")
    if (found := sum(1 for _ in NONBLANK_LINE.finditer(text, start))) != count:
        raise ValueError(f"it is truncated or damaged: it has {found:,} of {count:,} entries")


def _inflated(file: IO[bytes]) -> bytes:
    file.seek(-4, os.SEEK_END)
    require_text_room(size := int.from_bytes(file.read(), "little"))  # as its writer states it
    file.seek(0)
    text = gzip.GzipFile(fileobj=file).read(size + 1)
    if len(text) > size:
        raise ValueError(f"it is in several parts, or over {MAX_TEXT_BYTES >> 30} GiB; unpack it")
    return text
