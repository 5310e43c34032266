"""Checksums of local files. Large files that passed are remembered until they change."""

from __future__ import annotations

import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path

_REMEMBER_FROM_BYTES = 16 << 20
# A write within the clock's resolution of the last one would leave the times as they were.
_SETTLED_SECONDS = 2
_RECHECK_AFTER_SECONDS = 30 * 24 * 3600


def cache_folder() -> Path:
    default = os.path.join(os.getenv("XDG_CACHE_HOME") or "~/.cache", "earmark")
    return Path(os.path.expanduser(os.getenv("EARMARK_CACHE") or default))


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def has_checksum(path: Path, size: int, sha256: str) -> bool:
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        if status.st_size != size:
            return False
        state = f"{status.st_dev} {status.st_ino} {status.st_mtime_ns} {status.st_ctime_ns}"
        stamp = _stamp(path, sha256)
        with suppress(OSError, ValueError):
            if size >= _REMEMBER_FROM_BYTES and _is_fresh(stamp) and stamp.read_text() == state:
                return True
        settled = time.time() - status.st_ctime >= _SETTLED_SECONDS
        if hashlib.file_digest(file, "sha256").hexdigest() != sha256:
            return False
    if size >= _REMEMBER_FROM_BYTES and settled:
        with suppress(OSError):  # without a writable cache, each start checks again
            stamp.parent.mkdir(parents=True, exist_ok=True)
            stamp.write_text(state)
            _drop_stale(stamp.parent)
    return True


def forget_verified(path: Path, sha256: str) -> None:
    """Makes the next check read the file: bit rot does not change a file's timestamps."""
    with suppress(OSError):
        _stamp(path, sha256).unlink()


def _stamp(path: Path, sha256: str) -> Path:
    name = hashlib.sha256(os.fsencode(f"{path.resolve()}\0{sha256}")).hexdigest()
    return cache_folder() / "verified" / name[:2] / name


def _is_fresh(stamp: Path) -> bool:
    return time.time() - stamp.stat().st_mtime < _RECHECK_AFTER_SECONDS


def _drop_stale(folder: Path) -> None:
    for stamp in folder.iterdir():
        if not _is_fresh(stamp):
            stamp.unlink()
