"""Duplicates: the recordings that a catalog holds more than once, from its fingerprints alone."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from earmark.pipelines.duplicates.groups import groups_of
from earmark.pipelines.duplicates.links import Link, find_links
from earmark.pipelines.match.pinned import PinnedCatalog, pin
from earmark.pipelines.runtime.runner import Execution, run_pipeline
from earmark.pipelines.runtime.steps import Gather, Spread, Start
from earmark.pipelines.runtime.worker import Job, Packed, Progress, Worker
from earmark.schemas.bulk import DEFAULT_MIN_SHARE, DuplicateGroup
from earmark.schemas.errors import UsageError

_MAX_TRACKS_A_TASK = 512
_MIN_TASKS = 128


@dataclass(frozen=True)
class DuplicatesPlan:
    catalog: PinnedCatalog
    shard_tracks: tuple[int, ...]
    """How many tracks each shard holds, the deleted among them."""
    min_share: float


def duplicates_pipeline(plan: DuplicatesPlan, pipeline: Any, job: Job) -> Any:
    return (
        pipeline
        | "Start" >> Start(job)
        | "Divide" >> Spread(job, partial(_divide, plan))
        | "Link" >> Spread(job, partial(_link, plan))
        | "Group" >> Gather(job, _group)
    )


def duplicates(
    catalog: str | os.PathLike[str],
    *,
    scheme: str | None = None,
    key_file: str | os.PathLike[str] | None = None,
    min_share: float = DEFAULT_MIN_SHARE,
    workers: int | None = None,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> list[DuplicateGroup]:
    """The groups of tracks that are the same recording, then the tracks that contain others.

    Two tracks are the same if `min_share` of the sound of each is in the other. If that holds for
    one of them only, the other contains it.
    """
    if not 0.5 <= min_share <= 0.95:
        raise UsageError(f"min_share is {min_share}: expected a share from 0.5 to 0.95")
    execution = Execution.of(workers, beam_options)
    with pin(catalog, "duplicates", scheme, key_file, must_write=not execution.local) as held:
        sizes = tuple(segment.fingerprints.rows for segment in held.index.segments)
        graph = partial(duplicates_pipeline, DuplicatesPlan(held.catalog, sizes, min_share))
        records = run_pipeline(
            graph,
            execution,
            held.store,
            result_prefix=f"runs/{held.lease}-",
            progress=progress,
            key=held.key,
        )
    return [
        DuplicateGroup(tuple(r["tracks"]), r["relation"], tuple(r["seconds"]), tuple(r["offsets"]))
        for r in records
    ]


def _divide(plan: DuplicatesPlan, _: None, worker: Worker) -> Iterator[tuple[int, range]]:
    total = sum(plan.shard_tracks)
    worker.advance(expected=total)
    step = min(math.ceil(total / _MIN_TASKS), _MAX_TRACKS_A_TASK)
    yield 0, range(0)  # an empty catalog still has to reach the last step
    for shard, tracks in enumerate(plan.shard_tracks):
        for start in range(0, tracks, step):
            yield shard, range(start, min(start + step, tracks))


def _link(plan: DuplicatesPlan, task: tuple[int, range], worker: Worker) -> Iterator[Packed[Link]]:
    shard, positions = task
    links = []
    if positions:
        links = worker.helpers.call(
            find_links, plan.catalog, worker.run.key, shard, positions, plan.min_share
        )
    worker.count("searched", len(positions))
    worker.count("links", len(links))
    worker.advance(len(positions))
    yield Packed.of(links)


def _group(found: list[Packed[Link]], _: Worker) -> Iterator[list[dict[str, Any]]]:
    yield [group.to_json() for group in groups_of(link for links in found for link in links)]
