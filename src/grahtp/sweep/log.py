"""The records made so far, kept in a file of JSON lines so that a sweep can resume."""

import json
import os
from pathlib import Path
from typing import Any

from grahtp.sweep.records import Record, cell


def name_of(point: Record) -> str:
    """Return a string that is the same for equal points. It also seeds their problems."""
    return json.dumps(point, sort_keys=True, default=_plain)


class Log:
    """The records of a sweep, in memory and optionally in a file.

    A line holds a key, a record, and the fingerprints of the source of its problem, the problem and
    the method. The logs of earlier releases have no fingerprints.
    """

    def __init__(self, path: str | os.PathLike[str] | None, trace: bool) -> None:
        self.path = None if path is None else Path(path)
        self.records: dict[str, Record] = {}
        self.fingerprints: dict[str, dict[str, tuple[int, list[str]]]] = {}  # by point and method
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.touch()
            for line in self.path.read_text().splitlines():
                try:
                    key, record, *fingerprints = json.loads(line)
                except ValueError:
                    continue  # a line that an interruption cut short
                if "errors" in record or not trace:
                    self.records[key] = record
                if fingerprints:
                    point = key.removesuffix(f" {record['trial']} {record['method']}")
                    of_point = self.fingerprints.setdefault(point, {})
                    of_point.setdefault(str(record["method"]), (record["trial"], fingerprints))

    def has(self, point: Record, trial: int, label: str) -> bool:
        return _key(point, trial, label) in self.records

    def get(self, point: Record, trial: int, label: str) -> Record:
        """Return a record, with the point's own values because JSON turns a tuple into a list."""
        return self.records[_key(point, trial, label)] | cell(point) | {"method": label}

    def add(self, point: Record, record: Record) -> None:
        key = _key(point, record["trial"], record["method"])
        fingerprints = record.pop("fingerprints", ())
        self.records[key] = record
        if self.path:
            with open(self.path, "a") as file:
                file.write("\n" + json.dumps([key, record, *fingerprints], default=_plain))


def _key(point: Record, trial: int, label: str) -> str:
    return f"{name_of(point)} {trial} {label}"


def _plain(value: Any) -> float:
    """Return a NumPy number as an int or a float, which JSON can hold."""
    try:
        return int(value) if value == int(value) else float(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"a point holds numbers, strings and lists of them, got {value!r}"
        ) from None
