"""Multi-probe LSH: the buckets that a query's word may belong in, and their postings."""

from __future__ import annotations

import heapq
from functools import cache
from statistics import NormalDist

import numpy as np
from numba import njit
from numpy.typing import NDArray

from earmark.catalog.format.tier import Layout
from earmark.lookup.engines.contrast.codes import FOURS, SIGNS, TWOS, Words
from earmark.lookup.engines.contrast.intrinsics import load32, popcount, prefetch
from earmark.lookup.engines.contrast.tables import DIRECTORY, POSTINGS

SHARD_BUCKET_BITS = 20
"""Those of a full shard's own tables."""
_MAX_POSTINGS = 96
_AHEAD = 16


@cache
def flip_order(bits: int, probes: int, skipped: int = 0) -> NDArray[np.int64]:
    """(3, probes): the likeliest sets of wrong bits, as an earlier set and the rank of one more.

    Rank 0 is the weakest bit. Costs are those of typical Gaussian values, so one order serves all.
    The last row is 1 for the first `skipped` sets, whose buckets are not to be read.
    """
    cost = [NormalDist().inv_cdf(0.5 + (rank + 1) / (2 * bits + 2)) for rank in range(bits)]
    order, waiting = [(0, 0)], [(cost[0], 0, 0)]
    while waiting and len(order) < probes:
        total, parent, rank = heapq.heappop(waiting)
        order.append((parent, rank))
        if rank + 1 < bits:
            heapq.heappush(waiting, (total - cost[rank] + cost[rank + 1], parent, rank + 1))
            heapq.heappush(waiting, (total + cost[rank + 1], len(order) - 1, rank + 1))
    return np.vstack([np.array(order).T, np.arange(len(order)) < skipped]).copy()


@njit(cache=True, nogil=True)
def work_space(
    addresses: NDArray[np.int64], layout: Layout, flips: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The last two arguments of `values_near`."""
    buckets = np.empty((3, flips.shape[1]), np.int64)
    room = len(addresses) * (flips.shape[1] * _MAX_POSTINGS + _most_postings(layout))
    return buckets, np.empty(room + 1, np.int64)


@njit(cache=True, nogil=True)
def values_near(
    planes: Words,
    strengths: NDArray[np.uint8],
    row: int,
    addresses: NDArray[np.int64],
    layout: Layout,
    flips: NDArray[np.int64],
    tag_tolerance: float,
    buckets: NDArray[np.int64],
    found: NDArray[np.int64],
) -> int:
    """Puts the values whose words are near the row's into `found`, and counts them."""
    count, size, most = 0, layout.posting_bytes, _most_postings(layout)
    shift, mask = 32 - layout.bucket_bits - layout.tag_bits, (1 << layout.tag_bits) - 1
    value_mask, skipped = (1 << layout.value_bits) - 1, flips[2].sum()
    numbers, starts, ends = buckets[0, skipped:], buckets[1, skipped:], buckets[2, skipped:]
    for table in range(len(addresses)):
        _choose_buckets(planes, strengths, row, table, layout.bucket_bits, flips, buckets[0])
        _find_postings(addresses[table], layout, numbers, starts, ends)
        tag = _word(planes, row, SIGNS, table) >> shift & mask
        twos = _word(planes, row, TWOS, table) >> shift & mask
        fours = _word(planes, row, FOURS, table) >> shift & mask
        # Each plane repeated as often as it weighs, so that one count gives a weighted distance.
        weights = mask | twos * 0x010100 | fours * 0x01010101000000
        tolerance = int(tag_tolerance * popcount(weights))
        for probe in range(len(starts)):
            if probe + _AHEAD < len(starts):
                prefetch(starts[probe + _AHEAD])
                prefetch(ends[probe + _AHEAD] - 1)
            start, end = starts[probe], ends[probe]
            if end - start > most * size:
                start = min(_first_with(tag, start, end, layout), end - most * size)
                end = start + most * size
            if count + most >= len(found):
                break
            while start < end:
                posting = _posting(start, size)
                wrong = (posting >> layout.value_bits ^ tag) * 0x01010101010101
                found[np.uint64(count)] = posting & value_mask
                count += popcount(wrong & weights) <= tolerance
                start += size
    return count


@njit(inline="always")
def _most_postings(layout: Layout) -> int:
    """What is read of an overfull bucket. A large tier's have more copies of one sound."""
    return _MAX_POSTINGS << max(layout.bucket_bits - SHARD_BUCKET_BITS, 0) // 2


@njit(inline="always")
def _posting(address: int, size: int) -> int:
    low = load32(address)
    return int(low if size == 4 else low | load32(address + 2) >> 16 << 32)


@njit(inline="always")
def _word(planes: Words, row: int, plane: int, table: int) -> int:
    return int(np.int64(planes[row, plane + table // 2]) >> (table % 2 * 32) & 0xFFFFFFFF)


@njit(cache=True, nogil=True)
def _choose_buckets(
    planes: Words,
    strengths: NDArray[np.uint8],
    row: int,
    table: int,
    bucket_bits: int,
    flips: NDArray[np.int64],
    chosen: NDArray[np.int64],
) -> None:
    priorities, by_rank = np.full(32, 1 << 30, np.int32), np.empty(32, np.int64)
    strength = strengths[row, 32 * table + 32 - bucket_bits :]
    for bit in range(bucket_bits):
        priorities[bit] = np.int32(strength[bit]) * 32 + bit
    for bit in range(bucket_bits):
        priority, weaker = priorities[bit], np.int32(0)
        for other in range(32):
            weaker = np.int32(weaker + np.int32(priorities[other] < priority))
        by_rank[weaker] = 1 << bit
    chosen[0] = _word(planes, row, SIGNS, table) >> (32 - bucket_bits)
    for probe in range(1, len(chosen)):
        chosen[probe] = chosen[flips[0, probe]] ^ by_rank[flips[1, probe]]


@njit(cache=True, nogil=True)
def _find_postings(
    files: NDArray[np.int64],
    layout: Layout,
    numbers: NDArray[np.int64],
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
) -> None:
    """Fills in the addresses that bound the postings of these buckets."""
    shift = layout.bucket_bits - popcount(len(files) - 1)
    for probe in range(len(numbers)):
        within = numbers[probe] & (1 << shift) - 1
        starts[probe] = files[numbers[probe] >> shift, DIRECTORY] + 4 * within
        prefetch(starts[probe])
    for probe in range(len(numbers)):
        entry, first = starts[probe], files[numbers[probe] >> shift, POSTINGS]
        starts[probe] = first + load32(entry) * layout.posting_bytes
        ends[probe] = first + load32(entry + 4) * layout.posting_bytes
        if probe < _AHEAD:
            prefetch(starts[probe])
            prefetch(ends[probe] - 1)


@njit(cache=True, nogil=True)
def _first_with(tag: int, start: int, end: int, layout: Layout) -> int:
    size = layout.posting_bytes
    while start < end:
        middle = start + (end - start) // size // 2 * size
        if _posting(middle, size) >> layout.value_bits < tag:
            start = middle + size
        else:
            end = middle
    return start
