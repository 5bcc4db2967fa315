"""The cores and the memory that the system grants this process: its affinity, its control groups and its ulimit."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_PROCESS = Path("/proc/self")
_MEMORY_FILES = [  # the limit, the use, and what memory.stat says can be taken back: cgroup v2, then v1
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
]


def usable_cores() -> int:
    """The threads that can all run at once. Under a CPU quota, more would be paused in turn while the others spin."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(cores, _cpu_quota(_PROCESS))))


def cgroup_room() -> float:
    """Bytes left under the tightest limit of the process's control groups, whose other members count too."""
    room = math.inf
    for folder in _groups(_PROCESS, "memory"):
        for limit, use, reclaimable in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # not this version, or "max"
                most, words = int((folder / limit).read_text()), (folder / "memory.stat").read_text().split()
                cached = sum(int(words[words.index(name) + 1]) for name in reclaimable if name in words)
                room = min(room, most - int((folder / use).read_text()) + cached)
    return room


def address_room() -> float:
    """Bytes of address space left under `ulimit -v`."""
    with suppress(ImportError, OSError):  # Windows has no such limit, and macOS does not enforce it
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            return limit - int((_PROCESS / "statm").read_text().split()[0]) * resource.getpagesize()
    return math.inf


@cache
def _cpu_quota(process: Path) -> float:
    """In cores."""
    quota = math.inf
    for folder in _groups(process, "cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                time, period = map(int, " ".join((folder / name).read_text() for name in files).split())
                quota = min(quota, time / period) if time > 0 else quota
    return quota


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folder of the process's control group, and those above it: Slurm and systemd set their limits up there."""
    try:
        groups, mounts = ((process / name).read_text(errors="replace").splitlines() for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in groups):
        for words in map(str.split, mounts):
            (root, mounted_at), kind, options = words[3:5], words[-3], words[-1].split(",")
            is_v1 = kind == "cgroup" and controller in options and controller in controllers.split(",")
            if is_v1 or (kind == "cgroup2" and not controllers):
                inner = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                yield from (mounted_at / part for part in (inner, *inner.parents))
