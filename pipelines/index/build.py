"""Building a snapshot's new files: segments, and partitions of the tables."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from earmark.catalog.commit import Transaction, landed_snapshot
from earmark.catalog.format.deletions import (
    NO_TRACK_KEYS,
    TrackKeys,
    read_deletions,
    with_deletions,
)
from earmark.catalog.format.files import FileWriter
from earmark.catalog.format.parquet import rows_of, table_of
from earmark.catalog.format.partitions import (
    PartitionTables,
    read_range,
    split_by_id,
    track_keys_by_scheme,
    within,
    write_partition,
)
from earmark.catalog.format.segments import StoredFingerprint, read_fingerprints, write_segments
from earmark.catalog.format.shard import shard_capacity
from earmark.catalog.format.tier_writer import write_tier
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.hashing.schemes.registry import restore_scheme
from earmark.isolation.pool import CrashError
from earmark.pipelines.index.staging import Action, read_edits, read_staged_fingerprints
from earmark.pipelines.runtime.worker import Worker
from earmark.schemas.errors import CatalogError, EarmarkError
from earmark.schemas.fingerprint import Fingerprint, IndexEntries, SchemeIdentity
from earmark.schemas.snapshot import FileRef, Partition, SchemeIndex, Segment, Snapshot
from earmark.schemas.tables import REJECTS, TRACKS

_SMALL_BUILD_SHARE = 16


@dataclass(frozen=True)
class SegmentJob:
    """Old segments and staged fingerprints that are to become one segment."""

    scheme: SchemeIdentity
    frames: int
    segments: tuple[Segment, ...] = ()
    staged: tuple[FileRef, ...] = ()
    only_to_purge: bool = False
    """Leave the segment alone unless it holds a deleted key."""


@dataclass(frozen=True)
class PartitionJob:
    keys: TrackKeyRange
    staged: tuple[FileRef, ...]


@dataclass(frozen=True, eq=False)
class BuiltSegments:
    scheme: str
    replaced: tuple[Segment, ...]
    segments: tuple[Segment, ...]
    purged: TrackKeys


@dataclass(frozen=True, eq=False)
class BuiltPartition:
    keys: TrackKeyRange
    partition: Partition
    ended: dict[str, TrackKeys]


@dataclass(frozen=True)
class BuildTask:
    base: int
    job: SegmentJob | PartitionJob | None
    note: object = None
    """The planner's message to the commit. Dask cannot carry it along a branch of its own."""


@dataclass(frozen=True)
class BuildResult:
    built: BuiltSegments | BuiltPartition | None
    note: object


def weight_of(job: object) -> float:
    return job.frames / shard_capacity(job.scheme) if isinstance(job, SegmentJob) else 0.0


def build(files: FileWriter, worker: Worker, task: BuildTask) -> BuildResult:
    try:
        return BuildResult(_build(files, worker, task), task.note)
    except EarmarkError:
        # A replay after the commit may find its inputs cleared away, and has nothing left to do.
        if landed_snapshot(files.store, files.run, task.base):
            return BuildResult(None, task.note)
        raise


def _build(
    files: FileWriter, worker: Worker, task: BuildTask
) -> BuiltSegments | BuiltPartition | None:
    if (job := task.job) is None:
        return None
    transaction = Transaction.on(files, "build", task.base)
    if isinstance(job, PartitionJob):
        return _build_partition(transaction, job, worker)
    index = transaction.base.index(job.scheme.name) or SchemeIndex(job.scheme)
    arguments = files, replace(index, segments=()), job
    if weight_of(job) * _SMALL_BUILD_SHARE < 1:  # not worth a new process's imports
        built = build_segments(*arguments)
    else:
        try:
            built = worker.processes.call(build_segments, *arguments)
        except CrashError as error:
            raise CatalogError(f"building a shard of {job.scheme.name}: {error}") from None
    if not job.staged:
        worker.driver.advance(weight_of(job))
    return built


def indexer_of(scheme: SchemeIdentity) -> Callable[[Fingerprint], IndexEntries]:
    """Indexing needs no key, so the public one stands in for it."""
    return restore_scheme(replace(scheme, key_id=None), None, "the catalog").index_entries


def build_segments(writer: FileWriter, index: SchemeIndex, job: SegmentJob) -> BuiltSegments:
    name = job.scheme.name
    deleted = set(read_deletions(writer.store, index).tolist()) if job.segments else set()
    purged = []

    def stored() -> Iterator[StoredFingerprint]:
        for segment in job.segments:
            yield from read_fingerprints(writer.store, segment.fingerprints, job.scheme)

    def live() -> Iterator[StoredFingerprint]:
        for row in stored():
            if row.key in deleted:
                purged.append(row.key)
            else:
                yield row
        yield from read_staged_fingerprints(writer.store, job.staged, job.scheme)

    if job.only_to_purge and not any(row.key in deleted for row in stored()):
        return BuiltSegments(name, (), (), NO_TRACK_KEYS)
    segments = write_segments(writer, job.scheme, indexer_of(job.scheme), live())
    return BuiltSegments(name, job.segments, tuple(segments), np.array(purged, np.int64))


def _build_partition(transaction: Transaction, job: PartitionJob, worker: Worker) -> BuiltPartition:
    old = read_range(transaction.store, transaction.base, job.keys)
    parts = worker.map(
        lambda file: within(read_edits(transaction.store, file), job.keys), job.staged
    )
    new = _apply(old, pa.concat_tables(parts).sort_by("action")) if parts else old
    before, after = track_keys_by_scheme(old.tracks), track_keys_by_scheme(new.tracks)
    ended = {
        name: np.setdiff1d(keys, after.get(name, NO_TRACK_KEYS)) for name, keys in before.items()
    }
    return BuiltPartition(job.keys, write_partition(transaction.files, new), ended)


def _apply(old: PartitionTables, edits: pa.Table) -> PartitionTables:
    rejects = {row[:2]: row for row in rows_of(old.rejects)}
    rows: dict[str, int | None] = {}
    for number, (action, *row) in enumerate(rows_of(edits.select(["action", *REJECTS.names]))):
        track_id, source = row[:2]
        if action in (Action.RELABEL, Action.PUT, Action.DROP):
            rows[track_id] = None if action == Action.DROP else number
        if action == Action.REJECT:
            rejects[track_id, source] = tuple(row)
        elif action in (Action.PUT, Action.FORGET_REJECT):
            rejects.pop((track_id, source), None)
    _, kept = split_by_id(old.tracks, rows)
    put = edits.take(pa.array([row for row in rows.values() if row is not None], pa.int64()))
    tracks = pa.concat_tables([kept, put.select(TRACKS.names).cast(TRACKS)])
    return PartitionTables(tracks, table_of(list(rejects.values()), REJECTS), old.removals)


def _with_tiers(files: FileWriter, index: SchemeIndex) -> SchemeIndex:
    held = {segment.shard.name for segment in index.segments}
    tiers = [tier for tier in index.tiers if held.issuperset(tier.shards)]
    covered = {name for tier in tiers for name in tier.shards}
    if loose := [s for s in index.segments if s.tiered and s.shard.name not in covered]:
        tiers.append(write_tier(files, index.identity, loose))
    return replace(index, tiers=tuple(tiers))


def assemble(
    transaction: Transaction, schemes: Sequence[SchemeIdentity], built: Sequence[object]
) -> Snapshot:
    """The base snapshot with the built files in place of those that they replace."""
    rebuilt = {part.keys: part for part in built if isinstance(part, BuiltPartition)}
    bits = max((keys.bits for keys in rebuilt), default=transaction.base.partition_bits)
    partitions = tuple(
        part.partition
        if (part := rebuilt.get(TrackKeyRange(bits, number)))
        else transaction.base.partitions[number]
        for number in range(1 << bits)
    )
    indexes = []
    for scheme in schemes:
        index = transaction.base.index(scheme.name) or SchemeIndex(scheme)
        ours = [b for b in built if isinstance(b, BuiltSegments) and b.scheme == scheme.name]
        replaced = {segment for part in ours for segment in part.replaced}
        segments = itertools.chain(
            (segment for segment in index.segments if segment not in replaced),
            sorted((s for part in ours for s in part.segments), key=lambda s: s.shard.sha256),
        )
        index = _with_tiers(transaction.files, replace(index, segments=tuple(segments)))
        ended, purged = (part.ended for part in rebuilt.values()), (part.purged for part in ours)
        indexes.append(with_deletions(transaction.files, index, ended, purged))
    return replace(transaction.base, schemes=tuple(indexes), partitions=partitions)
