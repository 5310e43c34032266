"""Sources of audio, a folder, a manifest, one file or rows, and the objects that they hold."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, Literal, NamedTuple, Self, TypeVar

import pyarrow as pa

from earmark.catalog.format.files import rows_of
from earmark.catalog.snapshots import snapshot_numbers
from earmark.hashing.audio.source import Limits
from earmark.hashing.document import claims_to_be_a_hash, is_document
from earmark.hashing.keys import Key
from earmark.isolation.pool import CrashError, LentFile
from earmark.lookup.queries import load_key
from earmark.pipelines.runtime.worker import Packed, Worker
from earmark.pipelines.sources.manifest import is_manifest, parts_in, read_rows
from earmark.pipelines.sources.manifest_formats import Rows, python_rows
from earmark.schemas import errors
from earmark.schemas.results import upload_id_of
from earmark.schemas.tables import Pairs
from earmark.storage.locations import locate, open_store
from earmark.storage.store import ArchivedObject, Store, name_to_text, text_to_name

Result = TypeVar("Result")

STALL_SECONDS = 120.0
DENIED, ABSENT = "permission denied", "no such file"
_CLAIM_WITHIN_BYTES = 1 << 20
"""Earmark writes `earmark_hash` first, and sorted keys put only a few hours' anchors before it."""
_ROWS_NAME = "python"
_OPENING_COST_BYTES = 16_384


class DecoderCrashError(errors.AudioError):
    """Two processes in a row crashed, stalled or ran out of memory. The file may be blameless."""


class SourceObject(NamedTuple):
    """`id` and `uri` are in the form of `name_to_text`."""

    id: str
    uri: str
    size: int
    version: str
    metadata: Pairs | None = None
    """None unless a manifest names the object."""
    problem: str = ""
    """Why an object that a manifest names has no version."""


@dataclass(frozen=True)
class ReadOptions:
    key_file: str | None
    """A path or URL. The key itself never enters the graph."""
    limits: Limits
    stall_seconds: float

    @classmethod
    def checked(
        cls, key_file: str | os.PathLike[str] | None, limits: Limits | None, stall_seconds: float
    ) -> Self:
        if not 0 < stall_seconds < 1e9:
            raise errors.UsageError(f"stall_seconds is {stall_seconds}: expected a positive number")
        return cls(absolute_url(key_file), limits or Limits(), stall_seconds)

    def key(self) -> Key | None:
        return load_key(self.key_file)


@dataclass(frozen=True)
class Source:
    kind: Literal["folder", "manifest", "file", "rows"]
    url: str
    encoding: str | None = None
    trusts_names: bool = True
    """Whether a folder's pictures, documents and archives are skipped by their names."""
    excluded: str | None = None
    """The prefix, below a folder, of the output that is being written inside it."""
    parts: tuple[str, ...] = ()
    """The names of a manifest's files, if it is a folder of them."""
    id_prefix: str = ""
    rows: tuple[Packed[SourceObject], ...] = field(default=(), repr=False)
    """A manifest that was given in memory."""
    holds_kept: bool = False
    """Whether it may hold what `serve --keep` wrote."""

    def id_of(self, name: str) -> str:
        return upload_id_of(name_to_text(name)) if self.holds_kept else name_to_text(name)

    @classmethod
    def of_rows(cls, rows: Rows) -> Self:
        batches = read_rows(python_rows(rows), "the rows")
        return cls("rows", _ROWS_NAME, rows=tuple(Packed.of([*objects_in(b)]) for b in batches))

    @classmethod
    def at(
        cls,
        location: str | os.PathLike[str],
        *,
        encoding: str | None = None,
        output: Store | None = None,
    ) -> Self:
        store = open_store(location)
        path = store.local_path("")
        if path and not path.exists():
            raise errors.NotFoundError(f"{name_to_text(store.url)}: no such file or folder")
        if not path.is_dir() if path else _is_object(os.fspath(location)):
            is_table = is_manifest(store.url) and not is_hash_document(store.url)
            return cls("manifest" if is_table else "file", store.url, encoding)
        if path and snapshot_numbers(store):
            raise errors.UsageError(
                f"{name_to_text(store.url)}: is a catalog, not a source of audio"
            )
        excluded = _prefix_of(output, store) if output else None
        if parts := parts_in(store, excluded):
            return cls("manifest", store.url, encoding, parts=parts)
        return cls("folder", store.url, excluded=excluded)


def objects_in(manifest: pa.RecordBatch) -> Iterator[SourceObject]:
    """Their sizes and versions are yet to be found."""
    rows = rows_of(manifest.select(["id", "uri", "metadata"]))
    return (SourceObject(track_id, uri, 0, "", metadata) for track_id, uri, metadata in rows)


def absolute_url(location: str | os.PathLike[str] | None) -> str | None:
    """One object's path or URL, in a form that means the same in a worker."""
    if location is None:
        return None
    store, name = locate(location)
    return store.url_of(name)


def is_hash_document(url: str) -> bool:
    """Whether a file that is named as JSON is the output of `earmark hash`, and can be read."""
    if not url.lower().endswith(".json"):
        return False
    store, name = locate(url)
    try:
        with store.open(name) as file:
            content = file.read(_CLAIM_WITHIN_BYTES)
    except errors.StoreError as error:
        if isinstance(error, errors.NotFoundError | ArchivedObject) or is_unreadable(error):
            return False
        raise
    return is_document(content) and claims_to_be_a_hash(content)


def _is_object(url: str) -> bool:
    if url.endswith("/") or url.count("/") < 3:
        return False
    store, name = locate(url)
    try:
        store.stat(name)
    except errors.StoreError as error:
        # A mistyped manifest must not pass for an empty folder. A role that may read only below
        # a prefix is denied the prefix itself.
        if not (isinstance(error, errors.NotFoundError) or is_denied(error)):
            raise
        if is_manifest(url) and not _holds_objects(open_store(url)):
            raise
        return False
    return True


def _holds_objects(store: Store) -> bool:
    try:
        return any(store.list())
    except errors.StoreError:
        return False


def _prefix_of(inner: Store, outer: Store) -> str | None:
    inner_url, outer_url = (
        (os.path.realpath(store.url) if store.local_path("") else store.url).rstrip("/") + "/"
        for store in (inner, outer)
    )
    if inner_url == outer_url:
        raise errors.UsageError(
            f"{name_to_text(outer.url)}: the source and the output are one folder"
        )
    return inner_url.removeprefix(outer_url) if inner_url.startswith(outer_url) else None


def is_denied(error: errors.StoreError) -> bool:
    """Whether this one object may not be read, while its store works."""
    cause = error.__cause__
    status = getattr(cause, "status", None)
    return isinstance(cause, PermissionError) or status == HTTPStatus.FORBIDDEN


def is_unreadable(error: errors.StoreError) -> bool:
    """Whether the trouble may be this one object's: its rights, or a bad place on its disk."""
    if isinstance(error, ArchivedObject):  # S3 refuses it with a 403, though no right is missing
        return False
    return is_denied(error) or getattr(error.__cause__, "errno", None) == errno.EIO


def cost_of(size: int) -> int:
    """The work of reading an object, for balancing and for progress."""
    return size + _OPENING_COST_BYTES


@dataclass(frozen=True)
class ObjectBatch:
    objects: Packed[SourceObject]
    cost: int = 0
    skipped: int = 0
    done_before: bool = False
    """Whether an earlier run has left the result."""


def read_isolated(
    worker: Worker,
    item: SourceObject,
    options: ReadOptions,
    function: Callable[..., Result],
    *arguments: Any,
) -> Result | errors.AudioError | errors.InputError | errors.StoreError:
    """`function(file, *arguments)` in an isolated process, on the listed version of the object.

    Errors are as in `with_object`.
    """

    def call(file: LentFile) -> Result:
        seconds = options.stall_seconds
        return worker.processes.call(function, *arguments, file=file, stall_seconds=seconds)

    return with_object(worker, item, call)


def with_object(
    worker: Worker, item: SourceObject, use: Callable[[LentFile], Result]
) -> Result | errors.AudioError | errors.InputError | errors.StoreError:
    """`use` of the listed version of the object. An error that is the object's own is returned.

    Call it through `worker.map`, and objects are fetched while others are decoded.
    """
    with _advancing(worker, cost_of(item.size)) as on_read:
        if item.problem:
            return errors.StoreError(item.problem)
        store, name = locate(text_to_name(item.uri))
        try:
            with (
                worker.prefetching(item.size),
                store.open(name, version=item.version, size=item.size) as file,
            ):
                return use(LentFile(file, item.size, on_read))
        except CrashError as error:
            return DecoderCrashError(item.id, str(error))
        except (errors.AudioError, errors.InputError) as error:
            return error
        except errors.StoreError as error:
            if isinstance(error, errors.NotFoundError | ArchivedObject) or is_unreadable(error):
                return error
            raise  # The store's failure would hit every file, so it stops the run.


def cause_of(error: errors.EarmarkError) -> str:
    return name_to_text(error.cause if isinstance(error, errors.AudioError) else str(error))


@contextmanager
def _advancing(worker: Worker, cost: int) -> Iterator[Callable[[int], None]]:
    """Reports `cost` in all, as the bytes are read, however often or seldom that is."""
    left = cost

    def on_read(count: int) -> None:
        nonlocal left
        step = min(count, left - 1)
        left -= step
        worker.driver.advance(step)

    try:
        yield on_read
    finally:
        worker.driver.advance(left)
