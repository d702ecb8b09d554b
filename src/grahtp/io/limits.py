"""Limits on the size of a file. A size is checked from the header, before memory is allocated."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

import psutil

MAX_TEXT_BYTES = 2**30
MAX_ARRAY_BYTES = 2**36
MAX_VARIABLES = 200_000  # the most that are visited in search of an array
NEGLIGIBLE_BYTES = 2**20  # up to this size, free memory is not checked
CGROUP_MEMBERSHIP, CGROUP_ROOT = "/proc/self/cgroup", "/sys/fs/cgroup"
LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # cgroup v2 and v1


def free_memory() -> float:
    """Return how many bytes this process may still allocate, as far as the system reports it."""
    process = psutil.Process()
    used = process.memory_info()
    # Mapped files can be paged out. Linux counts them as shared, and Windows omits them from vms.
    held = min(used.rss - getattr(used, "shared", 0), used.vms)
    total = psutil.virtual_memory().total
    if sys.platform == "linux":  # only it has control groups, and enforces ulimit -v
        room, (cap, _) = min(total, *_quotas()) - held, process.rlimit(psutil.RLIMIT_AS)
        return room if cap == psutil.RLIM_INFINITY else min(room, cap - used.vms)
    return total - held


def _quotas() -> list[float]:
    """Return the memory limits that a container or a batch queue has set in control groups."""
    limits = [math.inf]
    for line in (
        Path(CGROUP_MEMBERSHIP).read_text().splitlines()
        if os.path.exists(CGROUP_MEMBERSHIP)
        else ()
    ):
        _, kind, group = line.split(":", 2)
        for folder in (group, *Path(group).parents) if kind in LIMIT_FILES else ():
            with suppress(OSError, ValueError):  # "max" means no limit
                limits.append(
                    int(Path(f"{CGROUP_ROOT}/{kind}{folder}", LIMIT_FILES[kind]).read_text())
                )
    return limits


def room() -> float:
    """Return the most bytes that one array may have."""
    return min(MAX_ARRAY_BYTES, free_memory())


def require_room(what: str, size: float) -> None:
    if size > NEGLIGIBLE_BYTES and size > (limit := room()):
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, and the limit is "
            f"{limit / 2**30:.1f} GiB; a .npy file may be larger"
        )


def require_text_room(size: int) -> None:
    if size > MAX_TEXT_BYTES:
        raise ValueError(f"a text file may have {MAX_TEXT_BYTES >> 30} GiB at most; use .npy")
    require_room("reading it", 4 * size)
