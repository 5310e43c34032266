"""Files that appear whole or not at all, and survive a power cut once they have appeared."""

from __future__ import annotations

import errno
import fcntl
import functools
import hashlib
import os
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from earmark.storage.processes import has_exited, this_machine

PARTIAL_PREFIX = ".earmark-partial-"
ABANDONED_AFTER_SECONDS = 24 * 3600
_PARTIAL_NAME = re.compile(re.escape(PARTIAL_PREFIX) + r"([0-9a-f]{16})-([0-9]{1,9})-[0-9a-f]{32}")
_HUGE_PAGE_BYTES = 2 << 20
"""Linux caches a file in pages as large as the writes were, and an index is faster in huge ones."""
_UNSUPPORTED = {errno.EPERM, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP}


@contextmanager
def atomic_file(path: Path, *, replace: bool = True) -> Iterator[BinaryIO]:
    """A file to write that becomes `path` unless the block raises.

    Without `replace`, a taken name is a `FileExistsError`.
    """
    _make_folder(path.parent)
    sweep_abandoned(path.parent)
    partial = path.with_name(f"{PARTIAL_PREFIX}{_machine_tag()}-{os.getpid()}-{uuid.uuid4().hex}")
    try:
        with partial.open("xb", _HUGE_PAGE_BYTES) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if replace:
            os.replace(partial, path)
        else:
            _link_if_absent(partial, path)
        _sync_folder(path.parent)
    finally:
        with suppress(OSError):
            partial.unlink()


def writer_has_exited(partial: str) -> bool | None:
    """By a partial file's name. None if that cannot be told, as when another machine wrote it."""
    found = _PARTIAL_NAME.fullmatch(os.path.basename(partial))
    return has_exited(int(found[2])) if found and found[1] == _machine_tag() else None


def _machine_tag() -> str:
    machine = this_machine()
    return hashlib.sha256(machine.encode()).hexdigest()[:16] if machine else "unknown"


@functools.lru_cache(maxsize=1024)
def sweep_abandoned(folder: Path) -> None:
    """Deletes what killed writers left in a folder. Cached, so it runs once per process."""
    for partial in folder.glob(PARTIAL_PREFIX + "*"):
        with suppress(OSError):
            if partial.stat().st_mtime < time.time() - ABANDONED_AFTER_SECONDS:
                partial.unlink()


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Excludes other threads and processes. The lock dies with its holder."""
    with _opened(folder) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        try:
            yield
        finally:
            # Closing would not release it while a forked child shares the descriptor.
            fcntl.flock(descriptor, fcntl.LOCK_UN)


def _link_if_absent(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)
    except FileExistsError:
        # NFS can resend a link that worked, and then report it as a failure.
        if not partial.samefile(path):
            raise
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        # exFAT and some network mounts have no hard links.
        with locked_folder(path.parent):
            if os.path.lexists(path):
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
            os.rename(partial, path)


def _make_folder(folder: Path) -> None:
    if folder.is_dir():
        return
    _make_folder(folder.parent)
    try:
        folder.mkdir(exist_ok=True)
    except FileExistsError:
        raise NotADirectoryError(errno.ENOTDIR, f"{folder} is not a folder") from None
    _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    try:
        with _opened(folder) as descriptor:
            os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED | {errno.EACCES}:
            raise


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
