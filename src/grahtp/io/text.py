"""Text tables, as people and spreadsheets save them.

Lines above the rows of numbers are a title or a header. Anything else that is not a number is an
error that gives its line: nothing is skipped. In a single column, an empty line is an empty cell.
"""

import os
import re
from pathlib import Path

import charset_normalizer
import numpy as np

from grahtp._types import Array, Indices
from grahtp.io.cells import SPELLINGS, SPREADSHEET_ERROR
from grahtp.io.dialect import BLANKS, Dialect, Line, detect
from grahtp.io.headings import first_row, without_axes
from grahtp.io.limits import require_text_room

ENCODINGS = ["utf_8", "utf_16", "cp1252"]


def decoded(raw: bytes) -> str:
    """Return the text, or an empty string if the bytes are not text."""
    text = str(charset_normalizer.from_bytes(raw, cp_isolation=ENCODINGS, threshold=1).best() or "")
    return re.sub(r"\r(?!\n)", "\n", text)


def text_of(path: str) -> str:
    require_text_room(os.path.getsize(path))
    return decoded(Path(path).read_bytes())


def read_text(path: str, name: str | None, decimal: str | None = None, gaps: bool = True) -> Array:
    """Return the table, or its column `name`, which is a name in the header or a number from 1.

    Without `gaps`, the empty lines of a single column are only layout.
    """
    if not (text := text_of(path)) or "\0" in text:
        raise ValueError(
            "it is not text, nor a .npy, .npz, MATLAB, HDF5, TIFF, PNG, EDF, CBF, MRC or FITS file"
        )
    lines, empties = _lines(text)
    if not lines:
        raise ValueError("it holds no numbers")
    dialect = detect(lines, decimal)
    first = first_row(dialect, lines)
    headers = [dialect.cells(line) for _, line in lines[:first]][-3:]
    columns = _columns(dialect, lines[first:], headers)
    is_list = len(columns) == 1
    if name is not None:
        columns = [_named(name, columns, headers)]
    advice = f"; to read one column, write {path}:N" * (len(columns) > 1)
    table = np.array([_row(dialect, line, columns, advice) for line in lines[first:]])
    if is_list and gaps:
        places = [position for position, _ in lines]
        top = places[first - 1] if first else 0
        table = np.insert(table, _empty_cells(places[first:], empties, top), np.nan, axis=0)
    if name is not None:
        return table[:, 0]
    cornered = len(columns) > 1 and headers and headers[-1][: columns[0] + 1][-1] == ""
    return without_axes(table, bool(cornered))


def _lines(text: str) -> tuple[list[Line], list[Line]]:
    """Return the lines with content, and the empty ones. Comments and whitespace are in neither."""
    filled, empty = [], []
    text = text if text.isascii() else text.translate(SPELLINGS)
    for position, line in enumerate(re.split(r"\r?\n", text.rstrip("\x1a")), 1):
        bare = line.strip(' \t,;|"')
        if bare and (not bare.startswith(("#", "%", "//")) or SPREADSHEET_ERROR.match(bare)):
            filled.append((position, line))
        elif not (bare or line.isspace()):  # no spreadsheet pads an empty cell
            empty.append((position, line))
    return filled, empty


def _empty_cells(rows: list[int], empties: list[Line], top: int) -> Indices:
    """Return the indices of the rows of a single column before which an empty cell belongs.

    Empty lines around the column, or after every row, are layout. An empty pair of quotes is not.
    """
    quoted = [position for position, line in empties if '"' in line and position > top]
    plain = np.searchsorted(rows, [position for position, line in empties if '"' not in line])
    between = np.bincount(plain, minlength=len(rows) + 1)[1:-1]
    spacing = between.min() if len(between) > 1 else 0
    missing = (between + 1) // (spacing + 1) - 1
    return np.r_[np.searchsorted(rows, quoted), np.repeat(np.arange(1, len(rows)), missing)]


def _columns(dialect: Dialect, body: list[Line], headers: list[list[str]]) -> list[int]:
    """Return the positions of the table's columns, without any empty margins."""
    left, right, shortest, longest = np.inf, 0, (np.inf, 0), 0
    for position, line in body:
        cells = dialect.cells(line)
        filled = [k for k, cell in enumerate(cells) if cell] or [0]
        left, shortest = min(left, filled[0]), min(shortest, (len(cells), position))
        if filled[-1] >= right:
            right, longest = filled[-1] + 1, position
    if shortest[0] < right:
        text = dict(body)[longest]
        if dialect.separator == BLANKS and shortest[0] == 1 and not all(dialect.numeric(text)):
            raise ValueError(f"line {longest}: {text.strip()[:40]!r} is not a number")
        raise ValueError(
            f"line {shortest[1]} has {shortest[0]} values, but line {longest} has {right}"
        )
    if headers and len(headers[-1]) == shortest[0] and dialect.separator != BLANKS:
        # A column that has a name but no values is missing, not margin.
        right = max([right, *(k + 1 for k, cell in enumerate(headers[-1]) if cell)])
    return list(range(int(left), right))


def _named(name: str, columns: list[int], headers: list[list[str]]) -> int:
    headers = [header for header in headers if len(header) > columns[-1]]
    for header in headers:
        matches = [k for k in columns if header[k].lower() == name.lower()]
        if len(matches) == 1:
            return matches[0]
    if name.isdecimal() and 1 <= int(name) <= len(columns):
        return columns[int(name) - 1]
    names = f", or one of {', '.join(headers[-1])}" if headers else ""
    raise ValueError(f"it has no column {name!r}; give a number from 1 to {len(columns)}{names}")


def _row(dialect: Dialect, line: Line, columns: list[int], advice: str) -> Array:
    cells = dialect.cells(line[1])
    values = [dialect.value(cells[k]) for k in columns]
    if None in values:
        cell = cells[columns[values.index(None)]]
        raise ValueError(f"line {line[0]}: {cell[:40]!r} is not a number{advice}")
    return np.array(values)
