"""The steps that find duplicates from a catalog's fingerprints alone."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from earmark.catalog.format.parts import WHOLE, Part
from earmark.pipelines.duplicates.groups import groups_of
from earmark.pipelines.duplicates.links import Link, Task, find_links, first_links
from earmark.pipelines.match.parts import shuffle_key
from earmark.pipelines.match.pinned import PinnedCatalog, prepare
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
    segment_tracks: tuple[int, ...]
    """How many tracks each segment holds, the deleted among them."""
    parts: int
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
class Links:
    links: Packed[Link]
    searched: int
    """Only the first part counts the tracks."""


@dataclass(frozen=True)
class Groups(Report):
    groups: tuple[DuplicateGroup, ...]


class DivideTracks(WorkerDoFn):
    def process(self, group: tuple[int, Iterable[DuplicatesPlan]]) -> Iterator[tuple[int, Task]]:
        plan = next(iter(group[1]))
        sizes, parts = plan.segment_tracks, plan.parts
        self.job.driver.advance(expected=sum(sizes) * parts)
        step = min(math.ceil(sum(sizes) / _MIN_TASKS), _MAX_TRACKS_A_TASK)
        stretches = [
            (segment, range(start, min(start + step, size)))
            for segment, size in enumerate(sizes)
            for start in range(0, size, step)
        ] or [(0, range(0))]  # An empty catalog still has to reach the last step.
        if parts == 1:
            yield from self.deal(GATHER, (Task(WHOLE, *stretch) for stretch in stretches))
            return
        # A shuffle key then searches for as many tracks as its part holds, which repays fetching
        # the part. They are neighbours, so that they come from few shards.
        lanes = 1 if self.job.local else parts
        for part in (Part(number, parts) for number in range(parts)):
            for number, stretch in enumerate(stretches):
                yield shuffle_key(part, number * lanes // len(stretches)), Task(part, *stretch)


class LinkCopies(WorkerDoFn):
    def __init__(self, job: Job, plan: DuplicatesPlan) -> None:
        super().__init__(job)
        self._plan = plan

    def process(self, group: tuple[int, Iterable[Task]]) -> Iterator[tuple[int, Links]]:
        tasks = sorted(group[1], key=lambda task: (task.segment, task.positions.start))
        with self.working() as worker:
            if tracks := sum(len(task.positions) for task in tasks):
                catalog, key = self._plan.catalog, worker.driver.key
                worker.processes.call(prepare, catalog, tasks[0].part, key, tracks)
            for found in worker.run_tasks(partial(self._link, worker), tasks):
                add_to_counters({"searched": found.searched, "links": found.links.count})
                yield GATHER, found

    def _link(self, worker: Worker, task: Task) -> Links:
        plan, count = self._plan, len(task.positions)
        arguments = plan.catalog, worker.driver.key, task, plan.min_share
        links = worker.processes.call(find_links, *arguments) if count else []
        worker.driver.advance(count)
        return Links(Packed.of(links), 0 if task.part.number else count)


class GroupLinks(WorkerDoFn):
    def process(self, group: tuple[int, Iterable[Links]]) -> Iterator[Groups]:
        links = first_links(link for found in group[1] for link in found.links)
        yield Groups(tuple(groups_of(links)))
