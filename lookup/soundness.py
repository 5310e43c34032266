"""The check that a long-running process makes before it switches to a new snapshot."""

from __future__ import annotations

from earmark.lookup.searcher import Catalog


def check_track_tables(catalog: Catalog) -> None:
    """Opening checks the shards, but a track table only when a match first needs it."""
    catalog.reader.check_track_tables()
