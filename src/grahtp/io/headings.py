"""Detection of the title, header, index and axes around the readings in a text table."""

import re

import numpy as np

from grahtp._types import Array
from grahtp.io.cells import is_missing
from grahtp.io.dialect import BLANKS, Dialect, Line
from grahtp.io.variables import is_axis

# A number with a typo, as "41O.3"; one with words, as "~410", "ca. 12" or "410.3 mW".
MISTYPED = re.compile(r"[-+(]?[\d.,]*\d[^a-zA-Z\s/:-]*[a-zA-Z]?[\d.]*")
WITH_WORDS = re.compile(
    r"(?:(?P<hedge>[~<>=\u2248\u2264\u2265*?]{1,2} ?|[a-z]{2,9}\. )|(?P<word>[^\W\d]{1,20}\.? ?)|)"
    r"(?P<number>[+-]?\d{1,30}(?:[.,]\d{1,30})?(?:[eE][+-]?\d{1,3})?)(?P<after>\D{0,30})"
)
MIN_INDEX_LENGTH = 5  # fewer numbers could be consecutive by chance


def first_row(dialect: Dialect, lines: list[Line]) -> int:
    """Return where the title and the header end. A row with one bad cell is not a heading."""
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
            heading = _is_a_numbering(cells, dialect, lines, at)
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
    """Return whether a cell is a reading with words, as "410.3 mW" is and "Channel 1" is not."""
    found = WITH_WORDS.fullmatch(cell.strip(' \t"'))
    if not found or at + 1 == len(lines):
        return False
    below = [dialect.cells(line) for _, line in lines[at + 1 : at + 50]]
    if len(below[0]) != (1 if dialect.separator == BLANKS else len(dialect.cells(lines[at][1]))):
        return False
    if found["hedge"]:
        return True
    value = dialect.value(found["number"])
    sizes = [abs(v) for cells in below if cells and (v := dialect.value(cells[0])) and v == v]
    if not (value and sizes and min(sizes) / 3 <= abs(value) <= 3 * max(sizes)):
        return False
    return not found["word"] or (not found["after"] and not found["number"].isdecimal())


def _is_a_numbering(cells: list[str], dialect: Dialect, lines: list[Line], at: int) -> bool:
    """Return whether a line is the header 0, 1, 2, ... that pandas gives to unnamed columns."""
    numbers = cells[cells[0] == "" :]
    below = [dialect.cells(line) for _, line in lines[at + 1 : at + 50]]
    if numbers != list(map(str, range(len(numbers)))) or not below:
        return False
    if cells[0] == "":  # the corner above its index
        return True
    firsts = [dialect.value(row[0]) for row in below]
    if any(firsts == [step * (k + 1) for k in range(len(below))] for step in (1, len(cells))):
        return False  # the table itself counts, along its rows or down its first column
    integers = [cell for row in below for cell in row if cell.lstrip("-").isdecimal()]
    # pandas writes a float as 1.0
    if len(cells) >= MIN_INDEX_LENGTH or (len(cells) > 1 and not integers):
        return True
    if "0" in integers or (len(cells) == 1 and integers):
        return False
    raise ValueError(
        f"line {lines[at][0]} may be readings or the header that pandas writes; remove it, or "
        "write its first cell as 0.0 if it is a reading"
    )


def is_index(line: Array) -> bool:
    """Return whether the numbers count from 0 or 1, and are too many for that to be chance."""
    return len(line) >= MIN_INDEX_LENGTH and line[0] in (0, 1) and bool((np.diff(line) == 1).all())


def without_axes(table: Array, cornered: bool) -> Array:
    """Return the table without the index or the axes that an empty corner marks as such.

    It raises where a margin may be either labels or readings. A table is `cornered` if its header
    has no name for the first column.
    """
    top, left, inner = np.real_if_close(table[0, 1:]), np.real_if_close(table[1:, 0]), table[1:, 1:]
    if cornered:
        labels = table[:, 0].real
        are_integers = (labels == labels.round()).all()
        if are_integers and len(set(labels)) < len(labels):
            raise ValueError("its first column has no name and may be an index; name or remove it")
        return table[:, 1:] if are_integers or is_axis(labels) else table
    if is_axis(top) and is_axis(left) and np.isnan(table[0, 0]):
        return inner
    if is_axis(top) and is_axis(left) and not (is_axis(inner[0]) and is_axis(inner[:, 0])):
        raise ValueError("its first row and column look like axes; if so, empty their corner")
    if len(table) > 2 and is_index(table[0]) and not is_axis(table[1]):
        raise ValueError(
            "its first row looks like an index; remove it, or make it a comment with #"
        )
    return table
