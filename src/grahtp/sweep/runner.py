"""The scheduling of a sweep's trials, in this process or on an executor."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, product

from tqdm import tqdm

from grahtp import _checks
from grahtp._parallel import executors
from grahtp.sweep.fingerprints import fingerprint
from grahtp.sweep.intervals import Group
from grahtp.sweep.log import Log
from grahtp.sweep.records import OUTCOME_FIELDS, Record
from grahtp.sweep.trial import Contender, Experiment, Make, Options, Trial

Rule = Callable[[Group, Sequence[Group]], bool]
Wanted = tuple[int, int, str]  # the number of a trial, the index of its point, and a method's label
QUEUED_PER_WORKER = 8  # trials, so that a slow one at the head leaves no worker idle


def run(
    make: Make,
    points: Sequence[Record],
    methods: Mapping[str, Contender] | Sequence[str],
    trials: int,
    *,
    options: Options = None,
    ambiguity: str = "phase",
    trace: bool = False,
    log: str | os.PathLike[str] | None = None,
    progress: bool = False,
    until: Rule | None = None,
    patience: int | None = None,
    executor: executors.Submits | None = None,
) -> list[Record]:
    """Run a sweep, and return one record for each point, trial and method.

    Parameters
    ----------
    make : called as ``make(**point, rng=...)``, it returns A, y and x, as `grahtp.problems` do
    points : the arguments of `make`. The solver is given each point's "s".
    methods : names, or labels mapped to a name, a `Method`, or a function ``(A, y, s) -> x``
    trials : how many each method gets at each point; with `until`, the most
    options : further arguments of `solve`, or a function of the problem and a generator that
        returns them. The kind of signal defaults to that of the problem.
    trace : also record "errors" and "times" after each iteration
    log : a file of JSON lines. Records already in it are not made again, so a sweep can resume.
        The log of another experiment raises ValueError.
    until : `Within`, or a function ``(own, groups) -> bool`` that says whether the records of a
        method at one point are enough. `groups` has that method's records at every point.
    patience : stop a run once so many iterations have not lowered its least residual by 1%.
        "auto", which starts afresh when it stalls, is left to its own limits.
    executor : a `concurrent.futures.Executor` or a Dask client. Each solve then has one thread.
        The records are the same as without one, but their times are those of a busy machine.

    A record holds its point, "trial", "method", "error", "psnr", "time" in seconds, "nit", and
    the solver's own "success".
    """
    if isinstance(methods, str):
        raise TypeError(f"methods must be a list or a dict, such as [{methods!r}]")
    labelled = methods if isinstance(methods, Mapping) else {name: name for name in methods}
    points, trials = list(points), _checks.integer("trials", trials, 0)
    if patience is not None:
        patience = _checks.integer("patience", patience, 1)
    if not (until is None or callable(until)):
        raise TypeError(f"until must be a rule such as sweep.Within(0.1), got {until!r}")
    if executor is not None:
        executors.check(executor)
    for axis in {axis for point in points for axis in point} & {*OUTCOME_FIELDS, "method"}:
        raise ValueError(f"an axis cannot be named {axis!r}, because a record has such a field")
    threads = None if executor is None else 1
    fingerprints = {
        name: fingerprint(one, ambiguity, patience) for name, one in labelled.items() if log
    }
    source = fingerprint(make, options, complete=True) if log else ""
    experiment = Experiment(
        make, labelled, options, ambiguity, trace, patience, threads, fingerprints, source
    )
    done, workers = Log(log, trace), 1 if executor is None else executors.workers(executor)
    for point in points:
        experiment.require_own(done, point)
    curves: dict[str, list[Group]] = {label: [[] for _ in points] for label in labelled}

    with _carried_out(experiment, executor) as records_of, tqdm(disable=not progress) as bar:
        while wanted := _wanted(curves, trials, until):
            missing = _missing(wanted, points, done)
            if until and 0 < len(missing) < workers:  # idle workers run ahead, into the log
                ahead = product(range(math.ceil(workers / len(missing))), wanted)
                later = [(t + k, place, label) for k, (t, place, label) in ahead if t + k < trials]
                missing = _missing(later, points, done)
            bar.total = bar.n + sum(len(trial.labels) for trial in missing)
            bar.refresh()
            places = (trial.point for trial in missing for _ in trial.labels)
            for point, record in zip(places, records_of(missing), strict=True):
                done.add(point, record)
                bar.update()
            for number, place, label in wanted:
                curves[label][place].append(done.get(points[place], number, label))
    records = [
        record for place in zip(*curves.values(), strict=True) for own in place for record in own
    ]
    return sorted(records, key=lambda record: record["trial"])


def _wanted(curves: dict[str, list[Group]], trials: int, until: Rule | None) -> list[Wanted]:
    """Return all remaining trials or, with a rule, the next trial of each case that needs more."""
    wanted = []
    for label, groups in curves.items():
        for place, own in enumerate(groups):
            if until is None:
                wanted += [(number, place, label) for number in range(len(own), trials)]
            elif len(own) < trials and not (own and until(own, groups)):
                wanted.append((len(own), place, label))
    return wanted


def _missing(wanted: Iterable[Wanted], points: Sequence[Record], done: Log) -> list[Trial]:
    """Return the wanted trials that are not logged, grouped so that methods share each problem."""
    missing: dict[tuple[int, int], Trial] = {}
    for number, place, label in wanted:
        if not done.has(points[place], number, label):
            trial = missing.setdefault((number, place), Trial(points[place], number, []))
            trial.labels.append(label)
    return [missing[key] for key in sorted(missing)]


@contextmanager
def _carried_out(
    experiment: Experiment, executor: executors.Submits | None
) -> Iterator[Callable[[list[Trial]], Iterator[Record]]]:
    """Yield a function from trials to their records, in order."""
    if executor is None:
        yield lambda trials: chain.from_iterable(map(experiment.records, trials))
        return
    with executors.mapping(executor, experiment) as in_order:
        most = QUEUED_PER_WORKER * executors.workers(executor)
        yield lambda trials: chain.from_iterable(in_order(trials, most))
