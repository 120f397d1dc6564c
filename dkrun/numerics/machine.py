"""The cores and the memory that this process may use."""

import contextlib
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_cores() -> int:
    """The cores that this process may use, or fewer under a container's quota of CPU time."""
    cores = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    for folder in _groups("cpu"):
        for files in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # Absent, or "max".
                quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
                cores += [math.ceil(quota / period)] if quota > 0 else []
    return min(cores)


def available_memory() -> int:
    """The bytes for all processes together: the machine's, or a batch system's lower limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in _groups("memory"):
        for name in "memory.max", "memory.limit_in_bytes":
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limits)


def address_space() -> float:
    """What `ulimit -v` allows each single process."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, own = _GROUPS / (controllers and controller), Path(group.lstrip("/"))
                yield from (root / each for each in (own, *own.parents))
