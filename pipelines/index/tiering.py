"""Choosing what goes into which tier. Each tier costs every lookup, so they are few."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from earmark.catalog.format import tier as tier_format
from earmark.catalog.format.tier import first_frames, range_bits_for
from earmark.pipelines.index.jobs import Built, BuiltShares, RangeJob, ShareJob, TierJob
from earmark.schemas.snapshot import SchemeIndex, Segment, Tier

_ABSORBED_RATIO = 4
_ALWAYS_ABSORBED_FRAMES = 1 << 20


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
