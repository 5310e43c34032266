"""The end of an ingest: planning the new files from the staged ones, and committing them."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial

from earmark.catalog import commit as commits
from earmark.catalog.format.files import WORK_FOLDER, run_of
from earmark.catalog.format.partitions import partition_bits_for
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.catalog.upkeep.status import record_run
from earmark.catalog.upkeep.takedowns import commit_over_takedowns
from earmark.pipelines.index import rounds
from earmark.pipelines.index.build import BuildJob, BuildResult, BuildTask, PartitionJob
from earmark.pipelines.index.rounds import plan_night
from earmark.pipelines.index.staging import Staged
from earmark.pipelines.ingest.comparison import Reconciler, load_listing
from earmark.pipelines.ingest.hash_batch import hash_batch
from earmark.pipelines.ingest.ownership import overruled
from earmark.pipelines.ingest.plan import (
    Attempt,
    Hashed,
    IngestOptions,
    IngestPlan,
    SavedListing,
    Tally,
)
from earmark.pipelines.runtime.worker import DriverLink, Worker
from earmark.schemas.errors import CatalogError, EarmarkError, StoreError
from earmark.schemas.reports import IngestReport
from earmark.schemas.snapshot import SchemeIndex, Snapshot
from earmark.storage.store import SMALL_REQUEST_THREADS, for_each, name_to_text, together

_MANY_DENIED = 10
_MANY_CRASHES = 3

_SUMMARY = ("added", "changed", "removed", "backfilled", "rejected")
_NOT_AUDIO = ("skipped", "owned", "missing", "removed", "released", "cue_sheets", "taken_over")


def guard_run(options: IngestOptions, tally: Tally) -> None:
    if not options.force:
        _guard_pruning(options, tally)
        _guard_decoders(options, tally)
    _guard_access(options, tally)


def _guard_pruning(options: IngestOptions, tally: Tally) -> None:
    leaving, owned = tally.counts["removed"] + tally.counts["released"], tally.counts["owned"]
    if 2 * leaving <= owned:
        return
    refusal = (
        f"{options.source_location}: --prune would drop {leaving} of this source's "
        f"{owned} tracks; if its disk is mounted and they really are gone, add --force"
    )
    if not options.dry_run:
        raise CatalogError(refusal)
    tally.notes.append(refusal)


def _guard_decoders(options: IngestOptions, tally: Tally) -> None:
    """A worker that is short of memory can pass its health check, and fail on real music."""
    crashed, survived = tally.counts["crashed"], tally.counts["survived"]
    if crashed >= _MANY_CRASHES and crashed > survived:
        raise EarmarkError(
            f"{options.source_location}: {crashed} of {crashed + survived} files crashed or "
            f"stalled their workers, such as {tally.examples['crashed']}. Nothing was committed. "
            "Check the workers' memory; if the files are at fault, add --force"
        )


def _guard_access(options: IngestOptions, tally: Tally) -> None:
    """One private file must not stop every night, but a missing right must not pass for success."""
    counts = tally.counts
    if not counts["denied"] or any(counts[n] for n in ("added", "changed", "backfilled", "same")):
        return
    if counts["denied"] >= _MANY_DENIED or not counts["owned"]:
        source = options.source_location
        raise StoreError(f"{source}: no new file could be read, such as {tally.examples['denied']}")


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
    whole = same_schemes and rounds.Stamp.all_whole(batch.stamp for batch in batches)
    state = _with_schemes(commits.Transaction.on(plan.files, "ingest", attempt.base).base, attempt)
    state = replace(state, uploads=plan.options.uploads)
    jobs: list[BuildJob] = []
    if whole and any(file.worth_a_commit for file in staged):
        plans = [plan_night(index, staged) for index in state.schemes]
        state = replace(state, schemes=tuple(index for index, _ in plans))
        jobs += _partition_jobs(state, tally, staged)
        jobs += (job for _, segment_jobs in plans for job in segment_jobs)
    quiet = Tally.total(b.tally for b in batches if b.stamp.outputs == 1 and not b.listing)
    listings = tuple(batch.listing for batch in batches if batch.listing)
    return rounds.start_round(
        rounds.Draft(state, _Planned(attempt, tally, quiet, listings), whole), jobs, driver
    )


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
        for number in commits.attempts():
            if number:
                results = _start_over(plan, _planned(results), worker)
            with suppress(commits.ConflictError):
                return landed_report(plan, since) or _publish(plan, results, worker)
        raise commits.ConflictError(name_to_text(plan.store.url))
    except EarmarkError:
        if report := landed_report(plan, since):
            return report
        raise


def _planned(results: Sequence[BuildResult]) -> _Planned:
    planned: _Planned = rounds.draft_of(results).message
    return planned


def _publish(plan: IngestPlan, results: Sequence[BuildResult], worker: Worker) -> IngestReport:
    planned, draft = _planned(results), rounds.finish_round(plan.files, results)
    if not draft.whole:
        raise commits.ConflictError(name_to_text(plan.store.url))
    state, tally = draft.state, planned.tally
    transaction = commits.Transaction.on(plan.files, "ingest", planned.attempt.base)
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
    reconciler = Reconciler(plan, worker.job)
    batches = [
        batch
        for saved in planned.listings
        for batch in reconciler.of_range(saved.number, [load_listing(plan, saved)], worker)
    ]
    hashed = [Hashed(reconciler.attempt, rounds.Stamp("quiet", 1), None, planned.quiet, None)]
    hashed += worker.run_tasks(partial(hash_batch, plan, worker), batches)
    return rounds.run_all_rounds(plan.files, worker, plan_builds(plan, hashed, worker.driver))


def _report_name(plan: IngestPlan, summary: Mapping[str, int]) -> str:
    """A late copy of the commit that came to other counts must not replace the winner's report."""
    return f"runs/{plan.run}-commit-{'-'.join(str(summary[name]) for name in _SUMMARY)}.result"


def landed_report(plan: IngestPlan, since: int) -> IngestReport | None:
    """The report of this run's commit, if it has landed."""
    if plan.options.dry_run or not (landed := commits.landed_snapshot(plan.store, plan.run, since)):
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
            schemes = [index.identity for index in commits.current_snapshot(store).schemes]
            prefix = plan.options.work_prefix(schemes)
            spared = {None, *(lease.run for lease in commits.list_leases(store) if lease.alive)}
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
