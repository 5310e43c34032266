"""Hashing a batch of objects into a staged file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from earmark.hashing.audio.reader import AudioInfo
from earmark.hashing.keys import Key
from earmark.pipelines.index.staging import Action, RowEdit, read_results, stage
from earmark.pipelines.ingest.hash_file import hash_file
from earmark.pipelines.ingest.plan import Batch, Hashed, IngestPlan, Read, Tally
from earmark.pipelines.runtime.worker import Worker
from earmark.pipelines.sources.source import (
    ReadOptions,
    SourceObject,
    cause_of,
    cost_of,
    is_unreadable,
    read_isolated,
)
from earmark.schemas.errors import EarmarkError, StoreError
from earmark.schemas.fingerprint import Fingerprint, SchemeIdentity
from earmark.schemas.tables import TrackRow

_Outcome: TypeAlias = tuple[AudioInfo, dict[str, Fingerprint]] | EarmarkError


def hash_batch(plan: IngestPlan, worker: Worker, batch: Batch) -> Hashed:
    reads, edits, tally = list(batch.reads), list(batch.edits), Tally.total([batch.tally])
    attempt, reading = batch.attempt, plan.options.reading
    key = (worker.driver.key or reading.key()) if reads else None
    earlier = {
        (result.track.id, result.track.uri, result.track.version): result
        for name in {read.leftover for read in reads if read.leftover}
        for result in read_results(plan.store, name, attempt.schemes)
    }

    def settle(read: Read) -> tuple[RowEdit | StoreError, bool]:
        track = read.track
        found = earlier.get((track.id, track.uri, track.version))
        if found and (reused := _reuse(plan, read, found)):
            worker.driver.advance(expected=-cost_of(track.size))
            return reused, True
        item = SourceObject(track.id, track.uri, track.size, track.version)
        schemes = [scheme for scheme in attempt.schemes if scheme.name in read.schemes]
        return _edit_for(track, hash_object(worker, item, schemes, key, reading)), False

    for read, (result, reused) in zip(reads, worker.map(settle, reads), strict=True):
        if isinstance(result, StoreError):
            tally.add("deferred", str(result))
            tally.counts["denied"] += is_unreadable(result)
            continue
        edits.append(result)
        tally.counts["reused" if reused else "bytes_read"] += 1 if reused else read.track.size
        if result.action is Action.PUT:
            tally.add(read.outcome)
            tally.audio_seconds += result.track.seconds
        else:
            kept = "" if read.outcome == "added" else " (its old fingerprint is kept)"
            tally.add("rejected", f"{read.track.id}: {result.reason}{kept}")
    staged = stage(plan.files, attempt.work_prefix, batch.keys, edits) if edits else None
    return Hashed(attempt, batch.stamp, staged, tally, batch.listing)


def hash_object(
    worker: Worker,
    item: SourceObject,
    schemes: Sequence[SchemeIdentity],
    key: Key | None,
    options: ReadOptions,
) -> _Outcome:
    return read_isolated(worker, item, options, hash_file, item.id, schemes, key, options.limits)


def _edit_for(track: TrackRow, outcome: _Outcome) -> RowEdit | StoreError:
    if isinstance(outcome, StoreError):
        return outcome
    if isinstance(outcome, EarmarkError):
        return RowEdit(Action.REJECT, track, cause_of(outcome))
    info, fingerprints = outcome
    decoded = track._replace(
        seconds=info.seconds,
        sample_rate=info.sample_rate,
        channels=info.channels,
        codec=info.codec,
        tags=list(info.tags.items()),
        warnings=info.warnings,
    )
    return RowEdit(Action.PUT, decoded, fingerprints=fingerprints)


def _reuse(plan: IngestPlan, read: Read, earlier: RowEdit) -> RowEdit | None:
    if earlier.action is Action.REJECT:
        return None if plan.options.retry_rejected else earlier._replace(track=read.track)
    if not set(read.schemes) <= set(earlier.fingerprints):
        return None
    decoded = TrackRow._fields.index("seconds")
    track = TrackRow._make(read.track[:decoded] + earlier.track[decoded:])
    track = track._replace(anchored=read.track.anchored)
    return RowEdit(
        Action.PUT, track, "", {name: earlier.fingerprints[name] for name in read.schemes}
    )
