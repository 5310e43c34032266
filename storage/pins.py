"""Pins, which keep a copy in the cache for as long as any process on the machine holds one.

A pin is a shared POSIX lock on one byte of one file, at an offset that the copy's checksum gives.
So a process needs one descriptor for all its pins, and the kernel drops them when it dies.
"""

from __future__ import annotations

import fcntl
import os
import threading
import weakref
from contextlib import suppress
from pathlib import Path

# Reentrant, because the garbage collector may release a pin at any moment.
_mutex = threading.RLock()
_pins: weakref.WeakValueDictionary[Path, Pin] = weakref.WeakValueDictionary()
# By folder. Kept open, since closing any descriptor of a file drops the process's locks on it.
_descriptors: dict[Path, int] = {}


class Pin:
    """Lasts as long as a reference to it does."""


def pin(copy: Path) -> Pin:
    """The copy need not exist yet. Its path has no links, and ends in its checksum."""
    with _mutex:
        if (held := _pins.get(copy)) is None:
            held = _pins[copy] = Pin()
            weakref.finalize(held, _release, copy).atexit = False
        with suppress(OSError):  # a cache that cannot be locked is still good to read
            _lock(_descriptor(copy.parent), copy, fcntl.LOCK_SH)
        return held


def delete_unless_pinned(copy: Path) -> bool:
    with _mutex:
        if copy in _pins:  # a process's own locks never stand in its way
            return False
        descriptor = _descriptor(copy.parent)
        try:
            _lock(descriptor, copy, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        try:
            copy.unlink(missing_ok=True)
        finally:
            _lock(descriptor, copy, fcntl.LOCK_UN)
        return True


def _release(copy: Path) -> None:
    with _mutex, suppress(OSError, KeyError):
        if copy not in _pins:
            _lock(_descriptors[copy.parent], copy, fcntl.LOCK_UN)


def _lock(descriptor: int, copy: Path, operation: int) -> None:
    fcntl.lockf(descriptor, operation, 1, int(copy.name[:15], 16))


def _descriptor(folder: Path) -> int:
    path = folder / "locks/pins"
    if folder in _descriptors:
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(_descriptors[folder]), path.stat()):
                return _descriptors[folder]
        os.close(_descriptors.pop(folder))  # somebody has emptied the cache
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _descriptors[folder] = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError:
        _descriptors[folder] = os.open(path, os.O_RDONLY)  # enough to pin, though not to evict
    _lock_again(folder)
    return _descriptors[folder]


def _lock_again(folder: Path) -> None:
    for copy in list(_pins):
        if copy.parent == folder:
            _lock(_descriptors[folder], copy, fcntl.LOCK_SH)


def _after_fork() -> None:
    """A child inherits its parent's maps, but none of its locks."""
    global _mutex
    _mutex = threading.RLock()
    for folder in _descriptors:
        with suppress(OSError):
            _lock_again(folder)


os.register_at_fork(after_in_child=_after_fork)
