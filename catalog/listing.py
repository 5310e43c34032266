"""A snapshot's tracks and takedowns, as tables for people and their data tools."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from earmark.catalog.arrivals import recorded_arrivals
from earmark.catalog.format.parquet import conformed, read_table
from earmark.catalog.reader import CatalogReader
from earmark.catalog.snapshots import reading_files_of
from earmark.schemas.tables import REMOVALS, TRACKS

TRACK_COLUMNS = (
    *("id", "seconds", "source", "uri", "metadata", "tags", "size", "version"),
    *("sample_rate", "channels", "codec", "warnings", "schemes", "key", "arrived"),
)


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
