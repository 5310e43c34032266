"""The end of an ingest: planning the new files from the staged ones, and committing them."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial

from earmark.catalog.commit import (
    ConflictError,
    Transaction,
    attempts,
    current_snapshot,
    landed_snapshot,
)
from earmark.catalog.format.files import WORK_FOLDER, run_of
from earmark.catalog.format.partitions import partition_bits_for
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.catalog.leases import list_leases
from earmark.catalog.source_runs import record_run
from earmark.catalog.upkeep.takedowns import commit_over_takedowns
from earmark.pipelines.index.jobs import BuildJob, BuildResult, BuildTask, PartitionJob
from earmark.pipelines.index.packing import plan_night
from earmark.pipelines.index.rounds import (
    Draft,
    Stamp,
    draft_of,
    finish_round,
    run_all_rounds,
    start_round,
)
from earmark.pipelines.index.staging import Staged
from earmark.pipelines.ingest.comparison import Comparison, load_listing
from earmark.pipelines.ingest.guards import guard_run
from earmark.pipelines.ingest.hash_batch import hash_batch
from earmark.pipelines.ingest.plan import Attempt, Hashed, IngestPlan, SavedListing, Tally
from earmark.pipelines.ingest.rules.succession import overruled
from earmark.pipelines.runtime.driver_link import DriverLink
from earmark.pipelines.runtime.worker import Worker
from earmark.schemas.errors import CatalogError, EarmarkError, StoreError
from earmark.schemas.reports import IngestReport
from earmark.schemas.snapshot import SchemeIndex, Snapshot
from earmark.storage.names import name_to_text
from earmark.storage.parallel import SMALL_REQUEST_THREADS, for_each, together

_SUMMARY = ("added", "changed", "removed", "backfilled", "rejected")
_NOT_AUDIO = ("skipped", "owned", "missing", "removed", "released", "cue_sheets", "taken_over")


@dataclass(frozen=True)
class _Planned:
    """What the planner tells the commit."""

    attempt: Attempt
    tally: Tally
    quiet: Tally
    """The share of the ranges that have nothing to commit."""
    listings: tuple[SavedListing, ...]
    """Those of the other ranges."""


def plan_builds(plan: IngestPlan, batches: Sequence[Hashed], driver: DriverLink) -> list[BuildTask]:
    """Sees one short description a batch, and never a track."""
    # If the ranges began on different snapshots, the oldest makes the commit notice the others.
    attempt = min((batch.attempt for batch in batches), key=lambda attempt: attempt.base)
    tally = Tally.total(batch.tally for batch in batches)
    guard_run(plan.options, tally)
    staged = sorted((b.staged for b in batches if b.staged), key=lambda staged: staged.file.name)
    # An upgrade or a rollback between those snapshots leaves fingerprints of two versions.
    same_schemes = all(batch.attempt.work_prefix == attempt.work_prefix for batch in batches)
    whole = same_schemes and Stamp.all_whole(batch.stamp for batch in batches)
    state = _with_schemes(Transaction.on(plan.files, "ingest", attempt.base).base, attempt)
    state = replace(state, uploads=plan.options.uploads)
    jobs: list[BuildJob] = []
    if whole and any(file.worth_a_commit for file in staged):
        plans = [plan_night(index, staged) for index in state.schemes]
        state = replace(state, schemes=tuple(index for index, _ in plans))
        jobs += _partition_jobs(state, tally, staged)
        jobs += (job for _, segment_jobs in plans for job in segment_jobs)
    quiet = Tally.total(b.tally for b in batches if b.stamp.outputs == 1 and not b.listing)
    listings = tuple(batch.listing for batch in batches if batch.listing)
    return start_round(Draft(state, _Planned(attempt, tally, quiet, listings), whole), jobs, driver)


def _with_schemes(base: Snapshot, attempt: Attempt) -> Snapshot:
    """`base` in the attempt's format, with its new schemes and new versions of schemes."""
    indexes = []
    for scheme in attempt.schemes:
        index = base.index(scheme.name) or SchemeIndex(scheme, parts=base.parts)
        indexes.append(replace(index, identity=scheme))
    return replace(base, format_version=attempt.format_version, schemes=tuple(indexes))


def _partition_jobs(base: Snapshot, tally: Tally, staged: Sequence[Staged]) -> Iterator[BuildJob]:
    bits = partition_bits_for(base, tally.counts["added"] + tally.counts["rejected"])
    job_bits = min(bits, *(file.keys.bits for file in staged))
    touched = defaultdict(list)
    for file in staged:
        touched[TrackKeyRange.holding(file.keys.first, job_bits).number].append(file.file)
    for number in sorted(touched) if bits == base.partition_bits else range(1 << job_bits):
        yield PartitionJob(TrackKeyRange(job_bits, number), bits, tuple(touched.get(number, ())))


def commit(plan: IngestPlan, results: Sequence[BuildResult], worker: Worker) -> IngestReport:
    """Safe to call twice, even at once: a commit that has landed is reported, not made again."""
    since = _planned(results).attempt.since
    try:
        for number in attempts():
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
    planned: _Planned = draft_of(results).message
    return planned


def _publish(plan: IngestPlan, results: Sequence[BuildResult], worker: Worker) -> IngestReport:
    planned, draft = _planned(results), finish_round(plan.files, results)
    if not draft.whole:
        raise ConflictError(name_to_text(plan.store.url))
    state, tally = draft.state, planned.tally
    transaction = Transaction.on(plan.files, "ingest", planned.attempt.base)
    if plan.options.dry_run or state == transaction.base:
        return _report(plan, planned, transaction.base)
    report = _report(plan, planned, state)
    summary = {name: tally.counts[name] for name in _SUMMARY}

    def save_report() -> None:
        """Before the commit, so that whoever finds the snapshot finds its report too."""
        plan.store.write(_report_name(plan, summary), json.dumps(report.to_json()).encode())
        worker.check_cancelled()

    state = commit_over_takedowns(transaction, state, summary, save_report)
    if state.summary != summary and (first := landed_report(plan, planned.attempt.since)):
        return first  # Another copy of this step committed, with other counts.
    return replace(report, snapshot=state.number)


def _start_over(plan: IngestPlan, planned: _Planned, worker: Worker) -> list[BuildResult]:
    """The pipeline's steps again on the latest snapshot, here, since a graph cannot loop.

    What was hashed is reused. A range that had nothing to commit counts as having come first.
    """
    comparison = Comparison(plan, worker.job)
    batches = [
        batch
        for saved in planned.listings
        for batch in comparison.of_range(saved.number, [load_listing(plan, saved)], worker)
    ]
    hashed = [Hashed(comparison.attempt, Stamp("quiet", 1), None, planned.quiet, None)]
    hashed += worker.run_tasks(partial(hash_batch, plan, worker), batches)
    return run_all_rounds(plan.files, worker, plan_builds(plan, hashed, worker.driver))


def _report_name(plan: IngestPlan, summary: Mapping[str, int]) -> str:
    """A late copy of the commit that came to other counts must not replace the winner's report."""
    return f"runs/{plan.run}-commit-{'-'.join(str(summary[name]) for name in _SUMMARY)}.result"


def landed_report(plan: IngestPlan, since: int) -> IngestReport | None:
    """The report of this run's commit, if it has landed."""
    if plan.options.dry_run or not (landed := landed_snapshot(plan.store, plan.run, since)):
        return None
    # All that is left once the run has ended.
    record = landed.summary | {"created": landed.number == 1}
    with suppress(StoreError):
        record = json.loads(plan.store.read(_report_name(plan, landed.summary)))
    warnings = tuple(record.get("warnings", ()))
    return IngestReport(**record | {"snapshot": landed.number, "warnings": warnings})


def end_run(plan: IngestPlan, report: IngestReport) -> IngestReport:
    """After a success, with a commit or without: notes that the source has run, and tidies up."""
    options = plan.options

    def record() -> IngestReport:
        try:
            if report.snapshot and not options.reread:
                record_run(plan.store, options.source_name, report, options.replaces)
        except StoreError as error:
            warning = f"`earmark status` will not show this run: {error}"
            return replace(report, warnings=(*report.warnings, warning))
        return report

    recorded: IngestReport = together(record, partial(_clear_staged, plan))[0]
    return recorded


def _clear_staged(plan: IngestPlan) -> None:
    """Deletes this run's staged files, and those of stopped runs of its source."""
    store = plan.store
    with suppress(StoreError, CatalogError):  # The commit stands; gc takes what is left.
        names = [info.name for info in store.list(f"{WORK_FOLDER}/")]
        done = {name for name in names if run_of(name) == plan.run}
        if len(done) < len(names):
            schemes = [index.identity for index in current_snapshot(store).schemes]
            prefix = plan.options.work_prefix(schemes)
            spared = {None, *(lease.run for lease in list_leases(store) if lease.alive)}
            done |= {n for n in names if n.startswith(prefix) and run_of(n) not in spared}
        for_each(store.delete, done, SMALL_REQUEST_THREADS)


def _report(plan: IngestPlan, planned: _Planned, state: Snapshot) -> IngestReport:
    tally, options = planned.tally, plan.options
    warnings = [
        f"{lacking} tracks lack {index.identity.name}; each gains it when its own source is "
        "ingested and its file can be read"
        for index in state.schemes
        if (lacking := state.rows("tracks") - index.tracks) and not options.dry_run
    ]
    if options.upgrade and not options.dry_run and (left := state.awaiting_upgrade):
        warnings.append(
            f"{left} tracks still await the upgrade, and are searched as before; each is upgraded "
            "when its own source is ingested with --upgrade and its file can be read"
        )
    if undigested := tally.counts["undigested"]:
        warnings.append(
            f"{undigested} files take one hashing to be compared with tracks that an earlier "
            f"release stored; if this is {tally.examples['undigested']} in a new place, giving "
            "that as --source-name avoids it"
        )
    if (more := tally.counts["warned"] - len(tally.warned)) > 0:
        warnings.append(f"{more} more tracks have warnings, which `earmark tracks --json` shows")
    if sheets := tally.counts["cue_sheets"]:
        warnings.append(
            f"{sheets} CUE sheets were not read, such as {tally.examples['cue_sheets']}: an album "
            "in one file is one track, so split it if its songs are to be told apart"
        )
    if options.replaces and not tally.counts["taken_over"]:
        warnings.append(
            "no track is listed by a source that --replaces names; see `earmark status`"
        )
    if lost := overruled(options, tally):
        warnings.append(lost.warning)
    if options.reread and (skipped := tally.counts["skipped"]):
        warnings.append(
            f"{skipped} files were skipped: --reread reads only a file that is at a track's uri"
        )
    elif not any(amount for name, amount in tally.counts.items() if name not in _NOT_AUDIO):
        warnings.append(f"{options.source_location}: holds no audio")
    if options.reading.key_file and not any(scheme.key_id for scheme in planned.attempt.schemes):
        warnings.append("the key was not used: none of the schemes takes one")
    counts = {f.name: tally.counts[f.name] for f in fields(IngestReport) if f.name in tally.counts}
    return IngestReport(
        state.number,
        **counts,
        audio_seconds=round(tally.audio_seconds, 3),
        dry_run=options.dry_run,
        warnings=(*tally.notes, *tally.revivals, *tally.warned, *warnings),
        overruled=lost.total if lost else 0,
        created=not planned.attempt.base and not options.dry_run,
    )
