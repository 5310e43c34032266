"""Verified local copies of remote files, so that they can be memory-mapped.

A copy is named by its SHA-256. It appears by rename and leaves by unlink, and neither disturbs a
process that has it mapped, so any number of processes can share the folder.
"""

import fcntl
import hashlib
import io
import math
import os
import re
import threading
import time
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, cast

from earmark.schemas.errors import DamagedCatalogError, NotFoundError, StoreError, UsageError
from earmark.schemas.snapshot import FileRef
from earmark.storage.buckets.store import BucketStore
from earmark.storage.local import atomic_file
from earmark.storage.store import for_each, name_to_text

# A write within the clock's resolution of the last one would leave the times as they were.
_TICK_SECONDS = 0.03
_COARSE_TICK_SECONDS = 2
_RECHECK_AFTER_SECONDS = 30 * 24 * 3600

# Reentrant, because the garbage collector may release a pin at any moment.
_mutex = threading.RLock()

_DEFAULT_LIMIT_GB = 20
_UNUSED_AFTER_SECONDS = 30 * 24 * 3600
# Spares a copy between one command and the next, when no process pins it.
_RECENT_SECONDS = 3600
_DIGEST = re.compile(r"[0-9a-f]{64}")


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


_pins: "weakref.WeakValueDictionary[Path, Pin]" = weakref.WeakValueDictionary()
# By folder. Kept open, since closing any descriptor of a file drops the process's locks on it.
_descriptors: dict[Path, int] = {}


class Pin:
    """Keeps a copy in the cache for as long as any process has a reference to one.

    It is a shared POSIX lock on one byte of one file, at an offset that the copy's checksum gives.
    So a process needs one descriptor for all its pins, and the kernel drops them when it dies.
    """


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
