"""Object stores: a folder, a gs:// prefix or an s3:// prefix behind one small protocol."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Protocol
from urllib.parse import unquote

from earmark.schemas.errors import UsageError

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://([^/]*)(/.*)?", re.DOTALL)
_NEEDS_ESCAPE = re.compile(r"[\udc80-\udcff]|\\(?=x(?:5c|[89a-f][0-9a-f]))")
_ESCAPE = re.compile(r"\\x(5c|[89a-f][0-9a-f])")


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

    Names are literal: nothing is expanded, unquoted or decompressed. Passing failures are retried
    inside, and what still fails is a `StoreError`.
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


def open_store(location: str | os.PathLike[str]) -> Store:
    """The store at a folder, or at a file://, gs:// or s3:// URL. Nothing is contacted yet."""
    return _store(*_parse(os.fspath(location)))


def locate(uri: str | os.PathLike[str]) -> tuple[Store, str]:
    """The store that holds one object, and the object's name in it."""
    scheme, bucket, path = _parse(os.fspath(uri))
    folder, name = os.path.split(path) if scheme == "file" else ("", path)
    if name in ("", ".", "..") or name.endswith("/"):
        raise UsageError(f"{uri}: names a folder, not one object")
    return _store(scheme, bucket, folder), from_system(name) if scheme == "file" else name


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


def _parse(location: str) -> tuple[str, str, str]:
    """The scheme, the bucket, and the path in it or on disk."""
    if not location:
        raise UsageError("a location is empty: give a folder, or a gs:// or s3:// URL")
    url = _URL.fullmatch(location)
    if url is None:
        if location.startswith(("gs:/", "s3:/")):  # what `Path` makes of a URL
            raise UsageError(f"{location}: a URL has two slashes after the colon")
        return "file", "", location
    scheme, host, path = url[1].lower(), url[2], url[3] or "/"
    if scheme == "file":
        if host not in ("", "localhost"):
            raise UsageError(f"{location}: a file URL has three slashes, as in file:///music")
        return scheme, "", unquote(path, errors="surrogateescape")
    if scheme not in ("gs", "s3"):
        raise UsageError(f"{location}: {scheme}:// is not supported; use a path, gs:// or s3://")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]*", host):
        raise UsageError(f"{location}: expected a bucket's name after {scheme}://")
    return scheme, host, path[1:]


def _store(scheme: str, bucket: str, path: str) -> Store:
    # The implementations import this module.
    from earmark.storage.buckets.store import BucketStore
    from earmark.storage.local import LocalStore

    if scheme == "file":
        return LocalStore.at(path)
    folder = path.rstrip("/")
    return BucketStore(scheme, bucket, folder and folder + "/")
