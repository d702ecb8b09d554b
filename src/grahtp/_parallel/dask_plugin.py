"""A plugin that keeps a solver on every Dask worker. Imported only when a Dask client is given."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
from distributed import SchedulerPlugin, WorkerPlugin

from grahtp._parallel.worker import received, run_pickled

LARGE_TASK_BYTES = 2**15


class Holder(WorkerPlugin):
    def __init__(self, token: str, payload: bytes) -> None:
        self.token, self.payload = token, payload

    def setup(self, worker: Any) -> None:
        received[self.token] = pickle.loads(self.payload)
        self.payload = b""

    def teardown(self, worker: Any) -> None:
        received.pop(self.token, None)


@contextmanager
def on_every_worker(client: Any, token: str, payload: bytes) -> Iterator[None]:
    """Keep the solver on all workers, also on later ones, until the block or the client ends."""
    owner = client.id

    class Cleaner(SchedulerPlugin):  # pickled by value, so the scheduler needs no grahtp
        def remove_client(self, scheduler: Any, client: str) -> None:
            if client == owner:
                scheduler.remove_plugin(token)
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, token)

    client.register_plugin(Cleaner(), name=token)
    client.register_plugin(Holder(token, payload), name=token)
    try:
        yield
    finally:
        client.unregister_worker_plugin(token)
        client.unregister_scheduler_plugin(token)


def submitted(client: Any, token: str, task: Any) -> Any:
    """Return the future of a task. A large one is scattered to a worker, if there is one, because
    the client and the scheduler each keep their last thousand messages."""
    data = cloudpickle.dumps(task, protocol=5)
    if len(data) > LARGE_TASK_BYTES and client.nthreads():
        with suppress(OSError):  # the worker has just died
            data = client.scatter(data, hash=False)
    return client.submit(run_pickled, token, data, pure=False)
