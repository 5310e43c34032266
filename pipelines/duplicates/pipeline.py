"""The steps that find duplicates from a catalog's fingerprints alone."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from earmark.catalog.format.parts import WHOLE, Part
from earmark.pipelines.duplicates.groups import groups_of
from earmark.pipelines.duplicates.links import find_links, first_links
from earmark.pipelines.duplicates.overlaps import find_shared, overlaps_of
from earmark.pipelines.duplicates.tracks import Task
from earmark.pipelines.match.parts import shuffle_key
from earmark.pipelines.match.pinned import PinnedCatalog, prepare
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.steps import GATHER, Shuffled, Start, WorkerDoFn, add_to_counters
from earmark.pipelines.runtime.worker import Job, Packed, Worker
from earmark.schemas.bulk import DuplicateGroup, Overlap
from earmark.schemas.reports import Report

_MAX_TRACKS_A_TASK = 512
_MIN_TASKS = 128
_FEW_KEYS = 64


@dataclass(frozen=True)
class DuplicatesPlan:
    catalog: PinnedCatalog
    segment_tracks: tuple[int, ...]
    """How many tracks each segment holds, the deleted among them."""
    parts: int
    min_share: float
    overlaps: bool = False
    keys: tuple[int, ...] | None = None
    """If given, only these tracks are searched for."""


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
            | Shuffled(GroupLinks(job, self._plan))
        )


@dataclass(frozen=True)
class Links:
    links: Packed[Any]
    """Each a `Link`, or else `Shared`."""
    searched: int
    """Only the first part counts the tracks."""


@dataclass(frozen=True)
class Groups(Report):
    groups: tuple[DuplicateGroup | Overlap, ...]


class DivideTracks(WorkerDoFn):
    def process(self, group: tuple[int, Iterable[DuplicatesPlan]]) -> Iterator[tuple[int, Task]]:
        plan = next(iter(group[1]))
        sizes, parts = plan.segment_tracks, plan.parts
        count = sum(sizes) if plan.keys is None else len(plan.keys)
        step = min(math.ceil(count / _MIN_TASKS), _MAX_TRACKS_A_TASK)
        stretches: list[tuple[int, range, tuple[int, ...] | None]] = []
        for segment, size in enumerate(sizes):
            if plan.keys is None:
                starts = range(0, size, step)
                stretches += [(segment, range(at, min(at + step, size)), None) for at in starts]
            else:  # Only a segment's shard says which tracks it holds, so each is asked for all.
                starts = range(0, count, few := max(step, _FEW_KEYS))
                stretches += [(segment, range(size), plan.keys[at : at + few]) for at in starts]
        self.job.driver.advance(expected=sum(len(one[1]) for one in stretches) * parts)
        # An empty catalog still has to reach the last step.
        stretches = stretches or [(0, range(0), None)]
        if parts == 1:
            yield from self.deal(GATHER, (Task(WHOLE, *stretch) for stretch in stretches))
            return
        # A shuffle key then searches for as many tracks as its part holds, which repays fetching
        # the part. They are neighbours, so that they come from few shards.
        lanes = 1 if self.job.local else parts
        for part in (Part(number, parts) for number in range(parts)):
            for number, stretch in enumerate(stretches):
                yield shuffle_key(part, number * lanes // len(stretches)), Task(part, *stretch)


class _PlannedDoFn(WorkerDoFn):
    def __init__(self, job: Job, plan: DuplicatesPlan) -> None:
        super().__init__(job)
        self._plan = plan


class LinkCopies(_PlannedDoFn):
    def process(self, group: tuple[int, Iterable[Task]]) -> Iterator[tuple[int, Links]]:
        tasks = sorted(group[1], key=lambda task: (task.segment, task.positions.start))
        with self.working() as worker:
            if tracks := sum(len(task.keys or task.positions) for task in tasks):
                catalog, key = self._plan.catalog, worker.driver.key
                worker.processes.call(prepare, catalog, tasks[0].part, key, tracks)
            for found in worker.run_tasks(partial(self._link, worker), tasks):
                add_to_counters({"searched": found.searched, "links": found.links.count})
                yield GATHER, found

    def _link(self, worker: Worker, task: Task) -> Links:
        plan, count = self._plan, len(task.positions)
        find = find_shared if plan.overlaps else partial(find_links, min_share=plan.min_share)
        links: Any = (
            worker.processes.call(find, plan.catalog, worker.driver.key, task) if count else []
        )
        worker.driver.advance(count)
        return Links(Packed.of(links), 0 if task.part.number else count)


class GroupLinks(_PlannedDoFn):
    def process(self, group: tuple[int, Iterable[Links]]) -> Iterator[Groups]:
        links = (link for found in group[1] for link in found.links)
        groups = overlaps_of(links) if self._plan.overlaps else groups_of(first_links(links))
        yield Groups(tuple(groups))
