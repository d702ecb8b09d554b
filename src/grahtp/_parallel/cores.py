"""Who owns the cores during a solve.

The kernels start their own threads, and BLAS is held at one meanwhile: two pools that take turns
stall each other. No thread outlives a call, so a forked child inherits none.
"""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from grahtp._types import Array

_requested: ContextVar[int | None] = ContextVar("grahtp_threads", default=None)
_turn: ContextVar["threading.Lock | None"] = ContextVar("grahtp_turn", default=None)


def available() -> int:
    """The cores that this process may use, capped by OMP_NUM_THREADS."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(count or 1, int(cap)) if cap.isdecimal() and int(cap) else count or 1


def requested() -> int | None:
    return _requested.get()


def current() -> int:
    return _requested.get() or available()


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _SerialBlas:
    """The BLAS setting is global, so the first solve to enter sets it and the last restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.saved: list[tuple[Any, int]] = []

    def enter(self) -> None:
        with self.lock:
            if not self.users:
                counts = [(library, library.get_num_threads()) for library in _blas_libraries()]
                self.saved = [(library, count) for library, count in counts if count != 1]
                for library, _ in self.saved:
                    library.set_num_threads(1)
            self.users += 1

    def leave(self) -> None:
        with self.lock:
            self.users = max(self.users - 1, 0)
            if not self.users:
                self.restore()

    def restore(self) -> None:
        while self.saved:
            library, count = self.saved.pop()
            library.set_num_threads(count)

    def after_fork(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.restore()


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_serial_blas.after_fork)


class using:
    """Gives the kernels `threads` threads. A `tiny` job is one that BLAS would not split anyway."""

    def __init__(self, threads: int | None, tiny: bool = False) -> None:
        self.threads, self.tiny = threads, tiny

    def __enter__(self) -> None:
        if not self.tiny:
            _serial_blas.enter()
        self.token = _requested.set(self.threads)

    def __exit__(self, *exception: object) -> None:
        _requested.reset(self.token)
        if not self.tiny:
            _serial_blas.leave()


@contextmanager
def taking_turns(turn: "threading.Lock | None") -> Iterator[None]:
    """Threads that share `turn` overlap only in their products. Between those they would pass the
    GIL to and fro at every line of NumPy, which costs more than waiting."""
    token = _turn.set(turn)
    try:
        with turn or nullcontext():
            yield
    finally:
        _turn.reset(token)


def matmul(left: Array, right: Array) -> Array:
    """left @ right, with the columns of a large product shared among the threads."""
    if turn := _turn.get():
        turn.release()
        try:
            return left @ right
        finally:
            turn.acquire()
    shares = left.size * right.shape[1] // 10_000_000
    if shares < 2 or (threads := min(current(), shares)) < 2:
        return left @ right
    out = np.empty((*left.shape[:-1], right.shape[1]), np.result_type(left, right))
    edges = np.linspace(0, right.shape[1], threads + 1).astype(int)

    def multiply(part: int) -> None:
        span = slice(edges[part], edges[part + 1])
        with np.errstate(all="ignore"):
            np.matmul(left, right[:, span], out=out[..., span])

    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(multiply, part) for part in range(1, threads)]
        multiply(0)
        for helper in helpers:
            helper.result()
    return out
