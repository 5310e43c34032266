"""The planners, over simulated nights without any files: shards, tiers and parts stay in shape."""

import itertools
import math
import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.catalog.format.shard import shard_capacity
from earmark.catalog.format.tier import MAX_TIER_FRAMES, coverage_faults
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.pipelines.index.rounds import deal_segments, new_tiers, plan_night
from earmark.pipelines.index.staging import Staged
from earmark.schemas.fingerprint import SchemeIdentity
from earmark.schemas.snapshot import FileRef, SchemeIndex, Segment, TableRef, Tier

BITS = SchemeIdentity("bits", 1, "bits", 16, 0.128)
ANCHORED = replace(BITS, version=2, parameters={"anchor_bits": 64})
CAPACITY = shard_capacity(BITS)
TRACK_FRAMES = 1875  # four minutes
FILE = FileRef("", 0, "")
NAMES = map(str, itertools.count())


def segment_of(frames, tiered=False, part=0):
    shard = FileRef(next(NAMES), 0, "")
    return Segment(TableRef("", 0, "", 100), frames, shard, tiered=tiered, part=part)


def after_night(index, batches):
    """The index, and the frames of the tiers that the night built."""
    staged = [
        Staged(FileRef(str(n), 0, ""), TrackKeyRange(0, 0), {"bits": frames})
        for n, frames in enumerate(batches)
    ]
    index, jobs = plan_night(index, staged)
    assert sorted(f.name for job in jobs for f in job.staged) == sorted(s.file.name for s in staged)
    assert all(segment.part == job.part for job in jobs for segment in job.segments)
    used = {segment.shard.name for job in jobs for segment in job.segments}
    assert all(used.isdisjoint(tier.shards) for tier in index.tiers)
    kept = [segment for segment in index.segments if segment.shard.name not in used]
    built = [segment_of(job.frames, job.scheme.has_anchors, job.part) for job in jobs]
    index = replace(index, segments=(*kept, *built))
    groups = new_tiers(index)
    tiers = [Tier(tuple(segment.shard.name for segment in group), (FILE,)) for group in groups]
    index = replace(index, tiers=(*index.tiers, *tiers))
    assert list(coverage_faults(index)) == []
    return index, sum(segment.frames for group in groups for segment in group)


def batches_of(tracks, most=100):
    return [min(most, tracks - done) * TRACK_FRAMES for done in range(0, tracks, most)]


def simulated(first, nights, parts=1):
    """The index, the frames indexed for each that the nights added, and a part's most tiers."""
    index, _ = after_night(SchemeIndex(ANCHORED, parts=parts), batches_of(first))
    indexed = most = 0
    for tracks in nights:
        index, frames = after_night(index, batches_of(tracks))
        part_of = {segment.shard.name: segment.part for segment in index.segments}
        owners = [part_of[tier.shards[0]] for tier in index.tiers]
        indexed, most = indexed + frames, max(most, *map(owners.count, range(parts)))
    assert sum(s.frames for s in index.segments) == (first + sum(nights)) * TRACK_FRAMES
    return index, indexed / (sum(nights) * TRACK_FRAMES), most


@given(st.lists(st.lists(st.integers(1, CAPACITY // 8), min_size=1, max_size=5), max_size=100))
def test_nights_keep_the_shard_count_bounded(nights):
    index, total = SchemeIndex(BITS), 0
    for batches in nights:
        (index, _), total = after_night(index, batches), total + sum(batches)
        frames = [segment.frames for segment in index.segments]
        assert sum(frames) == total and max(frames) <= CAPACITY
        assert sum(count <= CAPACITY / 2 for count in frames) <= 4


def test_100000_tracks_of_four_minutes_make_a_dozen_shards_and_one_tier():
    index, _ = after_night(SchemeIndex(ANCHORED), batches_of(100_000, 10))
    assert (len(index.segments), len(index.tiers)) == (12, 1)


def test_a_night_compacts_once_a_quarter_is_deleted():
    for deleted, jobs in ((25, 0), (26, 1)):
        index = SchemeIndex(BITS, (segment_of(CAPACITY),), TableRef("", 0, "", deleted))
        assert len(plan_night(index, [])[1]) == jobs


def test_a_small_night_leaves_a_giant_tier_and_old_segments_alone():
    index, _ = after_night(SchemeIndex(ANCHORED), [CAPACITY] * 10 + [1000])
    index = replace(index, segments=(*index.segments, segment_of(1000)))
    after, indexed = after_night(index, [5000])
    assert indexed == 5000 and set(index.segments) < set(after.segments)


def test_a_year_of_nights_costs_what_the_operations_page_says():
    _, amplification, most = simulated(100_000, [1000] * 365)
    assert (round(amplification), most) == (9, 4)


@pytest.mark.parametrize("seed", range(12))
def test_tiers_stay_few_and_cheap_and_parts_even(seed):
    rng = random.Random(seed)
    first, parts = rng.choice([1, 100_000, 1_000_000]), rng.choice([1, 1, 3, 8])
    nights = [round(10 ** rng.uniform(0, 4.3)) for _ in range(300)]
    index, amplification, most = simulated(first, nights, parts)
    frames = [sum(s.frames for s in index.segments if s.part == part) for part in range(parts)]
    steps = math.log(min(max(frames), MAX_TIER_FRAMES) / (1 << 20), 4)
    assert most <= steps + 2 + 2 * (max(frames) // MAX_TIER_FRAMES)
    assert amplification <= 3 * steps
    assert max(frames) <= 1.1 * sum(frames) / parts


@given(st.lists(st.integers(0, CAPACITY), min_size=1, max_size=30), st.integers(1, 64))
def test_any_segments_are_dealt_evenly(sizes, parts):
    frames = [0] * parts
    for segment, first, cuts in deal_segments([segment_of(size) for size in sizes], parts):
        for part, (start, end) in enumerate(itertools.pairwise([0, *cuts, segment.frames]), first):
            frames[part] += end - start
    fair = sum(sizes) / parts
    assert sum(frames) == sum(sizes) and all(abs(n - fair) <= fair / 8 + 1 for n in frames)
