"""Checksums of local files. Files that passed are remembered until they change."""

from __future__ import annotations

import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

# A write within the clock's resolution of the last one would leave the times as they were.
_TICK_SECONDS = 0.03
_COARSE_TICK_SECONDS = 2
_RECHECK_AFTER_SECONDS = 30 * 24 * 3600


def cache_folder() -> Path:
    default = os.path.join(os.getenv("XDG_CACHE_HOME") or "~/.cache", "earmark")
    return Path(os.path.expanduser(os.getenv("EARMARK_CACHE") or default))


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def state_of(status: os.stat_result) -> str:
    """Changes when the file is written to or replaced."""
    return f"{status.st_dev} {status.st_ino} {status.st_mtime_ns} {status.st_ctime_ns}"


def has_checksum(path: Path, size: int, sha256: str) -> bool:
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        if status.st_size != size:
            return False
        stamp = _stamp(path, sha256)
        with suppress(OSError, ValueError):
            if _is_fresh(stamp) and stamp.read_text() == state_of(status):
                return True
        settled = _settle(status)
        if hashlib.file_digest(file, "sha256").hexdigest() != sha256:
            return False
    if settled:
        remember_verified(path, sha256, status)
    return True


def _settle(status: os.stat_result) -> bool:
    """Whether any write from now on will change the file's times. Waits a tick for that at most."""
    tick = _TICK_SECONDS if status.st_ctime_ns % 10**9 else _COARSE_TICK_SECONDS
    wait = min(status.st_mtime, status.st_ctime) + tick - time.time()
    if 0 < wait <= _TICK_SECONDS:
        time.sleep(wait)
    return wait <= _TICK_SECONDS


def backdate(file: BinaryIO) -> None:
    """Makes any later write to a finished file change its times, however soon that comes."""
    file.flush()
    with suppress(PermissionError):  # some mounts let nobody set times
        os.utime(file.fileno(), (time.time() - 2 * _COARSE_TICK_SECONDS,) * 2)


def remember_verified(path: Path, sha256: str, status: os.stat_result) -> None:
    stamp = _stamp(path, sha256)
    with suppress(OSError):  # without a writable cache, each start checks again
        stamp.parent.mkdir(parents=True, exist_ok=True)
        stamp.write_text(state_of(status))
        _drop_stale(stamp.parent)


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
