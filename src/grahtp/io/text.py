"""Text tables, as people and spreadsheets save them.

Lines above the rows of numbers are a title or a header. Anything else that is not a number is an
error that gives its line: nothing is skipped. In a single column, an empty line is an empty cell.
"""

import codecs
import re

import numpy as np

from grahtp._types import Array, Indices
from grahtp.io.cells import SPELLINGS, SPREADSHEET_ERROR, is_missing
from grahtp.io.dialect import BLANKS, Dialect, Line, detect
from grahtp.io.limits import text_of

MISTYPED = re.compile(r"[-+(]?[\d.,]*\d[^a-zA-Z\s/:-]*[a-zA-Z]?[\d.]*")
WITH_WORDS = re.compile(
    r"(?P<before>[^\W\d]{1,20}\.? ?|[~<>=\u2248\u2264\u2265*?]{1,2} ?|)"
    r"(?P<number>[+-]?\d{1,30}(?:[.,]\d{1,30})?(?:[eE][+-]?\d{1,3})?)(?P<after>\D{0,30})"
)
HEDGE = re.compile(
    r"(about|approx\w*|around|roughly|nearly|almost|maybe|ca|circa|est|over|under|above|below|\W+)"
    r"\.? ?",
    re.I,
)


def read_text(path: str, name: str | None, decimal: str | None = None, gaps: bool = True) -> Array:
    """The table, or its column `name`: a name in the header, or a number from 1.

    Without `gaps`, the empty lines of a single column are only layout.
    """
    lines, empties = _lines(_decoded(text_of(path)))
    if not lines:
        raise ValueError("it holds no numbers")
    dialect = detect(lines, decimal)
    first = _first_row(dialect, lines)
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
    # A data frame writes its row numbers under an empty corner.
    cornered = len(columns) > 1 and headers and headers[-1][: columns[0] + 1][-1] == ""
    return table[:, 1:] if cornered and is_index(table[:, 0]) else table


def is_index(column: Array) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def in_utf8(raw: bytes) -> bytes:
    """Text as a program wrote it, after an editor has saved it in another form."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16", "replace").encode()
    raw = raw.removeprefix(codecs.BOM_UTF8)
    return raw if b"\n" in raw else raw.replace(b"\r", b"\n")


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw:
        raise ValueError("it is not text, nor a .npy, .npz, MATLAB, HDF5, TIFF or PNG file")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _lines(text: str) -> tuple[list[Line], list[Line]]:
    """Those that hold something, and the empty ones. Comments and blanks are neither."""
    filled, empty = [], []
    text = text if text.isascii() else text.translate(SPELLINGS)
    for position, line in enumerate(re.split(r"\r\n?|\n", text.rstrip("\x1a")), 1):
        bare = line.strip(' \t,;|"')
        if bare and (not bare.startswith(("#", "%", "//")) or SPREADSHEET_ERROR.match(bare)):
            filled.append((position, line))
        elif not (bare or line.isspace()):  # no spreadsheet pads an empty cell
            empty.append((position, line))
    return filled, empty


def _empty_cells(rows: list[int], empties: list[Line], top: int) -> Indices:
    """Before which rows of a single column they stand, by the numbers of the lines.

    Empty lines around the column, or after every row, are layout. An empty pair of quotes is not.
    """
    quoted = [position for position, line in empties if '"' in line and position > top]
    plain = np.searchsorted(rows, [position for position, line in empties if '"' not in line])
    between = np.bincount(plain, minlength=len(rows) + 1)[1:-1]
    spacing = between.min() if len(between) > 1 else 0
    missing = (between + 1) // (spacing + 1) - 1
    return np.r_[np.searchsorted(rows, quoted), np.repeat(np.arange(1, len(rows)), missing)]


def _first_row(dialect: Dialect, lines: list[Line]) -> int:
    """Where the title and the header end. A row with one bad cell is a row, not a heading."""
    last = dialect.cells(lines[-1][1])
    labels = {k for k, cell in enumerate(last) if dialect.value(cell) is None}
    for at, (_, line) in enumerate(lines):
        cells = dialect.cells(line)
        skipped = labels if len(cells) == len(last) > len(labels) else ()
        filled = [c for k, c in enumerate(cells) if not is_missing(c) and k not in skipped]
        words = [cell for cell in filled if dialect.value(cell) is None]
        if not filled:
            heading = set(cells) <= {"-", ""}  # a row of units, for quantities that have none
        elif not words:
            # A data frame's header is the numbers of its columns, after an empty corner.
            numbered = cells == ["", *map(str, range(len(cells) - 1))]
            heading = numbered and at + 1 < len(lines) and dialect.cells(lines[at + 1][1])[0] == "0"
        elif len(words) == 1 and MISTYPED.fullmatch(words[0]):
            heading = False
        else:
            wordy = dialect.separator == BLANKS or 2 * len(words) >= len(filled)
            cell = line if dialect.separator == BLANKS else filled[0]
            heading = wordy and filled[0] in words and not _is_a_reading(cell, dialect, lines, at)
        if not heading:
            return at
    raise ValueError(f"it holds no row of numbers; line {lines[-1][0]} is {lines[-1][1][:40]!r}")


def _is_a_reading(cell: str, dialect: Dialect, lines: list[Line], at: int) -> bool:
    """Such as "about 410.3" or "410.3 mW", in a line like the next. "Channel 1" is a heading."""
    found = WITH_WORDS.fullmatch(cell.strip(' \t"'))
    if not found or at + 1 == len(lines):
        return False
    below = [dialect.cells(line) for _, line in lines[at + 1 : at + 50]]
    if len(below[0]) != (1 if dialect.separator == BLANKS else len(dialect.cells(lines[at][1]))):
        return False
    if HEDGE.fullmatch(found["before"]):
        return True
    value = dialect.value(found["number"])
    sizes = [abs(v) for cells in below if cells and (v := dialect.value(cells[0])) and v == v]
    if not (value and sizes and min(sizes) / 3 <= abs(value) <= 3 * max(sizes)):
        return False
    return not found["before"] or (not found["after"] and not found["number"].isdecimal())


def _columns(dialect: Dialect, body: list[Line], headers: list[list[str]]) -> list[int]:
    """The positions of the table's columns: all but empty margins."""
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
