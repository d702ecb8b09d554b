"""Many frames with one A."""

import copy
import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from time import perf_counter
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from grahtp import _checks
from grahtp._options import Options, refuse_unknown
from grahtp._parallel import cores, executors
from grahtp._parallel.worker import NotReceived
from grahtp._problem import readings
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame
from grahtp._problem.stack import Stack
from grahtp._result import HISTORY, MESSAGES, Result, Status
from grahtp._solve import Solver, solve
from grahtp._types import NO_ROWS, MatrixLike
from grahtp.sensing.convert import prepare

PREPARE_FROM = 16  # frames; with fewer, the copies that `prepare` makes do not pay
PENDING = 64  # tasks that may be out at once, which bounds the memory in flight
MOST_STACKED, MOST_READINGS = 64, 2**18  # frames that are solved together, and their readings


def solve_many(
    A: MatrixLike,
    Y: ArrayLike | Iterable[ArrayLike],
    s: int | None = None,
    *,
    executor: executors.Submits | None = None,
    progress: bool = False,
    **options: Unpack[Options],
) -> list[Result]:
    """Solve for each frame of readings. The options are those of `solve`.

    Parameters
    ----------
    Y : a frame in each row (or along the first axis). It may be memory-mapped, or any iterable.
    executor : a concurrent.futures executor or a dask.distributed.Client. A goes to each worker
        once. Without one, frames are shared among `threads` threads.
    progress : show a progress bar
    weights, sigma, background, x0 : one for all frames, or one for each along a first axis.
        ``x0="previous"`` starts each frame from the last success, which tracks a slow change.

    A frame that `solve` would refuse, such as one with a NaN, gives zeros and the status
    BAD_FRAME; the others are unaffected. Every frame is solved with the same seed.

    With prior="dense", frames share their products with A, unless `max_iter`, `max_time`, a
    `callback` or x0="previous" is given.
    """
    refuse_unknown(options)
    options = cast(Options, {**(solve.__kwdefaults__ or {}), **options})
    x0, rng = options["x0"], options["rng"]
    if isinstance(rng, np.random.Generator):  # its state would depend on the order of the frames
        options["rng"] = int(rng.integers(2**63))
    solver = Solver(A, s, options)
    tracking = isinstance(x0, str)
    if tracking:
        _checks.one_of("x0", x0, ["previous"])
        if executor is not None:
            raise ValueError("x0='previous' takes the frames in turn, so it cannot use an executor")
    noise = options["sigma"], options["background"]
    frames, count = _frames(solver, Frame(Y, options["weights"], None if tracking else x0, *noise))
    many = solver.instrument.serves_many = count is None or count >= PREPARE_FROM
    worth_copies = many and solver.instrument.prior.sparse
    in_process = executor is None or isinstance(executor, ThreadPoolExecutor)
    threads = solver.threads or cores.available()
    with cores.using(solver.threads):
        if in_process and worth_copies:
            solver.instrument.A = prepare(solver.instrument.A)
        if tracking:
            results = _tracked(solver, frames)
        elif executor is not None:
            results = _spread(executor, solver, frames, count, worth_copies and not in_process)
        elif threads == 1 or count == 1:
            tasks = _tasks(solver, frames, count, 1) if solver.stacks else ([f] for f in frames)
            results = chain.from_iterable(map(partial(_solve_frames, solver), tasks))
        else:
            results = _on_threads(threads, solver, frames, count)
        return list(tqdm(results, total=count, unit="frame") if progress else results)


def _frames(solver: Solver, given: Frame) -> tuple[Iterator[Frame], int | None]:
    """Checks what all frames share, so that a fault there raises instead of spoiling each."""
    instrument, (Y, weights, x0, sigma, background) = solver.instrument, given
    A, m = instrument.given, instrument.A.shape[0]
    if isinstance(Y, str | bytes) or not isinstance(Y, Iterable):
        raise TypeError(f"Y must hold a frame in each row, got {type(Y).__name__}")
    Y = Y.to_numpy() if hasattr(Y, "to_numpy") else Y  # a data frame would give its column names
    count = len(Y) if hasattr(Y, "__len__") else None  # type: ignore[arg-type]
    if hasattr(Y, "shape") or (count and isinstance(Y, Sequence) and np.ndim(Y[0]) == 0):
        shape = tuple(getattr(Y, "shape", (count or 0,)))
        if len(shape) < 2 or math.prod(shape[1:]) != m:
            hint = "; try the transpose, Y.T" if len(shape) == 2 and shape[0] == m else ""
            raise ValueError(
                f"Y needs a frame of {m} readings in each row, got shape {shape}{hint}"
            )
        if count:
            readings.per_reading("y", next(iter(Y)), A)

    def for_each(name: str, value: Any, size: int, check: Any) -> Any:
        if value is None or np.size(value) == size:
            single = value[0] if np.ndim(value) > 1 and len(value) == 1 else value
            if single is not None:
                check(single)
            return lambda _: single
        if np.ndim(value) < 2 or len(value) != count or np.size(value[0]) != size:
            raise ValueError(
                f"{name} needs {size} entries, or that many for each frame; got {np.shape(value)}"
            )
        return value.__getitem__

    weights_of = for_each("weights", weights, m, lambda w: readings.checked_weights(w, A))
    length = math.prod(instrument.signal_shape)
    x0_of = for_each("x0", x0, length, partial(instrument.coefficients, "x0"))
    rows = NO_ROWS if weights is not None or np.ma.isMA(Y) else None  # those left out may be NaN

    def levels(name: str, value: Any) -> Any:
        check = partial(readings.levels, name, A=A, rows=rows)
        one_each = np.shape(value) in ((count,), (count, 1)) and count != m
        if one_each or np.size(value) == 1:
            return for_each(name, np.reshape(value, (-1, 1)) if one_each else value, 1, check)
        return for_each(name, value, m, check)

    parts = weights_of, x0_of, levels("sigma", sigma), levels("background", background)
    # Frames wait for their turn, and meanwhile a camera's driver may fill its buffer again.
    kept = Y if hasattr(Y, "shape") else map(copy.copy, Y)
    return (Frame(y, *(part(k) for part in parts)) for k, y in enumerate(kept)), count


def _tasks(
    solver: Solver, frames: Iterator[Frame], count: int | None, workers: int
) -> Iterator[list[Frame]]:
    """Frames that go to a worker together. Stacks come out even, so that none is left idle."""
    size = min(max((count or 0) // 64, 1), 16)
    if solver.stacks:
        size = min(max(MOST_READINGS // solver.instrument.A.shape[0], 1), MOST_STACKED)
        if count:
            size = math.ceil(count / (workers * math.ceil(count / (workers * size))))
    return iter(lambda: list(islice(frames, size)), [])


def _solve_frames(solver: Solver, frames: list[Frame]) -> list[Result]:
    if not solver.stacks:
        return [_solve_frame(solver, frame) for frame in frames]
    began, posed = perf_counter(), [_posed(solver, frame) for frame in frames]
    solved = iter(solver.together([one for one in posed if isinstance(one, Problem)], began))
    return [next(solved) if isinstance(one, Problem) else one for one in posed]


def _solve_frame(solver: Solver, frame: Frame) -> Result:
    began, posed = perf_counter(), _posed(solver, frame)
    return solver(posed, began) if isinstance(posed, Problem) else posed


def _posed(solver: Solver, frame: Frame) -> Problem | Result:
    """The problem, or the result of a bad frame."""
    instrument = solver.instrument
    try:
        return solver.problem(frame)
    except (ValueError, TypeError) as error:
        coef = np.zeros(instrument.n, float if instrument.real else complex)
        message, history = f"{MESSAGES[Status.BAD_FRAME]} {error}", np.recarray(0, HISTORY)
        x, status = instrument.signal(coef), Status.BAD_FRAME
        unsolved = x, coef, NO_ROWS, False, status, message, math.inf, 0, history, 0.0, NO_ROWS
        return Result(*unsolved, np.zeros(len(coef)), math.inf)


def _factored(solver: Solver, tasks: Iterator[list[Frame]]) -> Iterator[list[Frame]]:
    """Factors A for the first frames before they go out, so that no worker has to."""
    first = list(islice(tasks, 1))
    posed = (_posed(solver, frame) for task in first for frame in task)
    if problems := [one for one in posed if isinstance(one, Problem)]:
        Stack(problems)
    return chain(first, tasks)


def _tracked(solver: Solver, frames: Iterator[Frame]) -> Iterator[Result]:
    previous = None
    for frame in frames:
        result = _solve_frame(solver, frame._replace(x0=previous))
        previous = result.x if result.success and len(result.support) else previous
        yield result


class _Batch:
    """What a worker runs: some frames, each on one thread."""

    turn: "threading.Lock | None" = None

    def __init__(self, solver: Solver, unprepared: bool) -> None:
        self.solver, self.unprepared = copy.copy(solver), unprepared
        self.solver.threads = 1

    def __call__(self, frames: list[Frame]) -> list[Result]:
        if self.unprepared:  # the copies are made where they are used, not sent
            self.unprepared = False
            with cores.using(1):
                self.solver.instrument.A = prepare(self.solver.instrument.A)
        with cores.taking_turns(self.turn):
            return _solve_frames(self.solver, frames)


def _on_threads(
    threads: int, solver: Solver, frames: Iterator[Frame], count: int | None
) -> Iterator[Result]:
    with ThreadPoolExecutor(threads) as pool:
        yield from _spread(pool, solver, frames, count, False)


def _spread(
    executor: Any, solver: Solver, frames: Iterator[Frame], count: int | None, unprepared: bool
) -> Iterator[Result]:
    """Results in order. The frames of a worker that is lost are solved here."""
    workers, work, over = executors.workers(executor), _Batch(solver, unprepared), threading.Event()
    tasks, most_pending = _tasks(solver, frames, count, workers), PENDING
    if not solver.instrument.prior.sparse:
        tasks, most_pending = _factored(solver, tasks), 2 * workers + 1
    if isinstance(executor, ThreadPoolExecutor):
        if solver.stacks and solver.instrument.A.traits.in_memory:
            work.turn = threading.Lock()
        # So that Ctrl-C need not wait for the frames in hand.
        work.solver.limits = solver.limits._replace(abandoned=over.is_set)
    lost = (BrokenExecutor, CancelledError, NotReceived)
    pending: deque[tuple[list[Frame], Any]] = deque()

    def attempt(submit: executors.Submit, task: list[Frame]) -> Any:
        try:
            return submit(task)
        except BrokenExecutor:
            return None

    def collect(task: list[Frame], future: Any, resubmit: executors.Submit | None) -> list[Result]:
        try:
            return work(task) if future is None else future.result()
        except Exception as error:
            if not (isinstance(error, lost) or type(error).__name__ == "KilledWorker"):
                raise
            again = resubmit and isinstance(error, NotReceived)
            return collect(task, attempt(resubmit, task) if resubmit and again else None, None)

    with executors.submitter(executor, work) as (submit, resubmit):
        try:
            for task in tasks:
                pending.append((task, attempt(submit, task)))
                if len(pending) >= most_pending:
                    yield from collect(*pending.popleft(), resubmit)
            while pending:
                yield from collect(*pending.popleft(), resubmit)
        finally:
            over.set()
            for _, future in pending:
                if future is not None:
                    future.cancel()
