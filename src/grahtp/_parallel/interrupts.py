"""How Ctrl-C and the limits of a solve reach work that knows nothing of them.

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

LONG = 4e9  # arithmetic operations, which take a tenth of a second or two
PAUSE = 0.02  # seconds between the checkpoints of one who waits
HELPER = "grahtp-helper"

_watcher: ContextVar[Watcher | None] = ContextVar("grahtp_watcher", default=None)


class Timeout(BaseException):
    """Unwinds a whole solve, whose workspaces must not be touched again. No engine catches it."""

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
    """`work(*arguments)`, which must release the GIL. If the wait is cut short, a long one runs to
    its end unheeded."""
    if operations < LONG:
        return work(*arguments)
    checkpoint()
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            with np.errstate(all="ignore"):
                outcome.set_result(work(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    helper = threading.Thread(target=run, name=HELPER, daemon=True)
    helper.start()
    while not outcome.done():
        helper.join(PAUSE)
        checkpoint()
    return outcome.result()


@atexit.register
def _outlast_the_helpers() -> None:
    """BLAS frees its buffers at exit, under anyone who still uses them. After Ctrl-C it does not
    get that far, because Python ends by the signal."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        for thread in threading.enumerate():
            if thread.name == HELPER:
                thread.join()
