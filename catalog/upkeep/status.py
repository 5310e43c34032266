"""What a catalog holds: its status, its history and its rejected files."""

from __future__ import annotations

import os
from collections.abc import Iterator

from earmark.catalog.format.parquet import read_table, rows_of
from earmark.catalog.leases import list_leases
from earmark.catalog.snapshots import (
    latest_number,
    load_snapshot,
    reading_files_of,
    snapshot_numbers,
)
from earmark.catalog.source_runs import sources_of
from earmark.schemas.errors import DamagedCatalogError, NoSuchSnapshotError
from earmark.schemas.reports import Reject, SchemeStatus, SnapshotStatus, Status
from earmark.schemas.snapshot import SchemeIndex
from earmark.schemas.tables import REJECTS, TRACKS
from earmark.storage.local import with_links_resolved
from earmark.storage.locations import open_store


def status(catalog: str | os.PathLike[str]) -> Status:
    """What the latest snapshot holds, when each source last ran, and which jobs are running.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.

    Example:
        >>> tracks = earmark.status("catalog").tracks
    """
    store = open_store(catalog)
    snapshot = load_snapshot(store)
    with reading_files_of(store, snapshot):
        sources = sources_of(store, snapshot)
    return Status(
        snapshot=snapshot.number,
        format_version=snapshot.format_version,
        created=snapshot.created,
        tracks=snapshot.rows("tracks"),
        audio_seconds=round(sum(part.seconds for part in snapshot.partitions), 3),
        rejected=snapshot.rows("rejects"),
        taken_down=snapshot.rows("removals"),
        shards=sum(len(index.segments) for index in snapshot.schemes),
        bytes=sum(file.size for file in snapshot.files()),
        schemes=tuple(map(_scheme_status, snapshot.schemes)),
        running=tuple(sorted(lease.operation for lease in list_leases(store) if lease.alive)),
        tiers=sum(len(index.tiers) for index in snapshot.schemes),
        parts=snapshot.parts,
        awaiting_upgrade=snapshot.awaiting_upgrade,
        uploads=snapshot.uploads,
        sources=sources,
    )


def _scheme_status(index: SchemeIndex) -> SchemeStatus:
    fingerprint_bytes = sum(segment.fingerprints.size for segment in index.segments)
    return SchemeStatus(
        name=index.identity.name,
        version=index.identity.version,
        kind=index.identity.kind,
        keyed=index.identity.key_id is not None,
        tracks=index.tracks,
        deleted=index.deleted,
        shards=len(index.segments),
        fingerprint_bytes=fingerprint_bytes,
        index_bytes=sum(file.size for file in index.files()) - fingerprint_bytes,
        tiers=len(index.tiers),
        parts=index.parts,
    )


def history(catalog: str | os.PathLike[str]) -> Iterator[SnapshotStatus]:
    """The snapshots that `gc` has kept, oldest first."""
    store = with_links_resolved(open_store(catalog))
    for number in snapshot_numbers(store) or [latest_number(store)]:
        try:
            found = load_snapshot(store, number)
        except NoSuchSnapshotError:  # gc has just deleted it
            continue
        except DamagedCatalogError:
            yield SnapshotStatus(number, "", "unreadable", 0, {})
        else:
            tracks = found.rows("tracks")
            yield SnapshotStatus(number, found.created, found.operation, tracks, found.summary)


def rejects(catalog: str | os.PathLike[str]) -> list[Reject]:
    """The files whose present version is not in the catalog, and why.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.

    Example:
        >>> reasons = {reject.uri: reject.reason for reject in earmark.rejects("catalog")}
    """
    return list(each_reject(catalog))


def each_reject(catalog: str | os.PathLike[str]) -> Iterator[Reject]:
    store = with_links_resolved(open_store(catalog))
    snapshot = load_snapshot(store)
    with reading_files_of(store, snapshot):
        for partition in snapshot.partitions:
            if partition.rejects:
                tracks = read_table(store, partition.tracks, TRACKS)
                held = set(rows_of(tracks.select(["id", "source"])))
                for row in rows_of(read_table(store, partition.rejects, REJECTS)):
                    track_id, source, uri, _, reason = row
                    yield Reject(track_id, source, uri, reason, (track_id, source) in held)
