"""Detection of a text table's separator and decimal mark from its rows of numbers."""

import csv
import re
from typing import NamedTuple

import numpy as np

from grahtp.io.cells import is_missing, number, split_on_blanks

BLANKS = " "
AMBIGUOUS_COMMA = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
GROUPED_BY_COMMAS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
GROUPED_BEFORE_COMMA = re.compile(r"[+-]?[1-9]\d{0,2}([. ]\d{3})+,\d+")
SPLIT_DECIMAL = re.compile(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*")
Line = tuple[int, str]  # its number in the file, and its text


class Dialect(NamedTuple):
    separator: str
    decimal: str

    def cells(self, line: str) -> list[str]:
        if self.separator == BLANKS:
            return split_on_blanks(line)
        reader = csv.reader([line], delimiter=self.separator, skipinitialspace=True)
        return [cell.strip() for cell in next(reader)]

    def value(self, cell: str) -> complex | None:
        """Return the number in a cell, NaN for a missing value, or None if it is not a number."""
        if is_missing(cell):
            return np.nan
        if self.decimal == ".":
            grouped = "," in cell and GROUPED_BY_COMMAS.fullmatch(cell)
            return number(cell.replace(",", "") if grouped else cell)
        if GROUPED_BEFORE_COMMA.fullmatch(cell):
            cell = cell.replace(".", "").replace(" ", "")
        return None if "." in cell else number(cell.replace(",", "."))

    def numeric(self, line: str) -> list[bool]:
        """Return, for each cell that is not missing, whether it is a number."""
        return [self.value(cell) is not None for cell in self.cells(line) if not is_missing(cell)]


def detect(lines: list[Line], decimal: str | None) -> Dialect:
    """Return the dialect that parses the last lines best."""
    sample = [line for _, line in lines[-50:]]
    sample = sample[-max(2, 200_000 // len(sample[-1])) :]

    def score(dialect: Dialect) -> tuple[int, bool, int]:
        rows = [dialect.numeric(line) for line in sample]
        return sum(map(all, rows)), dialect.separator in sample[-1], sum(map(sum, rows))

    marks = [decimal] if decimal else [".", ","]
    options = [Dialect(sign, mark) for sign in (";", "\t", "|", ",", BLANKS) for mark in marks]
    if not any('"' in line for line in sample):  # a comma can have both roles only with quotes
        options = [dialect for dialect in options if dialect != (",", ",")]
    best = max(options, key=score)
    return best if decimal else _settle_commas(best, lines)


def _settle_commas(dialect: Dialect, lines: list[Line]) -> Dialect:
    """Return the dialect after checking all lines, as the last ones may leave commas ambiguous."""
    either = dialect._replace(decimal="."), dialect._replace(decimal=",")
    commas = [(k, line) for k, line in lines if "," in line]
    if dialect.separator == "," and not (commas and SPLIT_DECIMAL.fullmatch(commas[-1][1])):
        return dialect
    body = [(k, line) for k, line in commas if any(all(d.numeric(line)) for d in either)]
    if not body:
        return dialect
    position, example = body[0]
    if dialect.separator == ",":
        if not all(SPLIT_DECIMAL.fullmatch(line) for _, line in body):
            return dialect
        # "12,5" is one number or two. A header, an index column or the digits decide which.
        firsts, tails = zip(*(line.strip().lower().split(",") for _, line in body), strict=True)
        headed = any(len(dialect.cells(line)) == 2 for k, line in commas if k < position)
        if headed or (len(body) > 3 and set(np.diff(list(map(int, firsts)))) == {1}):
            return dialect
        fractions = any(re.match(r"0\d|\d+e|\d{10}", tail) for tail in tails)
        if fractions and set(map(len, tails)) != {3}:
            return Dialect(BLANKS, ",")
    else:
        cells = [cell for _, line in body for cell in dialect.cells(line)]
        if any("." in cell for cell in cells):
            return dialect
        cells = [cell for cell in cells if "," in cell]
        if not all(AMBIGUOUS_COMMA.fullmatch(cell) for cell in cells):
            return either[not all(GROUPED_BY_COMMAS.fullmatch(cell) for cell in cells)]
        example = cells[0]
    raise ValueError(
        f"line {position}: in {example.strip()!r} the comma may or may not be a decimal mark; "
        "say which mark the file uses with --decimal , or --decimal . (in Python, decimal=)"
    )
