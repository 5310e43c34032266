"""Verifying a catalog, which takes the schemes as well as the format. It needs no Beam."""

from __future__ import annotations

import os

from earmark.catalog.upkeep.verify import verify_snapshot
from earmark.pipelines.index.build import indexer_of
from earmark.pipelines.runtime.driver_link import Progress
from earmark.schemas.reports import VerifyReport


def verify(
    catalog: str | os.PathLike[str],
    *,
    snapshot: int | None = None,
    progress: Progress | None = None,
) -> VerifyReport:
    """Check every checksum, and that the track table, Parquet, shards and tiers agree."""
    return verify_snapshot(catalog, indexer_of, snapshot=snapshot, progress=progress)
