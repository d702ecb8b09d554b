"""Sending tasks to workers. The function that they run holds A, so it is sent to each only once."""

import sys
import tempfile
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import cloudpickle

from grahtp._parallel.worker import NotReceived, Work, run

Submit = Callable[[Any], Any]  # takes a task, and returns a future of work(task)
UNKNOWN_WORKERS = 8
WAKE_SECONDS = 0.1  # on Windows, Ctrl-C does not end a wait, and is noticed only after it
LOST_TASK_ERRORS = BrokenExecutor, CancelledError, NotReceived


class Submits(Protocol):
    """A concurrent.futures.Executor or a dask.distributed.Client."""

    @property
    def submit(self) -> Callable[..., object]: ...


def is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "register_plugin") and hasattr(executor, "submit")


def workers(executor: Any) -> int:
    """Return how many tasks the executor runs at once, or a default if it does not say."""
    if is_dask_client(executor):
        return sum(executor.nthreads().values()) or UNKNOWN_WORKERS
    return getattr(executor, "_max_workers", UNKNOWN_WORKERS)


def check(executor: Any) -> None:
    if not (isinstance(executor, Executor) or is_dask_client(executor)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, "
            f"got {type(executor).__name__}"
        )


def in_order(
    executor: Any, work: Work, tasks: Iterable[Any], most: int
) -> Generator[Any, None, None]:
    """Yield work(task) in order, with at most `most` pending. A lost worker's tasks run locally."""
    with mapping(executor, work) as results:
        yield from results(tasks, most)


@contextmanager
def mapping(executor: Any, work: Work) -> Iterator[Callable[[Iterable[Any], int], Iterator[Any]]]:
    """Yield a function like `in_order` that can be called repeatedly while `work` is sent once."""
    pending: deque[tuple[Any, Any]] = deque()
    lost = *LOST_TASK_ERRORS, getattr(sys.modules.get("distributed"), "KilledWorker", NotReceived)

    def attempt(submit: Submit, task: Any) -> Any:
        try:
            return submit(task)
        except BrokenExecutor:
            return None

    def collect(task: Any, future: Any, resubmit: Submit | None) -> Any:
        try:
            return work(task) if future is None else _awaited(future)
        except lost as error:
            again = resubmit and isinstance(error, NotReceived)
            return collect(task, attempt(resubmit, task) if resubmit and again else None, None)

    def results(tasks: Iterable[Any], most: int) -> Iterator[Any]:
        for task in tasks:
            pending.append((task, attempt(submit, task)))
            while pending and (len(pending) >= most or _is_over(pending[0][1])):
                yield collect(*pending.popleft(), resubmit)
        while pending:
            yield collect(*pending.popleft(), resubmit)

    with _submitter(executor, work) as (submit, resubmit):
        try:
            yield results
        finally:
            for _, future in pending:
                if future is not None:
                    future.cancel()


def _awaited(future: Any) -> Any:
    while isinstance(future, futures.Future) and not future.done():
        futures.wait([future], WAKE_SECONDS)
    return future.result()


def _is_over(future: Any) -> bool:
    return future is None or future.done()


@contextmanager
def _submitter(executor: Any, work: Work) -> Iterator[tuple[Submit, Submit]]:
    """Yield a function that submits a task, and one that resubmits it after NotReceived."""
    token = f"grahtp-{uuid.uuid4().hex}"
    if isinstance(executor, ThreadPoolExecutor):
        yield (lambda task: executor.submit(work, task),) * 2
    elif is_dask_client(executor):
        from grahtp._parallel.dask_plugin import on_every_worker, submitted

        with on_every_worker(executor, token, _pickled(work)):
            yield (lambda task: submitted(executor, token, task),) * 2
    else:
        # Workers on this machine read a private file. Those elsewhere ask, and get the bytes.
        # Windows cannot delete it while the worker of an abandoned task is reading it.
        with tempfile.TemporaryDirectory(prefix="grahtp-", ignore_cleanup_errors=True) as folder:
            path = Path(folder) / "solver"
            path.write_bytes(_pickled(work))
            yield (
                lambda task: executor.submit(run, token, task, path),
                lambda task: executor.submit(run, token, task, path.read_bytes()),
            )


def _pickled(work: Work) -> bytes:
    try:
        return cloudpickle.dumps(work, protocol=5)
    except Exception as error:
        raise TypeError(f"A and the options cannot be sent to other processes: {error}") from error
