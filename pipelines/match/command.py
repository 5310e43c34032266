"""Match: identify every upload of a source against a catalog, and write the answers as Parquet."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

from earmark.hashing.audio.reader import Limits
from earmark.lookup.engines.protocol import SearchOptions
from earmark.pipelines.match.parts import MatchPlan, Uploads, claim, finish, write_part
from earmark.pipelines.match.pinned import pin
from earmark.pipelines.runtime.runner import Execution, run_pipeline
from earmark.pipelines.runtime.steps import Gather, Spread
from earmark.pipelines.runtime.worker import Job, Packed, Progress, Worker
from earmark.pipelines.sources.listing import Listed, ListSource
from earmark.pipelines.sources.source import Source, SourceObject, cost_of
from earmark.schemas.bulk import MATCH_STALL_SECONDS, MatchReport
from earmark.schemas.errors import UsageError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort
from earmark.storage.locations import open_store

_PART_BYTES = 256 << 20
_PART_UPLOADS = 256


def match_pipeline(plan: MatchPlan, source: Source, pipeline: Any, job: Job) -> Any:
    return (
        pipeline
        | "List" >> ListSource(job, source)
        | "Batch" >> Spread(job, _batches, threads=1)
        | "Identify" >> Spread(job, partial(write_part, plan), weight=attrgetter("size"))
        | "Finish" >> Gather(job, partial(finish, plan))
    )


def match(
    catalog: str | os.PathLike[str],
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    scheme: str | None = None,
    key_file: str | os.PathLike[str] | None = None,
    effort: Effort | str = Effort.NORMAL,
    false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
    overwrite: bool = False,
    workers: int | None = None,
    encoding: str | None = None,
    limits: Limits | None = None,
    stall_seconds: float = MATCH_STALL_SECONDS,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> MatchReport:
    """Identify each file of `source` against the latest snapshot, into the folder `output`.

    `source` is a folder or prefix, a manifest, or one file. An upload that cannot be read gets a
    row with its `error`. `output` is complete once it holds `_SUCCESS`; a run that stopped short of
    that is taken up by the next.
    """
    if not 0 < stall_seconds < 1e9:
        raise UsageError(f"stall_seconds is {stall_seconds}: expected a positive number")
    options = SearchOptions.checked(effort, false_match_rate)
    execution, store = Execution.of(workers, beam_options), open_store(output)
    uploads = Source.at(source, encoding=encoding, output=store)
    with pin(catalog, "match", scheme, key_file) as held:
        claim(store, overwrite=overwrite)
        plan = MatchPlan(held.catalog, store, options, limits or Limits(), stall_seconds)
        graph = partial(match_pipeline, plan, uploads)
        report = run_pipeline(
            graph, execution, store, result_prefix="_", progress=progress, key=held.key
        )
    return MatchReport(**report)


def _batches(listed: Listed, worker: Worker) -> Iterator[Uploads]:
    """In the order of the ids, so that a second run forms the same batches."""
    yield Uploads(Packed.of([]), skipped=listed.skipped)
    batch: list[SourceObject] = []
    size = 0
    for number, item in enumerate(sorted(listed.objects, key=attrgetter("id")), 1):
        batch.append(item)
        size += cost_of(item.size)
        if size >= _PART_BYTES or len(batch) == _PART_UPLOADS or number == listed.objects.count:
            worker.advance(expected=size)
            yield Uploads(Packed.of(batch), size)
            batch, size = [], 0
