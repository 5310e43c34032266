"""Read-only maps of files that hold no descriptor, unlike those of `mmap` before Python 3.13."""

from __future__ import annotations

import ctypes
import mmap
import os
import weakref
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64)
_libc.munmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t)
_libc.madvise.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)
_FAILED = ctypes.c_void_p(-1).value
# Linux's own numbers, of which the last needs 5.14. Other systems refuse them, which does no harm.
_MADV_HUGEPAGE, _MADV_NOHUGEPAGE, _MADV_POPULATE_READ = 14, 15, 22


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
