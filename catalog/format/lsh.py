"""LSH tables over 32-bit words of bit fingerprints.

A table files each entry under the high bits of one word. A posting is 32 bits: the entry's frame
number in the low bits and, in the bits left over, the next bits of the word. That tag lets a
search discard most of a bucket without reading a frame.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_MAX_TAG_BITS = 8
# Buckets of 8 to 16 postings fill one cache line, and keep the directory under half a byte each.
_BUCKET_LOG2 = 4


@dataclass(frozen=True, eq=False)
class LshTables:
    directory: NDArray[np.uint32]
    """(tables, 2 ** bucket_bits + 1): where each bucket starts in its row of postings."""
    postings: NDArray[np.uint32]
    """(tables, entries), sorted by bucket, then tag, then frame."""
    frame_bits: int

    @property
    def bucket_bits(self) -> int:
        return (int(self.directory.shape[1]) - 1).bit_length() - 1

    @property
    def tag_bits(self) -> int:
        return _tag_bits(self.frame_bits, self.bucket_bits)

    def frames_under(self, table: int, word: int) -> NDArray[np.uint32]:
        """The frames whose word starts as this one does, through bucket and tag."""
        bucket = word >> (32 - self.bucket_bits)
        tag = word >> (32 - self.bucket_bits - self.tag_bits) & ((1 << self.tag_bits) - 1)
        start, end = self.directory[table, bucket : bucket + 2]
        found: NDArray[np.uint32] = self.postings[table, start:end]
        found = found[found >> self.frame_bits == tag]
        return found & np.uint32((1 << self.frame_bits) - 1)


def frame_bits_for(frames: int) -> int:
    return max(frames - 1, 1).bit_length()


def _tag_bits(frame_bits: int, bucket_bits: int) -> int:
    return min(_MAX_TAG_BITS, 32 - frame_bits, 32 - bucket_bits)


def build_tables(
    frames: NDArray[np.uint32], words: NDArray[np.uint32], total_frames: int
) -> LshTables:
    """File `frames` (entries,) under `words` (entries, tables). No bucket is ever dropped."""
    entries, tables = words.shape
    frame_bits = frame_bits_for(total_frames)
    bucket_bits = max(entries.bit_length() - _BUCKET_LOG2, 1)
    tag_bits = _tag_bits(frame_bits, bucket_bits)
    directory = np.empty((tables, (1 << bucket_bits) + 1), np.uint32)
    postings = np.empty((tables, entries), np.uint32)
    bucket_starts = np.arange((1 << bucket_bits) + 1, dtype=np.uint64) << tag_bits + frame_bits
    for table in range(tables):
        order = words[:, table].astype(np.uint64)
        order >>= 32 - bucket_bits - tag_bits
        order <<= frame_bits
        order |= frames
        order.sort()
        directory[table] = np.searchsorted(order, bucket_starts)
        order &= (1 << tag_bits + frame_bits) - 1
        postings[table] = order
    return LshTables(directory, postings, frame_bits)
