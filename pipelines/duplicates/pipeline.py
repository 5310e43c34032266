"""`duplicates`: the recordings that a catalog holds more than once, from its fingerprints alone."""

import logging
import math
import os
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from earmark.catalog.format.track_keys import WHOLE, Part
from earmark.catalog.listing import Arrivals, track_partitions
from earmark.catalog.reader import CatalogReader
from earmark.catalog.snapshots import load_snapshot
from earmark.hashing.schemes.registry import DEFAULT_SCHEME
from earmark.lookup.queries import load_key
from earmark.pipelines.duplicates.links import (
    GroupMember,
    Link,
    TrackBatch,
    find_links,
    first_links,
)
from earmark.pipelines.duplicates.overlaps import find_shared, overlaps_of
from earmark.pipelines.match import answers
from earmark.pipelines.match.pipeline import shuffle_key
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.worker import Job, Packed, Progress, Worker
from earmark.pipelines.sources.source import absolute_url
from earmark.schemas.errors import UsageError
from earmark.schemas.reports import DEFAULT_MIN_SHARE, DuplicateGroup, Overlap, Report
from earmark.storage.locations import open_store

_MAX_TRACKS_A_TASK = 512
_MIN_TASKS = 128
_FEW_KEYS = 64


def groups_of(links: Iterable[Link]) -> list[DuplicateGroup]:
    """Copies of copies are one group. Containing joins nothing, or an album would be one piece."""
    ordered = sorted(links)
    leaders: dict[GroupMember, GroupMember] = {}
    groups = []
    for offsets in _copies(link for link in ordered if link.same):
        leaders.update(dict.fromkeys(offsets, min(offsets)))
        groups.append(_group("same", offsets))
    told = set()
    for link in ordered:
        whole, piece = (leaders.get(member, member) for member in (link.whole, link.piece))
        if whole != piece and (whole, piece) not in told:
            told.add((whole, piece))
            groups.append(_group("contains", {link.whole: 0.0, link.piece: link.offset}))
    return sorted(groups, key=lambda group: (group.relation != "same", group.tracks))


def _copies(links: Iterable[Link]) -> Iterator[dict[GroupMember, float]]:
    """Each set of linked tracks, with where each starts in the one that has the most sound."""
    neighbours = defaultdict(list)
    for link in links:
        neighbours[link.whole].append((link.piece, link.offset))
        neighbours[link.piece].append((link.whole, -link.offset))
    for first in sorted(neighbours):
        offsets, waiting = {first: 0.0}, deque([first])
        while waiting:
            member = waiting.popleft()
            for other, offset in neighbours.pop(member, ()):
                if other not in offsets:
                    offsets[other] = offsets[member] + offset
                    waiting.append(other)
        if len(offsets) > 1:
            yield offsets


def _group(
    relation: Literal["same", "contains"], offsets: Mapping[GroupMember, float]
) -> DuplicateGroup:
    members = sorted(offsets)
    return DuplicateGroup(
        tuple(member.id for member in members),
        relation,
        tuple(round(member.seconds, 3) for member in members),
        tuple(round(offsets[member], 2) + 0.0 for member in members),  # no negative zero
    )


@dataclass(frozen=True)
class DuplicatesPlan:
    catalog: answers.PinnedCatalog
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
            | runner.Start(job, self._plan)
            | runner.Shuffled(DivideTracks(job))
            | runner.Shuffled(LinkCopies(job, self._plan))
            | runner.Shuffled(GroupLinks(job, self._plan))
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


class DivideTracks(runner.WorkerDoFn):
    def process(
        self, group: tuple[int, Iterable[DuplicatesPlan]]
    ) -> Iterator[tuple[int, TrackBatch]]:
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
            yield from self.deal(
                runner.GATHER, (TrackBatch(WHOLE, *stretch) for stretch in stretches)
            )
            return
        # A shuffle key then searches for as many tracks as its part holds, which repays fetching
        # the part. They are neighbours, so that they come from few shards.
        lanes = 1 if self.job.local else parts
        for part in (Part(number, parts) for number in range(parts)):
            for number, stretch in enumerate(stretches):
                yield (
                    shuffle_key(part, number * lanes // len(stretches)),
                    TrackBatch(part, *stretch),
                )


class _PlannedDoFn(runner.WorkerDoFn):
    def __init__(self, job: Job, plan: DuplicatesPlan) -> None:
        super().__init__(job)
        self._plan = plan


class LinkCopies(_PlannedDoFn):
    def process(self, group: tuple[int, Iterable[TrackBatch]]) -> Iterator[tuple[int, Links]]:
        tasks = sorted(group[1], key=lambda task: (task.segment, task.positions.start))
        with self.working() as worker:
            if tracks := sum(len(task.keys or task.positions) for task in tasks):
                catalog, key = self._plan.catalog, worker.driver.key
                worker.processes.call(answers.prepare, catalog, tasks[0].part, key, tracks)
            for found in worker.run_tasks(partial(self._link, worker), tasks):
                runner.add_to_counters({"searched": found.searched, "links": found.links.count})
                yield runner.GATHER, found

    def _link(self, worker: Worker, task: TrackBatch) -> Links:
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


def duplicates(
    catalog: str | os.PathLike[str],
    *,
    scheme: str | None = None,
    key_file: str | os.PathLike[str] | None = None,
    min_share: float = DEFAULT_MIN_SHARE,
    overlaps: bool = False,
    since: int | None = None,
    workers: int | None = None,
    parts: int | None = None,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> list[DuplicateGroup | Any]:
    """The `DuplicateGroup`s of tracks that are the same recording, then those that contain others.

    Args:
        catalog: A folder or prefix.
        scheme: The scheme to compare by; by default `contrast`, or else the catalog's first.
        key_file: The path or URL of the secret key.
        min_share: Two tracks are the same if this share of the sound of each is in the other. If
            that holds for one of them only, the other contains it.
        overlaps: Give an `Overlap` for each pair of tracks that share 5 s or more, in their place.
        since: With `overlaps`, search only for the tracks that arrived after this snapshot.
        workers: Searching processes; by default all cores, or 1 for each worker of a cluster.
        parts: Search the catalog in this many parts, so that a worker holds one at a time; by
            default 1, or on a cluster as many as the index has.
        beam_options: Beam's arguments, to run on a cluster.
        progress: Called with the work done and the work in all, on one machine.

    Example:
        for group in earmark.duplicates("catalog"):
            print(group.relation, group.tracks)
    """
    if not 0.5 <= min_share <= 0.95:
        raise UsageError(f"min_share is {min_share}: expected a share from 0.5 to 0.95")
    if since is not None and not overlaps:
        raise UsageError("--since goes with --overlaps")
    parts = answers.checked_parts(parts)
    execution, store = runner.Execution.of(workers, beam_options), open_store(catalog)
    snapshot, reference = load_snapshot(store), absolute_url(key_file)
    job = execution.job(load_key(reference), progress)
    pinned = answers.pin(store, snapshot, scheme, reference, job.driver.key)
    index = answers.chosen_index(store, snapshot, scheme)
    sizes = tuple(segment.fingerprints.rows for segment in index.segments)
    parts = answers.chosen_parts(index, parts, local=job.local)
    if overlaps and pinned.scheme != DEFAULT_SCHEME:
        raise UsageError(f"--overlaps needs the scheme {DEFAULT_SCHEME}, not {pinned.scheme}")
    keys = None if since is None else _arrived_after(since, pinned)
    steps = FindDuplicates(job, DuplicatesPlan(pinned, sizes, parts, min_share, overlaps, keys))
    with answers.spared_by_gc(
        store, "duplicates", snapshot.number, must_write=not job.local
    ) as run:
        result = runner.run_pipeline(steps, execution, job, store, f"runs/{run}-job.result")
    return [
        (Overlap if overlaps else DuplicateGroup)(**_with_tuples(one)) for one in result["groups"]
    ]


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(one) if isinstance(one, list) else one for name, one in record.items()}


def _arrived_after(since: int, pinned: answers.PinnedCatalog) -> tuple[int, ...]:
    reader = CatalogReader.open(pinned.location, pinned.id)
    arrivals, keys = Arrivals(reader.store, reader.snapshot, since), []
    for table in track_partitions(reader, ["key", "arrived"]):
        keys += table.filter(arrivals.at_the_latest(table) > since)["key"].to_pylist()
    for warning in arrivals.warnings:
        logging.getLogger("earmark").warning("%s", warning)
    return tuple(keys)
