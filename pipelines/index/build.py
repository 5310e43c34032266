"""The jobs that build a snapshot's new files: partitions of the tables, segments and tiers."""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import groupby
from operator import itemgetter
from typing import ClassVar, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from earmark.catalog.commit import Transaction, landed_snapshot
from earmark.catalog.format import partitions, track_keys
from earmark.catalog.format.files import FileWriter, rows_of, table_of
from earmark.catalog.format.segments import StoredFingerprint, read_fingerprints, write_segments
from earmark.catalog.format.shard import shard_capacity
from earmark.catalog.format.tier import merge_shares, write_shares, write_tier
from earmark.catalog.format.track_keys import TrackKeyRange, TrackKeys
from earmark.catalog.upkeep.verify import verify_snapshot
from earmark.hashing.schemes.registry import restore_scheme
from earmark.isolation.pool import CrashError
from earmark.pipelines.index.staging import EDITS, Action, read_edits, read_staged_fingerprints
from earmark.pipelines.runtime.worker import Progress, Worker
from earmark.schemas.errors import CatalogError, EarmarkError
from earmark.schemas.fingerprint import Fingerprint, IndexEntries, SchemeIdentity
from earmark.schemas.reports import VerifyReport
from earmark.schemas.snapshot import FileRef, Partition, SchemeIndex, Segment, TableRef, Tier
from earmark.schemas.tables import REJECTS, TRACKS

_SMALL_BUILD_SHARE = 16


@dataclass(frozen=True)
class PartitionJob:
    """All the partitions that some staged files have edits for, so that each file is read once."""

    keys: TrackKeyRange
    partition_bits: int
    staged: tuple[FileRef, ...]
    frames: ClassVar[int] = 0


@dataclass(frozen=True)
class SegmentJob:
    """Old segments and staged fingerprints that are to become one segment, or one a part."""

    scheme: SchemeIdentity
    """Without anchors, for segments that were hashed before an upgrade."""
    frames: int
    part: int
    segments: tuple[Segment, ...] = ()
    staged: tuple[FileRef, ...] = ()
    deletions: TableRef | None = None
    cuts: tuple[int, ...] = ()
    """The frames of the input at which the next part begins."""
    only_to_purge: bool = False
    """Leave the segment alone unless it holds a deleted key."""


@dataclass(frozen=True)
class TierJob:
    """A tier of one file."""

    scheme: SchemeIdentity
    frames: int
    segments: tuple[Segment, ...]


@dataclass(frozen=True)
class ShareJob:
    """One segment's shares of the files of a larger tier."""

    scheme: SchemeIdentity
    frames: int
    segment: Segment
    range_bits: int
    tier: int
    position: int
    """Of the segment in its tier."""


@dataclass(frozen=True)
class RangeJob:
    """One file of a larger tier."""

    scheme: SchemeIdentity
    frames: int
    segments: tuple[Segment, ...]
    range_bits: int
    number: int
    shares: tuple[FileRef, ...]


@dataclass(frozen=True, eq=False)
class BuiltPartitions:
    partitions: dict[TrackKeyRange, Partition]
    ended: list[dict[str, TrackKeys]]


@dataclass(frozen=True, eq=False)
class BuiltSegments:
    scheme: str
    replaced: tuple[Segment, ...]
    segments: tuple[Segment, ...]
    purged: TrackKeys


@dataclass(frozen=True, eq=False)
class BuiltShares:
    job: ShareJob
    shares: tuple[FileRef, ...]


@dataclass(frozen=True, eq=False)
class BuiltRanges:
    scheme: str
    first: int
    piece: Tier
    """With just the files from number `first` on that one job has built."""


IndexJob: TypeAlias = SegmentJob | TierJob | ShareJob | RangeJob
BuildJob: TypeAlias = PartitionJob | IndexJob
Built: TypeAlias = BuiltPartitions | BuiltSegments | BuiltShares | BuiltRanges


@dataclass(frozen=True)
class BuildTask:
    base: int
    job: BuildJob | None
    note: object = None
    """The planner's message to the next step. Dask cannot carry it along a branch of its own."""


@dataclass(frozen=True)
class BuildResult:
    built: Built | None
    note: object


def build_partitions(
    transaction: Transaction, job: PartitionJob, worker: Worker
) -> BuiltPartitions:
    """Writes only the tables that change, unless the partitions are being split."""
    store, base = transaction.store, transaction.base
    staged = worker.map(partial(read_edits, store), job.staged)
    edits = pa.concat_tables(staged or [EDITS.empty_table()]).sort_by("key")
    edited = track_keys.track_keys_of(edits) if len(edits) else track_keys.NO_TRACK_KEYS
    splitting = job.partition_bits != base.partition_bits
    # Neighbours come from the same old partition when it is split.
    read_old = lru_cache(1)(partial(partitions.read_range, store, base))
    built = BuiltPartitions({}, [])
    for number in job.keys.overlapping(job.partition_bits):
        keys = track_keys.TrackKeyRange(job.partition_bits, number)
        start, stop = edited.searchsorted(keys.first), edited.searchsorted(keys.last, "right")
        if start == stop and not splitting:
            continue
        old = read_old(track_keys.TrackKeyRange.holding(keys.first, base.partition_bits))
        old = old.within(keys) if splitting else old
        new = _apply(old, edits[start:stop].sort_by("action")) if start < stop else old
        stored = None if splitting else (base.partitions[number], old)
        built.partitions[keys] = partitions.write_partition(transaction.files, new, stored)
        built.ended.append(_ended(old.tracks, new.tracks))
    return built


def _ended(old: pa.Table, new: pa.Table) -> dict[str, track_keys.TrackKeys]:
    before, after = partitions.track_keys_by_scheme(old), partitions.track_keys_by_scheme(new)
    return {
        name: np.setdiff1d(keys, after.get(name, track_keys.NO_TRACK_KEYS))
        for name, keys in before.items()
    }


def _apply(old: partitions.PartitionTables, edits: pa.Table) -> partitions.PartitionTables:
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
    _, kept = partitions.split_by_id(old.tracks, rows)
    put = edits.take(pa.array([row for row in rows.values() if row is not None], pa.int64()))
    tracks = pa.concat_tables([kept, put.select(TRACKS.names).cast(TRACKS)])
    files = edits.filter(pc.equal(edits["action"], int(Action.DESCRIBE_REMOVAL)))
    removals = partitions.with_files(old.removals, files) if len(files) else old.removals
    return partitions.PartitionTables(tracks, table_of(list(rejects.values()), REJECTS), removals)


def build(files: FileWriter, worker: Worker, task: BuildTask) -> BuildResult:
    try:
        return BuildResult(_build(files, worker, task), task.note)
    except EarmarkError:
        # A replay after the commit may find its inputs cleared away, and has nothing left to do.
        if landed_snapshot(files.store, files.run, task.base):
            return BuildResult(None, task.note)
        raise


def _build(files: FileWriter, worker: Worker, task: BuildTask) -> Built | None:
    if (job := task.job) is None:
        return None
    if isinstance(job, PartitionJob):
        return build_partitions(Transaction.on(files, "build", task.base), job, worker)
    if job.frames * _SMALL_BUILD_SHARE < shard_capacity(job.scheme):
        built = build_index_files(files, job)  # not worth a new process's imports
    else:
        try:
            built = worker.processes.call(build_index_files, files, job)
        except CrashError as error:
            what = "shard" if isinstance(job, SegmentJob) else "tier"
            raise CatalogError(f"building a {what} of {job.scheme.name}: {error}") from None
    worker.driver.advance(job.frames)
    return built


def build_index_files(writer: FileWriter, job: IndexJob) -> Built:
    name = job.scheme.name
    if isinstance(job, SegmentJob):
        return _build_segments(writer, job)
    if isinstance(job, TierJob):
        return BuiltRanges(name, 0, write_tier(writer, job.scheme, job.segments))
    if isinstance(job, ShareJob):
        return BuiltShares(job, write_shares(writer, job.scheme, job.segment, job.range_bits))
    frames = [segment.frames for segment in job.segments]
    file = merge_shares(writer, name, job.shares, frames, job.range_bits)
    shards = tuple(segment.shard.name for segment in job.segments)
    return BuiltRanges(name, job.number, Tier(shards, (file,)))


def indexer_of(scheme: SchemeIdentity) -> Callable[[Fingerprint], IndexEntries]:
    """Indexing needs no key, so the public one stands in for it."""
    return restore_scheme(replace(scheme, key_id=None), None, "the catalog").index_entries


def _build_segments(writer: FileWriter, job: SegmentJob) -> BuiltSegments:
    name, indexer = job.scheme.name, indexer_of(job.scheme)
    index = SchemeIndex(job.scheme, deletions=job.deletions if job.segments else None)
    deleted, purged = track_keys.read_deletions(writer.store, index), []

    def is_deleted(row: StoredFingerprint) -> bool:
        return row.key in deleted[deleted.searchsorted(row.key) :][:1]

    def rows() -> Iterator[StoredFingerprint]:
        for segment in job.segments:
            yield from read_fingerprints(writer.store, segment.fingerprints, job.scheme)
        yield from read_staged_fingerprints(writer.store, job.staged, job.scheme)

    def live_with_parts() -> Iterator[tuple[int, StoredFingerprint]]:
        start = 0
        for row in rows():
            if is_deleted(row):
                purged.append(row.key)
            else:
                yield job.part + bisect_right(job.cuts, start + len(row.fingerprint) // 2), row
            start += len(row.fingerprint)

    if job.only_to_purge and not any(map(is_deleted, rows())):
        return BuiltSegments(name, (), (), track_keys.NO_TRACK_KEYS)
    segments: list[Segment] = []
    for part, placed in groupby(live_with_parts(), itemgetter(0)):
        written = write_segments(writer, job.scheme, indexer, map(itemgetter(1), placed))
        segments += (replace(segment, part=part) for segment in written)
    return BuiltSegments(name, job.segments, tuple(segments), np.array(purged, np.int64))


def verify(
    catalog: str | os.PathLike[str],
    *,
    snapshot: int | None = None,
    progress: Progress | None = None,
) -> VerifyReport:
    """Check every checksum, and that the track table, Parquet, shards and tiers agree.

    Damage raises nothing: the report is not `ok`, and has the `problems`.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.
        snapshot: Its number; by default the latest.
        progress: Called with the work done and the work in all.

    Example:
        problems = earmark.verify("catalog").problems
    """
    return verify_snapshot(catalog, indexer_of, snapshot=snapshot, progress=progress)
