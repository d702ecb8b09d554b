"""Run several methods on the same seeded problems, over a grid of sizes."""

import json
import os
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby, product
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from grahtp import metrics
from grahtp._result import Iterate
from grahtp._solve import solve
from grahtp._types import Array
from grahtp.methods import Method
from grahtp.problems import Instance
from grahtp.sensing import Sensing

Record = dict[str, Any]  # as JSON holds it
Contender = str | Method | Callable[[Array | Sensing, Array, int | None], ArrayLike]


def grid(**axes: Iterable[object]) -> list[Record]:
    """Every combination of the values, as in ``grid(n=[500], m=[200, 400], s=[5])``."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def run(
    make: Callable[..., tuple[Array | Sensing, Array, Array]],
    points: Sequence[Record],
    methods: Mapping[str, Contender] | Sequence[str],
    trials: int,
    *,
    options: Record | Callable[[Instance, np.random.Generator], Record] | None = None,
    ambiguity: str = "phase",
    trace: bool = False,
    log: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> list[Record]:
    """One record for each point, trial and method.

    Parameters
    ----------
    make : called as ``make(**point, rng=...)``, it returns A, y and x, as `grahtp.problems` do
    points : the arguments of `make`. The solver is given each point's "s".
    methods : names, or labels mapped to a name, a `Method`, or a function ``(A, y, s) -> x``
    options : further arguments of `solve`, or a function of the problem and a generator that
        returns them. The kind of signal defaults to that of the problem.
    trace : also record "errors" and "times" after each iteration
    log : a file of JSON lines. Records already in it are not made again, so a sweep can resume.

    A record holds its point, "trial", "method", "error", "psnr", "time" in seconds, "nit", and
    the solver's own "success".
    """
    labelled = methods if isinstance(methods, Mapping) else {name: name for name in methods}
    done, records = _read(log), []
    for trial, point in tqdm(list(product(range(trials), points)), disable=not progress):
        name = json.dumps(point, sort_keys=True, default=int)
        keys = {label: f"{name} {trial} {label}" for label in labelled}
        if missing := [label for label in labelled if keys[label] not in done]:
            rng = np.random.default_rng([zlib.crc32(name.encode()), trial])
            instance = Instance(*make(**point, rng=rng))
            settings = {
                "signal": "complex" if np.iscomplexobj(instance.x) else "real",
                **(options(instance, rng) if callable(options) else options or {}),
            }
            for label in missing:
                found = _try(labelled[label], instance, point.get("s"), settings, ambiguity, trace)
                done[keys[label]] = record = {**point, "trial": trial, "method": label, **found}
                if log is not None:
                    with open(log, "a") as file:
                        file.write("\n" + json.dumps([keys[label], record], default=int))
            del instance  # two large matrices at once may not fit
        records += [done[key] for key in keys.values()]
    return records


def summarise(
    records: Iterable[Record], by: Sequence[str], reduce: Callable[[list[Record]], Record]
) -> list[Record]:
    """One row for each value of the keys `by`, with its number of trials and `reduce` of them."""
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for record in records:
        groups.setdefault(tuple(record[key] for key in by), []).append(record)
    return [
        {**dict(zip(by, key, strict=True)), "trials": len(group), **reduce(group)}
        for key, group in groups.items()
    ]


def recovered(group: list[Record]) -> Record:
    """The share of trials with a relative error of at most 1e-6, which the paper calls success."""
    return {"recovered": float(np.mean([record["error"] <= 1e-6 for record in group]))}


def _try(
    method: Contender,
    instance: Instance,
    s: int | None,
    settings: Record,
    ambiguity: str,
    trace: bool,
) -> Record:
    A, y, truth = instance
    iterates: list[Iterate] = []
    began = perf_counter()
    if callable(method):
        x, record = method(A, y, s), Record(nit=None, success=None)
    else:
        result = solve(
            A, y, s, method=method, callback=iterates.append if trace else None, **settings
        )
        x, record = result.x, Record(nit=result.nit, success=result.success)
    record["time"] = perf_counter() - began
    record["error"] = metrics.relative_error(x, truth, ambiguity)
    record["psnr"] = metrics.psnr(x, truth, ambiguity)
    if trace:
        iterates = [next(same) for nit, same in groupby(iterates, lambda step: step.nit) if nit]
        record["errors"] = [metrics.relative_error(step.x, truth, ambiguity) for step in iterates]
        record["times"] = [step.time for step in iterates]
    return record


def _read(log: str | os.PathLike[str] | None) -> dict[str, Record]:
    done: dict[str, Record] = {}
    if log is not None:
        Path(log).parent.mkdir(parents=True, exist_ok=True)
        Path(log).touch()
        for line in Path(log).read_text().splitlines():
            try:
                key, record = json.loads(line)
            except ValueError:
                continue  # a line that an interruption cut short
            done[key] = record
    return done
