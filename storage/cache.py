"""Verified local copies of remote files, so that they can be memory-mapped.

A copy is named by its SHA-256. It appears by rename and leaves by unlink, and neither disturbs a
process that has it mapped, so any number of processes can share the folder.
"""

from __future__ import annotations

import fcntl
import hashlib
import math
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from earmark.schemas.errors import DamagedCatalogError, StoreError, UsageError
from earmark.storage.atomic_file import atomic_file
from earmark.storage.checksums import cache_folder, has_checksum
from earmark.storage.names import name_to_text
from earmark.storage.store import Store

_DEFAULT_LIMIT_GB = 20
_UNUSED_AFTER_SECONDS = 30 * 24 * 3600
# Spares the files of a snapshot that is being opened, even one that is larger than the limit.
_IN_USE_SECONDS = 3600
_DIGEST = re.compile(r"[0-9a-f]{64}")


def local_copy(store: Store, name: str, *, size: int, sha256: str) -> Path:
    """The file itself, unchecked, if the store is a folder; else a verified copy.

    An object of another size or checksum is a `DamagedCatalogError`.
    """
    if (path := store.local_path(name)) is not None:
        return path
    if not _DIGEST.fullmatch(sha256):
        raise DamagedCatalogError(f"{store.url_of(name)}: {sha256!r} is not a SHA-256 checksum")
    path = cache_folder() / "objects" / sha256
    if _reuse(path, size):
        return path
    try:
        with _download_lock(path):
            if not _reuse(path, size):  # another process may have just fetched it
                _make_room(path.parent, size)
                _download(store, name, path, size)
    except OSError as error:
        raise StoreError(
            f"cannot keep a copy of {store.url_of(name)} in {name_to_text(str(path.parent))}: "
            f"{error.strerror}; set EARMARK_CACHE to a writable folder with room"
        ) from error
    return path


def _reuse(path: Path, size: int) -> bool:
    try:
        if not has_checksum(path, size, path.name):
            return False
    except OSError:
        return False
    with suppress(OSError):  # a read-only cache is still good to read
        _use_marker(path).touch()
    return True


def _use_marker(path: Path) -> Path:
    """Touching the copy itself would void the record that its checksum was right."""
    return path.with_suffix(".used")


def _last_used(path: Path) -> float:
    fetched = path.stat().st_mtime
    with suppress(FileNotFoundError):
        return max(fetched, _use_marker(path).stat().st_mtime)
    return fetched


@contextmanager
def _download_lock(path: Path) -> Iterator[None]:
    """Lets one process download while the rest wait. The lock dies with its holder."""
    locks = path.parent / "locks"
    locks.mkdir(parents=True, exist_ok=True)
    # Copies share 256 lock files, which therefore never need deleting.
    with (locks / path.name[:2]).open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(lock, fcntl.LOCK_UN)


def _download(store: Store, name: str, path: Path, size: int) -> None:
    # A second try tells corruption in transit from corruption in the bucket.
    for tries_left in (1, 0):
        try:
            with store.open(name) as source, atomic_file(path) as copy:
                if (found := source.seek(0, os.SEEK_END)) != size:
                    raise DamagedCatalogError(f"{store.url_of(name)}: {found} bytes, not {size}")
                source.seek(0)
                digest = hashlib.sha256()
                while piece := source.read(1 << 20):
                    digest.update(piece)
                    copy.write(piece)
                if digest.hexdigest() != path.name:
                    raise DamagedCatalogError(f"{store.url_of(name)}: fails its checksum")
            return
        except DamagedCatalogError:
            if not tries_left:
                raise


def _make_room(folder: Path, incoming_bytes: int) -> None:
    """Deletes copies that went unused for long, then the least recently used down to the limit."""
    copies = []
    for path in folder.iterdir():
        if _DIGEST.fullmatch(path.name):
            with suppress(FileNotFoundError):
                copies.append((_last_used(path), path.stat().st_size, path))
    excess = sum(size for _, size, _ in copies) + incoming_bytes - _limit_bytes()
    for _, size, path in sorted(copies):
        with suppress(OSError):
            idle_seconds = time.time() - _last_used(path)  # it may have been used since
            if idle_seconds > (_IN_USE_SECONDS if excess > 0 else _UNUSED_AFTER_SECONDS):
                path.unlink()
                excess -= size
                _use_marker(path).unlink(missing_ok=True)


def _limit_bytes() -> float:
    text = os.getenv("EARMARK_CACHE_GB") or _DEFAULT_LIMIT_GB
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text) * 1e9
    raise UsageError(f"EARMARK_CACHE_GB is {text!r}: expected a number of gigabytes, such as 20")
