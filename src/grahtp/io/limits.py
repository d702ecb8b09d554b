"""How large a file may be. A size is checked from the header, before any memory is taken."""

import math
import os
import sys
from pathlib import Path

from grahtp._parallel import quotas

MAX_TEXT_BYTES = 2**30
MAX_ARRAY_BYTES = 2**36
MAX_VARIABLES = 200_000  # that are walked through in search of an array
TRIFLE = 2**20  # bytes, for which the system is not asked


def free_memory() -> float:
    """What this process may still allocate, as far as the system tells."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    try:
        mapped, resident, of_files = map(int, Path("/proc/self/statm").read_text().split()[:3])
    except (OSError, ValueError):
        mapped = resident = of_files = 0
    room = min(page * os.sysconf("SC_PHYS_PAGES"), quotas.memory()) - page * (resident - of_files)
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return room if cap == resource.RLIM_INFINITY else min(room, cap - page * mapped)


def require_room(what: str, size: float) -> None:
    if size > TRIFLE and size > (limit := min(MAX_ARRAY_BYTES, free_memory())):
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, and the limit is "
            f"{limit / 2**30:.1f} GiB; a .npy file is mapped instead and may be larger"
        )


def require_text_room(size: int) -> None:
    if size > MAX_TEXT_BYTES:
        raise ValueError(f"a text file may have {MAX_TEXT_BYTES >> 30} GiB at most; use .npy")
    require_room("reading it", 4 * size)


def text_of(path: str) -> bytes:
    require_text_room(os.path.getsize(path))
    return Path(path).read_bytes()
