"""Sending frames to workers, and the solver (which holds A) to each of them only once."""

import pickle
import tempfile
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from grahtp._parallel.worker import Work, run

Submit = Callable[[Any], Any]  # takes a task, and returns a future of work(task)
UNKNOWN_WORKERS = 8


class Submits(Protocol):
    """A concurrent.futures.Executor or a dask.distributed.Client."""

    @property
    def submit(self) -> Callable[..., object]: ...


def is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "register_plugin") and hasattr(executor, "submit")


def workers(executor: Any) -> int:
    """How many tasks it runs at once, as far as it tells."""
    executor = getattr(executor, "_client", executor)
    if is_dask_client(executor):
        return sum(executor.nthreads().values()) or UNKNOWN_WORKERS
    return getattr(executor, "_max_workers", UNKNOWN_WORKERS)


@contextmanager
def submitter(executor: Any, work: Work) -> Iterator[tuple[Submit, Submit]]:
    """Yields how to submit a task, and how to submit it again after NotReceived."""
    token = f"grahtp-{uuid.uuid4().hex}"
    executor = getattr(executor, "_client", executor)  # Dask's own Executor wraps a client
    if isinstance(executor, ThreadPoolExecutor):
        yield (lambda task: executor.submit(work, task),) * 2
    elif is_dask_client(executor):
        with _on_cluster(executor, token, _pickled(work)):
            yield (lambda task: executor.submit(run, token, task, pure=False),) * 2
    elif isinstance(executor, Executor):
        # Workers on this machine read a private file. Those elsewhere ask, and get the bytes.
        with tempfile.TemporaryDirectory(prefix="grahtp-") as folder:
            path = Path(folder) / "solver"
            path.write_bytes(_pickled(work))
            yield (
                lambda task: executor.submit(run, token, task, path),
                lambda task: executor.submit(run, token, task, path.read_bytes()),
            )
    else:
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, "
            f"got {type(executor).__name__}"
        )


def _pickled(work: Work) -> bytes:
    try:
        import cloudpickle as pickler  # comes with Dask, and also takes lambdas
    except ImportError:
        pickler = pickle  # type: ignore[no-redef]
    try:
        return pickler.dumps(work, protocol=5)
    except Exception as error:
        raise TypeError(f"A and the options cannot be sent to other processes: {error}") from error


@contextmanager
def _on_cluster(client: Any, token: str, payload: bytes) -> Iterator[None]:
    """The scheduler hands a plugin to every worker, also to one that joins or restarts later."""
    from grahtp._parallel.dask_plugin import Holder

    client.register_plugin(Holder(token, payload), name=token)
    try:
        yield
    finally:
        client.unregister_worker_plugin(token)
