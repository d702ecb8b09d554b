"""The grouping of a batch's frames into tasks, and their distribution among workers."""

import copy
import math
import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from functools import partial
from itertools import chain, islice
from time import perf_counter
from typing import Any, cast

import numpy as np
from tqdm import tqdm

from grahtp import _checks
from grahtp._options import Options, refuse_unknown
from grahtp._parallel import cores, executors
from grahtp._problem.frames import frames_of
from grahtp._problem.problem import Problem
from grahtp._problem.progress import delay_of
from grahtp._problem.readings import Frame, left_out
from grahtp._problem.stack import Stack
from grahtp._report import unjudged
from grahtp._result import Result, Status
from grahtp._solve import solve
from grahtp._solver import Solver, shared_seed
from grahtp._types import MatrixLike
from grahtp.priors import Denoiser
from grahtp.sensing.convert import cleared
from grahtp.sensing.prepared import prepared

PREPARE_FROM_FRAMES = 16  # with fewer, the copies that `prepare` makes cost more than they save
MOST_PENDING_TASKS = 64  # this bounds the memory in flight
MOST_STACKED, MOST_STACKED_READINGS = 256, 2**18  # frames solved together, and their readings
MOST_STACKED_IF_LAZY = 64  # where the caller waits for each result
STREAM_WAIT_SECONDS = 0.2  # after this long, an incomplete task from a stream is sent as it is

Task = list[Frame]
_USERS_CODE = threading.RLock()  # for the threads of a Dask worker


class Batch:
    """A batch whose arguments are checked at once. A `lazy` one yields each result promptly."""

    def __init__(
        self, A: MatrixLike, Y: Any, s: int | None, executor: Any, options: Options, lazy: bool
    ) -> None:
        refuse_unknown(options)
        options = cast(Options, {**(solve.__kwdefaults__ or {}), **options})
        x0, weights = options["x0"], options["weights"]
        options["rng"] = shared_seed(options["rng"])
        self.tracking, self.lazy = isinstance(x0, str), lazy
        if self.tracking:
            _checks.one_of("x0", x0, ["previous"])
            if executor is not None:
                raise ValueError(
                    "x0='previous' takes the frames in turn, so it cannot use an executor"
                )
        if executor is not None:
            executors.check(executor)
        if (weights is not None or np.ma.isMA(Y)) and options["detector"] is None:
            A = cleared(A, partial(left_out, Y, weights))
        self.solver = Solver(A, s, options)
        setup, noise = self.solver.setup, (options["sigma"], options["background"])
        setup.require_unchanged()
        given = Frame(Y, weights, None if self.tracking else x0, *noise)
        self.frames, self.count = frames_of(setup, given)
        setup.serves_many = self.count is None or self.count >= PREPARE_FROM_FRAMES
        # A remote A keeps the workers busy with its products. Frames there would wait for ever.
        elsewhere = executor is not None and not isinstance(executor, ThreadPoolExecutor)
        unfit = setup.A.traits.remote if elsewhere else _runs_users_code(self.solver)
        self.executor, self.elsewhere = None if unfit else executor, elsewhere and not unfit

    def results(
        self, progress: bool | None = False, done: Sequence[Result] = ()
    ) -> Generator[Result, None, None]:
        """Yield the results that follow those already `done`, in order."""
        faults: list[Exception] = []
        frames = _until_a_fault(islice(self.frames, len(done), None), faults)
        with closing(self._solved(frames, done)) as results:
            if (delay := delay_of(progress)) is None:
                yield from results
            else:
                shown = {"unit": "frame", "delay": delay, "leave": not delay}
                yield from tqdm(results, total=self.count, initial=len(done), **shown)
        if faults:
            raise faults.pop()

    def _solved(
        self, frames: Iterator[Frame], done: Sequence[Result]
    ) -> Generator[Result, None, None]:
        solver, setup = self.solver, self.solver.setup
        threads = solver.threads or cores.available()
        if setup.serves_many and setup.prior.sparse and not self.elsewhere:
            with cores.using(solver.threads):
                setup.A = prepared(setup.A)
        if self.tracking:
            yield from _tracked(
                solver, chain.from_iterable(self._tasks(frames, 1, single=True)), done
            )
        elif self.executor is not None:
            yield from self._spread(self.executor, frames)
        elif threads == 1 or self.count == 1 or _runs_users_code(solver):
            for task in self._tasks(frames, 1, single=not solver.stacks):
                yield from _solve_frames(solver, task)
        else:
            with ThreadPoolExecutor(threads) as pool:
                yield from self._spread(pool, frames)

    def _spread(self, executor: Any, frames: Iterator[Frame]) -> Iterator[Result]:
        solver, setup = self.solver, self.solver.setup
        workers, over = executors.workers(executor), threading.Event()
        sparse = setup.prior.sparse
        tasks = self._tasks(frames, workers, self.lazy and not (solver.stacks or self.elsewhere))
        work = _Work(solver, self.elsewhere and sparse and setup.serves_many)
        if not self.elsewhere:
            if solver.stacks and setup.A.traits.in_memory:
                work.turn = threading.Lock()
            # This lets Ctrl-C return without waiting for the frames in progress.
            work.solver.limits = solver.limits._replace(abandoned=over.is_set)
        most = MOST_PENDING_TASKS if sparse and not self.lazy else 2 * workers + 1
        try:
            with closing(executors.in_order(executor, work, tasks, most)) as solved:
                yield from chain.from_iterable(solved)
        finally:
            over.set()

    def _tasks(self, frames: Iterator[Frame], workers: int, single: bool) -> Iterator[Task]:
        """Return the frames grouped into tasks. If A is to be factored, that is done here."""
        solver, count = self.solver, self.count
        size = 1 if single else min(max((count or 0) // 64, 1), 16)
        if solver.stacks and not single:
            most = MOST_STACKED_IF_LAZY if self.lazy else MOST_STACKED
            size = min(max(MOST_STACKED_READINGS // solver.setup.A.shape[0], 1), most)
            if count:  # equal task sizes, so that no worker is left idle
                size = math.ceil(count / (workers * math.ceil(count / (workers * size))))
        streaming = self.lazy and count is None
        tasks = _streamed(frames, size) if streaming else iter(lambda: [*islice(frames, size)], [])
        hurried = solver.limits.max_time is not None and not solver.setup.serves_many
        if solver.setup.prior.sparse or hurried:
            return tasks
        first = list(islice(tasks, 1))
        with cores.using(solver.threads):
            built = (_built(solver, frame) for task in first for frame in task)
            if problems := [one for one in built if isinstance(one, Problem)]:
                Stack(problems)
        return chain(first, tasks)


def _runs_users_code(solver: Solver) -> bool:
    """Return whether a solve calls a user's operator, prior or method. One process then solves one
    frame at a time, because that code need not be thread-safe."""
    setup = solver.setup
    operators = setup.given, setup.basis, setup.terms.detector
    foreign = any(part is not None and part.traits.foreign for part in operators)
    own = map(_checks.is_users, filter(None, (setup.prior, solver.published)))
    return foreign or isinstance(setup.prior, Denoiser) or any(own)


def _until_a_fault(frames: Iterable[Frame], faults: list[Exception]) -> Iterator[Frame]:
    try:
        yield from frames
    except Exception as fault:
        faults.append(fault)


def _streamed(frames: Iterator[Frame], most: int) -> Iterator[Task]:
    """Yield tasks that double in size up to `most`, so that the first result comes soon."""
    task, size, began = [], 1, perf_counter()
    for frame in frames:
        task.append(frame)
        if len(task) == size or perf_counter() > began + STREAM_WAIT_SECONDS:
            yield task
            task, size, began = [], min(2 * size, most), perf_counter()
    if task:
        yield task


def _tracked(solver: Solver, frames: Iterator[Frame], done: Sequence[Result]) -> Iterator[Result]:
    def is_usable(result: Result) -> bool:
        return result.success and len(result.support) > 0

    previous = next((result.x for result in reversed(done) if is_usable(result)), None)
    for frame in frames:
        result = _solve_frame(solver, frame._replace(x0=previous))
        previous = result.x.copy() if is_usable(result) else previous
        yield result


class _Work:
    """The function that a worker runs. It solves a list of frames, using one thread."""

    turn: "threading.Lock | None" = None

    def __init__(self, solver: Solver, unprepared: bool) -> None:
        self.solver, self.unprepared = copy.copy(solver), unprepared
        self.solver.threads = 1

    def __call__(self, frames: Task) -> list[Result]:
        with _USERS_CODE if _runs_users_code(self.solver) else nullcontext():
            if self.unprepared:  # the copies are made where they are used, not sent
                self.unprepared = False
                with cores.using(1):
                    self.solver.setup.A = prepared(self.solver.setup.A)
            with cores.taking_turns(self.turn):
                return _solve_frames(self.solver, frames)


def _solve_frame(solver: Solver, frame: Frame) -> Result:
    return solver(frame, perf_counter(), build=partial(_built, solver))


def _solve_frames(solver: Solver, frames: Task) -> list[Result]:
    if not solver.stacks:
        return [_solve_frame(solver, frame) for frame in frames]
    began, built = perf_counter(), [_built(solver, frame) for frame in frames]
    solved = iter(solver.together([one for one in built if isinstance(one, Problem)], began))
    return [next(solved) if isinstance(one, Problem) else one for one in built]


def _built(solver: Solver, frame: Frame) -> Problem | Result:
    """Return the frame's problem, or a BAD_FRAME result if the frame is invalid."""
    try:
        return solver.problem(frame)
    except (ValueError, TypeError) as error:
        return unjudged(solver.setup, solver.strategy, Status.BAD_FRAME, str(error))
