"""Reading one snapshot of a catalog: its shards, and its tracks by track key or id."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import pyarrow as pa

from earmark.catalog.format.parts import WHOLE, Part
from earmark.catalog.format.shard import Shard
from earmark.catalog.format.tier import coverage_faults
from earmark.catalog.format.track_keys import (
    KEY_BITS,
    PLACE_BITS,
    TrackKeyRange,
    as_track_id,
    place_of,
)
from earmark.catalog.open_files import open_files
from earmark.catalog.open_index import OpenIndex, open_index
from earmark.catalog.snapshots import latest_id, load_snapshot, reading_files_of, snapshot_name
from earmark.catalog.track_table import Track, TrackTable
from earmark.schemas.errors import CatalogError, CollectedError, DamagedCatalogError
from earmark.schemas.snapshot import Snapshot, SnapshotId
from earmark.storage.buckets.store import BucketStore
from earmark.storage.cache import pin_present
from earmark.storage.local import with_links_resolved
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text
from earmark.storage.parallel import for_each
from earmark.storage.store import Store

__all__ = ["CatalogReader", "CollectedError", "Track"]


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
    ) -> CatalogReader:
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
