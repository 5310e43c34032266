"""A folder as a store, whose files appear whole or not at all, and survive a power cut."""

import errno
import fcntl
import functools
import hashlib
import io
import os
import re
import shutil
import stat
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

from earmark.schemas.errors import AlreadyExistsError, NotFoundError, StoreError, UsageError
from earmark.storage.store import ObjectInfo, Store, from_system, name_to_text, to_system

PARTIAL_PREFIX = ".earmark-partial-"
ABANDONED_AFTER_SECONDS = 24 * 3600
_PARTIAL_NAME = re.compile(re.escape(PARTIAL_PREFIX) + r"([0-9a-f]{16})-([0-9]{1,9})-[0-9a-f]{32}")
_HUGE_PAGE_BYTES = 2 << 20
"""Linux caches a file in pages as large as the writes were, and an index is faster in huge ones."""
_UNSUPPORTED = {errno.EPERM, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP}

_ABSENT = {errno.ENOENT, errno.ENOTDIR, errno.ELOOP}
_BUFFER_BYTES = 1 << 18


def this_machine() -> str | None:
    """Equal for two processes only if a pid means the same to both."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return None


def has_exited(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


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


@dataclass(frozen=True)
class LocalStore:
    url: str

    @classmethod
    def at(cls, folder: str) -> Self:
        # After a link, `..` is not the folder that the text suggests.
        absolute = os.path.realpath if ".." in folder.split("/") else os.path.abspath
        return cls(absolute(to_system(from_system(folder))))

    def url_of(self, name: str) -> str:
        if name.startswith("/") or "/../" in f"/{name}/" or "\0" in name:
            raise UsageError(f"{name!r} is not a name below {name_to_text(self.url)}")
        return os.path.join(self.url, to_system(name))

    def local_path(self, name: str) -> Path:
        return Path(self.url_of(name))

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        pending = [prefix]
        while pending:
            for entry in self.list_level(pending.pop()):
                if isinstance(entry, str):
                    pending.append(entry)
                else:
                    yield entry

    def list_level(self, prefix: str = "") -> Iterator[ObjectInfo | str]:
        folder = prefix[: prefix.rfind("/") + 1]
        path = self.url_of(folder)
        with _as_store_error("list", path):
            try:
                entries = os.scandir(path)
            except (FileNotFoundError, NotADirectoryError):
                self._require_root()
                return
            with entries:
                for entry in entries:
                    name = folder + from_system(entry.name)
                    if not name.startswith(prefix) or entry.name.startswith(PARTIAL_PREFIX):
                        continue
                    try:
                        status = entry.stat()
                    except OSError as error:
                        if error.errno in _ABSENT:  # a dangling link, or deleted just now
                            continue
                        raise _failure("list", entry.path, error) from error
                    if stat.S_ISREG(status.st_mode):
                        yield _info(name, status)
                    elif stat.S_ISDIR(status.st_mode) and not (
                        entry.is_symlink() and self._is_link_loop(name)
                    ):
                        yield name + "/"

    def list_partial_files(self, folder: str) -> Iterator[ObjectInfo]:
        """The files of unfinished writes below a folder, which `list` leaves out."""
        with _as_store_error("list", self.url_of(folder)):
            for path in self.local_path(folder).rglob(PARTIAL_PREFIX + "*"):
                with suppress(FileNotFoundError):  # its write has just finished
                    if stat.S_ISREG((status := path.lstat()).st_mode):
                        yield _info(from_system(str(path.relative_to(self.url))), status)

    def _require_root(self) -> None:
        if not os.path.exists(self.url):
            raise NotFoundError(f"{name_to_text(self.url)}: no such folder")
        if not os.path.isdir(self.url):
            raise StoreError(f"{name_to_text(self.url)}: not a folder")

    def _is_link_loop(self, link: str) -> bool:
        """Whether a link points into or above a tree that was entered on the way to it.

        This needs no record of visits, so workers that list one level each agree.
        """
        target = self.local_path(link).resolve()
        entered = (self.local_path(str(folder)).resolve() for folder in Path(link).parents)
        return any(target.is_relative_to(tree) or tree.is_relative_to(target) for tree in entered)

    def stat(self, name: str) -> ObjectInfo:
        path = self.url_of(name)
        with _as_store_error("read", path):
            status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise NotFoundError(f"{name_to_text(path)}: not a regular file")
        return _info(name, status)

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return file.read()

    def open(self, name: str, *, version: str | None = None, size: int | None = None) -> BinaryIO:
        self.stat(name)  # opening a FIFO would block
        path = self.url_of(name)
        with _as_store_error("read", path):
            file = _UnchangedFile(path, version)
        return io.BufferedReader(file, _BUFFER_BYTES)

    def download(self, name: str, path: Path) -> None:
        with self.open(name) as source:
            save(source, path)

    def write(self, name: str, data: bytes | Path) -> None:
        with open_data(data) as source:
            save(source, self.local_path(name))

    def create(self, name: str, data: bytes) -> None:
        save(io.BytesIO(data), self.local_path(name), replace=False)

    def delete(self, name: str) -> None:
        path = self.local_path(name)
        with _as_store_error("delete", path), suppress(FileNotFoundError, NotADirectoryError):
            path.unlink()


def with_links_resolved(store: Store) -> Store:
    """The store where it is now, so that switching a link cannot mix two folders in one job."""
    if isinstance(store, LocalStore):
        # A dangling link stays as it is, or a write would make folders where a disk belongs.
        with suppress(OSError):
            return LocalStore(os.path.realpath(store.url, strict=True))
    return store


def open_data(data: bytes | Path) -> BinaryIO:
    """What `Store.write` was given, as a file."""
    if not isinstance(data, Path):
        return io.BytesIO(data)
    with _as_store_error("read", data):
        return data.open("rb")


def save(source: BinaryIO, path: Path, *, replace: bool = True) -> None:
    with _as_store_error("write", path), atomic_file(path, replace=replace) as file:
        shutil.copyfileobj(source, file, 1 << 20)


class _UnchangedFile(io.RawIOBase):
    """Checks after each read that nobody wrote to the file, so that versions never mix."""

    def __init__(self, path: str, version: str | None) -> None:
        self.name = path
        self._file = io.FileIO(path)
        self._version = version or _version(os.fstat(self._file.fileno()))
        try:
            self._check()
        except BaseException:
            self.close()
            raise

    def _check(self) -> None:
        if _version(os.fstat(self._file.fileno())) != self._version:
            raise NotFoundError(f"{name_to_text(self.name)}: changed while it was being read")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        with _as_store_error("read", self.name):
            count = self._file.readinto(buffer)
            self._check()
        return count

    def readall(self) -> bytes:
        with _as_store_error("read", self.name):
            data = self._file.readall()
            self._check()
        return data

    def close(self) -> None:
        if hasattr(self, "_file"):  # not when opening failed
            self._file.close()
        super().close()


def _version(status: os.stat_result) -> str:
    return f"{status.st_size}-{status.st_mtime_ns}"


def _info(name: str, status: os.stat_result) -> ObjectInfo:
    return ObjectInfo(name, status.st_size, _version(status), status.st_mtime)


def _failure(action: str, path: str | Path, error: OSError) -> StoreError:
    shown = name_to_text(str(path))
    if action == "read" and error.errno in _ABSENT:
        return NotFoundError(f"{shown}: no such file")
    if isinstance(error, FileExistsError):
        return AlreadyExistsError(f"{shown}: already exists")
    return StoreError(f"{shown}: cannot {action}: {error.strerror or error}")


@contextmanager
def _as_store_error(action: str, path: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _failure(action, path, error) from error
