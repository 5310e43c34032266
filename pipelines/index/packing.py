"""Choosing what goes into which shard. Each shard costs every lookup, so they are few and full."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

from earmark.catalog.format.shard import shard_capacity
from earmark.pipelines.index.build import SegmentJob
from earmark.pipelines.index.staging import Staged
from earmark.schemas.fingerprint import SchemeIdentity
from earmark.schemas.snapshot import SchemeIndex, Segment

_ALWAYS_MERGED_SHARE = 1 / 16
_MAX_DELETED_SHARE = 1 / 4


def nightly_jobs(index: SchemeIndex, staged: Sequence[Staged]) -> list[SegmentJob]:
    """Index new fingerprints, with the small segments that are not much larger than they are.

    Part-full segments thus at least double from one to the next, which keeps them few, and a frame
    is rewritten only a few times in its life.
    """
    name, capacity = index.identity.name, shard_capacity(index.identity)
    new = [file for file in staged if name in file.frames]
    if index.deleted > _MAX_DELETED_SHARE * (index.tracks + index.deleted):
        return compaction_jobs(index, new)
    merged: list[Segment] = []
    total = sum(file.frames[name] for file in new)
    for segment in sorted(index.segments, key=lambda segment: segment.frames) if new else ():
        if segment.frames > min(max(2 * total, _ALWAYS_MERGED_SHARE * capacity), capacity / 2):
            break
        merged.append(segment)
        total += segment.frames
    return [job for job in _pack(index.identity, merged, new) if not _is_lone(job)]


def compaction_jobs(index: SchemeIndex, new: Sequence[Staged] = ()) -> list[SegmentJob]:
    """Merge all that fits together, and leave no deleted track in any segment."""
    return [
        replace(job, only_to_purge=_is_lone(job))
        for job in _pack(index.identity, index.segments, new)
        if index.deleted or not _is_lone(job)
    ]


def _is_lone(job: SegmentJob) -> bool:
    return len(job.segments) == 1 and not job.staged


def _pack(
    scheme: SchemeIdentity, segments: Sequence[Segment], staged: Sequence[Staged]
) -> Iterator[SegmentJob]:
    """The largest piece that is left starts a shard, and the smallest fill it."""
    pieces = [SegmentJob(scheme, s.frames, segments=(s,)) for s in segments]
    for file in sorted(staged, key=lambda file: file.file.name):
        pieces.append(SegmentJob(scheme, file.frames[scheme.name], staged=(file.file,)))
    left = deque(sorted(pieces, key=lambda piece: piece.frames))
    while left:
        chosen = [left.pop()]
        frames = chosen[0].frames
        while left and frames + left[0].frames <= shard_capacity(scheme):
            chosen.append(left.popleft())
            frames += chosen[-1].frames
        yield SegmentJob(
            scheme,
            frames,
            tuple(segment for piece in chosen for segment in piece.segments),
            tuple(file for piece in chosen for file in piece.staged),
        )
