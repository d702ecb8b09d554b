"""The allocation of CPU cores during a solve.

The kernels start their own threads, and BLAS is held at one meanwhile: two pools that take turns
stall each other. None of them outlives a call, so a forked child inherits none.
"""

import math
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache

import joblib
import numpy as np

from grahtp._parallel import blas
from grahtp._parallel.interrupts import LONG_CALL_OPERATIONS, checkpoint
from grahtp._types import Array

MOST_THREADS = 4096
BYTE_READ_COST = 4  # operations that take as long as reading a byte from memory

_usable = cache(joblib.cpu_count)  # it reads files, which takes as long as a small solve
_requested: ContextVar[int | None] = ContextVar("grahtp_threads", default=None)
_turn: ContextVar["threading.Lock | None"] = ContextVar("grahtp_turn", default=None)


def available() -> int:
    """Return the number of cores this process may use, capped by its cgroup and OMP_NUM_THREADS."""
    count = _usable()
    cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(count, int(cap)) if cap.isdecimal() and int(cap) else count


def requested() -> int | None:
    return _requested.get()


def current() -> int:
    return _requested.get() or available()


class using:
    """A context with `threads` kernel threads. A `tiny` job is too small for BLAS to split."""

    def __init__(self, threads: int | None, tiny: bool = False) -> None:
        self.threads, self.tiny = threads, tiny

    def __enter__(self) -> None:
        if not self.tiny:
            self.own = blas.hold()
        self.token = _requested.set(self.threads)

    def __exit__(self, *exception: object) -> None:
        _requested.reset(self.token)
        if not self.tiny:
            blas.release(self.own)


@contextmanager
def taking_turns(turn: "threading.Lock | None") -> Iterator[None]:
    """Hold the lock `turn` except in matrix products, so that threads overlap only in those.
    Otherwise they would contend for the GIL at every NumPy call, which costs more than waiting."""
    token = _turn.set(turn)
    try:
        with turn or nullcontext():
            yield
    finally:
        _turn.reset(token)


def matmul(left: Array, right: Array) -> Array:
    """Return left @ right. The columns of a large product are split among the threads."""
    if turn := _turn.get():
        turn.release()
        try:
            return left @ right
        finally:
            turn.acquire()
    width = right.shape[1]
    shares = left.size * width // 10_000_000
    if shares < 2:
        return left @ right
    threads = min(current(), shares)
    work = left.size * width * (8 if right.dtype.kind == "c" else 2) + BYTE_READ_COST * right.nbytes
    parts = threads * math.ceil(work / LONG_CALL_OPERATIONS / threads)
    if parts == 1:
        return left @ right
    out = np.empty((*left.shape[:-1], width), np.result_type(left, right))
    edges = np.linspace(0, width, parts + 1).astype(int)

    def multiply(part: int) -> None:
        span = slice(edges[part], edges[part + 1])
        with using(1), np.errstate(all="ignore"):
            np.matmul(left, right[:, span], out=out[..., span])

    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        for first in range(0, parts, threads):
            checkpoint()
            helpers = [pool.submit(multiply, first + k) for k in range(1, threads)]
            multiply(first)
            for helper in helpers:
                helper.result()
    return out
