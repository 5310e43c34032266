"""`reindex` and `compact`, and the rounds of a build as Beam steps, which `ingest` shares."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from earmark.catalog.commit import (
    ConflictError,
    Transaction,
    keep_lease,
    landed_snapshot,
    rebasing,
    transaction,
)
from earmark.catalog.format.files import FileWriter
from earmark.catalog.upkeep.takedowns import commit_over_takedowns
from earmark.pipelines.index import rounds
from earmark.pipelines.index.build import BuildResult, BuildTask, SegmentJob
from earmark.pipelines.index.rounds import IndexPlan, plan_compaction, plan_reindex
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.worker import Job, Progress
from earmark.schemas.errors import EarmarkError, UsageError
from earmark.schemas.reports import IndexReport
from earmark.schemas.snapshot import SchemeIndex, Snapshot
from earmark.storage.store import name_to_text

_COUNTS = ("shards_built", "tiers_built")

MAX_PARTS = 1024
_Planner = Callable[[SchemeIndex], IndexPlan]


class BuildInRounds(beam.PTransform):  # type: ignore[type-arg]
    """From the first round's `BuildTask`s to the last round's `BuildResult`s."""

    def __init__(self, job: Job, files: FileWriter) -> None:
        super().__init__()
        self._job, self._files = job, files

    def expand(self, tasks: Any) -> Any:
        job, files = self._job, self._files
        return (
            tasks
            | "BuildSegments" >> runner.Shuffled(BuildFiles(job, files))
            | "PlanTiers" >> runner.Shuffled(PlanRound(job, files, rounds.second_round))
            | "BuildShares" >> runner.Shuffled(BuildFiles(job, files))
            | "PlanRanges" >> runner.Shuffled(PlanRound(job, files, rounds.third_round))
            | "BuildRanges" >> runner.Shuffled(BuildFiles(job, files))
        )


class BuildFiles(runner.WorkerDoFn):
    min_memory_bytes = 4 << 30  # A full shard, or a file of a tier, takes under half of this.

    def __init__(self, job: Job, files: FileWriter) -> None:
        super().__init__(job)
        self._files = files

    def process(self, group: tuple[int, Iterable[BuildTask]]) -> Iterator[tuple[int, BuildResult]]:
        with keep_lease(self._files.store, self._files.run), self.working() as worker:
            for result in rounds.run_round(self._files, worker, group[1]):
                runner.add_to_counters(rounds.counts_of(result.built))
                yield runner.GATHER, result


class PlanRound(runner.WorkerDoFn):
    def __init__(self, job: Job, files: FileWriter, planner: rounds.RoundPlanner) -> None:
        super().__init__(job)
        self._files, self._planner = files, planner

    def process(self, group: tuple[int, Iterable[BuildResult]]) -> Iterator[tuple[int, BuildTask]]:
        tasks = rounds.next_round(self._files, self._planner, list(group[1]), self.job.driver)
        yield from self.deal(runner.GATHER, tasks)


class RebuildShards(beam.PTransform):  # type: ignore[type-arg]
    def __init__(
        self, job: Job, transaction: Transaction, draft: rounds.Draft, shards: Sequence[SegmentJob]
    ) -> None:
        super().__init__()
        self._job, self._transaction, self._draft, self._shards = job, transaction, draft, shards

    def expand(self, start: Any) -> Any:
        job, transaction = self._job, self._transaction
        return (
            start
            | runner.Start(job, transaction.base.number)
            | runner.Shuffled(DealShards(job, self._draft, self._shards))
            | BuildInRounds(job, transaction.files)
            | runner.Shuffled(CommitShards(job, transaction))
        )


class DealShards(runner.WorkerDoFn):
    def __init__(self, job: Job, draft: rounds.Draft, shards: Sequence[SegmentJob]) -> None:
        super().__init__(job)
        self._draft, self._shards = draft, shards

    def process(self, _: tuple[int, Iterable[int]]) -> Iterator[tuple[int, BuildTask]]:
        yield from self.deal(
            runner.GATHER, rounds.start_round(self._draft, self._shards, self.job.driver)
        )


class CommitShards(runner.WorkerDoFn):
    """Reports snapshot 0 if another writer came first, or a replay spoilt the draft.

    The driver then plans again.
    """

    def __init__(self, job: Job, transaction: Transaction) -> None:
        super().__init__(job)
        self._transaction = transaction

    def process(self, group: tuple[int, Iterable[BuildResult]]) -> Iterator[IndexReport]:
        transaction = self._transaction
        with self.working() as worker:
            draft = rounds.finish_round(transaction.files, list(group[1]))
            landed = landed_snapshot(transaction.store, transaction.run, transaction.base.number)
            worker.check_cancelled()
            if draft.whole and not landed:
                summary = {name: draft.counts[name] for name in _COUNTS}
                with suppress(ConflictError):
                    landed = commit_over_takedowns(transaction, draft.state, summary)
        yield index_report(transaction.base, landed or Snapshot())


def index_report(before: Snapshot, after: Snapshot) -> IndexReport:
    shards = (sum(len(index.segments) for index in state.schemes) for state in (before, after))
    built = (0 if after is before else after.summary.get(name, 0) for name in _COUNTS)
    return IndexReport(after.number, *shards, *built)


def reindex(
    catalog: str | os.PathLike[str],
    *,
    parts: int | None = None,
    workers: int | None = None,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> IndexReport:
    """Build every shard and tier again. The old ones are not read, so they may be damaged or gone.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.
        parts: Deal the tracks evenly to this many parts. By default they stay in theirs.
        workers: Building processes; by default all cores, or 1 for each worker of a cluster.
        beam_options: Beam's arguments, to run on a cluster.
        progress: Called with the work done and the work in all, on one machine.

    Example:
        report = earmark.reindex("catalog", parts=8)
    """
    if parts is not None and not (type(parts) is int and 1 <= parts <= MAX_PARTS):
        raise UsageError(f"parts is {parts!r}: expected a whole number from 1 to {MAX_PARTS}")
    planner = partial(plan_reindex, parts=parts)
    return _rebuild(
        catalog, "reindex", planner, runner.Execution.of(workers, beam_options), progress
    )


def compact(
    catalog: str | os.PathLike[str],
    *,
    workers: int | None = None,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> IndexReport:
    """Merge part-full shards and tiers, and drop deleted tracks from them and the Parquet.

    Args:
        catalog: A folder, or a gs:// or s3:// prefix.
        workers, beam_options, progress: As for `reindex`.

    Example:
        report = earmark.compact("catalog")
    """
    execution = runner.Execution.of(workers, beam_options)
    return _rebuild(catalog, "compact", plan_compaction, execution, progress)


def _rebuild(
    catalog: str | os.PathLike[str],
    operation: str,
    planner: _Planner,
    execution: runner.Execution,
    progress: Progress | None,
) -> IndexReport:
    def attempt(leased: Transaction) -> IndexReport:
        store, base = leased.store, leased.base
        plans = [planner(index) for index in base.schemes]
        state = replace(base, schemes=tuple(index for index, _ in plans))
        shards = [shard for _, jobs in plans for shard in jobs]
        if not shards and state == base:
            return index_report(base, base)
        steps = RebuildShards(
            job := execution.job(progress=progress), leased, rounds.Draft(state), shards
        )
        # A late bundle of an earlier attempt's job must not answer for this one.
        result = f"runs/{leased.run}-job-{secrets.token_hex(8)}.result"
        try:
            report = IndexReport(**runner.run_pipeline(steps, execution, job, store, result))
        except EarmarkError:  # A job can fail after its commit has landed.
            if (landed := landed_snapshot(store, leased.run, base.number)) is None:
                raise
            return index_report(base, landed)
        if not report.snapshot:
            raise ConflictError(name_to_text(store.url))
        return report

    with transaction(catalog, operation) as first:
        return rebasing(first, attempt)
