"""Rebuilding shards from the fingerprint Parquet alone: no audio, and no key."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from earmark.catalog.commit import ConflictError, Transaction, rebasing, transaction
from earmark.catalog.upkeep.takedowns import commit_over_takedowns
from earmark.pipelines.index.build import BuiltSegments, SegmentJob, assemble, build, weight_of
from earmark.pipelines.index.packing import compaction_jobs
from earmark.pipelines.runtime.runner import Execution, run_pipeline
from earmark.pipelines.runtime.steps import Gather, Spread, Start
from earmark.pipelines.runtime.worker import Job, Progress, Worker
from earmark.schemas.reports import IndexReport
from earmark.schemas.snapshot import SchemeIndex, Snapshot
from earmark.storage.names import name_to_text

_Planner = Callable[[SchemeIndex], list[SegmentJob]]


def reindex(
    catalog: str | os.PathLike[str],
    *,
    workers: int | None = None,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> IndexReport:
    """Build every shard again. The old ones are not read, so they may be damaged or missing."""
    return _rebuild(catalog, "reindex", _each, Execution.of(workers, beam_options), progress)


def compact(
    catalog: str | os.PathLike[str],
    *,
    workers: int | None = None,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> IndexReport:
    """Merge part-full shards, and drop deleted tracks from the shards and from the Parquet."""
    execution = Execution.of(workers, beam_options)
    return _rebuild(catalog, "compact", compaction_jobs, execution, progress)


def index_pipeline(change: Transaction, planner: _Planner, pipeline: Any, job: Job) -> Any:
    return (
        pipeline
        | "Start" >> Start(job)
        | "Plan shards" >> Gather(job, partial(_plan, change, planner))
        | "Build" >> Spread(job, partial(build, change), weight=weight_of, threads=job.workers)
        | "Commit" >> Gather(job, partial(_commit, change))
    )


def _each(index: SchemeIndex) -> list[SegmentJob]:
    return [SegmentJob(index.identity, segment.frames, (segment,)) for segment in index.segments]


def _rebuild(
    catalog: str | os.PathLike[str],
    operation: str,
    planner: _Planner,
    execution: Execution,
    progress: Progress | None,
) -> IndexReport:
    def attempt(change: Transaction) -> IndexReport:
        before = _shards(change.base)
        if not any(planner(index) for index in change.base.schemes):
            return IndexReport(change.base.number, before, before, 0)
        graph, prefix = partial(index_pipeline, change, planner), f"runs/{change.run}-"
        done = run_pipeline(graph, execution, change.store, result_prefix=prefix, progress=progress)
        if done is None:
            raise ConflictError(name_to_text(change.store.url))
        return IndexReport(**done)

    with transaction(catalog, operation) as change:
        return rebasing(change, attempt)


def _plan(change: Transaction, planner: _Planner, _: object, worker: Worker) -> list[SegmentJob]:
    jobs = [job for index in change.base.schemes for job in planner(index)]
    worker.advance(expected=sum(map(weight_of, jobs)))
    return jobs


def _commit(change: Transaction, built: Sequence[BuiltSegments], worker: Worker) -> Iterator[Any]:
    state = assemble(change, [index.identity for index in change.base.schemes], built)
    count = sum(len(part.segments) for part in built)
    worker.check_cancelled()
    try:
        state = commit_over_takedowns(change, state, {"shards_built": count})
    except ConflictError:
        yield None
    else:
        yield IndexReport(state.number, _shards(change.base), _shards(state), count).to_json()


def _shards(snapshot: Snapshot) -> int:
    return sum(len(index.segments) for index in snapshot.schemes)
