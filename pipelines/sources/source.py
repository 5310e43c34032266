"""Sources of audio, a folder, a manifest or one file, and the objects that they hold."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

from earmark.catalog.snapshots import snapshot_numbers
from earmark.isolation.pool import CrashError, LentFile
from earmark.pipelines.runtime.worker import Worker
from earmark.pipelines.sources.manifest import is_manifest
from earmark.schemas.errors import AudioError, NotFoundError, StoreError, UsageError
from earmark.schemas.tables import Pairs
from earmark.storage.locations import locate, open_store
from earmark.storage.names import name_to_text, text_to_name
from earmark.storage.store import Store

Result = TypeVar("Result")

STALL_SECONDS = 120.0
_OPENING_COST_BYTES = 16_384


class SourceObject(NamedTuple):
    """`id` and `uri` are in the form of `name_to_text`."""

    id: str
    uri: str
    size: int
    version: str
    """Empty if a manifest names an object that is absent, or that may not be looked at."""
    metadata: Pairs | None = None
    """None unless a manifest names the object."""
    denied: bool = False


@dataclass(frozen=True)
class Source:
    kind: Literal["folder", "manifest", "file"]
    url: str
    encoding: str | None = None
    excluded: str | None = None
    """The prefix, below a folder, of the output that is being written inside it."""

    @classmethod
    def at(
        cls,
        location: str | os.PathLike[str],
        *,
        encoding: str | None = None,
        output: Store | None = None,
    ) -> Source:
        store = open_store(location)
        path = store.local_path("")
        if path and not path.exists():
            raise NotFoundError(f"{name_to_text(store.url)}: no such file or folder")
        if not path.is_dir() if path else _is_object(os.fspath(location)):
            return cls("manifest" if is_manifest(store.url) else "file", store.url, encoding)
        if path and snapshot_numbers(store):
            raise UsageError(f"{name_to_text(store.url)}: is a catalog, not a source of audio")
        return cls("folder", store.url, excluded=_prefix_of(output, store) if output else None)


def absolute_url(location: str | os.PathLike[str]) -> str:
    """One object's path or URL, in a form that means the same in a worker."""
    store, name = locate(location)
    return store.url_of(name)


def _is_object(url: str) -> bool:
    if url.endswith("/") or url.count("/") < 3:
        return False
    store, name = locate(url)
    try:
        store.stat(name)
    except StoreError as error:
        # A mistyped manifest must not pass for an empty folder. A role that may read only below
        # a prefix is denied the prefix itself.
        if is_manifest(url) or not (isinstance(error, NotFoundError) or is_denied(error)):
            raise
        return False
    return True


def _prefix_of(inner: Store, outer: Store) -> str | None:
    inner_url, outer_url = (
        (os.path.realpath(store.url) if store.local_path("") else store.url).rstrip("/") + "/"
        for store in (inner, outer)
    )
    if inner_url == outer_url:
        raise UsageError(f"{name_to_text(outer.url)}: the source and the output are one folder")
    return inner_url.removeprefix(outer_url) if inner_url.startswith(outer_url) else None


def is_denied(error: StoreError) -> bool:
    """Whether this one object may not be read, while its store works."""
    cause = error.__cause__
    status = getattr(cause, "status", None)
    return isinstance(cause, PermissionError) or status == HTTPStatus.FORBIDDEN


def is_unreadable(error: StoreError) -> bool:
    """Whether the trouble may be this one object's: its rights, or a bad place on its disk."""
    return is_denied(error) or getattr(error.__cause__, "errno", None) == errno.EIO


def is_elsewhere(old_uri: str, new_uri: str) -> bool:
    """Whether another object than the one at `new_uri` may still be at `old_uri`."""
    store, name = locate(text_to_name(old_uri))
    try:
        store.stat(name)
    except StoreError as error:
        return not isinstance(error, NotFoundError)
    with suppress(OSError):
        return not Path(text_to_name(old_uri)).samefile(text_to_name(new_uri))
    return True


def cost_of(size: int) -> int:
    """The work of reading an object, for balancing and for progress."""
    return size + _OPENING_COST_BYTES


def read_isolated(
    worker: Worker,
    item: SourceObject,
    function: Callable[..., Result],
    *arguments: Any,
    stall_seconds: float = STALL_SECONDS,
) -> Result:
    """`function(file, *arguments)` in a helper, which is given the listed version of the object.

    Call it through `worker.map`, and objects are fetched while others are decoded. A crash or a
    stall is an `AudioError`; an object that has changed or gone is a `NotFoundError`.
    """
    store, name = locate(text_to_name(item.uri))
    with (
        _advancing(worker, cost_of(item.size)) as on_read,
        worker.prefetching(item.size),
        store.open(name, version=item.version, size=item.size) as file,
    ):
        lent = LentFile(file, item.size, on_read)
        try:
            return worker.helpers.call(function, *arguments, file=lent, stall_seconds=stall_seconds)
        except CrashError as error:
            raise AudioError(item.id, str(error)) from None


@contextmanager
def _advancing(worker: Worker, cost: int) -> Iterator[Callable[[int], None]]:
    """Reports `cost` in all, as the bytes are read, however often or seldom that is."""
    left = cost

    def on_read(count: int) -> None:
        nonlocal left
        step = min(count, left - 1)
        left -= step
        worker.advance(step)

    try:
        yield on_read
    finally:
        worker.advance(left)
