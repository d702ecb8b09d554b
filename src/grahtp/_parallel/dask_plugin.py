"""Keeps a solver on every Dask worker. Imported only when a Dask client is given."""

import pickle
from typing import Any

from distributed import WorkerPlugin

from grahtp._parallel.worker import received


class Holder(WorkerPlugin):
    def __init__(self, token: str, payload: bytes) -> None:
        self.token, self.payload = token, payload

    def setup(self, worker: Any) -> None:
        received[self.token] = pickle.loads(self.payload)
        self.payload = b""

    def teardown(self, worker: Any) -> None:
        received.pop(self.token, None)
