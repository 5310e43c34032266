"""Hashing a batch of objects into a staged file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from earmark.hashing.keys import Key
from earmark.lookup.keys import load_key
from earmark.pipelines.index.staging import Action, Change, Staged, read_results, stage
from earmark.pipelines.ingest.hash_file import hash_file
from earmark.pipelines.ingest.plan import Batch, IngestPlan, Read, Tally
from earmark.pipelines.runtime.worker import Worker
from earmark.pipelines.sources.source import SourceObject, cost_of, is_unreadable, read_isolated
from earmark.schemas.errors import AudioError, NotFoundError, StoreError
from earmark.schemas.tables import TrackRow
from earmark.storage.names import name_to_text


@dataclass(frozen=True)
class Hashed:
    staged: Staged | None
    tally: Tally


def hash_batch(plan: IngestPlan, batch: Batch, worker: Worker) -> Iterator[Hashed]:
    reads, changes, tally = list(batch.reads), list(batch.changes), Tally.total([batch.tally])
    key = (worker.run.key or load_key(plan.options.key_file)) if reads else None
    earlier = {
        (result.track.id, result.track.uri, result.track.version): result
        for name in {read.leftover for read in reads if read.leftover}
        for result in read_results(plan.change.store, name, plan.schemes)
    }

    def settle(read: Read) -> tuple[Change | StoreError, bool]:
        found = earlier.get((read.track.id, read.track.uri, read.track.version))
        if found and (reused := _reuse(plan, read, found)):
            worker.advance(expected=-cost_of(read.track.size))
            return reused, True
        return _hash(plan, read, key, worker), False

    for read, (result, reused) in zip(reads, worker.map(settle, reads), strict=True):
        if isinstance(result, StoreError):
            tally.add("deferred", str(result))
            tally.counts["denied"] += is_unreadable(result)
            continue
        changes.append(result)
        tally.counts["reused" if reused else "bytes_read"] += 1 if reused else read.track.size
        if result.action is Action.PUT:
            tally.add(read.outcome)
            tally.audio_seconds += result.track.seconds
        else:
            kept = "" if read.outcome == "added" else " (its old fingerprint is kept)"
            tally.add("rejected", f"{read.track.id}: {result.reason}{kept}")
    staged = stage(plan.change.files, plan.work_prefix, batch.keys, changes) if changes else None
    for name, amount in tally.counts.items():
        worker.count(name, amount)
    yield Hashed(staged, tally)


def _hash(plan: IngestPlan, read: Read, key: Key | None, worker: Worker) -> Change | StoreError:
    track, options = read.track, plan.options
    item = SourceObject(track.id, track.uri, track.size, track.version)
    schemes = [scheme for scheme in plan.schemes if scheme.name in read.schemes]
    try:
        info, fingerprints = read_isolated(
            worker,
            item,
            hash_file,
            *(track.id, schemes, key, options.limits),
            stall_seconds=options.stall_seconds,
        )
    except AudioError as error:
        return Change(Action.REJECT, track, name_to_text(error.cause))
    except StoreError as error:
        # Any other failure is the store's and would hit every file, so it stops the run.
        if isinstance(error, NotFoundError) or is_unreadable(error):
            return error
        raise
    decoded = track._replace(
        seconds=info.seconds,
        sample_rate=info.sample_rate,
        channels=info.channels,
        codec=info.codec,
        tags=list(info.tags.items()),
        warnings=info.warnings,
    )
    return Change(Action.PUT, decoded, fingerprints=fingerprints)


def _reuse(plan: IngestPlan, read: Read, earlier: Change) -> Change | None:
    if earlier.action is Action.REJECT:
        return None if plan.options.retry_rejected else earlier._replace(track=read.track)
    if not set(read.schemes) <= set(earlier.fingerprints):
        return None
    decoded = TrackRow._fields.index("seconds")
    track = TrackRow._make(read.track[:decoded] + earlier.track[decoded:])
    return Change(
        Action.PUT, track, "", {name: earlier.fingerprints[name] for name in read.schemes}
    )
