"""The three rounds of a build: segments and partitions, then small tiers and shares, then ranges.

Each round's jobs run side by side. What they built goes into a draft of the next snapshot, from
which the next round is planned. Planning is deterministic, so a runner may repeat any step.
"""

import hashlib
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, groupby
from typing import Any, NamedTuple, TypeAlias

from earmark.catalog.commit import landed_snapshot
from earmark.catalog.format import tier as tier_format
from earmark.catalog.format.files import FileWriter
from earmark.catalog.format.shard import shard_capacity
from earmark.catalog.format.tier import first_frames, range_bits_for
from earmark.catalog.format.track_keys import TrackKeyRange, with_deletions
from earmark.pipelines.index.build import (
    BuildJob,
    BuildResult,
    BuildTask,
    Built,
    BuiltPartitions,
    BuiltRanges,
    BuiltSegments,
    BuiltShares,
    RangeJob,
    SegmentJob,
    ShareJob,
    TierJob,
    build,
)
from earmark.pipelines.index.staging import Staged
from earmark.pipelines.runtime.worker import DriverLink, Worker
from earmark.schemas.errors import EarmarkError
from earmark.schemas.snapshot import FileRef, SchemeIndex, Segment, Snapshot, Tier

_TOLERANCE = 1 / 16
"""Of a part's fair share: the unevenness that is accepted to keep a night or a segment whole."""

_ABSORBED_RATIO = 4
_ALWAYS_ABSORBED_FRAMES = 1 << 20

IndexPlan: TypeAlias = tuple[SchemeIndex, list[SegmentJob]]
"""The index without the tiers that are to be built anew, and the jobs that change its segments."""

_ALWAYS_MERGED_SHARE = 1 / 16
_MAX_DELETED_SHARE = 1 / 4

RoundPlanner: TypeAlias = Callable[[Snapshot, Sequence[Built]], Iterable[BuildJob]]


def deal_staged(index: SchemeIndex, staged: Sequence[Staged]) -> dict[int, list[Staged]]:
    """By part. The lightest takes all, or if that is too much, its fair share and so on."""
    name, weights = index.identity.name, [0] * index.parts
    for segment in index.segments:
        weights[segment.part] += segment.frames
    left = deque(sorted((f for f in staged if name in f.frames), key=lambda f: f.file.name))
    frames = sum(file.frames[name] for file in left)
    fair = (sum(weights) + frames) / index.parts
    dealt: dict[int, list[Staged]] = {}
    for part in sorted(range(index.parts), key=weights.__getitem__):
        takes_all = weights[part] + frames <= fair * (1 + _TOLERANCE)
        while left and (takes_all or weights[part] < fair):
            dealt.setdefault(part, []).append(file := left.popleft())
            weights[part] += file.frames[name]
            frames -= file.frames[name]
    return dealt


def deal_segments(
    segments: Sequence[Segment], parts: int
) -> Iterator[tuple[Segment, int, tuple[int, ...]]]:
    """Each segment, the part that it starts in, and its frames at which the next parts start."""
    segments = sorted(segments, key=lambda segment: segment.part)
    starts = list(accumulate((segment.frames for segment in segments), initial=0))

    def edge(part: int) -> int:
        exact = starts[-1] * part // parts
        after = bisect_left(starts, exact)
        nearest = min(starts[max(after - 1, 0) : after + 1], key=lambda at: abs(at - exact))
        return nearest if abs(nearest - exact) <= _TOLERANCE * starts[-1] / parts else exact

    edges = [edge(part) for part in range(1, parts)]
    for segment, start in zip(segments, starts, strict=False):
        first, last = bisect_right(edges, start), bisect_left(edges, start + segment.frames)
        yield segment, first, tuple(at - start for at in edges[first:last])


def dissolve_absorbed(index: SchemeIndex, part: int, new_frames: int) -> SchemeIndex:
    """Without the part's tiers that are not much larger than the night and those before them.

    Tiers thus grow fourfold from one to the next, which keeps them few, and a frame is indexed
    again only a few times for each such step.
    """
    cap = tier_format.MAX_TIER_FRAMES
    gathered, absorbed = new_frames % cap, set()  # The rest fills tiers of its own.
    for tier, segments in sorted(_tiers_in(index, part), key=lambda pair: _frames(pair[1])):
        frames = _frames(segments)
        worth_it = frames <= _ABSORBED_RATIO * gathered or frames < _ALWAYS_ABSORBED_FRAMES
        if not worth_it or gathered + _span(segments) > cap:
            break
        absorbed.add(tier)
        gathered += frames
    return replace(index, tiers=tuple(tier for tier in index.tiers if tier not in absorbed))


def dissolve_scattered(index: SchemeIndex) -> SchemeIndex:
    """Without the tiers of each part that could do with fewer."""
    scattered: set[Tier] = set()
    for part in range(index.parts):
        held = dict(_tiers_in(index, part))
        if len(held) > len(_grouped(s for segments in held.values() for s in segments)):
            scattered.update(held)
    return replace(index, tiers=tuple(tier for tier in index.tiers if tier not in scattered))


def outside_tiers(index: SchemeIndex) -> list[Segment]:
    covered = {name for tier in index.tiers for name in tier.shards}
    return [segment for segment in index.segments if segment.shard.name not in covered]


def new_tiers(index: SchemeIndex) -> list[list[Segment]]:
    """The tiered segments that have no tier, in a group for each tier to build."""
    return _grouped(segment for segment in outside_tiers(index) if segment.tiered)


def tier_jobs(index: SchemeIndex) -> Iterator[TierJob | ShareJob]:
    for number, segments in enumerate(new_tiers(index)):
        if range_bits := range_bits_for([segment.frames for segment in segments]):
            for position, one in enumerate(segments):
                yield ShareJob(index.identity, one.frames, one, range_bits, number, position)
        else:
            yield TierJob(index.identity, _frames(segments), tuple(segments))


def range_jobs(built: Sequence[Built]) -> Iterator[RangeJob]:
    def tier_of(one: BuiltShares) -> tuple[str, int]:
        return one.job.scheme.name, one.job.tier

    cut = [one for one in built if isinstance(one, BuiltShares)]
    cut.sort(key=lambda one: (tier_of(one), one.job.position))
    for _, group in groupby(cut, tier_of):
        members = list(group)
        scheme, range_bits = members[0].job.scheme, members[0].job.range_bits
        segments = tuple(one.job.segment for one in members)
        frames = _frames(segments) >> range_bits
        for number, shares in enumerate(zip(*(one.shares for one in members), strict=True)):
            yield RangeJob(scheme, frames, segments, range_bits, number, shares)


def _grouped(segments: Iterable[Segment]) -> list[list[Segment]]:
    """Largest first, so that small segments end up in the small tier, which is merged soonest."""
    groups: list[list[Segment]] = []
    room = 0
    for segment in sorted(segments, key=lambda s: (s.part, -s.frames, s.shard.name)):
        if not groups or groups[-1][0].part != segment.part or _span([segment]) > room:
            groups.append([])
            room = tier_format.MAX_TIER_FRAMES
        groups[-1].append(segment)
        room -= _span([segment])
    return groups


def _tiers_in(index: SchemeIndex, part: int) -> list[tuple[Tier, list[Segment]]]:
    held = {segment.shard.name: segment for segment in index.segments if segment.part == part}
    return [(t, [held[name] for name in t.shards]) for t in index.tiers if t.shards[0] in held]


def _frames(segments: Iterable[Segment]) -> int:
    return sum(segment.frames for segment in segments)


def _span(segments: Iterable[Segment]) -> int:
    """The frame numbers that they take up in a tier."""
    return first_frames([segment.frames for segment in segments])[-1]


def plan_night(index: SchemeIndex, staged: Sequence[Staged]) -> IndexPlan:
    """Index new fingerprints, with the small segments that are not much larger than they are.

    A segment holds tracks of one part, and either all of them have anchors or none has.
    A segment whose tier stays is left alone, since rewriting it would cost the whole tier.
    """
    name, capacity = index.identity.name, shard_capacity(index.identity)
    dealt = deal_staged(index, staged)
    frames = {part: sum(file.frames[name] for file in new) for part, new in dealt.items()}
    for part, total in frames.items():
        index = dissolve_absorbed(index, part, total)
    if index.deleted > _MAX_DELETED_SHARE * (index.tracks + index.deleted):
        return index, _compacting(index, index.segments, dealt)
    free = [s for s in outside_tiers(index) if s.tiered == index.identity.has_anchors]
    merged: list[Segment] = []
    for segment in sorted(free, key=lambda segment: segment.frames):
        if segment.part in frames:
            limit = max(2 * frames[segment.part], _ALWAYS_MERGED_SHARE * capacity)
            if segment.frames <= min(limit, capacity / 2):
                merged.append(segment)
                frames[segment.part] += segment.frames
    return index, [job for job in _pack(index, merged, dealt) if not _is_lone(job)]


def plan_compaction(index: SchemeIndex) -> IndexPlan:
    """Merge all that fits together, and leave no deleted track in any segment."""
    return dissolve_scattered(index), _compacting(index, index.segments, {})


def plan_reindex(index: SchemeIndex, parts: int | None = None) -> IndexPlan:
    """Every segment again, in the part that it has or dealt to a number of `parts`."""
    if parts is None:
        return replace(index, tiers=()), [_rewriting(index, s) for s in index.segments]
    # Each kind by itself, since a frame costs a lookup far more outside a tier.
    kinds = ([s for s in index.segments if s.tiered == tiered] for tiered in (False, True))
    return replace(index, tiers=(), parts=parts), [
        replace(_rewriting(index, segment), part=part, cuts=cuts)
        for segments in kinds
        for segment, part, cuts in deal_segments(segments, parts)
    ]


def sweeping_jobs(index: SchemeIndex, live: int) -> list[SegmentJob]:
    """Compacts the segments that are not tiered, if they hold too much beside `live` tracks.

    An upgrade empties them, and until they are gone every lookup still searches them.
    """
    segments = [segment for segment in index.segments if not segment.tiered]
    rows = sum(segment.fingerprints.rows for segment in segments)
    return _compacting(index, segments, {}) if rows - live > _MAX_DELETED_SHARE * rows else []


def _compacting(
    index: SchemeIndex, segments: Iterable[Segment], dealt: Mapping[int, Sequence[Staged]]
) -> list[SegmentJob]:
    return [
        replace(job, only_to_purge=_is_lone(job))
        for job in _pack(index, segments, dealt)
        if index.deleted or not _is_lone(job)
    ]


def _rewriting(index: SchemeIndex, segment: Segment) -> SegmentJob:
    scheme = index.identity if segment.tiered else index.identity.without_anchors()
    return SegmentJob(scheme, segment.frames, segment.part, (segment,), (), index.deletions)


def _is_lone(job: SegmentJob) -> bool:
    return len(job.segments) == 1 and not job.staged


def _pack(
    index: SchemeIndex, segments: Iterable[Segment], dealt: Mapping[int, Sequence[Staged]]
) -> Iterator[SegmentJob]:
    scheme, alike = index.identity, defaultdict(list)
    for segment in segments:
        alike[segment.part, segment.tiered].append(_rewriting(index, segment))
    for part, new in dealt.items():
        alike[part, scheme.has_anchors] += [
            SegmentJob(scheme, file.frames[scheme.name], part, (), (file.file,), index.deletions)
            for file in new
        ]
    for pieces in alike.values():
        yield from _joined(pieces, shard_capacity(scheme))


def _joined(pieces: Iterable[SegmentJob], capacity: int) -> Iterator[SegmentJob]:
    """The largest piece that is left starts a shard, and the smallest fill it."""
    left = deque(sorted(pieces, key=lambda piece: piece.frames))
    while left:
        chosen = [left.pop()]
        frames = chosen[0].frames
        while left and frames + left[0].frames <= capacity:
            chosen.append(left.popleft())
            frames += chosen[-1].frames
        yield replace(
            chosen[0],
            frames=frames,
            segments=tuple(segment for piece in chosen for segment in piece.segments),
            staged=tuple(file for piece in chosen for file in piece.staged),
        )


class Stamp(NamedTuple):
    """Marks the outputs of one call. A runner may replay some, and the source change meanwhile."""

    origin: str
    outputs: int

    @staticmethod
    def all_whole(stamps: "Iterable[Stamp]") -> bool:
        return all(stamp.outputs == seen for stamp, seen in Counter(stamps).items())


@dataclass(frozen=True)
class Draft:
    """What the rounds have come to so far. A placeholder task passes it to the next round."""

    state: Snapshot
    """Still under the number of the snapshot that it is to follow."""
    message: Any = None
    """From the first planner to the commit."""
    whole: bool = True
    """False once a replay has mixed the outputs of two different calls. It is then of no use."""
    counts: Counter[str] = field(default_factory=Counter)
    stamp: Stamp | None = None
    frames_ahead: int = 0
    """The work of later rounds that the progress report expects already."""


def start_round(draft: Draft, jobs: Sequence[BuildJob], driver: DriverLink) -> list[BuildTask]:
    base = draft.state.number
    digest = hashlib.sha256(str(base).encode())
    for job in jobs:
        digest.update(repr(job).encode())
    stamp = Stamp(digest.hexdigest(), len(jobs) + 1)
    ahead = sum(job.frames for job in jobs if _leads_on(job))
    driver.advance(expected=sum(job.frames for job in jobs) + ahead - draft.frames_ahead)
    carrier = BuildTask(base, None, replace(draft, stamp=stamp, frames_ahead=ahead))
    return [carrier, *(BuildTask(base, job, stamp) for job in jobs)]


def _leads_on(job: BuildJob) -> bool:
    return isinstance(job, ShareJob) or (isinstance(job, SegmentJob) and job.scheme.has_anchors)


def run_round(
    files: FileWriter, worker: Worker, tasks: Iterable[BuildTask]
) -> Iterator[BuildResult]:
    """Largest first, so that no core is left with a long job at the end."""
    ordered = sorted(tasks, key=lambda task: task.job.frames if task.job else 0, reverse=True)
    return worker.run_tasks(partial(build, files, worker), ordered, worker.job.workers)


def draft_of(results: Iterable[BuildResult]) -> Draft:
    """As it was when the round started."""
    return next(result.note for result in results if isinstance(result.note, Draft))


def finish_round(files: FileWriter, results: Sequence[BuildResult]) -> Draft:
    draft, built = draft_of(results), _built(results)
    stamps = [note for note in (draft.stamp, *(r.note for r in results)) if isinstance(note, Stamp)]
    if not (draft.whole and Stamp.all_whole(stamps) and len(built) + 1 == len(stamps)):
        return replace(draft, whole=False)
    try:
        state = _assemble(files, draft.state, built) if built else draft.state
    except EarmarkError:
        # A replay after the commit may find that gc has taken its inputs.
        if landed_snapshot(files.store, files.run, draft.state.number):
            return replace(draft, whole=False)
        raise
    return replace(draft, state=state, counts=sum(map(counts_of, built), draft.counts))


def next_round(
    files: FileWriter, planner: RoundPlanner, results: Sequence[BuildResult], driver: DriverLink
) -> list[BuildTask]:
    draft = finish_round(files, results)
    jobs = list(planner(draft.state, _built(results))) if draft.whole else []
    return start_round(draft, jobs, driver)


def second_round(state: Snapshot, built: Sequence[Built]) -> Iterator[BuildJob]:
    """Tiers need the new segments, and sweeping needs the new deletions."""
    for index in state.schemes:
        yield from tier_jobs(index)
        if built and state.format_version > 1:
            live = state.awaiting_upgrade if index.identity.has_anchors else index.tracks
            yield from sweeping_jobs(index, live)


def third_round(_: Snapshot, built: Sequence[Built]) -> Iterator[BuildJob]:
    return range_jobs(built)


def run_all_rounds(
    files: FileWriter, worker: Worker, tasks: Iterable[BuildTask]
) -> list[BuildResult]:
    """What the graph's steps do, on one worker."""
    for planner in (second_round, third_round):
        tasks = next_round(files, planner, list(run_round(files, worker, tasks)), worker.driver)
    return list(run_round(files, worker, tasks))


def counts_of(built: Built | None) -> Counter[str]:
    if isinstance(built, BuiltSegments):
        return Counter(shards_built=len(built.segments))
    if isinstance(built, BuiltRanges) and built.first == 0:
        return Counter(tiers_built=1)
    return Counter()


def _built(results: Iterable[BuildResult]) -> list[Built]:
    return [result.built for result in results if result.built]


def _assemble(files: FileWriter, state: Snapshot, built: Sequence[Built]) -> Snapshot:
    """`state` with the built files in place of those that they replace."""
    edited = [one for one in built if isinstance(one, BuiltPartitions)]
    rebuilt = {keys: partition for one in edited for keys, partition in one.partitions.items()}
    ended = [keys for one in edited for keys in one.ended]
    bits = max((keys.bits for keys in rebuilt), default=state.partition_bits)
    partitions = tuple(
        rebuilt.get(TrackKeyRange(bits, number)) or state.partitions[number]
        for number in range(1 << bits)
    )
    indexes = []
    for index in state.schemes:
        name = index.identity.name
        segments = [one for one in built if isinstance(one, BuiltSegments) and one.scheme == name]
        ranges = [one for one in built if isinstance(one, BuiltRanges) and one.scheme == name]
        changed = _with_tiers(_with_segments(index, segments), ranges)
        indexes.append(with_deletions(files, changed, ended, (one.purged for one in segments)))
    return replace(state, schemes=tuple(indexes), partitions=partitions)


def _with_segments(index: SchemeIndex, built: Sequence[BuiltSegments]) -> SchemeIndex:
    """A tier goes when any of its segments does."""
    replaced = {segment.shard.name for one in built for segment in one.replaced}
    kept = (segment for segment in index.segments if segment.shard.name not in replaced)
    new = sorted((s for one in built for s in one.segments), key=lambda s: s.shard.sha256)
    tiers = tuple(tier for tier in index.tiers if replaced.isdisjoint(tier.shards))
    return replace(index, segments=(*kept, *new), tiers=tiers)


def _with_tiers(index: SchemeIndex, built: Sequence[BuiltRanges]) -> SchemeIndex:
    ranges: dict[tuple[str, ...], list[FileRef]] = defaultdict(list)
    for one in sorted(built, key=lambda one: (one.piece.shards, one.first)):
        ranges[one.piece.shards] += one.piece.ranges
    new = (Tier(shards, tuple(files)) for shards, files in ranges.items())
    return replace(index, tiers=(*index.tiers, *new))
