"""Verified local copies of remote files, so that they can be memory-mapped.

A copy is named by its SHA-256. It appears by rename and leaves by unlink, and neither disturbs a
process that has it mapped, so any number of processes can share the folder.
"""

from __future__ import annotations

import fcntl
import hashlib
import io
import math
import os
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, cast

from earmark.schemas.errors import DamagedCatalogError, NotFoundError, StoreError, UsageError
from earmark.schemas.snapshot import FileRef
from earmark.storage.atomic_file import atomic_file
from earmark.storage.buckets.store import BucketStore
from earmark.storage.checksums import (
    backdate,
    cache_folder,
    forget_verified,
    has_checksum,
    remember_verified,
)
from earmark.storage.names import name_to_text
from earmark.storage.parallel import for_each
from earmark.storage.pins import Pin, delete_unless_pinned, pin

_DEFAULT_LIMIT_GB = 20
_UNUSED_AFTER_SECONDS = 30 * 24 * 3600
# Spares a copy between one command and the next, when no process pins it.
_RECENT_SECONDS = 3600
_DIGEST = re.compile(r"[0-9a-f]{64}")


def copy_path(store: BucketStore, file: FileRef) -> Path:
    if not _DIGEST.fullmatch(file.sha256):
        raise DamagedCatalogError(
            f"{store.url_of(file.name)}: {file.sha256!r} is not a SHA-256 checksum"
        )
    return _copies_folder() / file.sha256


def pin_present(files: Iterable[FileRef]) -> list[Pin]:
    """Pins those of the files that are in the cache now."""
    try:
        present = set(filter(_DIGEST.fullmatch, os.listdir(folder := _copies_folder())))
    except OSError:
        return []
    return [pin(folder / file.sha256) for file in files if file.sha256 in present]


def fetch_copies(store: BucketStore, files: Sequence[FileRef]) -> dict[Path, Pin]:
    """Puts a verified copy of each file at its `copy_path`, to stay while the pins are held.

    An object that is missing, or has another size or checksum, is a `DamagedCatalogError`.
    """
    wanted = {copy_path(store, file): file for file in files}
    pins = {path: pin(path) for path in wanted}
    if absent := [file.size for path, file in wanted.items() if not os.path.exists(path)]:
        _make_room(_copies_folder(), sum(absent))
    taken: list[Path] = []

    def fetch(path: Path, *, wait: bool) -> None:
        file = wanted[path]
        if _reuse(path, file.size):
            return
        with _as_cache_error(store, file):
            try:
                with _download_lock(path, wait=wait):
                    if not _reuse(path, file.size):  # another process may have just fetched it
                        _download(store, file, path)
            except BlockingIOError:
                taken.append(path)

    # Processes that start together share the work: each leaves until last what another has begun.
    for_each(lambda path: fetch(path, wait=False), wanted)
    for_each(lambda path: fetch(path, wait=True), taken)
    return pins


def _copies_folder() -> Path:
    return Path(os.path.realpath(cache_folder() / "objects"))


@contextmanager
def _as_cache_error(store: BucketStore, file: FileRef) -> Iterator[None]:
    try:
        yield
    except NotFoundError:
        raise DamagedCatalogError(f"{store.url_of(file.name)}: is missing") from None
    except OSError as error:
        raise StoreError(
            f"cannot keep a copy of {store.url_of(file.name)} in "
            f"{name_to_text(str(_copies_folder()))}: {error.strerror}; "
            "set EARMARK_CACHE to a writable folder with room"
        ) from error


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
def _download_lock(path: Path, *, wait: bool) -> Iterator[None]:
    """Lets one process download while the rest keep off. The lock dies with its holder."""
    locks = path.parent / "locks"
    locks.mkdir(parents=True, exist_ok=True)
    # Copies share 256 lock files, which therefore never need deleting.
    with (locks / path.name[:2]).open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        try:
            yield
        finally:
            fcntl.flock(lock, fcntl.LOCK_UN)


def _download(store: BucketStore, file: FileRef, path: Path) -> None:
    # A second try tells corruption in transit from corruption in the bucket.
    url = store.url_of(file.name)
    for tries_left in (1, 0):
        try:
            with atomic_file(path) as copy:
                sink = _HashingSink(copy, store, file)
                store.stream(file.name, cast(BinaryIO, sink), size=file.size)
                if sink.tell() != file.size and (found := store.stat(file.name).size) != file.size:
                    raise DamagedCatalogError(f"{url}: {found} bytes, not {file.size}")
                if sink.digest.hexdigest() != file.sha256:
                    raise DamagedCatalogError(f"{url}: fails its checksum")
                backdate(copy)
                written = os.fstat(copy.fileno())
            if (renamed := path.stat()).st_mtime_ns == written.st_mtime_ns:
                remember_verified(path, file.sha256, renamed)
            return
        except DamagedCatalogError:
            if not tries_left:
                raise


class _HashingSink(io.RawIOBase):
    def __init__(self, copy: BinaryIO, store: BucketStore, file: FileRef) -> None:
        self._copy, self._store, self._file = copy, store, file
        self.digest = hashlib.sha256()

    def write(self, data: Any) -> int:
        self.digest.update(data)
        # Or the bucket's client would take a full disk for its own failure.
        with _as_cache_error(self._store, self._file):
            return self._copy.write(data)

    def tell(self) -> int:
        return self._copy.tell()


def _make_room(folder: Path, incoming_bytes: int) -> None:
    """Deletes copies that went unused for long, then the least recently used down to the limit."""
    copies = []
    with suppress(OSError):  # the download says what is wrong with the folder
        for path in folder.iterdir():
            if _DIGEST.fullmatch(path.name):
                with suppress(FileNotFoundError):
                    copies.append((_last_used(path), path.stat().st_size, path))
    excess = sum(size for _, size, _ in copies) + incoming_bytes - _limit_bytes()
    for _, size, path in sorted(copies):
        try:
            idle_seconds = time.time() - _last_used(path)  # it may have been used since
            spared_seconds = _RECENT_SECONDS if excess > 0 else _UNUSED_AFTER_SECONDS
            if idle_seconds > spared_seconds and delete_unless_pinned(path):
                excess -= size
                forget_verified(path, path.name)
                _use_marker(path).unlink(missing_ok=True)
        except FileNotFoundError:  # another process is making room too
            excess -= size
        except OSError:
            continue


def _limit_bytes() -> float:
    text = os.getenv("EARMARK_CACHE_GB") or _DEFAULT_LIMIT_GB
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text) * 1e9
    raise UsageError(f"EARMARK_CACHE_GB is {text!r}: expected a number of gigabytes, such as 20")
