"""Rebuilding shards from the fingerprint Parquet alone: no audio, and no key."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from earmark.catalog.commit import ConflictError, Transaction
from earmark.catalog.format.files import FileWriter
from earmark.catalog.leases import keep_lease
from earmark.catalog.upkeep.takedowns import commit_over_takedowns
from earmark.pipelines.index.build import (
    BuildResult,
    BuildTask,
    BuiltSegments,
    SegmentJob,
    assemble,
    build,
    weight_of,
)
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.steps import GATHER, Shuffled, Start, WorkerDoFn, add_to_counters
from earmark.pipelines.runtime.worker import Job
from earmark.schemas.reports import IndexReport
from earmark.schemas.snapshot import Snapshot


class RebuildShards(beam.PTransform):  # type: ignore[type-arg]
    def __init__(self, job: Job, transaction: Transaction, shards: Sequence[SegmentJob]) -> None:
        super().__init__()
        self._job, self._transaction, self._shards = job, transaction, shards

    def expand(self, start: Any) -> Any:
        job, transaction = self._job, self._transaction
        return (
            start
            | Start(job, transaction.base.number)
            | Shuffled(DealShards(job, self._shards))
            | Shuffled(BuildFiles(job, transaction.files))
            | Shuffled(CommitShards(job, transaction))
        )


class DealShards(WorkerDoFn):
    def __init__(self, job: Job, shards: Sequence[SegmentJob]) -> None:
        super().__init__(job)
        self._shards = shards

    def process(self, group: tuple[int, Iterable[int]]) -> Iterator[tuple[int, BuildTask]]:
        base = min(group[1])
        self.job.driver.advance(expected=sum(map(weight_of, self._shards)))
        yield from self.deal(GATHER, (BuildTask(base, shard) for shard in self._shards))


class BuildFiles(WorkerDoFn):
    min_memory_bytes = 4 << 30  # A full shard takes under half of this.

    def __init__(self, job: Job, files: FileWriter) -> None:
        super().__init__(job)
        self._files = files

    def process(self, group: tuple[int, Iterable[BuildTask]]) -> Iterator[tuple[int, BuildResult]]:
        tasks = sorted(group[1], key=lambda task: weight_of(task.job), reverse=True)
        with keep_lease(self._files.store, self._files.run), self.working() as worker:
            run = partial(build, self._files, worker)
            for result in worker.run_tasks(run, tasks, self.job.workers):
                if isinstance(result.built, BuiltSegments):
                    add_to_counters({"shards_built": len(result.built.segments)})
                yield GATHER, result


class CommitShards(WorkerDoFn):
    """Reports snapshot 0 if another writer came first; the driver then plans again."""

    def __init__(self, job: Job, transaction: Transaction) -> None:
        super().__init__(job)
        self._transaction = transaction

    def process(self, group: tuple[int, Iterable[BuildResult]]) -> Iterator[IndexReport]:
        base = self._transaction.base
        built = [result.built for result in group[1] if isinstance(result.built, BuiltSegments)]
        with self.working() as worker:
            state = assemble(self._transaction, [index.identity for index in base.schemes], built)
            summary = {"shards_built": sum(len(part.segments) for part in built)}
            worker.check_cancelled()
            try:
                state = commit_over_takedowns(self._transaction, state, summary)
            except ConflictError:
                state = Snapshot()
        yield index_report(base, state)


def index_report(before: Snapshot, after: Snapshot) -> IndexReport:
    shards = (sum(len(index.segments) for index in state.schemes) for state in (before, after))
    built = 0 if after is before else after.summary.get("shards_built", 0)
    return IndexReport(after.number, next(shards), next(shards), built)
