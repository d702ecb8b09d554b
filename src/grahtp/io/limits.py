"""Limits on the size of a file. A size is checked from the header, before memory is allocated."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

MAX_TEXT_BYTES = 2**30
MAX_ARRAY_BYTES = 2**36
MAX_VARIABLES = 200_000  # the most that are visited in search of an array
NEGLIGIBLE_BYTES = 2**20  # up to this size, free memory is not checked
CGROUP_MEMBERSHIP, CGROUP_ROOT = "/proc/self/cgroup", "/sys/fs/cgroup"
LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # cgroup v2 and v1


def free_memory() -> float:
    """Return how many bytes this process may still allocate, as far as the system reports it."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    try:
        mapped, resident, of_files = map(int, Path("/proc/self/statm").read_text().split()[:3])
    except (OSError, ValueError):
        mapped = resident = of_files = 0
    room = min(page * os.sysconf("SC_PHYS_PAGES"), *_quotas()) - page * (resident - of_files)
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return room if cap == resource.RLIM_INFINITY else min(room, cap - page * mapped)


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
