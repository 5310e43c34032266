"""Object stores: a folder, a gs:// prefix or an s3:// prefix behind one small protocol."""

import errno
import io
import os
import queue
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Protocol, TypeVar

from earmark.schemas.errors import StoreError

_NEEDS_ESCAPE = re.compile(r"[\udc80-\udcff]|\\(?=x(?:5c|[89a-f][0-9a-f]))")
_ESCAPE = re.compile(r"\\x(5c|[89a-f][0-9a-f])")

THREADS = 8
SMALL_REQUEST_THREADS = 64
"""For requests that carry next to no data, and so only wait."""

_Item = TypeVar("_Item")


def name_to_text(name: str) -> str:
    r"""A name or path as valid Unicode, for Arrow, JSON and people. `text_to_name` undoes it.

    A byte that is not UTF-8 becomes `\xe9`, and a backslash that could be mistaken for such an
    escape becomes `\x5c`. Every other name is unchanged.
    """
    return _NEEDS_ESCAPE.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", name)


def text_to_name(text: str) -> str:
    return _ESCAPE.sub(
        lambda found: bytes.fromhex(found[1]).decode("ascii", "surrogateescape"), text
    )


def from_system(name: str) -> str:
    """A file name's bytes read as UTF-8, so that ids do not depend on the locale."""
    try:
        return os.fsencode(name).decode(errors="surrogateescape")
    except UnicodeEncodeError:  # it came from a manifest or a catalog, not from the system
        return name


def to_system(name: str) -> str:
    return os.fsdecode(name.encode(errors="surrogateescape"))


class ArchivedObject(StoreError):
    """The object is listed, but its bytes are in cold storage until someone restores them.

    Restoring it does not change its version, so only another read can tell that it is back.
    """


@dataclass(frozen=True, slots=True)
class ObjectInfo:
    name: str
    """Below the store's root, with `/`."""
    size: int
    version: str
    """Changes when the object does: a generation, an ETag, or size and time."""
    modified: float
    """Seconds since the epoch."""


class Store(Protocol):
    """Named objects below one root. Picklable, and safe across threads and forks.

    Names are literal: nothing is expanded, unquoted or decompressed. Transient failures are
    retried inside, and what still fails is a `StoreError`.
    """

    @property
    def url(self) -> str: ...

    def url_of(self, name: str) -> str:
        """What `locate` takes to find this object again."""

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        """Every object whose name starts with `prefix`, in no set order: all, or an error."""

    def list_level(self, prefix: str = "") -> Iterator[ObjectInfo | str]:
        """One level of `list`: objects, and the prefixes below it, which end in `/`."""

    def stat(self, name: str) -> ObjectInfo: ...

    def read(self, name: str) -> bytes: ...

    def open(self, name: str, *, version: str | None = None, size: int | None = None) -> BinaryIO:
        """A seekable view of one version, in bounded memory.

        If that version is gone, opening or a later read raises `NotFoundError`.
        """

    def download(self, name: str, path: Path) -> None:
        """Copies the object to `path`, which appears whole or not at all."""

    def write(self, name: str, data: bytes | Path) -> None:
        """Creates or replaces the object: all or nothing, and durable on return."""

    def create(self, name: str, data: bytes) -> None:
        """Like `write`, but of several callers one wins and the rest get `AlreadyExistsError`."""

    def delete(self, name: str) -> None:
        """Removes the object, if it is there."""

    def local_path(self, name: str) -> Path | None:
        """Where the object is on this machine, if the store is a folder."""


class SeekableReader(io.RawIOBase):
    """A subclass's `readinto` reads at `_position` and advances it."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, "cannot seek before the start")
        self._position = position
        return position


def together(*calls: Callable[[], Any]) -> list[Any]:
    """Their results, in the time of the slowest. If several fail, the first call's error counts."""
    with ThreadPoolExecutor(len(calls)) as pool:
        return [future.result() for future in [pool.submit(call) for call in calls]]


def for_each(
    action: Callable[[_Item], object], items: Iterable[_Item], threads: int = THREADS
) -> None:
    """Acts on the items in a few threads. The first failure is raised, and no more are begun.

    Unlike an executor's, these threads do not make a process finish its downloads before it exits.
    """
    pending: queue.SimpleQueue[_Item] = queue.SimpleQueue()
    for item in items:
        pending.put(item)
    failures: list[BaseException] = []
    stop = threading.Event()

    def work() -> None:
        try:
            with suppress(queue.Empty):
                while not stop.is_set():
                    action(pending.get_nowait())
        except BaseException as error:  # noqa: BLE001
            failures.append(error)
            stop.set()

    count = min(threads, pending.qsize())
    working = [threading.Thread(target=work, daemon=True) for _ in range(count)]
    try:
        for thread in working:
            thread.start()
        for thread in working:
            thread.join()
        if failures:
            raise failures[0]
    finally:
        stop.set()
        failures.clear()  # a cycle through the traceback would keep the caller's files open
