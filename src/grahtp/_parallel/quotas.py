"""What the control groups of Linux allow this process, as containers and batch queues set it.

Both versions are read, and a group is bound by all the groups above it.
"""

import math
from collections.abc import Iterator
from pathlib import Path

PROCESS = Path("/proc/self")


def memory() -> float:
    """In bytes."""
    files = ("memory.max", "memory.limit_in_bytes")
    limits = (limit for group in _groups("memory") for limit in _numbers(group, *files))
    return min(limits, default=math.inf)


def cores() -> float:
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    shares = (_numbers(group, *files) for group in _groups("cpu"))
    return min((share[0] / share[1] for share in shares if len(share) == 2), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of its ancestors, as far as they are mounted."""
    memberships = [line.split(":", 2) for line in _text(PROCESS / "cgroup").splitlines()]
    own = {name: path for _, names, path in memberships for name in names.split(",")}
    for mount in _text(PROCESS / "mountinfo").splitlines():
        fields = mount.split(" ")
        root, top, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1].split(",")
        key = "" if kind == "cgroup2" else controller
        if key in own and (kind == "cgroup2" or (kind == "cgroup" and controller in options)):
            group = Path(own[key])
            inside = group.relative_to(root) if group.is_relative_to(root) else Path()
            yield from (top / part for part in (inside, *inside.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """Without "max" and -1, which mean no limit."""
    words = (word for name in files for word in _text(group / name).split())
    return [int(word) for word in words if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
