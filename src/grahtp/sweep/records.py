"""The points that go into a sweep, and the records that come out."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

Record = dict[str, Any]  # as JSON holds it
"""A dictionary that holds a point of a sweep, the outcome of one solve, or a row of a summary.

The record of a solve has the keys of its point, and these:

- `"trial"` and `"method"` are the number of the trial and the label of the method.
- `"error"` and `"psnr"` are the relative error and the peak signal-to-noise ratio.
- `"time"` is the duration of the solve in seconds.
- `"nit"` and `"success"` are those of the `Result`, or `None` if the method is a plain function.
- With `trace`, `"errors"` and `"times"` list the error and the time after each iteration.
"""
RECOVERY_ERROR = 1e-6  # the largest relative error that the paper calls a success
OUTCOME_FIELDS = {"trial", "error", "psnr", "time", "nit", "success", "errors", "times"}


def grid(**axes: Iterable[object]) -> list[Record]:
    """Return a point for every combination of the values, as in `grid(m=[200, 400], s=[5, 10])`."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def summarise(
    records: Iterable[Record], by: Sequence[str], reduce: Callable[[list[Record]], Record]
) -> list[Record]:
    """Group the records, and return a row of statistics for each group.

    Parameters
    ----------
    records
        The records that `run` returned.
    by
        The keys whose values define a group, such as `["m", "method"]`.
    reduce
        A function that takes the records of a group and returns a dictionary, such as `recovered`.

    Returns
    -------
    list[Record]
        For each group, the values of the keys `by`, the number of `"trials"`, and the entries that
        `reduce` returned.
    """
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for record in records:
        groups.setdefault(tuple(record[key] for key in by), []).append(record)
    return [
        {**dict(zip(by, key, strict=True)), "trials": len(group), **reduce(group)}
        for key, group in groups.items()
    ]


def recovered(group: list[Record]) -> Record:
    """Return, as `"recovered"`, the fraction of records with a relative error of at most 1e-6.

    This is the criterion of the GraHTP paper. Pass the function to `summarise` as `reduce`.
    """
    return {"recovered": float(np.mean([record["error"] <= RECOVERY_ERROR for record in group]))}


def cell(record: Record) -> Record:
    """Return the point and the method of a record."""
    return {key: value for key, value in record.items() if key not in OUTCOME_FIELDS}
