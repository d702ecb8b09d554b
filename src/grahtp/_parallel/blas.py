"""Limiting BLAS to one thread, and restoring the caller's setting afterwards.

OpenBLAS has one setting for the process, so the first solve to enter changes it and the last to
leave restores it. MKL and OpenMP have one for each thread.
"""

import os
import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

Saved = list[tuple[Any, int]]  # libraries, and the threads that they had

_lock, _users = threading.Lock(), 0
_shared: Saved = []


def hold() -> Saved:
    """Limit BLAS to one thread. Return the settings that this thread must pass to `release`."""
    global _users
    of_process, of_thread = _libraries()
    with _lock:
        if not _users:
            _shared.extend(_made_serial(of_process))
        _users += 1
        return _made_serial(of_thread) if of_thread else []


def release(own: Saved) -> None:
    global _users
    with _lock:
        _restore(own)
        _users = max(_users - 1, 0)
        if not _users:
            _restore(_shared)


@cache
def _libraries() -> tuple[list[Any], list[Any]]:
    kinds: tuple[list[Any], list[Any]] = [], []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        by_openmp = getattr(library, "threading_layer", "") == "openmp"
        kinds[by_openmp or library.internal_api == "mkl"].append(library)
    return kinds


def _made_serial(libraries: list[Any]) -> Saved:
    saved = [(library, count) for library in libraries if (count := library.get_num_threads()) != 1]
    for library, _ in saved:
        _set(library, 1)
    return saved


def _restore(saved: Saved) -> None:
    while saved:
        _set(*saved.pop())


def _set(library: Any, count: int) -> None:
    # From threadpoolctl 3.8, a thread that sets OpenBLAS owns it, and the others are ignored.
    disown = getattr(library, "clear_controlling_thread", lambda force: None)
    disown(force=True)
    library.set_num_threads(count)
    disown(force=True)


def _after_fork() -> None:
    global _lock, _users
    _lock, _users = threading.Lock(), 0
    _restore(_shared)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
