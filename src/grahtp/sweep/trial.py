"""One trial of a sweep: a seeded problem, and the record of each method on it."""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from time import perf_counter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grahtp import metrics
from grahtp._result import Iterate
from grahtp._solve import solve
from grahtp._types import Array
from grahtp.methods import Method
from grahtp.problems import Instance
from grahtp.sensing import Sensing
from grahtp.sweep.fingerprints import fingerprint
from grahtp.sweep.log import Log, name_of
from grahtp.sweep.records import Record

Make = Callable[..., tuple[Array | Sensing, Array, Array]]
Contender = str | Method | Callable[[Array | Sensing, Array, int | None], ArrayLike]
"""A method in a sweep: a name, a `Method`, or a function `(A, y, s)` that returns an estimate."""
Options = Record | Callable[[Instance, np.random.Generator], Record] | None
MIN_RESIDUAL_DECREASE = 0.01  # the relative fall in the least residual that resets `patience`


class Trial(NamedTuple):
    point: Record
    number: int
    labels: list[str]


@dataclass(frozen=True)
class Experiment:
    """What all trials share. A worker receives it once, with any matrix that `make` holds."""

    make: Make
    methods: Mapping[str, Contender]
    options: Options
    ambiguity: str
    trace: bool
    patience: int | None
    threads: int | None
    fingerprints: Mapping[str, str]  # of the methods, before any has run; empty without a log
    source: str  # the fingerprint of `make` and `options`; empty if it may be incomplete

    def __call__(self, trial: Trial) -> list[Record]:
        return list(self.records(trial))

    def records(self, trial: Trial) -> Iterator[Record]:
        instance, settings = self.problem(trial.point, trial.number)
        problem = self.fingerprints and _fingerprint(instance, settings)
        for label in trial.labels:
            record = {**trial.point, "trial": trial.number, "method": label}
            if problem:
                record["fingerprints"] = self.source, problem, self.fingerprints[label]
            yield record | self._attempt(
                self.methods[label], instance, trial.point.get("s"), settings
            )

    def problem(self, point: Record, number: int) -> tuple[Instance, Record]:
        """Make the problem of a trial, and the options with which it is solved."""
        rng = np.random.default_rng([zlib.crc32(name_of(point).encode()), number])
        instance, options = Instance(*self.make(**point, rng=rng)), self.options
        return instance, {
            "signal": "complex" if np.iscomplexobj(instance.x) else "real",
            "threads": self.threads,
            **(options(instance, rng) if callable(options) else options or {}),
        }

    def require_own(self, log: Log, point: Record) -> None:
        """Raise if the log's records at this point are those of another experiment."""
        logged = log.fingerprints.get(name_of(point), {})
        remade = partial(self._fingerprint_of, point)
        first, second = cache(remade), cache(remade)
        for label in (label for label in self.methods if str(label) in logged):
            number, (source, problem, method) = logged[str(label)]
            differs = not (source and source == self.source) and first(number) != problem
            # If `make` ignores its generator, no two problems agree and nothing can be told.
            differs = differs and first(number) == second(number)
            if differs or method != self.fingerprints[label]:
                cause = "problems or options" if differs else "method, ambiguity or patience"
                raise ValueError(
                    f"{log.path} is the log of another experiment: its records of {label!r} at "
                    f"{point} differ in their {cause}; give this one another file"
                )

    def _fingerprint_of(self, point: Record, number: int) -> str:
        return _fingerprint(*self.problem(point, number))

    def _attempt(
        self, method: Contender, instance: Instance, s: int | None, settings: Record
    ) -> Record:
        A, y, truth = instance
        iterates: list[Iterate] = []
        listeners: list[Callable[[Iterate], object]] = [iterates.append] if self.trace else []
        if own := settings.get("callback"):
            listeners.append(own)
        if self.patience and method != "auto":
            listeners.append(stall_test(self.patience))
        callback = (
            (lambda step: any(listener(step) for listener in listeners)) if listeners else None
        )
        settings = settings | {"callback": callback}
        began = perf_counter()
        if callable(method):
            x, record = method(A, y, s), Record(nit=None, success=None)
        else:
            result = solve(A, y, s, method=method, **{"progress": False, **settings})
            x, record = result.x, Record(nit=result.nit, success=result.success)
        record["time"] = perf_counter() - began
        record["error"] = metrics.relative_error(x, truth, self.ambiguity)
        record["psnr"] = metrics.psnr(x, truth, self.ambiguity)
        if self.trace:
            steps = [next(same) for nit, same in groupby(iterates, lambda step: step.nit) if nit]
            record["errors"] = [metrics.relative_error(z.x, truth, self.ambiguity) for z in steps]
            record["times"] = [step.time for step in steps]
        return record


def _fingerprint(instance: Instance, settings: Record) -> str:
    code = getattr(settings.get("callback"), "__code__", None)  # its state changes with each call
    return fingerprint(instance, settings | {"threads": None, "progress": None, "callback": code})


def stall_test(patience: int) -> Callable[[Iterate], bool]:
    """Return a callback that stops one run after `patience` iterations without progress."""
    least, reached, last_iteration = math.inf, 0, 0

    def has_stalled(step: Iterate) -> bool:
        nonlocal least, reached, last_iteration
        if step.nit == last_iteration:  # a call between iterations: these are triggered by time
            return False
        last_iteration = step.nit
        if step.residual < (1 - MIN_RESIDUAL_DECREASE) * least:
            least, reached = step.residual, step.nit
        return step.nit - reached >= patience

    return has_stalled
