"""How much of its mapped files a process can expect to stay in memory."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# For cgroup versions 2 and 1: the folder, the limit's file, the usage's, and a prefix in the stats.
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def page_cache_room(root: Path = Path("/")) -> int:
    """The bytes that are free or hold cached files, on the machine and within its cgroups."""
    try:
        machine = 1024 * _figures(root / "proc/meminfo")["MemAvailable:"]
    except (OSError, KeyError):
        machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    return max(min([machine, *_cgroup_rooms(root)]), 0)


def _cgroup_rooms(root: Path) -> Iterator[int]:
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controller, name in (line.split(":", 2) for line in memberships):
        if controller not in _CGROUPS:
            continue
        mount, limit, usage, prefix = _CGROUPS[controller]
        # Any ancestor may set the limit, and a container sees its own group as the topmost.
        own = Path(name.lstrip("/"))
        for group in (root / mount / level for level in (own, *own.parents)):
            with suppress(OSError, ValueError, KeyError):  # no such group, or a limit of "max"
                free = int((group / limit).read_text()) - int((group / usage).read_text())
                stats = _figures(group / "memory.stat")
                yield free + stats[f"{prefix}active_file"] + stats[f"{prefix}inactive_file"]


def _figures(path: Path) -> dict[str, int]:
    return {name: int(value) for name, value, *_ in map(str.split, path.read_text().splitlines())}
