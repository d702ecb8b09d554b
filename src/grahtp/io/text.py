"""Text tables, as people and spreadsheets save them.

The rows of numbers decide the separator and the decimal mark. Lines above them are a title or a
header. Anything else that is not a number is an error that gives its line: nothing is skipped.
"""

import codecs
import csv
import os
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from grahtp._types import Array
from grahtp.io.cells import MISSING, SPELLINGS, number, split_on_blanks
from grahtp.io.limits import MAX_TEXT_BYTES, require_room

BLANKS = " "
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
SPLIT_DECIMAL = re.compile(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*")
Line = tuple[int, str]


class Dialect(NamedTuple):
    separator: str
    decimal: str

    def cells(self, line: str) -> list[str]:
        if self.separator == BLANKS:
            return split_on_blanks(line)
        return [
            c.strip()
            for c in next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        ]

    def value(self, cell: str) -> complex | None:
        if self.decimal == ",":
            return None if "." in cell else number(cell.replace(",", "."))
        return number(cell.replace(",", "") if GROUPED.fullmatch(cell) else cell)


class Table(NamedTuple):
    values: Array
    names: list[str]  # of the columns, if there is a header


def read_text(path: str, name: str | None, decimal: str | None = None) -> Array:
    """The table, or its column `name`: a name in the header, or a number from 1."""
    size = os.path.getsize(path)
    if size > MAX_TEXT_BYTES:
        raise ValueError(f"a text file may have {MAX_TEXT_BYTES >> 30} GiB at most; use .npy")
    require_room("reading it", 4 * size)
    with open(path, "rb") as file:
        lines = list(_lines(_decoded(file.read())))
    values, names = parse(lines, decimal)
    if name is None:
        return values
    lowered = [label.lower() for label in names]
    if lowered.count(name.lower()) == 1 and len(names) == values.shape[1]:
        return values[:, lowered.index(name.lower())]
    if name.isdecimal() and 1 <= int(name) <= values.shape[1]:
        return values[:, int(name) - 1]
    header = f", or one of {', '.join(names)}" if len(names) == values.shape[1] else ""
    raise ValueError(
        f"it has no column {name!r}; give a number from 1 to {values.shape[1]}{header}"
    )


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw:
        raise ValueError("it is not text, nor a .npy, .npz, MATLAB or HDF5 file")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _lines(text: str) -> Iterator[Line]:
    """The lines that hold something, with their numbers."""
    text = text if text.isascii() else text.translate(SPELLINGS)
    for position, line in enumerate(re.split(r"\r\n?|\n", text.rstrip("\x1a")), 1):
        comment = line.lstrip().startswith(("#", "%", "//")) and not line.lstrip().startswith(
            "#N/A"
        )
        if line.strip(' \t,;|"') and not comment:
            yield position, line


def parse(lines: list[Line], decimal: str | None) -> Table:
    if not lines:
        raise ValueError("it holds no numbers")
    dialect = _dialect(lines, decimal)
    first = next((k for k, (_, line) in enumerate(lines) if not _is_heading(dialect, line)), None)
    if first is None:
        raise ValueError(
            f"it holds no row of numbers; line {lines[-1][0]} is {lines[-1][1][:40]!r}"
        )
    rows = [_row(dialect, *line) for line in lines[first:]]
    for (position, _), row in zip(lines[first:], rows, strict=True):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"line {position} has {len(row)} values, but line {lines[first][0]} has "
                f"{len(rows[0])}"
            )
    values = np.array(rows)
    names = [cell for cell in dialect.cells(lines[first - 1][1]) if cell] if first else []
    if len(names) == values.shape[1] - 1 and not dialect.cells(lines[first - 1][1])[0]:
        names.insert(0, "index")
    return Table(values, names)


def _is_heading(dialect: Dialect, line: str) -> bool:
    """Words, or a label and a value. A row of numbers with one bad cell is not a heading."""
    cells = dialect.cells(line)
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    words = [cell for cell in filled if dialect.value(cell) is None]
    if not words:
        # A data frame's header is the numbers of its columns, after an empty corner.
        return len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]
    if re.fullmatch(r"[-+(]?[\d.,]*\d[^a-zA-Z\s/:-]*[a-zA-Z]?[\d.]*", words[0]) and len(words) == 1:
        return False  # a mistyped number
    spoken = dialect.separator == BLANKS and cells[0] in words
    return spoken or 2 * len(words) >= len(filled) and filled[0] in words


def _row(dialect: Dialect, position: int, line: str) -> Array:
    cells = dialect.cells(line)
    while cells and not cells[0]:  # an empty margin; if only some rows have it, lengths differ
        del cells[0]
    while cells and not cells[-1]:
        del cells[-1]
    values = [np.nan if cell.lower() in MISSING else dialect.value(cell) for cell in cells]
    if None in values:
        raise ValueError(f"line {position}: {cells[values.index(None)][:40]!r} is not a number")
    return np.array(values)


def _dialect(lines: list[Line], decimal: str | None) -> Dialect:
    """The reading under which most of the last lines are rows of numbers."""
    sample = [line for _, line in islice(reversed(lines), 50)]
    sample = sample[: max(2, 200_000 // len(sample[0]))]

    def score(dialect: Dialect) -> tuple[int, int]:
        rows = [[c for c in dialect.cells(line) if c.lower() not in MISSING] for line in sample]
        good = [[dialect.value(cell) is not None for cell in row] for row in rows]
        return sum(map(all, good)), sum(map(sum, good))

    marks = [decimal] if decimal else [".", ","]
    options = [Dialect(s, mark) for s in (";", "\t", "|", ",", BLANKS) for mark in marks]
    # A comma cannot part cells and mark decimals too, unless the cells are quoted.
    quoted = any('"' in line for line in sample)
    options = [d for d in options if d != (",", ",") or quoted]
    scores = [score(dialect) for dialect in options]
    whole = [d for d, (rows, _) in zip(options, scores, strict=True) if rows == max(scores)[0]]
    best = whole[0] if max(scores)[0] else options[scores.index(max(scores))]
    if max(scores)[0]:
        best = max(whole, key=lambda d: (scores[options.index(d)][1], -whole.index(d)))
    if decimal is None:
        best = _settle_commas(best, lines)
    return best


def _settle_commas(dialect: Dialect, lines: list[Line]) -> Dialect:
    """Looks at the whole file where its last lines leave the meaning of a comma open."""
    body = [(k, line) for k, line in lines if "," in line and not _is_heading(dialect, line)]
    if not body:
        return dialect
    position, example = body[0]
    if dialect.separator == ",":
        if not all(SPLIT_DECIMAL.fullmatch(line) for _, line in body):
            return dialect
        # "12,5" is one number, or two. A first column that counts, or a header, tells.
        firsts = [int(line.split(",")[0]) for _, line in body]
        headed = any(
            len(dialect.cells(line)) == 2 for k, line in lines if k < position and "," in line
        )
        if headed or (len(body) > 3 and set(np.diff(firsts)) == {1}):
            return dialect
        tails = [line.split(",")[1].strip() for _, line in body]
        padded = any(len(tail) > 1 and tail[0] == "0" or "e" in tail.lower() for tail in tails)
        if (padded or max(map(len, tails)) > 9) and set(map(len, tails)) != {3}:
            return Dialect(BLANKS, ",")
    else:
        cells = [cell for _, line in body for cell in dialect.cells(line) if "," in cell]
        if any("." in cell for _, line in body for cell in dialect.cells(line)):
            return dialect
        if not all(THOUSANDS.fullmatch(cell) for cell in cells):
            grouped = all(GROUPED.fullmatch(cell) for cell in cells)
            return dialect._replace(decimal="." if grouped else ",")
        example = cells[0]
    raise ValueError(
        f"line {position}: in {example.strip()!r} the comma may or may not be a decimal mark; "
        "say which mark the file uses with --decimal , or --decimal . (in Python, decimal=)"
    )
