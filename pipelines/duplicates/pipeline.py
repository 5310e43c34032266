"""The steps that find duplicates from a catalog's fingerprints alone."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from earmark.pipelines.duplicates.groups import groups_of
from earmark.pipelines.duplicates.links import Link, find_links
from earmark.pipelines.match.pinned import PinnedCatalog
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.steps import GATHER, Shuffled, Start, WorkerDoFn, add_to_counters
from earmark.pipelines.runtime.worker import Job, Packed, Worker
from earmark.schemas.bulk import DuplicateGroup
from earmark.schemas.reports import Report

_MAX_TRACKS_A_TASK = 512
_MIN_TASKS = 128


@dataclass(frozen=True)
class DuplicatesPlan:
    catalog: PinnedCatalog
    shard_tracks: tuple[int, ...]
    """How many tracks each shard holds, the deleted among them."""
    min_share: float


class FindDuplicates(beam.PTransform):  # type: ignore[type-arg]
    def __init__(self, job: Job, plan: DuplicatesPlan) -> None:
        super().__init__()
        self._job, self._plan = job, plan

    def expand(self, start: Any) -> Any:
        job = self._job
        return (
            start
            | Start(job, self._plan)
            | Shuffled(DivideTracks(job))
            | Shuffled(LinkCopies(job, self._plan))
            | Shuffled(GroupLinks(job))
        )


@dataclass(frozen=True)
class Tracks:
    shard: int
    positions: range


@dataclass(frozen=True)
class Links:
    links: Packed[Link]
    searched: int


@dataclass(frozen=True)
class Groups(Report):
    groups: tuple[DuplicateGroup, ...]


class DivideTracks(WorkerDoFn):
    def process(self, group: tuple[int, Iterable[DuplicatesPlan]]) -> Iterator[tuple[int, Tracks]]:
        sizes = next(iter(group[1])).shard_tracks
        self.job.driver.advance(expected=sum(sizes))
        step = min(math.ceil(sum(sizes) / _MIN_TASKS), _MAX_TRACKS_A_TASK)
        tasks = [
            Tracks(shard, range(start, min(start + step, size)))
            for shard, size in enumerate(sizes)
            for start in range(0, size, step)
        ]
        # An empty catalog still has to reach the last step.
        yield from self.deal(GATHER, tasks or [Tracks(0, range(0))])


class LinkCopies(WorkerDoFn):
    def __init__(self, job: Job, plan: DuplicatesPlan) -> None:
        super().__init__(job)
        self._plan = plan

    def process(self, group: tuple[int, Iterable[Tracks]]) -> Iterator[tuple[int, Links]]:
        with self.working() as worker:
            for found in worker.run_tasks(partial(self._link, worker), group[1]):
                add_to_counters({"searched": found.searched, "links": found.links.count})
                yield GATHER, found

    def _link(self, worker: Worker, tracks: Tracks) -> Links:
        plan, key, count = self._plan, worker.driver.key, len(tracks.positions)
        arguments = plan.catalog, key, tracks.shard, tracks.positions, plan.min_share
        links = worker.processes.call(find_links, *arguments) if count else []
        worker.driver.advance(count)
        return Links(Packed.of(links), count)


class GroupLinks(WorkerDoFn):
    def process(self, group: tuple[int, Iterable[Links]]) -> Iterator[Groups]:
        yield Groups(tuple(groups_of(link for found in group[1] for link in found.links)))
