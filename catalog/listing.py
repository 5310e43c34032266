"""A snapshot's tracks and takedowns as tables, and when each track's audio arrived.

A track's row holds the number, so `gc` and `compact` cannot lose it. Earlier releases wrote none,
and drop it from the rows that they rewrite.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from earmark.catalog.format.files import FileWriter, conformed, read_table, write_table
from earmark.catalog.format.partitions import read_range
from earmark.catalog.format.track_keys import NO_TRACK_KEYS, TrackKeyRange, TrackKeys, track_keys_of
from earmark.catalog.reader import CatalogReader
from earmark.catalog.snapshots import load_snapshot, reading_files_of
from earmark.schemas.errors import DamagedCatalogError, NoSuchSnapshotError, UsageError
from earmark.schemas.snapshot import Snapshot
from earmark.schemas.tables import DELETIONS, REMOVALS, TRACKS
from earmark.storage.store import Store, name_to_text

TRACK_COLUMNS = (
    *("id", "seconds", "source", "uri", "metadata", "tags", "size", "version"),
    *("sample_rate", "channels", "codec", "warnings", "schemes", "key", "arrived"),
)


def recorded_arrivals(tracks: pa.Table, snapshot: Snapshot) -> pa.Array:
    """The column `arrived`, put right for the ingests that were delayed."""
    stored = tracks["arrived"].fill_null(0).to_numpy()
    numbers = stored.copy()
    for delay in snapshot.delays:
        numbers[stored == delay.planned] = delay.committed
    return pa.array(numbers, mask=stored == 0)


def check_since(store: Store, latest: Snapshot, since: int) -> None:
    if not (type(since) is int and since >= 0):
        raise UsageError(f"since is {since!r}: expected a snapshot's number, or 0 for all")
    if since > latest.number:
        raise NoSuchSnapshotError(
            f"{name_to_text(store.url)}: has no snapshot {since}; the latest is {latest.number}"
        )


class Arrivals:
    """Tells the tracks whose audio arrived after snapshot `since`, erring towards too many."""

    def __init__(self, store: Store, snapshot: Snapshot, since: int) -> None:
        self._where, self.since = name_to_text(store.url), since
        check_since(store, snapshot, since)
        self._undated_until = snapshot.dated_from - 1 if snapshot.dated_from else snapshot.number
        self._present: TrackKeys | None = None
        self._unknown = 0
        if 0 < since < self._undated_until:
            with suppress(NoSuchSnapshotError, DamagedCatalogError):
                self._present = _track_keys(store, load_snapshot(store, since))

    def at_the_latest(self, tracks: pa.Table) -> NDArray[np.int64]:
        """For each row of `track_partitions`, the last snapshot with which it can have arrived."""
        recorded = tracks["arrived"].combine_chunks()
        numbers: NDArray[np.int64] = recorded.fill_null(self._undated_until).to_numpy()
        if self._present is None:
            self._unknown += recorded.null_count * (0 < self.since < self._undated_until)
            return numbers
        was_there = np.isin(track_keys_of(tracks), self._present)
        undated = recorded.is_null().to_numpy(zero_copy_only=False)
        numbers = np.where(was_there & undated, self.since, numbers)
        return np.where(was_there, numbers, np.maximum(numbers, self.since + 1))

    @property
    def warnings(self) -> list[str]:
        """About the tracks that were asked for so far."""
        warning = (
            f"{self._where}: an earlier release stored {self._unknown:,} tracks without saying "
            f"when they arrived, and snapshot {self.since} is no longer there to compare with. "
            f"They count as new for any snapshot before {self._undated_until}"
        )
        return [warning] if self._unknown else []


def _track_keys(store: Store, snapshot: Snapshot) -> TrackKeys:
    # The table of deletions has the one column that is needed.
    tables = (read_table(store, part.tracks, DELETIONS) for part in snapshot.partitions)
    return np.concatenate([NO_TRACK_KEYS, *map(track_keys_of, filter(len, tables))])


def as_arriving_again(writer: FileWriter, earlier: Snapshot, latest: Snapshot) -> Snapshot:
    """For a rollback: `earlier`, in which the tracks that `latest` lacks arrive anew.

    Uploads were allowed while those were away, so a rescan has to take them up.
    """
    partitions, unchanged = [], {part.tracks for part in latest.partitions}
    for number, partition in enumerate(earlier.partitions):
        if partition.tracks and partition.tracks not in unchanged:
            known: dict[int, int | None] = {}
            with suppress(DamagedCatalogError):
                keys = TrackKeyRange(earlier.partition_bits, number)
                now = read_range(writer.store, latest, keys).tracks
                known = dict(zip(now["key"].to_pylist(), now["arrived"].to_pylist(), strict=True))
            tracks = read_table(writer.store, partition.tracks, TRACKS)
            arrived = [known.get(key, latest.number + 1) for key in tracks["key"].to_pylist()]
            if arrived != tracks["arrived"].to_pylist():
                column = TRACKS.get_field_index("arrived"), "arrived", pa.array(arrived, pa.int64())
                file = write_table(writer, "tracks/", tracks.set_column(*column))
                partition = replace(partition, tracks=file)
        partitions.append(partition)
    return replace(earlier, partitions=tuple(partitions), delays=latest.delays)


def track_partitions(reader: CatalogReader, columns: Sequence[str]) -> Iterator[pa.Table]:
    """At least one table. `metadata` is that of a match: the manifest's, or else the tags."""
    stored = list(dict.fromkeys([*columns, "metadata", "tags"]))
    schema = pa.schema([TRACKS.field(name) for name in stored])
    yield schema.empty_table().select(columns)
    for found in reader.track_columns(stored):
        table = conformed(found, schema)
        has_own = pc.greater(pc.list_value_length(_as_lists(table["metadata"])), 0)
        if "arrived" in stored:
            arrived = recorded_arrivals(table, reader.snapshot)
            table = table.set_column(stored.index("arrived"), "arrived", arrived)
        metadata = pc.if_else(has_own, table["metadata"], table["tags"])
        yield table.set_column(stored.index("metadata"), "metadata", metadata).select(columns)


def _as_lists(maps: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow's list functions take no maps."""
    return maps.cast(pa.list_(pa.struct([maps.type.key_field, maps.type.item_field])))


def metadata_names(tracks: pa.Table) -> list[str]:
    entries = pc.list_flatten(_as_lists(tracks["metadata"]))
    names: list[str] = pc.unique(pc.struct_field(entries, 0)).to_pylist()
    return names


def all_tracks(reader: CatalogReader) -> pa.Table:
    return pa.concat_tables(track_partitions(reader, TRACK_COLUMNS)).sort_by("id")


def all_takedowns(reader: CatalogReader) -> pa.Table:
    """The oldest first."""
    store, snapshot = reader.store, reader.snapshot
    with reading_files_of(store, snapshot):
        tables = [read_table(store, part.removals, REMOVALS) for part in snapshot.partitions]
    table = pa.concat_tables(tables).select(["id", "removed", "reason"])
    return table.replace_schema_metadata().sort_by([("removed", "ascending"), ("id", "ascending")])
