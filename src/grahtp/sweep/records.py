"""The points that go into a sweep, and the records that come out."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

Record = dict[str, Any]  # as JSON holds it
RECOVERY_ERROR = 1e-6  # the largest relative error that the paper calls a success
OUTCOME_FIELDS = {"trial", "error", "psnr", "time", "nit", "success", "errors", "times"}


def grid(**axes: Iterable[object]) -> list[Record]:
    """Return every combination of the values, as in ``grid(n=[500], m=[200, 400], s=[5])``."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def summarise(
    records: Iterable[Record], by: Sequence[str], reduce: Callable[[list[Record]], Record]
) -> list[Record]:
    """Return a row for each value of the keys `by`, with its trial count and `reduce` of them."""
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for record in records:
        groups.setdefault(tuple(record[key] for key in by), []).append(record)
    return [
        {**dict(zip(by, key, strict=True)), "trials": len(group), **reduce(group)}
        for key, group in groups.items()
    ]


def recovered(group: list[Record]) -> Record:
    """Return the share of trials with a relative error of at most 1e-6, the paper's criterion."""
    return {"recovered": float(np.mean([record["error"] <= RECOVERY_ERROR for record in group]))}


def cell(record: Record) -> Record:
    """Return the point and the method of a record."""
    return {key: value for key, value in record.items() if key not in OUTCOME_FIELDS}
