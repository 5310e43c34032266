"""The cores and the memory that this machine, or this container, lets a process use."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

WORKER_BYTES = 2 * 10**9
"""A decoder's default limit, which also holds a builder of the largest shard or tier."""
DRIVER_BYTES = 10**9
# The quota and its period, in cgroup versions 2 and 1.
_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
# For cgroup versions 2 and 1: the limit's file, the usage's, and a prefix in the stats.
_CGROUP_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def usable_cores(root: Path = Path("/")) -> int:
    """The cores within the container's CPU quota for which its memory holds a worker each.

    Kubernetes kills every process of a container that exceeds its memory, and not only the largest.
    """
    affinity = getattr(os, "sched_getaffinity", None)
    cores: int = len(affinity(0)) if affinity else os.cpu_count() or 1
    by_memory = ((limit - DRIVER_BYTES) // WORKER_BYTES for limit in memory_limits(root))
    return max(min([cores, *_cpu_quotas(root), *by_memory]), 1)


def _cpu_quotas(root: Path) -> Iterator[int]:
    """In cores, rounded up."""
    for group in cgroup_folders("cpu", root):
        for names in _QUOTA_FILES:
            with suppress(OSError, ValueError):  # no such file, or a quota of "max"
                text = " ".join((group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:  # version 1 has -1 for no quota
                    yield math.ceil(quota / period)


def page_cache_room(root: Path = Path("/")) -> int:
    """The bytes that are free or hold cached files, on the machine and within its cgroups."""
    try:
        machine = 1024 * _figures(root / "proc/meminfo")["MemAvailable:"]
    except (OSError, KeyError):
        machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    return max(min([machine, *_cgroup_rooms(root)]), 0)


def memory_limits(root: Path = Path("/")) -> Iterator[int]:
    """The bytes that each of the process's cgroups allows, where it sets a limit."""
    for group, (limit, _, _) in product(cgroup_folders("memory", root), _CGROUP_FILES):
        with suppress(OSError, ValueError):  # no such file, or a limit of "max"
            yield int((group / limit).read_text())


def _cgroup_rooms(root: Path) -> Iterator[int]:
    for group, (limit, usage, prefix) in product(cgroup_folders("memory", root), _CGROUP_FILES):
        with suppress(OSError, ValueError, KeyError):
            free = int((group / limit).read_text()) - int((group / usage).read_text())
            stats = _figures(group / "memory.stat")
            yield free + stats[f"{prefix}active_file"] + stats[f"{prefix}inactive_file"]


def _figures(path: Path) -> dict[str, int]:
    return {name: int(value) for name, value, *_ in map(str.split, path.read_text().splitlines())}


def cgroup_folders(controller: str, root: Path) -> Iterator[Path]:
    """The folders that may hold a limit of `cpu` or `memory`, in cgroup version 1 or 2."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in memberships):
        if not controllers:  # version 2 has one tree for all
            mounts = {""}
        elif controller in controllers.split(","):
            mounts = {controller, controllers}  # such as `cpu`, often a link to `cpu,cpuacct`
        else:
            continue
        # Any ancestor may set the limit, and a container sees its own group as the topmost.
        own = Path(name.lstrip("/"))
        for mount in mounts:
            yield from (root / "sys/fs/cgroup" / mount / level for level in (own, *own.parents))
