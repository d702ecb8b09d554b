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
    """Run each method on the same simulated problems, and return a record of every solve.

    Each problem is seeded by its point and its trial number, so a sweep can be repeated exactly.

    Parameters
    ----------
    make
        The function that simulates a problem, such as `problems.gaussian`. It is called as
        `make(**point, rng=...)`, and returns `A, y, x`.
    points
        The points of the sweep, each a dictionary of arguments for `make`, as `grid` returns them.
        If a point has an `"s"`, that is also passed to the solver.
    methods
        The names of the methods, or a dictionary from labels to methods. In a dictionary, a method
        may be a name, a `Method`, or a function `(A, y, s)` that returns an estimate of x.
    trials
        The number of problems for each method at each point. With `until`, this is the largest
        number.
    options
        Further options for `solve`, as a dictionary or as a function `(problem, rng)` that returns
        one. By default, `signal` is real or complex as the true signal is.
    ambiguity
        The ambiguity up to which errors are measured, as for `metrics.align`.
    trace
        Whether to record the error and the time after each iteration.
    log
        A file to which each record is appended, as a line of JSON. Records that it already holds
        are not computed again, so an interrupted sweep can resume. The log of a different
        experiment raises `ValueError`.
    progress
        Whether to show a progress bar.
    until
        A rule that ends the trials at a point early, such as `Within(0.1)`. It may be any function
        `(own, groups)` that returns whether there are enough trials. `own` is the list of one
        method's records at that point, and `groups` has such a list for every point.
    patience
        The number of iterations after which to stop a solve whose smallest residual has not fallen
        by 1%. It does not apply to `"auto"`, which restarts when it stalls.
    executor
        An executor of `concurrent.futures`, or a Dask `Client`, on which to run the trials, each
        with one thread. This changes the recorded times, but not the other fields.

    Returns
    -------
    list[Record]
        A record for each point, trial and method.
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
