"""Sending frames to workers, and the solver (which holds A) to each of them only once."""

import pickle
import tempfile
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

Work = Callable[[Any], Any]
Submit = Callable[[Any], Any]  # takes a task, and returns a future of work(task)

_received: dict[str, Work] = {}  # in a worker: what it has been sent


class NotReceived(Exception):
    """A worker could not find the solver."""


def _run(token: str, task: Any, source: Path | bytes | None = None) -> Any:
    work = _received.get(token)
    if work is None:
        if source is None or (isinstance(source, Path) and not source.exists()):
            raise NotReceived
        work = pickle.loads(source.read_bytes() if isinstance(source, Path) else source)
        _received.clear()  # nothing tells a pool's worker when a batch is over
        _received[token] = work
    return work(task)


def is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "register_plugin") and hasattr(executor, "submit")


@contextmanager
def submitter(executor: Any, work: Work) -> Iterator[tuple[Submit, Submit]]:
    """Yields how to submit a task, and how to submit it again after NotReceived."""
    token = f"grahtp-{uuid.uuid4().hex}"
    executor = getattr(executor, "_client", executor)  # Dask's own Executor wraps a client
    if isinstance(executor, ThreadPoolExecutor):
        yield (lambda task: executor.submit(work, task),) * 2
    elif is_dask_client(executor):
        with _on_cluster(executor, token, _pickled(work)):
            yield (lambda task: executor.submit(_run, token, task, pure=False),) * 2
    elif isinstance(executor, Executor):
        # Workers on this machine read a private file. Those elsewhere ask, and get the bytes.
        with tempfile.TemporaryDirectory(prefix="grahtp-") as folder:
            path = Path(folder) / "solver"
            path.write_bytes(_pickled(work))
            yield (
                lambda task: executor.submit(_run, token, task, path),
                lambda task: executor.submit(_run, token, task, path.read_bytes()),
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
    from grahtp._dask_plugin import Holder

    client.register_plugin(Holder(token, payload), name=token)
    try:
        yield
    finally:
        client.unregister_worker_plugin(token)
