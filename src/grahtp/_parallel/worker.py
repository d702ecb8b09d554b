"""The code that runs in a worker process. It receives the solver, which holds A, only once."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

Work = Callable[[Any], Any]

received: dict[str, Work] = {}


class NotReceived(Exception):
    """A worker could not find the solver."""


def run(token: str, task: Any, source: Path | bytes | None = None) -> Any:
    work = received.get(token)
    if work is None:
        if source is None or (isinstance(source, Path) and not source.exists()):
            raise NotReceived
        work = pickle.loads(source.read_bytes() if isinstance(source, Path) else source)
        received.clear()  # nothing tells a pool's worker when a batch is over
        received[token] = work
    return work(task)


def run_pickled(token: str, task: bytes) -> Any:
    return run(token, pickle.loads(task))
