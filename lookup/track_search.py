"""Finding tracks and takedowns by what people know of them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from earmark.catalog.format.files import rows_of
from earmark.catalog.listing import Arrivals, all_takedowns, track_partitions
from earmark.catalog.reader import CatalogReader
from earmark.lookup.filter.policy import folded, selectable
from earmark.schemas.tables import Pairs
from earmark.storage.locations import open_store
from earmark.storage.store import name_to_text


def find_tracks(
    reader: CatalogReader,
    texts: Sequence[str],
    source: str | None,
    metadata: Pairs,
    arrivals: Arrivals | None = None,
) -> Iterator[tuple[Any, ...]]:
    """The id, seconds, source, metadata and arrival of those that meet every condition, by id."""
    sources = _names_of(source) if source else None
    words, wanted = _searchable(texts), _folded_pairs(metadata)

    def is_wanted(track: str, _: float, owner: str, pairs: Pairs, *_rest: Any) -> bool:
        return (
            (sources is None or owner in sources)
            and (not wanted or wanted <= selectable(pairs))
            and _holds(words, [track, owner, *(value for _, value in pairs)])
        )

    tables = track_partitions(reader, ["id", "seconds", "source", "metadata", "arrived", "key"])
    if arrivals:
        tables = (one.filter(arrivals.at_the_latest(one) > arrivals.since) for one in tables)
    if texts or source or metadata:
        tables = (
            table.filter(pa.array([is_wanted(*row) for row in rows_of(table)], pa.bool_()))
            for table in tables
        )
    return rows_of(pa.concat_tables(tables).drop_columns("key").sort_by("id"))


def find_takedowns(reader: CatalogReader, texts: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """The id, time and reason of each, the oldest first."""
    words = _searchable(texts)
    return (row for row in rows_of(all_takedowns(reader)) if _holds(words, [row[0], row[2] or ""]))


def _names_of(source: str) -> set[str]:
    """A source is stored under the name that it was given, or else its absolute location."""
    is_name = "://" in source and not source.startswith(("gs://", "s3://", "file://"))
    return set(map(name_to_text, [source] if is_name else [source, open_store(source).url]))


def _searchable(texts: Iterable[str]) -> list[str]:
    return [folded(name_to_text(text)) for text in texts]


def _folded_pairs(pairs: Pairs) -> set[tuple[str, str]]:
    return {(folded(name), folded(value)) for name, value in pairs}


def _holds(words: Sequence[str], cells: Sequence[str]) -> bool:
    text = folded("\0".join(cells)) if words else ""
    return all(word in text for word in words)
