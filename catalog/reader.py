"""Reading one snapshot of a catalog: its shards, and its tracks by track key or id."""

from __future__ import annotations

import mmap
import os
import threading
from collections.abc import Iterable
from dataclasses import dataclass

from earmark.catalog.format.deletions import TrackKeys, track_keys_of
from earmark.catalog.format.files import check_content, damaged
from earmark.catalog.format.parquet import from_parquet
from earmark.catalog.format.parts import WHOLE, Part
from earmark.catalog.format.shard import Shard
from earmark.catalog.format.track_keys import (
    KEY_BITS,
    PLACE_BITS,
    TrackKeyRange,
    as_track_id,
    place_of,
)
from earmark.catalog.open_index import OpenIndex, open_index
from earmark.catalog.snapshots import latest_number, load_snapshot, snapshot_numbers
from earmark.schemas.errors import CatalogError, DamagedCatalogError, NotFoundError
from earmark.schemas.snapshot import Snapshot, TableRef
from earmark.storage.cache import local_copy
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text
from earmark.storage.store import Store


@dataclass(frozen=True)
class Track:
    id: str
    key: int
    uri: str
    seconds: float
    metadata: dict[str, str]
    """The manifest's other columns, or else the file's tags."""


class CatalogReader:
    """One snapshot, safe to share between threads.

    Files are memory-mapped, so the track table and any opened shard stay readable after a `gc`.
    """

    def __init__(self, store: Store, snapshot: Snapshot) -> None:
        self.store = store
        self.snapshot = snapshot
        self.location = store.url
        self.number = snapshot.number
        self.schemes = {index.identity.name: index.identity for index in snapshot.schemes}
        self._partitions = [
            part.tracks and _TrackFile(store, part.tracks) for part in snapshot.partitions
        ]
        self._indexes: dict[tuple[str, Part], OpenIndex] = {}
        self._lock = threading.Lock()

    @classmethod
    def open(cls, location: str | os.PathLike[str], snapshot: int | None = None) -> CatalogReader:
        store = open_store(location)
        while True:
            found = load_snapshot(store, snapshot)
            try:
                return cls(store, found)
            except DamagedCatalogError:
                if found.number in snapshot_numbers(store):  # otherwise gc just deleted it: retry
                    raise

    def latest_number(self) -> int:
        return latest_number(self.store)

    def index(self, scheme: str, part: Part = WHOLE) -> OpenIndex:
        with self._lock:
            if (scheme, part) not in self._indexes:
                self._indexes[scheme, part] = self._open_index(scheme, part)
            return self._indexes[scheme, part]

    def shards(self, scheme: str) -> list[Shard]:
        return list(self.index(scheme).shards)

    def tracks_by_key(self, track_keys: Iterable[int]) -> dict[int, Track]:
        """The tracks that have these track keys. A deleted or unknown one is left out."""
        found = (self._tracks_in(TrackKeyRange(KEY_BITS, int(k))) for k in track_keys if k >= 0)
        return {track.key: track for tracks in found for track in tracks}

    def track(self, track_id: str) -> Track | None:
        track_id = as_track_id(track_id)
        tracks = self._tracks_in(TrackKeyRange.holding(place_of(track_id), PLACE_BITS))
        return next((track for track in tracks if track.id == track_id), None)

    def _tracks_in(self, span: TrackKeyRange) -> list[Track]:
        file = self._partitions[span.overlapping(self.snapshot.partition_bits).start]
        return file.tracks_in(span) if file else []

    def _open_index(self, scheme: str, part: Part) -> OpenIndex:
        where = name_to_text(self.location)
        if (index := self.snapshot.index(scheme)) is None:
            raise CatalogError(f"{where}: has no {scheme} index, only {', '.join(self.schemes)}")
        try:
            return open_index(self.store, index, part)
        except DamagedCatalogError as error:
            if self.number not in snapshot_numbers(self.store):
                raise CollectedError(
                    f"{where}: gc has deleted snapshot {self.number}; open the catalog again"
                ) from None
            raise DamagedCatalogError(f"{error}; run `earmark verify`") from None


class CollectedError(CatalogError):
    """The snapshot was deleted by `gc` before its shards were opened."""


class _TrackFile:
    """One partition of the track table: mapped at once, checked and parsed when first needed."""

    def __init__(self, store: Store, ref: TableRef) -> None:
        self._store, self._ref = store, ref
        self._lock = threading.Lock()
        self._track_keys: TrackKeys | None = None
        try:
            with local_copy(store, ref.name, size=ref.size, sha256=ref.sha256).open("rb") as file:
                if os.fstat(file.fileno()).st_size != ref.size:
                    raise damaged(store, ref, "fails its checksum")
                self._mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (NotFoundError, FileNotFoundError):
            raise damaged(store, ref, "is missing") from None

    def tracks_in(self, span: TrackKeyRange) -> list[Track]:
        stored = self._parse()
        rows = range(stored.searchsorted(span.first), stored.searchsorted(span.last, "right"))
        tracks = []
        for row in rows:
            track_id, uri, seconds, metadata, tags = (cell[row].as_py() for cell in self._columns)
            tracks.append(Track(track_id, int(stored[row]), uri, seconds, dict(metadata or tags)))
        return tracks

    def _parse(self) -> TrackKeys:
        with self._lock:
            if self._track_keys is None:
                content = self._mapped[:]
                check_content(self._store, self._ref, content)
                names = ["id", "uri", "seconds", "metadata", "tags"]
                table = from_parquet(content, ["key", *names])
                self._columns = [table[name] for name in names]
                self._track_keys = track_keys_of(table)
                self._mapped.close()
            return self._track_keys
