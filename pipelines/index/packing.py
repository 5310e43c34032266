"""Choosing what goes into which segment, so that they are few and full.

A segment holds tracks of one part, and either all of them have anchors or none has.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from earmark.catalog.format.shard import shard_capacity
from earmark.pipelines.index.balance import deal_segments, deal_staged
from earmark.pipelines.index.jobs import SegmentJob
from earmark.pipelines.index.staging import Staged
from earmark.pipelines.index.tiering import dissolve_absorbed, dissolve_scattered, outside_tiers
from earmark.schemas.snapshot import SchemeIndex, Segment

IndexPlan: TypeAlias = tuple[SchemeIndex, list[SegmentJob]]
"""The index without the tiers that are to be built anew, and the jobs that change its segments."""

_ALWAYS_MERGED_SHARE = 1 / 16
_MAX_DELETED_SHARE = 1 / 4


def plan_night(index: SchemeIndex, staged: Sequence[Staged]) -> IndexPlan:
    """Index new fingerprints, with the small segments that are not much larger than they are.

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
