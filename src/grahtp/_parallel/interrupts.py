"""Checkpoints, at which Ctrl-C and the limits of a solve can interrupt any long computation.

Long work passes a `checkpoint` many times a second; every product with an operator is one. A single
long call of LAPACK has no such place, so it runs on a helper thread while the caller waits.
"""

import atexit
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from grahtp._result import Status

T = TypeVar("T")
Watcher = Callable[[], None]

LONG_CALL_OPERATIONS = 4e9  # they take 0.1 to 0.2 seconds
POLL_SECONDS = 0.02  # between the checkpoints of a caller that waits for a helper thread
HELPER_THREAD_NAME = "grahtp-helper"

_watcher: ContextVar[Watcher | None] = ContextVar("grahtp_watcher", default=None)


class Timeout(BaseException):
    """The exception that aborts a solve, leaving its workspaces unusable. No engine catches it."""

    def __init__(self, status: Status) -> None:
        self.status = status


def checkpoint() -> None:
    if watcher := _watcher.get():
        watcher()


def is_watched() -> bool:
    return _watcher.get() is not None


class watched_by:
    def __init__(self, watcher: Watcher | None) -> None:
        self.watcher = watcher

    def __enter__(self) -> None:
        self.token = _watcher.set(self.watcher)

    def __exit__(self, *exception: object) -> None:
        _watcher.reset(self.token)


def run_interruptibly(operations: float, work: Callable[..., T], *arguments: Any) -> T:
    """Return `work(*arguments)`, which must release the GIL. If the wait is interrupted, a long
    call still finishes in the background and its result is discarded."""
    if operations < LONG_CALL_OPERATIONS:
        return work(*arguments)
    checkpoint()
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            with np.errstate(all="ignore"):
                outcome.set_result(work(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    helper = threading.Thread(target=run, name=HELPER_THREAD_NAME, daemon=True)
    helper.start()
    while not outcome.done():
        helper.join(POLL_SECONDS)
        checkpoint()
    return outcome.result()


@atexit.register
def _outlast_the_helpers() -> None:
    """Wait for the helper threads, because BLAS frees its buffers at exit even if they are in use.
    After Ctrl-C that is not needed, because Python ends by the signal first."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        for thread in threading.enumerate():
            if thread.name == HELPER_THREAD_NAME:
                thread.join()
