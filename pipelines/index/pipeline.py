"""Rebuilding an index from the fingerprint Parquet alone: no audio, and no key."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from earmark.catalog.commit import ConflictError, Transaction, landed_snapshot
from earmark.catalog.upkeep.takedowns import commit_over_takedowns
from earmark.pipelines.index.jobs import BuildResult, BuildTask, SegmentJob
from earmark.pipelines.index.rounds import Draft, finish_round, start_round
from earmark.pipelines.index.steps import BuildInRounds
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.steps import GATHER, Shuffled, Start, WorkerDoFn
from earmark.pipelines.runtime.worker import Job
from earmark.schemas.reports import IndexReport
from earmark.schemas.snapshot import Snapshot

_COUNTS = ("shards_built", "tiers_built")


class RebuildShards(beam.PTransform):  # type: ignore[type-arg]
    def __init__(
        self, job: Job, transaction: Transaction, draft: Draft, shards: Sequence[SegmentJob]
    ) -> None:
        super().__init__()
        self._job, self._transaction, self._draft, self._shards = job, transaction, draft, shards

    def expand(self, start: Any) -> Any:
        job, transaction = self._job, self._transaction
        return (
            start
            | Start(job, transaction.base.number)
            | Shuffled(DealShards(job, self._draft, self._shards))
            | BuildInRounds(job, transaction.files)
            | Shuffled(CommitShards(job, transaction))
        )


class DealShards(WorkerDoFn):
    def __init__(self, job: Job, draft: Draft, shards: Sequence[SegmentJob]) -> None:
        super().__init__(job)
        self._draft, self._shards = draft, shards

    def process(self, _: tuple[int, Iterable[int]]) -> Iterator[tuple[int, BuildTask]]:
        yield from self.deal(GATHER, start_round(self._draft, self._shards, self.job.driver))


class CommitShards(WorkerDoFn):
    """Reports snapshot 0 if another writer came first, or a replay spoilt the draft.

    The driver then plans again.
    """

    def __init__(self, job: Job, transaction: Transaction) -> None:
        super().__init__(job)
        self._transaction = transaction

    def process(self, group: tuple[int, Iterable[BuildResult]]) -> Iterator[IndexReport]:
        transaction = self._transaction
        with self.working() as worker:
            draft = finish_round(transaction.files, list(group[1]))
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
