"""The end of an ingest: planning the new files from the staged ones, and committing them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any

from earmark.catalog.commit import ConflictError
from earmark.catalog.format.files import run_of
from earmark.catalog.format.partitions import partition_bits_for
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.catalog.leases import list_leases
from earmark.catalog.upkeep.takedowns import commit_over_takedowns
from earmark.pipelines.index.build import PartitionJob, assemble
from earmark.pipelines.index.packing import nightly_jobs
from earmark.pipelines.index.staging import leftovers
from earmark.pipelines.ingest.hash_batch import Hashed
from earmark.pipelines.ingest.plan import IngestPlan, Tally
from earmark.pipelines.runtime.worker import Worker
from earmark.schemas.errors import CatalogError, StoreError
from earmark.schemas.reports import IngestReport
from earmark.schemas.snapshot import SchemeIndex, Snapshot
from earmark.storage.names import name_to_text

_SUMMARY = ("added", "changed", "removed", "backfilled", "rejected")
_MANY_DENIED = 10
_NOT_AUDIO = ("skipped", "owned", "missing", "removed")


def plan_builds(plan: IngestPlan, batches: Sequence[Hashed], worker: Worker) -> Iterator[object]:
    """Sees one short description a batch, and never a track."""
    tally = Tally.total(batch.tally for batch in batches)
    _guard_pruning(plan, tally)
    _guard_access(plan, tally)
    yield tally
    if not (staged := [batch.staged for batch in batches if batch.staged]):
        return
    base = plan.change.base
    bits = partition_bits_for(base, tally.counts["added"] + tally.counts["rejected"])
    touched = defaultdict(list)
    for file in staged:
        for number in file.keys.overlapping(bits):
            touched[number].append(file.file)
    for number in sorted(touched) if bits == base.partition_bits else range(1 << bits):
        yield PartitionJob(TrackKeyRange(bits, number), tuple(touched.get(number, ())))
    for scheme in plan.schemes:
        yield from nightly_jobs(base.index(scheme.name) or SchemeIndex(scheme), staged)


def _guard_pruning(plan: IngestPlan, tally: Tally) -> None:
    leaving, owned = tally.counts["removed"], tally.counts["owned"]
    if 2 * leaving <= owned or plan.options.force:
        return
    refusal = (
        f"{name_to_text(plan.options.source.url)}: --prune would drop {leaving} of this source's "
        f"{owned} tracks; if its disk is mounted and they really are gone, add --force"
    )
    if not plan.options.dry_run:
        raise CatalogError(refusal)
    tally.notes.append(refusal)


def _guard_access(plan: IngestPlan, tally: Tally) -> None:
    """One private file must not stop every night, but a missing right must not pass for success."""
    denied = tally.counts["denied"]
    if not denied or any(tally.counts[name] for name in ("added", "changed", "backfilled")):
        return
    if denied >= _MANY_DENIED or not tally.counts["owned"]:
        source = name_to_text(plan.options.source.url)
        raise StoreError(f"{source}: no new file could be read, such as {tally.notes[0]}")


def commit(plan: IngestPlan, built: Sequence[object], worker: Worker) -> Iterator[Any]:
    """Yields the report, or None if another writer came first."""
    (tally,) = (message for message in built if isinstance(message, Tally))
    change, state = plan.change, plan.change.base
    if not plan.options.dry_run:
        if len(built) > 1 or len(plan.schemes) > len(state.schemes):
            state = assemble(change, plan.schemes, built)
            worker.check_cancelled()
            try:
                summary = {name: tally.counts[name] for name in _SUMMARY}
                state = commit_over_takedowns(change, state, summary)
            except ConflictError:
                yield None
                return
        if plan.resuming or len(built) > 1:
            with suppress(StoreError):  # the commit stands; gc takes what is left
                _clear_staged(plan, worker)
    counts = {f.name: tally.counts[f.name] for f in fields(IngestReport) if f.name in tally.counts}
    yield {
        **counts,
        "snapshot": state.number,
        "audio_seconds": round(tally.audio_seconds, 3),
        "dry_run": plan.options.dry_run,
        "warnings": tally.notes + _warnings(plan, state, tally),
    }


def _clear_staged(plan: IngestPlan, worker: Worker) -> None:
    store = plan.change.store
    names = list(leftovers(store, plan.work_prefix))
    others = {lease.run for lease in list_leases(store) if lease.alive} - {plan.change.run}
    worker.map(store.delete, [name for name in names if run_of(name) not in others])


def _warnings(plan: IngestPlan, state: Snapshot, tally: Tally) -> list[str]:
    warnings = [
        f"{lacking} tracks lack {index.identity.name}; each gains it when its own source is "
        "ingested and its file can be read"
        for index in state.schemes
        if (lacking := state.rows("tracks") - index.tracks) and not plan.options.dry_run
    ]
    if not any(amount for name, amount in tally.counts.items() if name not in _NOT_AUDIO):
        warnings.append(f"{name_to_text(plan.options.source.url)}: holds no audio")
    return warnings
