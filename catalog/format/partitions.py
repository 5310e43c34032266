"""The tables that are partitioned by id: tracks, rejects and removals."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from earmark.catalog.format import track_keys
from earmark.catalog.format.files import FileWriter, read_table, table_of, write_table
from earmark.schemas.errors import CatalogError
from earmark.schemas.snapshot import Partition, Snapshot, TableRef
from earmark.schemas.tables import FILE_COLUMNS, REJECTS, REMOVALS, TRACKS, TrackRow
from earmark.storage.store import Store

PARTITION_ROWS = 32_768
"""A lookup parses a whole partition to name one track, and a takedown rewrites one."""


@dataclass(frozen=True, eq=False)
class PartitionTables:
    tracks: pa.Table
    rejects: pa.Table
    removals: pa.Table

    def within(self, keys: track_keys.TrackKeyRange) -> "PartitionTables":
        tables = self.tracks, self.rejects, self.removals
        return PartitionTables(*(within(table, keys) for table in tables))


def partition_bits_for(base: Snapshot, new_rows: int) -> int:
    """Partitions split as the catalog grows, and never join again."""
    needed = -(-(base.rows("tracks") + base.rows("rejects") + new_rows) // PARTITION_ROWS)
    return min(max(base.partition_bits, max(needed - 1, 0).bit_length()), track_keys.PLACE_BITS)


def read_range(store: Store, snapshot: Snapshot, keys: track_keys.TrackKeyRange) -> PartitionTables:
    """The rows in a range of track keys, whatever the partitions' own width."""
    parts = [snapshot.partitions[number] for number in keys.overlapping(snapshot.partition_bits)]

    def read(name: str, schema: pa.Schema) -> pa.Table:
        return pa.concat_tables(read_table(store, getattr(part, name), schema) for part in parts)

    tables = PartitionTables(
        read("tracks", TRACKS), read("rejects", REJECTS), read("removals", REMOVALS)
    )
    return tables.within(keys) if keys.bits > snapshot.partition_bits else tables


def within(table: pa.Table, keys: track_keys.TrackKeyRange) -> pa.Table:
    if "key" in table.column_names:
        column = table["key"]
    else:
        column = pa.array(map(track_keys.place_of, table["id"].to_pylist()), pa.int64())
    above, below = pc.greater_equal(column, keys.first), pc.less_equal(column, keys.last)
    return table.filter(pc.and_(above, below))


def split_by_id(table: pa.Table, ids: Collection[str]) -> tuple[pa.Table, pa.Table]:
    """The rows with these ids, and the others."""
    chosen = pc.is_in(table["id"], pa.array(list(ids), pa.string()))
    return table.filter(chosen), table.filter(pc.invert(chosen))


def with_files(removals: pa.Table, tracks: pa.Table) -> pa.Table:
    """Each removal that does not describe its file takes that of its id's row in `tracks`."""
    files = {row["id"]: row for row in tracks.select(["id", *FILE_COLUMNS]).to_pylist()}
    rows = [
        row | files.get(row["id"], {}) if row["size"] is None else row
        for row in removals.to_pylist()
    ]
    return pa.Table.from_pylist(rows, REMOVALS)


def track_keys_by_scheme(tracks: pa.Table) -> dict[str, track_keys.TrackKeys]:
    """Under each scheme, the keys of the tracks that have a fingerprint in it."""
    schemes = tracks["schemes"].combine_chunks()
    names = pc.list_flatten(schemes)
    owners = tracks.select(["key"]).take(pc.list_parent_indices(schemes))
    return {
        name: track_keys.track_keys_of(owners.filter(pc.equal(names, name)))
        for name in pc.unique(names).to_pylist()
    }


def write_partition(
    writer: FileWriter,
    tables: PartitionTables,
    stored: tuple[Partition, PartitionTables] | None = None,
) -> Partition:
    """A table that is as it was in `stored` keeps its file."""
    tracks = tables.tracks.sort_by("key")
    if pc.count_distinct(tracks["key"]).as_py() != len(tracks):
        raise CatalogError(f"{writer.store.url}: two tracks drew the same key; nothing changed")

    def write(name: str, table: pa.Table) -> TableRef | None:
        if stored and table.equals(getattr(stored[1], name)):
            kept: TableRef | None = getattr(stored[0], name)
            return kept
        return write_table(writer, f"{name}/", table)

    return Partition(
        write("tracks", tracks),
        write("rejects", tables.rejects.sort_by([("id", "ascending"), ("source", "ascending")])),
        write("removals", tables.removals.sort_by("id")),
        pc.sum(tracks["seconds"]).as_py() or 0.0,
        pc.sum(tracks["anchored"]).as_py() or 0,
    )


def with_tracks(writer: FileWriter, base: Snapshot, rows: Sequence[TrackRow]) -> Snapshot:
    """`base` with more tracks, under ids that it lacks. For a writer that holds them all."""
    added = table_of([row._replace(arrived=base.number + 1) for row in rows], TRACKS)
    bits = partition_bits_for(base, len(rows))
    partitions = []
    for number in range(1 << bits):
        keys = track_keys.TrackKeyRange(bits, number)
        old = read_range(writer.store, base, keys)
        tracks = pa.concat_tables([old.tracks, within(added, keys)])
        partitions.append(write_partition(writer, replace(old, tracks=tracks)))
    return replace(base, partitions=tuple(partitions))
