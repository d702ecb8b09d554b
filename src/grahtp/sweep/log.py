"""The records made so far, kept in a file of JSON lines so that a sweep can resume."""

import json
import os
from pathlib import Path
from typing import Any

from grahtp.sweep.records import Record, cell


def name_of(point: Record) -> str:
    """The same for equal points. It also seeds their problems."""
    return json.dumps(point, sort_keys=True, default=_plain)


class Log:
    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path)
        self.records: dict[str, Record] = {}
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.touch()
            for line in self.path.read_text().splitlines():
                try:
                    key, record = json.loads(line)
                except ValueError:
                    continue  # a line that an interruption cut short
                self.records[key] = record

    def has(self, point: Record, trial: int, label: str) -> bool:
        return _key(point, trial, label) in self.records

    def get(self, point: Record, trial: int, label: str) -> Record:
        """With the point's own values, for JSON turns a tuple into a list."""
        return self.records[_key(point, trial, label)] | cell(point) | {"method": label}

    def add(self, point: Record, record: Record) -> None:
        key = _key(point, record["trial"], record["method"])
        self.records[key] = record
        if self.path:
            with open(self.path, "a") as file:
                file.write("\n" + json.dumps([key, record], default=_plain))


def _key(point: Record, trial: int, label: str) -> str:
    return f"{name_of(point)} {trial} {label}"


def _plain(value: Any) -> float:
    """One of NumPy's numbers, as JSON can hold it."""
    try:
        return int(value) if value == int(value) else float(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"a point holds numbers, strings and lists of them, got {value!r}"
        ) from None
