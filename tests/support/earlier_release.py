"""Catalogs as the first release left them."""

from dataclasses import replace

from earmark.catalog.commit import transaction
from earmark.catalog.format.files import read_table, write_table
from earmark.schemas.tables import FILE_COLUMNS, REMOVALS, TRACKS


def drop_new_columns(catalog):
    """Commits the same state without digests, claims or the removals' files."""
    with transaction(catalog, "ingest") as opened:

        def without(name, ref, schema, columns):
            table = read_table(opened.store, ref, schema).drop_columns(list(columns))
            return write_table(opened.files, f"{name}/", table)

        partitions = tuple(
            replace(
                part,
                tracks=without("tracks", part.tracks, TRACKS, ["digest", "claims"]),
                removals=without("removals", part.removals, REMOVALS, FILE_COLUMNS),
            )
            for part in opened.base.partitions
        )
        opened.commit(replace(opened.base, partitions=partitions), {})
