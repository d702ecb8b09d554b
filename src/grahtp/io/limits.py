"""How large a file may be. A size is checked from the header, before any memory is taken."""

import math
import os
import sys
from pathlib import Path

MAX_TEXT_BYTES = 2**30
MAX_ARRAY_BYTES = 2**36


def free_memory() -> float:
    """What this process may still allocate, as far as the system tells."""
    room = math.inf
    if sys.platform != "win32":
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        room = page * os.sysconf("SC_PHYS_PAGES")
        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            room = min(room, cap - page * _first_number("/proc/self/statm", 0))
        room = min(room, _first_number("/sys/fs/cgroup/memory.max", math.inf))
    return room


def _first_number(path: str, otherwise: float) -> float:
    try:
        return int(Path(path).read_text().split()[0])
    except (OSError, ValueError):
        return otherwise


def require_room(what: str, size: float) -> None:
    limit = min(MAX_ARRAY_BYTES, free_memory())
    if size > limit:
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, and the limit is "
            f"{limit / 2**30:.1f} GiB; a .npy file is mapped instead and may be larger"
        )
