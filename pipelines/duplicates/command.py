"""`duplicates`: the recordings that a catalog holds more than once."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from typing import Any

from earmark.catalog.arrivals import Arrivals
from earmark.catalog.listing import track_partitions
from earmark.catalog.reader import CatalogReader
from earmark.catalog.snapshots import load_snapshot
from earmark.hashing.schemes.registry import DEFAULT_SCHEME
from earmark.lookup.keys import load_key
from earmark.pipelines.duplicates.pipeline import DuplicatesPlan, FindDuplicates
from earmark.pipelines.match.pinned import (
    PinnedCatalog,
    checked_parts,
    chosen_index,
    chosen_parts,
    pin,
    spared_by_gc,
)
from earmark.pipelines.runtime.driver_link import Progress
from earmark.pipelines.runtime.runner import Execution, run_pipeline
from earmark.pipelines.sources.source import absolute_url
from earmark.schemas.bulk import DEFAULT_MIN_SHARE, DuplicateGroup, Overlap
from earmark.schemas.errors import UsageError
from earmark.storage.locations import open_store


def duplicates(
    catalog: str | os.PathLike[str],
    *,
    scheme: str | None = None,
    key_file: str | os.PathLike[str] | None = None,
    min_share: float = DEFAULT_MIN_SHARE,
    overlaps: bool = False,
    since: int | None = None,
    workers: int | None = None,
    parts: int | None = None,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> list[Any]:
    """The `DuplicateGroup`s of tracks that are the same recording, then those that contain others.

    Args:
        catalog: A folder or prefix.
        scheme: The scheme to compare by; by default `contrast`, or else the catalog's first.
        key_file: The path or URL of the secret key.
        min_share: Two tracks are the same if this share of the sound of each is in the other. If
            that holds for one of them only, the other contains it.
        overlaps: Give an `Overlap` for each pair of tracks that share 5 s or more, in their place.
        since: With `overlaps`, search only for the tracks that arrived after this snapshot.
        workers: Searching processes; by default all cores, or 1 for each worker of a cluster.
        parts: Search the catalog in this many parts, so that a worker holds one at a time; by
            default 1, or on a cluster as many as the index has.
        beam_options: Beam's arguments, to run on a cluster.
        progress: Called with the work done and the work in all, on one machine.

    Example:
        for group in earmark.duplicates("catalog"):
            print(group.relation, group.tracks)
    """
    if not 0.5 <= min_share <= 0.95:
        raise UsageError(f"min_share is {min_share}: expected a share from 0.5 to 0.95")
    if since is not None and not overlaps:
        raise UsageError("--since goes with --overlaps")
    parts = checked_parts(parts)
    execution, store = Execution.of(workers, beam_options), open_store(catalog)
    snapshot, reference = load_snapshot(store), absolute_url(key_file)
    job = execution.job(load_key(reference), progress)
    pinned = pin(store, snapshot, scheme, reference, job.driver.key)
    index = chosen_index(store, snapshot, scheme)
    sizes = tuple(segment.fingerprints.rows for segment in index.segments)
    parts = chosen_parts(index, parts, local=job.local)
    if overlaps and pinned.scheme != DEFAULT_SCHEME:
        raise UsageError(f"--overlaps needs the scheme {DEFAULT_SCHEME}, not {pinned.scheme}")
    keys = None if since is None else _arrived_after(since, pinned)
    steps = FindDuplicates(job, DuplicatesPlan(pinned, sizes, parts, min_share, overlaps, keys))
    with spared_by_gc(store, "duplicates", snapshot.number, must_write=not job.local) as run:
        result = run_pipeline(steps, execution, job, store, f"runs/{run}-job.result")
    return [
        (Overlap if overlaps else DuplicateGroup)(**_with_tuples(one)) for one in result["groups"]
    ]


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(one) if isinstance(one, list) else one for name, one in record.items()}


def _arrived_after(since: int, pinned: PinnedCatalog) -> tuple[int, ...]:
    reader = CatalogReader.open(pinned.location, pinned.id)
    arrivals, keys = Arrivals(reader.store, reader.snapshot, since), []
    for table in track_partitions(reader, ["key", "arrived"]):
        keys += table.filter(arrivals.at_the_latest(table) > since)["key"].to_pylist()
    for warning in arrivals.warnings:
        logging.getLogger("earmark").warning("%s", warning)
    return tuple(keys)
