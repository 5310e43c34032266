"""Finding and reading a catalog's snapshots."""

import functools
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager

from earmark.schemas import errors
from earmark.schemas.snapshot import Snapshot, SnapshotId
from earmark.storage.buckets.store import BucketStore
from earmark.storage.store import ObjectInfo, Store, name_to_text

_NAME = re.compile(r"snapshots/([0-9]{10})\.json")


def snapshot_name(number: int) -> str:
    return f"snapshots/{number:010}.json"


def snapshot_files(store: Store) -> dict[int, ObjectInfo]:
    """By number; none if there is no catalog yet."""
    try:
        found = ((_NAME.fullmatch(info.name), info) for info in store.list("snapshots/"))
        return {int(name[1]): info for name, info in found if name}
    except errors.NotFoundError:
        return {}


def snapshot_numbers(store: Store) -> list[int]:
    return sorted(snapshot_files(store))


def latest_number(store: Store) -> int:
    return _latest_file(store)[0]


def _latest_file(store: Store) -> tuple[int, ObjectInfo]:
    if files := snapshot_files(store):
        return max(files.items())
    raise errors.CatalogError(
        f"{name_to_text(store.url)}: no catalog here; `earmark ingest` makes one"
    )


def latest_id(store: Store) -> SnapshotId:
    """For polling: in a bucket it costs one listing, and a read only when something is new."""
    number, file = _latest_file(store)
    try:
        if isinstance(store, BucketStore):
            return _id_of_version(store, number, file)
        # On disk a version is only a size and a time, which two snapshots can share.
        return _id_in(store.read(file.name), number)
    except errors.NotFoundError:
        if _latest_file(store) == (number, file):
            raise
        return latest_id(store)  # it went after the listing


@functools.lru_cache(maxsize=64)
def _id_of_version(store: BucketStore, number: int, file: ObjectInfo) -> SnapshotId:
    with store.open(file.name, version=file.version, size=file.size) as content:
        return _id_in(content.read(), number)


def stored_id(store: Store, number: int) -> SnapshotId | None:
    """The id of whichever snapshot has this number now."""
    try:
        return _id_in(store.read(snapshot_name(number)), number)
    except errors.NotFoundError:
        return None


def is_stored(store: Store, snapshot: Snapshot) -> bool:
    """False once gc has deleted it, or another catalog has taken its place."""
    return stored_id(store, snapshot.number) == snapshot.id


def _id_in(content: bytes, number: int) -> SnapshotId:
    try:
        return SnapshotId(number, str(json.loads(content)["run"]))
    except (ValueError, KeyError, TypeError):  # loading it says what is wrong
        return SnapshotId(number, "")


def load_snapshot(store: Store, which: int | SnapshotId | None = None) -> Snapshot:
    """That snapshot, or else the latest."""
    if isinstance(which, SnapshotId):
        if (found := load_snapshot(store, which.number)).id != which:
            raise errors.NoSuchSnapshotError(
                f"{name_to_text(store.url)}: holds another catalog, whose snapshot {which.number} "
                f"is by run {found.run} and not {which.run}"
            )
        return found
    wanted = latest_number(store) if which is None else which
    where = name_to_text(store.url_of(snapshot_name(wanted)))
    try:
        snapshot = Snapshot.from_bytes(store.read(snapshot_name(wanted)), where)
    except errors.NotFoundError:
        latest = latest_number(store)
        if which is None and latest != wanted:  # a commit and a gc came in between
            return load_snapshot(store)
        raise errors.NoSuchSnapshotError(
            f"{name_to_text(store.url)}: has no snapshot {wanted}; the latest is {latest}"
        ) from None
    if snapshot.number != wanted:
        raise errors.DamagedCatalogError(f"{where}: holds snapshot {snapshot.number}")
    return snapshot


def require_stored(store: Store, snapshot: Snapshot) -> None:
    if not is_stored(store, snapshot):
        raise errors.CollectedError(
            f"{name_to_text(store.url)}: gc has deleted snapshot {snapshot.number}, or the catalog "
            "was replaced; open the catalog again"
        ) from None


@contextmanager
def reading_files_of(store: Store, snapshot: Snapshot) -> Iterator[None]:
    """A missing file is no damage if its snapshot has gone too: gc deletes the snapshot first."""
    try:
        yield
    except (errors.DamagedCatalogError, errors.StoreError) as error:
        cause = error.__cause__
        if isinstance(error, errors.DamagedCatalogError) or isinstance(cause, FileNotFoundError):
            require_stored(store, snapshot)
        raise
