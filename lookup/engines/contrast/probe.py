"""From query frames to seeds: places in a shard where several frames in a row agree.

Each stage passes few enough places on for the next to be affordable: LSH buckets, the postings'
tags, the whole frame, four neighbouring frames, and last the whole run of agreeing frames.
"""

from __future__ import annotations

import heapq
from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from earmark.catalog.format.lsh import LshTables
from earmark.catalog.format.shard import Shard
from earmark.lookup.engines.contrast.codes import (
    FOURS,
    RMS,
    RMS_STEP,
    SIGNS,
    TOTAL,
    TWOS,
    Codes,
    Words,
    similarity,
)
from earmark.lookup.engines.contrast.intrinsics import popcount, prefetch
from earmark.lookup.engines.contrast.score import combined, repetition, sharpened

SEED = np.dtype(
    [
        ("track", "i8"),
        ("frame", "i8"),
        ("row", "i8"),
        ("first_row", "i8"),
        ("last_row", "i8"),
        ("frames_a_row", "f8"),
        ("similarity", "f8"),
        ("total", "f8"),
        ("score", "f8"),
    ]
)
"""`frame`, counted within the track, lies at `row`; the run around it has the other fields."""

_MAX_SEEDS = 4096
_MAX_POSTINGS = 96
_NEIGHBOUR_FLOOR = 0.14
_RUN_COST = 0.12
_RUN_DROP = 1.0
_SCORED_STEPS = 12
_RECENT_ALIGNMENTS = 1024
_PREFETCH = 24


class Sweep(NamedTuple):
    """How the rows of a query lie against the frames of a shard, and how hard to look."""

    frames_a_row: NDArray[np.float64]
    """One for each tempo to try. A frame is much the same at any tempo, so they share probes."""
    rows_a_step: int
    """Runs are followed in steps of this many rows."""
    probes: int
    """Buckets to look in, for each row and table."""
    tag_tolerance: float
    """The share of a tag's weight that may differ."""
    frame_floor: float
    score_floor: float


def find_seeds(shard: Shard, codes: Codes, rows: NDArray[np.int64], sweep: Sweep) -> NDArray[Any]:
    """Probe with the given rows; the other rows serve to follow runs."""
    tables = shard.index
    assert isinstance(tables, LshTables)
    parents, ranks = _flip_order(tables.bucket_bits, sweep.probes)
    seeds = np.empty(_MAX_SEEDS, SEED)
    count = _scan(
        codes.planes,
        codes.strengths,
        rows,
        shard.values.view(np.uint64),
        shard.track_starts,
        shard.live,
        tables.directory,
        tables.postings,
        (tables.frame_bits, tables.bucket_bits, tables.tag_bits),
        parents,
        ranks,
        sweep,
        seeds,
    )
    return seeds[:count].copy()


@cache
def _flip_order(bits: int, probes: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The likeliest sets of wrong bits, each as an earlier set plus the bit of one more rank.

    Rank 0 is the weakest bit. Costs are those of typical Gaussian values, so one order serves all.
    """
    cost = [NormalDist().inv_cdf(0.5 + (rank + 1) / (2 * bits + 2)) for rank in range(bits)]
    order, waiting = [(0, 0)], [(cost[0], 0, 0)]
    while waiting and len(order) < probes:
        total, parent, rank = heapq.heappop(waiting)
        order.append((parent, rank))
        if rank + 1 < bits:
            heapq.heappush(waiting, (total - cost[rank] + cost[rank + 1], parent, rank + 1))
            heapq.heappush(waiting, (total + cost[rank + 1], len(order) - 1, rank + 1))
    parents, ranks = np.array(order).T.copy()
    return parents, ranks


@njit(cache=True, nogil=True)
def _scan(
    planes: Words,
    strengths: NDArray[np.uint8],
    rows: NDArray[np.int64],
    frames: Words,
    track_starts: NDArray[np.int64],
    live: NDArray[np.bool_],
    directory: NDArray[np.uint32],
    postings: NDArray[np.uint32],
    layout: tuple[int, int, int],
    parents: NDArray[np.int64],
    ranks: NDArray[np.int64],
    sweep: Sweep,
    seeds: NDArray[Any],
) -> int:
    buckets = np.empty((len(directory), len(parents)), np.int64)
    found = np.empty(buckets.size * _MAX_POSTINGS + 1, np.uint32)
    scratch = np.empty((2, 2 * _SCORED_STEPS + 1, 2), np.uint64)
    # The alignments followed lately, and the last row of each one's run.
    followed = np.full((_RECENT_ALIGNMENTS, 2), -(1 << 62), np.int64)
    count, floor = 0, sweep.score_floor
    for row in rows:
        if planes[row, TOTAL] == 0:
            continue
        _choose_buckets(planes, strengths, row, layout[1], parents, ranks, directory, buckets)
        passed = _read_buckets(
            planes, row, buckets, directory, postings, layout, sweep.tag_tolerance, found
        )
        for i in range(min(_PREFETCH, passed)):
            prefetch(frames, 2 * np.int64(found[i]))
        for i in range(passed):
            prefetch(frames, 2 * np.int64(found[min(i + _PREFETCH, passed - 1)]))
            frame = int(np.int64(found[i]))
            if similarity(planes, row, frames, frame) < sweep.frame_floor:
                continue
            pace = _best_pace(planes, row, frames, frame, sweep)
            if not pace:
                continue
            alignment = round(4 * (frame - row * pace))
            memory = followed[alignment % _RECENT_ALIGNMENTS]
            if memory[0] == alignment and row <= memory[1]:
                continue
            track = np.searchsorted(track_starts, frame, side="right") - 1
            if not live[track]:
                continue
            start, seed = track_starts[track], seeds[count]
            seed["track"], seed["frame"], seed["row"] = track, frame - start, row
            seed["frames_a_row"] = pace
            _follow(planes, frames[start : track_starts[track + 1]], sweep, seed, scratch)
            memory[0], memory[1] = alignment, seed["last_row"]
            count += seed["score"] >= floor
            if count == len(seeds):
                count, floor = _keep_better_half(seeds)
    return count


@njit(cache=True, nogil=True)
def _choose_buckets(
    planes: Words,
    strengths: NDArray[np.uint8],
    row: int,
    bucket_bits: int,
    parents: NDArray[np.int64],
    ranks: NDArray[np.int64],
    directory: NDArray[np.uint32],
    buckets: NDArray[np.int64],
) -> None:
    priorities, flips = np.empty(32, np.int32), np.empty(32, np.int64)
    for table in range(len(buckets)):
        strength = strengths[row, 32 * table + 32 - bucket_bits :]
        priorities[:] = 1 << 30
        for bit in range(bucket_bits):
            priorities[bit] = np.int32(strength[bit]) * 32 + bit
        for bit in range(bucket_bits):
            priority, weaker = priorities[bit], np.int32(0)
            for other in range(32):
                weaker = np.int32(weaker + np.int32(priorities[other] < priority))
            flips[weaker] = 1 << bit
        chosen = buckets[table]
        chosen[0] = _word(planes, row, SIGNS, table) >> (32 - bucket_bits)
        for probe in range(1, len(chosen)):
            chosen[probe] = chosen[parents[probe]] ^ flips[ranks[probe]]
        for bucket in chosen:
            prefetch(directory, table * directory.shape[1] + bucket)


@njit(cache=True, nogil=True)
def _read_buckets(
    planes: Words,
    row: int,
    buckets: NDArray[np.int64],
    directory: NDArray[np.uint32],
    postings: NDArray[np.uint32],
    layout: tuple[int, int, int],
    tag_tolerance: float,
    found: NDArray[np.uint32],
) -> int:
    """Put the frames whose tags are near the row's into `found`, and count them."""
    frame_bits, bucket_bits, tag_bits = layout
    for table in range(len(buckets)):
        for bucket in buckets[table]:
            prefetch(postings, table * postings.shape[1] + directory[table, bucket])
            prefetch(postings, table * postings.shape[1] + directory[table, bucket + 1] - 1)
    count, frame_mask = np.uint64(0), (1 << frame_bits) - 1
    shift, mask = 32 - bucket_bits - tag_bits, (1 << tag_bits) - 1
    for table in range(len(buckets)):
        tag = _word(planes, row, SIGNS, table) >> shift & mask
        twos = _word(planes, row, TWOS, table) >> shift & mask
        fours = _word(planes, row, FOURS, table) >> shift & mask
        # Each plane repeated as often as it weighs, so that one count gives a weighted distance.
        weights = mask | twos * 0x010100 | fours * 0x01010101000000
        tolerance, listed = int(tag_tolerance * popcount(weights)), postings[table]
        for bucket in buckets[table]:
            start, end = np.int64(directory[table, bucket]), np.int64(directory[table, bucket + 1])
            if end - start > _MAX_POSTINGS:
                own = np.searchsorted(listed[start:end], np.uint32(tag << frame_bits))
                start = min(start + own, end - _MAX_POSTINGS)
                end = start + _MAX_POSTINGS
            for place in range(np.uint64(start), np.uint64(end)):
                posting = np.int64(listed[place])
                wrong = (posting >> frame_bits ^ tag) * 0x01010101010101
                found[count] = posting & frame_mask
                count += np.uint64(popcount(wrong & weights) <= tolerance)
    return int(np.int64(count))


@njit(inline="always")
def _word(planes: Words, row: int, plane: int, table: int) -> int:
    return int(np.int64(planes[row, plane + table // 2]) >> (table % 2 * 32) & 0xFFFFFFFF)


@njit(cache=True, nogil=True)
def _best_pace(planes: Words, row: int, frames: Words, frame: int, sweep: Sweep) -> float:
    """The frames a row under which the neighbours agree best, or 0 if they agree under none."""
    best, most = 0.0, -1e-9
    for pace in sweep.frames_a_row:
        excess = 0.0
        for steps in (-2, -1, 1, 2):
            rows = steps * sweep.rows_a_step
            other = frame + int(np.floor(rows * pace + 0.5))
            if 0 <= row + rows < len(planes) and 0 <= other < len(frames):
                excess += similarity(planes, row + rows, frames, other) - _NEIGHBOUR_FLOOR
        if excess > most:
            best, most = pace, excess
    return best


@njit(cache=True, nogil=True)
def _follow(planes: Words, frames: Words, sweep: Sweep, seed: Any, scratch: Words) -> None:
    """Fill in the run around a seed. `frames` are those of its track."""
    row, frame, frames_a_step = seed["row"], seed["frame"], sweep.rows_a_step * seed["frames_a_row"]
    total, before, after = similarity(planes, row, frames, frame) - _RUN_COST, 0, 0
    for direction in (-1, 1):
        gain, best, step = 0.0, 0.0, direction
        while gain > best - _RUN_DROP:
            at, other = row + step * sweep.rows_a_step, frame + round(step * frames_a_step)
            if not (0 <= at < len(planes) and 0 <= other < len(frames)):
                break
            gain += similarity(planes, at, frames, other) - _RUN_COST
            if gain > best:
                best, before, after = gain, min(before, step), max(after, step)
            step += direction
        total += best
    seed["first_row"] = row + before * sweep.rows_a_step
    seed["last_row"] = row + after * sweep.rows_a_step
    seed["total"], seed["similarity"] = total, total / (after - before + 1) + _RUN_COST
    first = max(before, min(-_SCORED_STEPS, after - 2 * _SCORED_STEPS))
    count, scored, frame_rms = min(after - first, 2 * _SCORED_STEPS) + 1, 0.0, 0.0
    for i in range(count):
        at, other = (
            row + (first + i) * sweep.rows_a_step,
            frame + round((first + i) * frames_a_step),
        )
        scored += sharpened(similarity(planes, at, frames, other))
        frame_rms += planes[at, RMS] * RMS_STEP / count
        for word in range(2):
            scratch[0, i, word], scratch[1, i, word] = planes[at, SIGNS + word], frames[other, word]
    seed["score"] = combined(scored, count, repetition(scratch[0], scratch[1], count), frame_rms)


@njit(cache=True, nogil=True)
def _keep_better_half(seeds: NDArray[Any]) -> tuple[int, float]:
    """Drop the seeds below the mean score. Returns how many are left, and that mean."""
    mean, count = 0.0, 0
    for i in range(len(seeds)):
        mean += seeds[i]["score"] / len(seeds)
    for i in range(len(seeds)):
        if seeds[i]["score"] >= mean - 1e-9 and count < len(seeds) * 3 // 4:
            seeds[count] = seeds[i]
            count += 1
    return count, mean
