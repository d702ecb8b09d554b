"""Octave's text format: for each variable a name, a type, its sizes and its numbers."""

import math
import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from grahtp._types import Array, Shape
from grahtp.io.limits import require_room
from grahtp.io.text import text_of
from grahtp.io.variables import Variable, choose, counted

START = re.compile(rb"^[#%] name: (.*?)[ \t\r]*+\n[#%] type: (?:global )?(.*?)[ \t\r]*+\n", re.M)
KNOWN_TYPE = re.compile(
    rb"(\w+ )*(matrix|scalar|bool|\w*range|\w*string|struct|cell|handle|lazy_index)"
)
SETTING = re.compile(rb"[#%] (?:ndims: \d+[ \t\r]*\n([\d ]+)|(\w+): (\w+)|base, limit.*)[ \t\r]*\n")
LENGTH = re.compile(rb"^[#%] length: (\d+)[ \t\r]*\n", re.M)
COMMENT = re.compile(rb"^[#%].*\n", re.M)
NUMERIC = re.compile(r"((?!null)\w+ )*(matrix|scalar|bool)|(double_)?range")
PUNCTUATION_TO_BLANKS = bytes.maketrans(b"(),", b"   ")


class Record(NamedTuple):
    name: str
    kind: str
    shape: Shape
    settings: dict[str, str]
    body: bytes


def is_octave(head: bytes) -> bool:
    """Return whether a file declares an Octave type. A table's comments may name other types."""
    return any(KNOWN_TYPE.fullmatch(start[2]) for start in START.finditer(head))


def read_octave(path: str, name: str | None) -> Any:
    text = text_of(path).encode()

    def variables(_: str | None) -> list[Variable]:
        records = _records(text)
        walks = (_walk(record, record.name, records, False) for record in records)
        return list(counted(visit for walk in walks for visit in walk))

    if not (name and name.isdecimal()):
        return choose(variables, name, path)
    table = choose(variables, None, path)  # a number picks a column, as for any table
    if sparse.issparse(table) or table.ndim != 2 or not 1 <= int(name) <= table.shape[1]:
        raise ValueError(f"its array of shape {table.shape} has no column {name}")
    return table[:, int(name) - 1]


def _records(text: bytes) -> Iterator[Record]:
    start = START.search(text)
    while start:
        (name, kind), at = (part.decode("latin-1") for part in start.groups()), start.end()
        settings, shape = {}, None
        while not START.match(text, at) and (setting := SETTING.match(text, at)):
            sides, key, value = setting.groups()
            if kind.endswith("string") and key == b"length":
                break
            shape = tuple(map(int, sides.split())) if sides else shape
            settings.update({key.decode(): value.decode()} if key else {})
            at = setting.end()
        sides = (settings.get(key, settings.get("size", 1)) for key in ("rows", "columns"))
        if kind.endswith("string"):  # skip its text, which may look like a record
            at += math.prod(shape) if shape else 0
            for _ in range(int(settings.get("elements", 0))):
                if not (line := LENGTH.search(text, at)):
                    raise ValueError(f"it is truncated in {name}")
                at = line.end() + int(line[1])
        start = START.search(text, min(at, len(text)))
        body = text[at : start.start() if start else None]
        yield Record(name, kind, shape or tuple(map(int, sides)), settings, body)


def _walk(
    record: Record, key: str, rest: Iterator[Record], nested: bool
) -> Iterator[Variable | None]:
    """Yield the arrays of a record. A struct, cell or object holds the records that follow it."""
    kind, count = record.kind, int(record.settings.get("length", 0))
    if NUMERIC.fullmatch(kind):
        shape = (1, _steps(record)[2]) if kind.endswith("range") else record.shape
        shown = all(shape) or not nested
        yield Variable(key, shape, partial(_array, record, key), nested) if shown else None
        return
    yield Variable(key, (), None, True) if kind in ("class", "object") else None
    if kind in ("cell", "lazy_index"):
        count = math.prod(record.shape)
    elif kind == "function handle" and (captured := LENGTH.search(record.body)):
        count = int(captured[1])
    for number in range(1, count + 1):
        if (part := next(rest, None)) is None:
            raise ValueError(f"it is truncated in {key}")
        if kind == "lazy_index":
            yield from _walk(part, key, rest, nested)
        elif kind in ("cell", "scalar struct"):
            yield from _walk(part, f"{key}/{number if kind == 'cell' else part.name}", rest, True)
        else:
            for found in _walk(part, "", rest, True):
                yield _of_field(found, key, part) if found and kind == "struct" else None


def _of_field(found: Variable, key: str, field: Record) -> Variable:
    """Return the variable named by element and field. Struct arrays store fields as cells."""
    number, slash, below = found.name[1:].partition("/")
    element = f"/{number}" * (math.prod(field.shape) > 1)
    return found._replace(name=f"{key}{element}/{field.name}{slash}{below}")


def _array(record: Record, key: str) -> Any:
    words, shape = record.kind.split(), record.shape
    parts, count = 1 + ("complex" in words), math.prod(shape)
    if record.kind.endswith("range"):
        base, step, count = _steps(record)
        require_room(key, 16 * count)
        return base + step * np.arange(count)[None]
    if "sparse" in words:
        count = int(record.settings["nnz"])
        table = _numbers(record, count * (2 + parts)).reshape(count, 2 + parts)
        places = table[:, :2].T.astype(np.int64) - 1
        return sparse.coo_array((_joined(table[:, 2:], parts), tuple(places)), shape)
    if "permutation" in words or "diagonal" in words:
        require_room(key, 16 * count)
        line, matrix = np.arange(min(shape)), np.zeros(shape, complex if parts == 2 else float)
        given = _joined(_numbers(record, parts * len(line)), parts)
        if "diagonal" in words:
            matrix[line, line] = given
            return matrix
        matrix[line, given.astype(int) - 1] = 1
        return matrix.T if record.settings["orient"] == "c" else matrix
    if re.fullmatch(r"u?int\d+", words[0]):
        flat = _numbers(record, count, words[0][0] + "8").astype(words[0])
    else:
        flat = _joined(_numbers(record, parts * count), parts)
        flat = flat.astype("fF"[parts - 1]) if "float" in words else flat
    return flat.reshape(shape, order="C" if "rows" in record.settings else "F")


def _steps(record: Record) -> tuple[float, float, int]:
    base, limit, step = _numbers(record, 3).tolist()
    return base, step, max(math.floor((limit - base) / step + 1e-10) + 1 if step else int(limit), 0)


def _joined(parts_in_turn: Array, parts: int) -> Array:
    return np.ascontiguousarray(parts_in_turn).ravel().view(complex if parts == 2 else float)


def _numbers(record: Record, count: int, kind: str = "f8") -> Array:
    text = COMMENT.sub(b"", record.body).translate(PUNCTUATION_TO_BLANKS).replace(b"NA", b"NaN")
    with warnings.catch_warnings(action="error"):  # older NumPy only warns of a non-number
        try:
            found = np.fromstring(text, kind, sep=" ") if text.strip() else np.empty(0, kind)
        except (ValueError, DeprecationWarning):
            raise ValueError(f"{record.name} holds something that is not a number") from None
    if len(found) != count or (count and not text.endswith(b"\n")):
        raise ValueError(f"it is truncated or damaged: {record.name} should have {count} numbers")
    return found
