"""The end of an ingest: planning the new files from the staged ones, and committing them."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial

from earmark.catalog.commit import (
    ATTEMPTS,
    ConflictError,
    Transaction,
    current_snapshot,
    landed_snapshot,
)
from earmark.catalog.format.files import WORK_FOLDER, run_of
from earmark.catalog.format.partitions import partition_bits_for
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.catalog.leases import list_leases
from earmark.catalog.upkeep.takedowns import commit_over_takedowns
from earmark.pipelines.index.build import (
    BuildResult,
    BuildTask,
    PartitionJob,
    SegmentJob,
    assemble,
    build,
)
from earmark.pipelines.index.packing import nightly_jobs
from earmark.pipelines.index.staging import Staged, work_prefix
from earmark.pipelines.ingest.comparison import compare_range, load_listing
from earmark.pipelines.ingest.hash_batch import hash_batch
from earmark.pipelines.ingest.plan import Attempt, Hashed, IngestPlan, SavedListing, Stamp, Tally
from earmark.pipelines.runtime.worker import Worker
from earmark.schemas.errors import CatalogError, EarmarkError, StoreError
from earmark.schemas.reports import IngestReport
from earmark.schemas.snapshot import SchemeIndex, Snapshot
from earmark.storage.names import name_to_text

_DELETING_THREADS = 16
_SUMMARY = ("added", "changed", "removed", "backfilled", "rejected")
_MANY_DENIED = 10
_NOT_AUDIO = ("skipped", "owned", "missing", "removed")


@dataclass(frozen=True)
class _Planned:
    """What the planner tells the commit."""

    attempt: Attempt
    stamp: Stamp
    tally: Tally
    quiet: Tally
    """The share of the ranges that have nothing to commit."""
    listings: tuple[SavedListing, ...]
    """Those of the other ranges."""
    whole: bool
    """False if a replay has mixed the outputs of two different comparisons."""


def plan_builds(plan: IngestPlan, batches: Sequence[Hashed]) -> list[BuildTask]:
    """Sees one short description a batch, and never a track."""
    # If the ranges began on different snapshots, the oldest makes the commit notice the others.
    attempt = min((batch.attempt for batch in batches), key=lambda attempt: attempt.base)
    tally = Tally.total(batch.tally for batch in batches)
    _guard_pruning(plan, tally)
    _guard_access(plan, tally)
    staged = sorted((b.staged for b in batches if b.staged), key=lambda staged: staged.file.name)
    whole = Stamp.all_whole(batch.stamp for batch in batches)
    jobs = list(_jobs(plan, attempt, tally, staged)) if staged and whole else []
    origin = hashlib.sha256(repr((attempt.base, staged)).encode()).hexdigest()
    stamp = Stamp(origin, len(jobs) + 1)
    quiet = Tally.total(b.tally for b in batches if b.stamp.outputs == 1 and not b.listing)
    listings = tuple(batch.listing for batch in batches if batch.listing)
    planned = _Planned(attempt, stamp, tally, quiet, listings, whole)
    return [BuildTask(attempt.base, None, planned)] + [
        BuildTask(attempt.base, job, stamp) for job in jobs
    ]


def _jobs(
    plan: IngestPlan, attempt: Attempt, tally: Tally, staged: Sequence[Staged]
) -> Iterator[PartitionJob | SegmentJob]:
    base = Transaction.on(plan.files, "ingest", attempt.base).base
    bits = partition_bits_for(base, tally.counts["added"] + tally.counts["rejected"])
    touched = defaultdict(list)
    for file in staged:
        for number in file.keys.overlapping(bits):
            touched[number].append(file.file)
    for number in sorted(touched) if bits == base.partition_bits else range(1 << bits):
        yield PartitionJob(TrackKeyRange(bits, number), tuple(touched.get(number, ())))
    for scheme in attempt.schemes:
        yield from nightly_jobs(base.index(scheme.name) or SchemeIndex(scheme), staged)


def _guard_pruning(plan: IngestPlan, tally: Tally) -> None:
    leaving, owned = tally.counts["removed"], tally.counts["owned"]
    if 2 * leaving <= owned or plan.options.force:
        return
    refusal = (
        f"{plan.options.source_location}: --prune would drop {leaving} of this source's "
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
        source = plan.options.source_location
        raise StoreError(f"{source}: no new file could be read, such as {tally.notes[0]}")


def commit(plan: IngestPlan, results: Sequence[BuildResult], worker: Worker) -> IngestReport:
    """Safe to call twice, even at once: a commit that has landed is reported, not made again."""
    since = _planned(results).attempt.since
    try:
        for number in range(ATTEMPTS):
            if number:
                results = _start_over(plan, _planned(results), worker)
            with suppress(ConflictError):
                return landed_report(plan, since) or _publish(plan, results, worker)
        raise ConflictError(name_to_text(plan.store.url))
    except EarmarkError:
        if report := landed_report(plan, since):
            return report
        raise


def _planned(results: Sequence[BuildResult]) -> _Planned:
    return next(result.note for result in results if isinstance(result.note, _Planned))


def _publish(plan: IngestPlan, results: Sequence[BuildResult], worker: Worker) -> IngestReport:
    planned = _planned(results)
    stamps = [planned.stamp, *(r.note for r in results if isinstance(r.note, Stamp))]
    built = [result.built for result in results if result.built]
    if not (planned.whole and Stamp.all_whole(stamps) and len(built) + 1 == len(stamps)):
        raise ConflictError(name_to_text(plan.store.url))
    schemes, tally = planned.attempt.schemes, planned.tally
    transaction = Transaction.on(plan.files, "ingest", planned.attempt.base)
    if plan.options.dry_run or not (built or len(schemes) > len(transaction.base.schemes)):
        return _report(plan, planned, transaction.base)
    state = assemble(transaction, schemes, built)
    report = _report(plan, planned, state)
    # Before the commit, so that whoever finds the snapshot finds its report too.
    plan.store.write(_report_name(plan), json.dumps(report.to_json()).encode())
    worker.check_cancelled()
    state = commit_over_takedowns(transaction, state, {n: tally.counts[n] for n in _SUMMARY})
    return replace(report, snapshot=state.number)


def _start_over(plan: IngestPlan, planned: _Planned, worker: Worker) -> list[BuildResult]:
    """The pipeline's steps again on the latest snapshot, here, since a graph cannot loop.

    What was hashed is reused. A range that had nothing to commit counts as having come first.
    """
    attempt, base = plan.begin()
    batches = [
        batch
        for saved in planned.listings
        for batch in compare_range(
            plan, attempt, base, saved.number, [load_listing(plan, saved)], worker
        )
    ]
    hashed = [Hashed(attempt, Stamp("quiet", 1), None, planned.quiet, None)]
    hashed += worker.run_tasks(partial(hash_batch, plan, worker), batches)
    tasks = plan_builds(plan, hashed)
    return list(worker.run_tasks(partial(build, plan.files, worker), tasks, worker.job.workers))


def _report_name(plan: IngestPlan) -> str:
    return f"runs/{plan.run}-commit.result"


def landed_report(plan: IngestPlan, since: int) -> IngestReport | None:
    """The report of this run's commit, if it has landed."""
    if plan.options.dry_run or not (landed := landed_snapshot(plan.store, plan.run, since)):
        return None
    record = landed.summary  # All that is left once the run has ended.
    with suppress(StoreError):
        record = json.loads(plan.store.read(_report_name(plan)))
    warnings = tuple(record.get("warnings", ()))
    return IngestReport(**record | {"snapshot": landed.number, "warnings": warnings})


def clear_staged(plan: IngestPlan) -> None:
    """After a success: deletes this run's staged files, and those of stopped runs of its source."""
    store = plan.store
    with suppress(StoreError, CatalogError):  # The commit stands; gc takes what is left.
        if not (names := [info.name for info in store.list(f"{WORK_FOLDER}/")]):
            return
        schemes = [index.identity for index in current_snapshot(store).schemes]
        prefix = work_prefix(plan.options.source_name, schemes)
        spared = {None, *(lease.run for lease in list_leases(store) if lease.alive)}
        ours = [name for name in names if run_of(name) == plan.run]
        stopped = [name for name in names if name.startswith(prefix) and run_of(name) not in spared]
        with ThreadPoolExecutor(_DELETING_THREADS) as pool:
            list(pool.map(store.delete, {*ours, *stopped}))


def _report(plan: IngestPlan, planned: _Planned, state: Snapshot) -> IngestReport:
    tally, options = planned.tally, plan.options
    warnings = [
        f"{lacking} tracks lack {index.identity.name}; each gains it when its own source is "
        "ingested and its file can be read"
        for index in state.schemes
        if (lacking := state.rows("tracks") - index.tracks) and not options.dry_run
    ]
    if not any(amount for name, amount in tally.counts.items() if name not in _NOT_AUDIO):
        warnings.append(f"{options.source_location}: holds no audio")
    if options.reading.key_file and not any(scheme.key_id for scheme in planned.attempt.schemes):
        warnings.append("the key was not used: none of the schemes takes one")
    counts = {f.name: tally.counts[f.name] for f in fields(IngestReport) if f.name in tally.counts}
    seconds, notes = round(tally.audio_seconds, 3), (*tally.notes, *warnings)
    return IngestReport(
        state.number, **counts, audio_seconds=seconds, dry_run=options.dry_run, warnings=notes
    )
