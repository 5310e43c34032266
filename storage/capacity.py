"""The cores and the memory that this machine or container allows, and mapping files into it."""

import ctypes
import math
import mmap
import os
import weakref
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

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

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64)
_libc.munmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t)
_libc.madvise.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)
_FAILED = ctypes.c_void_p(-1).value
# Linux's own numbers, of which the last needs 5.14. Other systems refuse them, which does no harm.
_MADV_HUGEPAGE, _MADV_NOHUGEPAGE, _MADV_POPULATE_READ = 14, 15, 22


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


def map_file(path: Path) -> NDArray[np.uint8]:
    """The file's bytes, for as long as any view of them lives, even if the file is deleted.

    The kernel is told not to read ahead: a search touches a few scattered pages of each file.
    """
    with path.open("rb") as file:
        if not (size := os.fstat(file.fileno()).st_size):
            return np.empty(0, np.uint8)
        address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
    if address == _FAILED:
        raise OSError(code := ctypes.get_errno(), os.strerror(code), str(path))
    _libc.madvise(address, size, mmap.MADV_RANDOM)
    memory = (ctypes.c_uint8 * size).from_address(address)
    # Not at exit, when other threads may still be searching.
    weakref.finalize(memory, _libc.munmap, address, size).atexit = False
    content = np.frombuffer(memoryview(memory), np.uint8)
    content.flags.writeable = False
    return content


def request_pages(mapped: NDArray[np.generic]) -> None:
    """Starts to read a small part of a map in one go, where using it would read page by page."""
    _advise(mapped, mmap.MADV_WILLNEED)


def load_pages(mapped: NDArray[np.generic]) -> None:
    """Reads a contiguous part of a map into memory, so that no search waits for the disk."""
    _advise(mapped, mmap.MADV_NORMAL)
    # Probes land all over the index. With 2 MB pages, a miss among 100,000 tracks takes 15% less.
    _advise(mapped, _MADV_HUGEPAGE)
    if not _advise(mapped, _MADV_POPULATE_READ):
        content = mapped.reshape(-1).view(np.uint8)
        content[:: mmap.PAGESIZE].max(initial=0)
        content[-1:].max(initial=0)
    # A page that is evicted later must not bring 2 MB back with it.
    _advise(mapped, _MADV_NOHUGEPAGE)
    _advise(mapped, mmap.MADV_RANDOM)


def _advise(mapped: NDArray[np.generic], advice: int) -> bool:
    if not mapped.nbytes:
        return True
    before = mapped.ctypes.data % mmap.PAGESIZE
    return not _libc.madvise(mapped.ctypes.data - before, before + mapped.nbytes, advice)
