"""A tier's files hold every posting, however its shards and words are divided."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from earmark.catalog.format import tier
from earmark.catalog.format.shard import ShardTrack, map_arrays, open_shard, write_shard
from earmark.hashing.schemes.registry import load_scheme
from earmark.lookup.engines.contrast.codes import encode
from earmark.lookup.engines.contrast.probes import RowProbes, Searchable, read_postings, work_space
from support.catalogs import random_fingerprint

SCHEME = load_scheme("contrast")


def built(folder, shards, range_bits):
    frames = [sum(map(len, tracks)) for tracks in shards]
    for number, tracks in enumerate(shards):
        write_shard(folder / f"{number}", (ShardTrack(0, track, None) for track in tracks))
    shares = [tier.split_by_range(tier.postings_of(tracks), range_bits) for tracks in shards]
    for number, ours in enumerate(zip(*shares, strict=True)):
        tier.write_range(folder / f"{number}.lsh", ours, frames, range_bits)
    return tier.OpenTier(
        tuple(open_shard(folder / f"{number}") for number in range(len(shards))),
        tuple(map_arrays(folder / f"{number}.lsh") for number in range(1 << range_bits)),
    )


@njit
def read_compiled(probes, addresses, layout, found):
    return read_postings(probes, 0, addresses, layout, 1.0, found)


def probed(tables, words):
    """What the search's own loop finds for these words."""
    bits = np.unpackbits(np.resize(words, 4).view(np.uint8), bitorder="little")
    probes = RowProbes(encode(np.float32(bits[None] - 0.5)), np.arange(1), 100).into(tables, 1)
    assert len(probes.buckets) == len(tables.addresses)
    found = work_space(0)
    return found[1, : read_compiled(probes, *tables, found)[1]].tolist()


@given(
    lengths=st.lists(st.lists(st.integers(1, 90), min_size=1, max_size=3), min_size=1, max_size=4),
    range_bits=st.integers(0, 4),
)
def test_each_frame_and_anchor_is_found_once_in_each_table(lengths, range_bits):
    seeds = iter(range(100))
    shards = [[random_fingerprint(SCHEME, n, next(seeds)) for n in some] for some in lengths]
    with tempfile.TemporaryDirectory() as folder:
        opened = built(Path(folder), shards, range_bits)
    target, frames, anchors = Searchable(opened), [], []
    for tracks, first in zip(shards, tier.first_frames(opened.shard_frames), strict=False):
        for track in tracks:
            frames += [
                (first + n, track.values[n].view("<u4")) for n in np.flatnonzero(track.active)
            ]
            anchors += [((4 * first + t) << 8 | b, words) for t, b, words in track.anchors.tolist()]
            first += len(track)
    kinds = (
        (tier.FRAME_TABLES, target.frames, frames),
        (tier.ANCHOR_TABLES, target.anchors, anchors),
    )
    for numbers, tables, entries in kinds:
        assert [opened.entries(table) for table in numbers] == [len(entries)] * len(numbers)
        for value, words in entries[::7]:
            filed = [
                v
                for t, w in zip(numbers, words.tolist(), strict=False)
                for v in opened.values_under(t, w)
            ]
            assert filed.count(value) == len(numbers) and probed(tables, words) == filed


@pytest.mark.parametrize("shards", [1, 12, 34, 64])
def test_words_fit_their_postings_and_the_size_holds_up_to_the_largest_tier(shards):
    frames = [1 << 24] * shards
    bits, total = tier.range_bits_for(frames), sum(frames)
    assert total >> bits <= tier.RANGE_FRAMES and total <= tier.MAX_TIER_FRAMES
    size = total * (16 + 1 / 8)
    for table in (*tier.FRAME_TABLES, *tier.ANCHOR_TABLES):
        layout = tier.layout_of(table, frames, bits)
        assert 27 <= layout.bucket_bits + layout.tag_bits <= 32
        assert layout.tag_bits + layout.value_bits <= 8 * layout.posting_bytes
        entries = total if table in tier.FRAME_TABLES else total * 5 / 16
        size += entries * layout.posting_bytes + (4 << layout.bucket_bits)
    assert size / (total * SCHEME.frame_seconds / 3600) < 0.95e6
