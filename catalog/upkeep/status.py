"""What a catalog holds: its status, its sources and their runs, its history and its rejects."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from earmark.catalog import snapshots
from earmark.catalog.commit import list_leases
from earmark.catalog.format.files import as_catalog_error, damaged, read_table, rows_of
from earmark.schemas import reports
from earmark.schemas.errors import DamagedCatalogError, NoSuchSnapshotError, NotFoundError
from earmark.schemas.snapshot import TIME_FORMAT, SchemeIndex, Snapshot, TableRef
from earmark.schemas.tables import REJECTS, TRACKS
from earmark.storage.local import with_links_resolved
from earmark.storage.locations import open_store
from earmark.storage.store import SMALL_REQUEST_THREADS, Store, for_each

_FOLDER = "sources/"
_SHOWN_WITHOUT_TRACKS = timedelta(days=30)
_COUNTS = (
    "added",
    "changed",
    "removed",
    "unchanged",
    "rejected",
    "still_rejected",
    "deferred",
    "overruled",
)


def record_run(
    store: Store, source: str, report: reports.IngestReport, replaced: Iterable[str]
) -> None:
    """A night that changes nothing commits no snapshot, so each run leaves a note of its own."""
    counts = {name: getattr(report, name) for name in _COUNTS}
    note = {"name": source, "ended": datetime.now(UTC).strftime(TIME_FORMAT), "counts": counts}
    store.write(_note_name(source), json.dumps(note).encode())
    for_each(store.delete, {_note_name(one) for one in replaced if one != source})


def sources_of(store: Store, snapshot: Snapshot) -> tuple[reports.SourceStatus, ...]:
    """By name. One that has no tracks is shown for a month after its last run."""
    owned, claimed = Counter[str](), Counter[str]()
    tables = [partition.tracks for partition in snapshot.partitions if partition.tracks]
    with ThreadPoolExecutor(SMALL_REQUEST_THREADS) as pool:
        read = pool.map(partial(_read_note, store), [info.name for info in store.list(_FOLDER)])
        for owners, claims in pool.map(partial(_count_sources, store), tables):
            owned.update(owners)
            claimed.update(claims)
    notes = {note["name"]: note for note in read if note}
    lately = (datetime.now(UTC) - _SHOWN_WITHOUT_TRACKS).strftime(TIME_FORMAT)
    shown = {*owned, *claimed, *(name for name, note in notes.items() if note["ended"] > lately)}
    return tuple(
        reports.SourceStatus(
            name, owned[name], claimed[name], note.get("ended"), note.get("counts")
        )
        for name in sorted(shown)
        for note in [notes.get(name, {})]
    )


def _note_name(source: str) -> str:
    return f"{_FOLDER}{hashlib.sha256(source.encode()).hexdigest()[:32]}.json"


def _read_note(store: Store, name: str) -> dict[str, Any] | None:
    """A damaged note shows as no run at all, which is what an alert should see."""
    with suppress(NotFoundError, ValueError, KeyError, TypeError):
        note = json.loads(store.read(name))
        return {"name": str(note["name"]), "ended": str(note["ended"]), "counts": note["counts"]}
    return None


def _count_sources(store: Store, ref: TableRef) -> list[dict[str, int]]:
    """Of owners and of claims. Only those two columns are fetched."""
    with as_catalog_error(store, ref), store.open(ref.name) as file:
        try:
            table = pq.ParquetFile(file).read(
                ["source", "claims.list.element.source"], use_threads=False
            )
        except pa.ArrowException:
            raise damaged(store, ref, "is not readable as Parquet") from None
    claims = (
        pc.struct_field(pc.list_flatten(table["claims"]), "source")
        if table.num_columns > 1
        else pa.array([], pa.string())
    )
    counted = (pc.value_counts(column).to_pylist() for column in (table["source"], claims))
    return [{one["values"]: one["counts"] for one in counts} for counts in counted]


def status(catalog: str | os.PathLike[str]) -> reports.Status:
    """What the latest snapshot holds, when each source last ran, and which jobs are running.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.

    Example:
        >>> tracks = earmark.status("catalog").tracks
    """
    store = open_store(catalog)
    snapshot = snapshots.load_snapshot(store)
    with snapshots.reading_files_of(store, snapshot):
        sources = sources_of(store, snapshot)
    return reports.Status(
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


def _scheme_status(index: SchemeIndex) -> reports.SchemeStatus:
    fingerprint_bytes = sum(segment.fingerprints.size for segment in index.segments)
    return reports.SchemeStatus(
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


def history(catalog: str | os.PathLike[str]) -> Iterator[reports.SnapshotStatus]:
    """The snapshots that `gc` has kept, oldest first."""
    store = with_links_resolved(open_store(catalog))
    for number in snapshots.snapshot_numbers(store) or [snapshots.latest_number(store)]:
        try:
            found = snapshots.load_snapshot(store, number)
        except NoSuchSnapshotError:  # gc has just deleted it
            continue
        except DamagedCatalogError:
            yield reports.SnapshotStatus(number, "", "unreadable", 0, {})
        else:
            tracks = found.rows("tracks")
            yield reports.SnapshotStatus(
                number, found.created, found.operation, tracks, found.summary
            )


def rejects(catalog: str | os.PathLike[str]) -> list[reports.Reject]:
    """The files whose present version is not in the catalog, and why.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.

    Example:
        >>> reasons = {reject.uri: reject.reason for reject in earmark.rejects("catalog")}
    """
    return list(each_reject(catalog))


def each_reject(catalog: str | os.PathLike[str]) -> Iterator[reports.Reject]:
    store = with_links_resolved(open_store(catalog))
    snapshot = snapshots.load_snapshot(store)
    with snapshots.reading_files_of(store, snapshot):
        for partition in snapshot.partitions:
            if partition.rejects:
                tracks = read_table(store, partition.tracks, TRACKS)
                held = set(rows_of(tracks.select(["id", "source"])))
                for row in rows_of(read_table(store, partition.rejects, REJECTS)):
                    track_id, source, uri, _, reason = row
                    yield reports.Reject(track_id, source, uri, reason, (track_id, source) in held)
