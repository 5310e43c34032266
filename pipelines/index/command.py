"""`reindex` and `compact`: the drivers that rebuild shards."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence

from earmark.catalog.commit import (
    ConflictError,
    Transaction,
    landed_snapshot,
    rebasing,
    transaction,
)
from earmark.pipelines.index.build import SegmentJob
from earmark.pipelines.index.packing import compaction_jobs
from earmark.pipelines.index.pipeline import RebuildShards, index_report
from earmark.pipelines.runtime.driver_link import Progress
from earmark.pipelines.runtime.runner import Execution, run_pipeline
from earmark.schemas.errors import EarmarkError
from earmark.schemas.reports import IndexReport
from earmark.schemas.snapshot import SchemeIndex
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


def _each(index: SchemeIndex) -> list[SegmentJob]:
    return [SegmentJob(index.identity, segment.frames, (segment,)) for segment in index.segments]


def _rebuild(
    catalog: str | os.PathLike[str],
    operation: str,
    planner: _Planner,
    execution: Execution,
    progress: Progress | None,
) -> IndexReport:
    def attempt(leased: Transaction) -> IndexReport:
        store, base = leased.store, leased.base
        if not (shards := [shard for index in base.schemes for shard in planner(index)]):
            return index_report(base, base)
        steps = RebuildShards(job := execution.job(progress=progress), leased, shards)
        result = f"runs/{leased.run}-job.result"
        try:
            report = IndexReport(**run_pipeline(steps, execution, job, store, result))
        except EarmarkError:  # A job can fail after its commit has landed.
            if (landed := landed_snapshot(store, leased.run, base.number)) is None:
                raise
            return index_report(base, landed)
        if not report.snapshot:
            raise ConflictError(name_to_text(store.url))
        return report

    with transaction(catalog, operation) as first:
        return rebasing(first, attempt)
