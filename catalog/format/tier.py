"""Tiers: LSH tables over many shards at once, split into files by the words' highest bits.

A probe then costs the same however many shards there are. Tables 0 to 2 file each active frame
under one of its first three words, and tables 3 and 4 each anchor under one of its two.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.files import FileWriter, fetch_checked, scratch_folder
from earmark.catalog.format.segments import read_fingerprints
from earmark.catalog.format.shard import Shard, map_arrays, write_arrays
from earmark.schemas.fingerprint import ANCHOR, ANCHOR_TICKS_A_FRAME, Fingerprint, SchemeIdentity
from earmark.schemas.snapshot import FileRef, SchemeIndex, Segment, Tier
from earmark.storage.capacity import load_pages

FRAME_TABLES, ANCHOR_TABLES = range(3), range(3, 5)
PAGE_BITS = 16
"""Each shard's frames are numbered from a multiple of 2 ** 16, so one lookup finds a frame."""
MAX_TIER_FRAMES = 1 << 30
"""Frame numbers, with the gaps between shards, then leave 2 bits of a posting for the tag."""
RANGE_FRAMES = 1 << 24
"""A tier has a file for each so many frames, which keeps the merging of one under 2 GB."""
BAND_BITS = 8
_MAX_TAG_BITS = 8

Arrays: TypeAlias = Mapping[str, NDArray[Any]]


class Layout(NamedTuple):
    """A word's highest bits choose its bucket. A posting is the next few, above a value."""

    bucket_bits: int
    tag_bits: int
    value_bits: int
    posting_bytes: int


def first_frames(shard_frames: Sequence[int]) -> list[int]:
    """The number of each shard's first frame in the tier, and last the end of them all."""
    starts = [0]
    for frames in shard_frames:
        starts.append(starts[-1] + (-(-frames >> PAGE_BITS) << PAGE_BITS))
    return starts


def range_bits_for(shard_frames: Sequence[int]) -> int:
    return (max(sum(shard_frames) - 1, 0) // RANGE_FRAMES).bit_length()


def layout_of(table: int, shard_frames: Sequence[int], range_bits: int) -> Layout:
    """Buckets hold 8 to 16 frames, or 10 to 20 anchors: a cache line or two."""
    size = sum(shard_frames).bit_length()
    frame_bits = max(first_frames(shard_frames)[-1] - 1, 1).bit_length()
    if table in FRAME_TABLES:
        return Layout(
            max(size - 4, range_bits, 1), min(_MAX_TAG_BITS, 32 - frame_bits), frame_bits, 4
        )
    bucket_bits = max(size - 6, range_bits, 1)
    return Layout(bucket_bits, min(_MAX_TAG_BITS, 32 - bucket_bits), 32 + BAND_BITS, 6)


def postings_of(fingerprints: Iterable[Fingerprint]) -> Arrays:
    """One shard's `words_T` and `values_T` for each table T, with frames counted in the shard.

    A frame's value is its number, and an anchor's is its tick above its band.
    """
    words, frames = [np.empty((0, len(FRAME_TABLES)), "<u4")], [np.empty(0, "<u4")]
    anchors, first = [np.empty(0, ANCHOR)], 0
    for fingerprint in fingerprints:
        active = np.flatnonzero(fingerprint.active)
        words.append(fingerprint.values.view("<u4")[active, : len(FRAME_TABLES)])
        frames.append((active + first).astype("<u4"))
        assert fingerprint.anchors is not None
        anchors.append(fingerprint.anchors.copy())
        anchors[-1]["tick"] += first * ANCHOR_TICKS_A_FRAME
        first += len(fingerprint)
    frame_words, frame_values, every = (np.concatenate(part) for part in (words, frames, anchors))
    anchor_values = every["tick"].astype("<u8") << BAND_BITS | every["band"]
    postings = {}
    for table, column in enumerate((*frame_words.T, *every["words"].T)):
        postings[f"words_{table}"] = column
        postings[f"values_{table}"] = frame_values if table in FRAME_TABLES else anchor_values
    return postings


def split_by_range(postings: Arrays, range_bits: int) -> list[Arrays]:
    """For each of a tier's files, its share of one shard's postings."""
    shares: list[dict[str, NDArray[Any]]] = [{} for _ in range(1 << range_bits)]
    for table in (*FRAME_TABLES, *ANCHOR_TABLES):
        ranges = (postings[f"words_{table}"] >> 24 >> 8 - range_bits).astype(np.uint8)
        order = np.argsort(ranges, kind="stable")
        ends = np.cumsum(np.bincount(ranges, minlength=len(shares)))[:-1]
        for name in (f"words_{table}", f"values_{table}"):
            for share, part in zip(shares, np.split(postings[name][order], ends), strict=True):
                share[name] = part
    return list(shares)


def write_range(
    path: Path, shares: Sequence[Arrays], shard_frames: Sequence[int], range_bits: int
) -> None:
    """One file of a tier, from each shard's share of it in the shards' order."""
    arrays: dict[str, NDArray[Any]] = {}
    starts = first_frames(shard_frames)[:-1]
    for table in (*FRAME_TABLES, *ANCHOR_TABLES):
        layout = layout_of(table, shard_frames, range_bits)
        unit = 1 if table in FRAME_TABLES else ANCHOR_TICKS_A_FRAME << BAND_BITS
        moved = zip(shares, starts, strict=True)
        values = np.concatenate([share[f"values_{table}"] + start * unit for share, start in moved])
        words = np.concatenate([share[f"words_{table}"] for share in shares])
        directory, postings = _filed(words, values, layout, range_bits)
        arrays |= {f"directory_{table}": directory, f"postings_{table}": postings}
    write_arrays(path, arrays)


def _filed(
    words: NDArray[np.uint32], values: NDArray[Any], layout: Layout, range_bits: int
) -> tuple[NDArray[np.uint32], NDArray[np.uint8]]:
    """Sorted by bucket, then tag, then value. No bucket is ever dropped."""
    buckets, dropped = layout.bucket_bits - range_bits, 32 - layout.bucket_bits - layout.tag_bits
    # A frame rides along in the sort. An anchor is too wide for that, so its position does.
    narrow = layout.posting_bytes == 4
    order = ((words & (1 << 32 - range_bits) - 1) >> dropped).astype(np.uint64)
    order <<= 32
    order |= values if narrow else np.arange(len(values), dtype=np.uint32)
    order.sort()
    bounds = np.arange((1 << buckets) + 1, dtype=np.uint64) << 32 + layout.tag_bits
    directory = np.searchsorted(order, bounds).astype(np.uint32)
    low, high = order.view(np.uint32).reshape(-1, 2).T
    tags = high & (1 << layout.tag_bits) - 1
    wide = tags.astype(values.dtype) << layout.value_bits | (low if narrow else values[low])
    postings = wide.view(np.uint8).reshape(-1, wide.itemsize)[:, : layout.posting_bytes]
    return directory, postings.ravel()


@dataclass(frozen=True, eq=False)
class OpenTier:
    shards: tuple[Shard, ...]
    ranges: tuple[Arrays, ...]

    @property
    def shard_frames(self) -> list[int]:
        return [len(shard.values) for shard in self.shards]

    @property
    def range_bits(self) -> int:
        return len(self.ranges).bit_length() - 1

    def layout(self, table: int) -> Layout:
        return layout_of(table, self.shard_frames, self.range_bits)

    def entries(self, table: int) -> int:
        return sum(int(arrays[f"directory_{table}"][-1]) for arrays in self.ranges)

    def values_under(self, table: int, word: int) -> list[int]:
        """The values whose word starts as this one does, through bucket and tag."""
        bucket_bits, tag_bits, value_bits, size = self.layout(table)
        number, bucket = divmod(word >> 32 - bucket_bits, 1 << bucket_bits - self.range_bits)
        start, end = self.ranges[number][f"directory_{table}"][bucket : bucket + 2].tolist()
        listed = self.ranges[number][f"postings_{table}"][start * size : end * size]
        tag = word >> 32 - bucket_bits - tag_bits & (1 << tag_bits) - 1
        postings = (int.from_bytes(one.tobytes(), "little") for one in listed.reshape(-1, size))
        return [found & (1 << value_bits) - 1 for found in postings if found >> value_bits == tag]


def coverage_faults(index: SchemeIndex) -> Iterator[str]:
    """What is wrong with the tiers and parts as the snapshot describes them."""
    tiered = {segment.shard.name: segment for segment in index.segments if segment.tiered}
    covered = Counter(name for tier in index.tiers for name in tier.shards)
    for name in sorted(tiered.keys() | covered.keys()):
        if name not in tiered:
            yield f"a tier indexes {name}, which is no tiered segment's shard"
        elif covered[name] != 1:
            yield f"{name} is in {covered[name]} tiers"
    for tier in index.tiers:
        segments = [tiered[name] for name in tier.shards if name in tiered]
        if len({segment.part for segment in segments}) > 1:
            yield "a tier holds segments of several parts"
        if first_frames([segment.frames for segment in segments])[-1] > MAX_TIER_FRAMES:
            yield "a tier holds too many frames"
        if not tier.shards or len(tier.ranges).bit_count() != 1:
            yield f"a tier has {len(tier.shards)} shards and {len(tier.ranges)} files"
    if not all(0 <= segment.part < index.parts for segment in index.segments):
        yield f"a segment is in none of the {index.parts} parts"


def write_shares(
    writer: FileWriter, scheme: SchemeIdentity, segment: Segment, range_bits: int
) -> tuple[FileRef, ...]:
    """Cuts a segment's postings into a share for each of the tier's files, to be merged later.

    So memory is bounded however large the tier is. The shares go when the run's lease does.
    """
    files = []
    with scratch_folder() as scratch:
        for share in split_by_range(_postings(writer, scheme, segment), range_bits):
            write_arrays(scratch / "share", share)
            files.append(writer.put("runs/", "share", scratch / "share"))
    return tuple(files)


def merge_shares(
    writer: FileWriter,
    scheme: str,
    shares: Sequence[FileRef],
    shard_frames: Sequence[int],
    range_bits: int,
) -> FileRef:
    """One file of a tier, from the share of each of its segments in turn."""
    with scratch_folder() as scratch:
        # Equal shares have one name, and a file must not be fetched again while it is mapped.
        paths = {share: fetch_checked(writer.store, share, scratch) for share in set(shares)}
        arrays = [map_arrays(paths[share]) for share in shares]
        for array in (array for share in arrays for array in share.values()):
            load_pages(array)
        return _put_range(writer, scheme, arrays, shard_frames, range_bits, scratch)


def write_tier(writer: FileWriter, scheme: SchemeIdentity, segments: Sequence[Segment]) -> Tier:
    """All the steps in one process. A tier of one file needs no shares."""
    frames = [segment.frames for segment in segments]
    if range_bits := range_bits_for(frames):
        shares = [write_shares(writer, scheme, segment, range_bits) for segment in segments]
        files = [
            merge_shares(writer, scheme.name, one, frames, range_bits)
            for one in zip(*shares, strict=True)
        ]
    else:
        with scratch_folder() as scratch:
            postings = [_postings(writer, scheme, segment) for segment in segments]
            files = [_put_range(writer, scheme.name, postings, frames, 0, scratch)]
    return Tier(tuple(segment.shard.name for segment in segments), tuple(files))


def _postings(writer: FileWriter, scheme: SchemeIdentity, segment: Segment) -> Arrays:
    rows = read_fingerprints(writer.store, segment.fingerprints, scheme)
    return postings_of(row.fingerprint for row in rows)


def _put_range(
    writer: FileWriter,
    scheme: str,
    shares: Sequence[Arrays],
    frames: Sequence[int],
    range_bits: int,
    scratch: Path,
) -> FileRef:
    write_range(scratch / "range", shares, frames, range_bits)
    return writer.put(f"tiers/{scheme}/", "lsh", scratch / "range")
