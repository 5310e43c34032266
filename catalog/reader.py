"""Reading one snapshot of a catalog: its shards, and its tracks by track key or id."""

import logging
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from earmark.catalog.format.files import (
    as_catalog_error,
    check_content,
    check_in_place,
    damaged,
    from_parquet,
)
from earmark.catalog.format.shard import Shard, map_arrays, open_shard
from earmark.catalog.format.tier import OpenTier, coverage_faults
from earmark.catalog.format.track_keys import (
    KEY_BITS,
    NO_TRACK_KEYS,
    PLACE_BITS,
    WHOLE,
    Part,
    TrackKeyRange,
    TrackKeys,
    as_track_id,
    place_of,
    track_keys_of,
)
from earmark.catalog.snapshots import latest_id, load_snapshot, reading_files_of, snapshot_name
from earmark.schemas.errors import CatalogError, CollectedError, DamagedCatalogError
from earmark.schemas.results import UploadRecord
from earmark.schemas.snapshot import FileRef, SchemeIndex, Snapshot, SnapshotId, TableRef
from earmark.storage.buckets.store import BucketStore
from earmark.storage.cache import Pin, copy_path, fetch_copies, pin_present, state_of
from earmark.storage.capacity import load_pages, map_file, page_cache_room
from earmark.storage.local import with_links_resolved
from earmark.storage.locations import open_store
from earmark.storage.store import Store, for_each, name_to_text

log = logging.getLogger("earmark.catalog")

_Content = TypeVar("_Content")

# The rest of the memory is left for searching, and for the pages that searches bring in.
_WARM_SHARE = 0.9
# By `id`. Snapshots that share a file share its very arrays.
_warm_arrays: weakref.WeakValueDictionary[int, NDArray[Any]] = weakref.WeakValueDictionary()

MAX_PARSED_BYTES = 256 << 20
"""A process that runs for months comes to use every partition, and they would not all fit."""
_COLUMNS = ("id", "uri", "seconds", "metadata", "tags")
_UPLOAD_COLUMNS = ("version", "warnings", "arrived", "upload")

_open: "weakref.WeakValueDictionary[tuple[Store, FileRef, Path], OpenFile]" = (
    weakref.WeakValueDictionary()
)


class OpenFile:
    """A file in a folder, or a copy in the cache, which stays there for as long as this lives."""

    def __init__(self, store: Store, ref: FileRef, path: Path, pin: Pin | None) -> None:
        self._store, self._ref, self.path, self._pin = store, ref, path, pin
        self._is_copy = self._checked = pin is not None
        self._loaded: dict[object, Any] = {}
        with as_catalog_error(store, ref):
            status = path.stat()
        if status.st_size != ref.size:
            raise damaged(store, ref, "fails its checksum")
        self._state = state_of(status)

    def check(self) -> None:
        if not self._checked:
            check_in_place(self._store, self._ref, self.path)
            self._checked = True

    def load(self, loader: Callable[..., _Content], *arguments: object) -> _Content:
        """What `loader(path, *arguments)` gave the first time."""
        if (key := (loader, arguments)) not in self._loaded:
            with as_catalog_error(self._store, self._ref):
                self._loaded.setdefault(key, loader(self.path, *arguments))
        return cast(_Content, self._loaded[key])

    def is_unchanged(self) -> bool:
        try:
            return state_of(self.path.stat()) == self._state
        except OSError:
            return self._is_copy  # its map outlives a cache that somebody has emptied


def open_files(store: Store, refs: Iterable[FileRef], *, check: bool = True) -> dict[str, OpenFile]:
    """By name. Those that are not open yet are fetched and checked, several at once.

    Without `check`, a file in a folder has only its size checked.
    """
    files, new = {}, {}
    for ref in refs:
        path = store.local_path(ref.name) or copy_path(cast(BucketStore, store), ref)
        if (known := _open.get((store, ref, path))) and known.is_unchanged():
            files[ref.name] = known
        else:
            new[ref] = path
    pins = fetch_copies(store, list(new)) if isinstance(store, BucketStore) else {}
    for ref, path in new.items():
        files[ref.name] = _open[store, ref, path] = OpenFile(store, ref, path, pins.get(path))
    if check:
        for_each(OpenFile.check, files.values())
    return files


_warm_indexes: "weakref.WeakSet[OpenIndex]" = weakref.WeakSet()


@dataclass(frozen=True, eq=False)
class OpenIndex:
    shards: Sequence[Shard]
    tiers: Sequence[OpenTier]
    catalog_frames: float
    """The live frames of all the parts, on which the chance of a false match depends."""
    files: Sequence[OpenFile] = ()
    """Held so that they stay in the cache, and open for the next snapshot."""
    track_tables: Sequence[NDArray[np.uint8]] = ()
    """Their maps, which a hit reads too."""

    @classmethod
    def of_shards(cls, shards: Sequence[Shard]) -> "OpenIndex":
        """For shards that have tables of their own, and are all there is."""
        frames = sum(int(np.diff(shard.track_starts)[shard.live].sum()) for shard in shards)
        return cls(shards, (), frames)

    def warm(self) -> None:
        """Reads as much as fits into memory, so that searches do not wait for the disk.

        The first call leaves out what was read for another snapshot that is still open.
        """
        arrays = list(self._arrays_by_use())
        room = left = int(_WARM_SHARE * page_cache_room())
        wanted = []
        for array in arrays:
            if left > 0 and (self in _warm_indexes or id(array) not in _warm_arrays):
                wanted.append(array if array.nbytes <= left else _first_bytes(array, left))
            left -= array.nbytes
        for_each(load_pages, wanted)
        _warm_arrays.update((id(array), array) for array in wanted)
        _warm_indexes.add(self)
        if left < 0:
            log.warning(
                "only %.0f of the index's %.0f MB fit in memory, so searches will read the disk",
                room / 1e6,
                (room - left) / 1e6,
            )

    def _arrays_by_use(self) -> Iterator[NDArray[Any]]:
        """A probe reads a directory, then postings, and only then perhaps a frame."""
        holders = [one for tier in self.tiers for one in tier.ranges]
        holders += [vars(shard.index) for shard in self.shards if shard.index]
        tables = [item for one in holders for item in one.items()]
        tables.sort(key=lambda item: not item[0].startswith("directory"))
        yield from (array for _, array in tables if isinstance(array, np.ndarray))
        for shard in self.shards:
            yield from (shard.active_bits, shard.values)
        yield from self.track_tables


def _first_bytes(array: NDArray[Any], count: int) -> NDArray[np.uint8]:
    return array.reshape(-1).view(np.uint8)[:count]


def open_index(
    store: Store, index: SchemeIndex, part: Part, track_tables: Sequence[NDArray[np.uint8]] = ()
) -> OpenIndex:
    segments = {one.shard.name: one for one in index.segments if part.track_keys(index, one)}
    tiers = [tier for tier in index.tiers if tier.shards[0] in segments]
    refs = [ref for segment in segments.values() for ref in (segment.shard, segment.annoy)]
    refs += [*(ref for tier in tiers for ref in tier.ranges), index.deletions]
    files = open_files(store, filter(None, refs))

    deleted = files[index.deletions.name].load(_read_keys) if index.deletions else NO_TRACK_KEYS
    shards = {}
    for name, segment in segments.items():
        shared = files[name].load(_open_shard, segment.annoy and files[segment.annoy.name])
        live = _live(shared.track_keys, part.track_keys(index, segment), deleted)
        shards[name] = replace(shared, live=live)
    open_tiers = [
        OpenTier(
            tuple(shards[name] for name in tier.shards),
            tuple(files[ref.name].load(map_arrays) for ref in tier.ranges),
        )
        for tier in tiers
    ]
    # From the snapshot alone, so that every part agrees: deleted tracks count as of mean length.
    live_share = index.tracks / max(index.tracks + index.deleted, 1)
    frames = live_share * sum(segment.frames for segment in index.segments)
    return OpenIndex(list(shards.values()), open_tiers, frames, list(files.values()), track_tables)


def _open_shard(path: Path, annoy: OpenFile | None) -> Shard:
    return open_shard(path, annoy.path if annoy else None)


def _read_keys(path: Path) -> TrackKeys:
    return track_keys_of(from_parquet(path.read_bytes()))


def _live(track_keys: TrackKeys, ours: range, deleted: TrackKeys) -> NDArray[np.bool_]:
    live = (track_keys >= ours.start) & (track_keys <= ours.stop - 1)
    if len(deleted):
        nearest = deleted[np.searchsorted(deleted, track_keys).clip(max=len(deleted) - 1)]
        live &= nearest != track_keys
    return live


@dataclass(frozen=True)
class Track:
    id: str
    key: int
    uri: str
    seconds: float
    metadata: dict[str, str]
    """The manifest's other columns, or else the file's tags."""


@dataclass(frozen=True)
class KeptUpload(Track):
    """A row of a catalog of uploads."""

    version: str
    warnings: list[str]
    arrived: int
    record: UploadRecord


@dataclass(frozen=True, eq=False)
class _Parsed:
    track_keys: TrackKeys
    columns: list[pa.ChunkedArray]
    size: int


# The least recently used is first.
_parsed: "weakref.WeakKeyDictionary[TrackTable, _Parsed]" = weakref.WeakKeyDictionary()
_parsed_lock = threading.Lock()


class TrackTable:
    """Mapped at once, checked and parsed when first needed."""

    def __init__(self, path: Path, store: Store, ref: TableRef, uploads: bool) -> None:
        self._store, self._ref, self._uploads = store, ref, uploads
        self.content = map_file(path)

    def tracks_in(self, span: TrackKeyRange) -> list[Track]:
        parsed = self._rows()
        stored, tracks = parsed.track_keys, []
        for row in range(stored.searchsorted(span.first), stored.searchsorted(span.last, "right")):
            cells = (column[row].as_py() for column in parsed.columns)
            track_id, uri, seconds, metadata, tags, *more = cells
            fields = track_id, int(stored[row]), uri, seconds, dict(metadata or tags), *more
            tracks.append((KeptUpload if self._uploads else Track)(*fields))
        return tracks

    def _rows(self) -> _Parsed:
        with _parsed_lock:
            if known := _parsed.pop(self, None):
                _parsed[self] = known
                return known
        parsed = self._parse()
        with _parsed_lock:
            excess = parsed.size + sum(one.size for one in _parsed.values()) - MAX_PARSED_BYTES
            for table in list(_parsed):
                if excess > 0:
                    excess -= _parsed.pop(table).size
            _parsed[self] = parsed
        return parsed

    def read(self, columns: Sequence[str]) -> pa.Table:
        load_pages(self.content)
        content = self.content.tobytes()
        check_content(self._store, self._ref, content)
        return from_parquet(content, columns)

    def _parse(self) -> _Parsed:
        names = _COLUMNS + (_UPLOAD_COLUMNS if self._uploads else ())
        table = self.read(["key", *names])
        if not set(names) <= set(table.column_names):
            raise damaged(self._store, self._ref, "an earlier release rewrote it; roll that back")
        columns = [table[name] for name in names]
        return _Parsed(track_keys_of(table), columns, table.get_total_buffer_size())


class CatalogReader:
    """One snapshot, safe to share between threads.

    Files are memory-mapped, so the track table and any opened shard stay readable after a `gc`.
    Readers in one process share the files that their snapshots have in common.
    """

    def __init__(self, store: Store, snapshot: Snapshot, location: str) -> None:
        # A tier that is lost through one wrong byte would leave its tracks unprotected.
        if fault := next((f for index in snapshot.schemes for f in coverage_faults(index)), None):
            where = name_to_text(store.url_of(snapshot_name(snapshot.number)))
            raise DamagedCatalogError(f"{where}: {fault}; see `earmark verify`")
        self.store = store
        self.snapshot = snapshot
        self.location = location
        """As it was named. If that is a link, `store` is where it led at the time."""
        self.number = snapshot.number
        self.schemes = {index.identity.name: index.identity for index in snapshot.schemes}
        # Until an index holds its own, or fetching a new track table could evict them.
        self._pins = pin_present(snapshot.files()) if isinstance(store, BucketStore) else []
        tables = [part.tracks for part in snapshot.partitions]
        # A match checks the one table that it needs.
        self._files = open_files(store, filter(None, tables), check=False)
        self._partitions = [
            ref and self._files[ref.name].load(TrackTable, store, ref, snapshot.uploads)
            for ref in tables
        ]
        self._indexes: dict[tuple[str, Part], OpenIndex] = {}
        self._lock = threading.Lock()

    @classmethod
    def open(
        cls, location: str | os.PathLike[str], snapshot: int | SnapshotId | None = None
    ) -> "CatalogReader":
        named = open_store(location)
        while True:
            store = with_links_resolved(named)
            found = load_snapshot(store, snapshot)
            with suppress(CollectedError), reading_files_of(store, found):
                return cls(store, found, named.url)

    def is_latest(self) -> bool:
        """False after a commit, and when the location has come to hold another catalog."""
        return latest_id(open_store(self.location)) == self.snapshot.id

    def index(self, scheme: str, part: Part = WHOLE) -> OpenIndex:
        with self._lock:
            if (scheme, part) not in self._indexes:
                self._indexes[scheme, part] = self._open_index(scheme, part)
                self._pins.clear()
            return self._indexes[scheme, part]

    def shards(self, scheme: str) -> list[Shard]:
        return list(self.index(scheme).shards)

    def check_track_tables(self) -> None:
        """For a long-running process, which should not learn of damage from a match."""
        for_each(lambda file: file.check(), self._files.values())

    def tracks_by_key(self, track_keys: Iterable[int]) -> dict[int, Track]:
        """The tracks that have these track keys. A deleted or unknown one is left out."""
        found = (self._tracks_in(TrackKeyRange(KEY_BITS, int(k))) for k in track_keys if k >= 0)
        return {track.key: track for tracks in found for track in tracks}

    def track(self, track_id: str) -> Track | None:
        track_id = as_track_id(track_id)
        tracks = self._tracks_in(TrackKeyRange.holding(place_of(track_id), PLACE_BITS))
        return next((track for track in tracks if track.id == track_id), None)

    def track_columns(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Of every track, a partition at a time."""
        return (table.read(columns) for table in self._partitions if table)

    def _tracks_in(self, span: TrackKeyRange) -> list[Track]:
        table = self._partitions[span.overlapping(self.snapshot.partition_bits).start]
        return table.tracks_in(span) if table else []

    def _open_index(self, scheme: str, part: Part) -> OpenIndex:
        where = name_to_text(self.location)
        if (index := self.snapshot.index(scheme)) is None:
            raise CatalogError(f"{where}: has no {scheme} index, only {', '.join(self.schemes)}")
        track_tables = [table.content for table in self._partitions if table]
        try:
            with reading_files_of(self.store, self.snapshot):
                return open_index(self.store, index, part, track_tables)
        except DamagedCatalogError as error:
            raise DamagedCatalogError(f"{error}; run `earmark verify`") from None
