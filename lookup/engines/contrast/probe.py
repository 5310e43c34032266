"""From query frames to seeds: places in the catalog where several frames in a row agree.

Each stage passes few enough places on for the next to be affordable: LSH buckets, the postings'
tags, the whole frame, four neighbouring frames, and last the whole run of agreeing frames.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import carray, njit
from numpy.typing import NDArray

from earmark.catalog.format.tier import PAGE_BITS, Layout
from earmark.lookup.engines.contrast.buckets import flip_order, values_near, work_space
from earmark.lookup.engines.contrast.codes import (
    RMS,
    RMS_STEP,
    SIGNS,
    TOTAL,
    Codes,
    Words,
    similarity,
    similarity_to,
)
from earmark.lookup.engines.contrast.intrinsics import load64, pointer_to, prefetch
from earmark.lookup.engines.contrast.score import combined, repetition, sharpened
from earmark.lookup.engines.contrast.tables import (
    END,
    FIRST,
    FRAME_BYTES,
    ORIGIN,
    START,
    STOP,
    TRACK_KEY,
    Searchable,
)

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
_NEIGHBOUR_FLOOR = 0.14
_RUN_COST = 0.12
_RUN_DROP = 1.0
_SCORED_STEPS = 12
_RECENT_ALIGNMENTS = 1024
_PREFETCH = 256
_CACHE_LINE_BYTES = 64


class Sweep(NamedTuple):
    """How the rows of a query lie against the stored frames, and how hard to look."""

    frames_a_row: NDArray[np.float64]
    """One for each tempo to try. A frame is much the same at any tempo, so they share probes."""
    rows_a_step: int
    """Runs are followed in steps of this many rows."""
    tag_tolerance: float
    """The share of a tag's weight that may differ."""
    frame_floor: float
    score_floor: float
    ignored_track: int
    """A track key, or -1."""


def find_seeds(
    target: Searchable,
    codes: Codes,
    rows: NDArray[np.int64],
    probes: int,
    sweep: Sweep,
    skipped: int = 0,
) -> NDArray[Any]:
    """Looks in `probes` buckets a table for each given row. The other rows serve to follow runs."""
    addresses, layout = target.frames
    flips, seeds = flip_order(layout.bucket_bits, probes, skipped), np.empty(_MAX_SEEDS, SEED)
    count = _scan(*codes, rows, addresses, layout, flips, target.pages, target.tracks, sweep, seeds)
    return seeds[:count].copy()


def seed_at(target: Searchable, codes: Codes, row: int, frame: int, sweep: Sweep) -> NDArray[Any]:
    """The seed, if there is one, of a frame that is thought to lie at a row."""
    seeds = np.empty(1, SEED)
    return seeds[: _seed_at(codes.planes, row, frame, target.pages, target.tracks, sweep, seeds)]


@njit(inline="always")
def address_of(pages: NDArray[np.int64], frame: int) -> int:
    return int(pages[frame >> PAGE_BITS, ORIGIN] + frame * FRAME_BYTES)


@njit(inline="always")
def _frames_from(pages: NDArray[np.int64], frame: int, count: int) -> Words:
    frames: Words = carray(pointer_to(address_of(pages, frame)), (count, 2), np.uint64)
    return frames


@njit(cache=True, nogil=True)
def frames_around(pages: NDArray[np.int64], frame: int) -> tuple[Words, int]:
    """The frames of the shard that holds this one, and the number of the first."""
    first, end = pages[frame >> PAGE_BITS, FIRST], pages[frame >> PAGE_BITS, END]
    return _frames_from(pages, first, end - first), first


@njit(cache=True, nogil=True)
def _scan(
    planes: Words,
    strengths: NDArray[np.uint8],
    rows: NDArray[np.int64],
    addresses: NDArray[np.int64],
    layout: Layout,
    flips: NDArray[np.int64],
    pages: NDArray[np.int64],
    tracks: NDArray[np.int64],
    sweep: Sweep,
    seeds: NDArray[Any],
) -> int:
    buckets, found = work_space(addresses, layout, flips)
    scratch = np.empty((2, 2 * _SCORED_STEPS + 1, 2), np.uint64)
    # The alignments followed lately, and the last row of each one's run.
    followed = np.full((_RECENT_ALIGNMENTS, 2), -(1 << 62), np.int64)
    count, floor = 0, sweep.score_floor
    for row in rows:
        if planes[row, TOTAL] == 0:
            continue
        passed = values_near(
            planes, strengths, row, addresses, layout, flips, sweep.tag_tolerance, buckets, found
        )
        agreeing = _keep_agreeing(planes, row, pages, found[:passed], sweep.frame_floor)
        for frame in found[:agreeing]:
            frames, first = frames_around(pages, frame)
            pace = _best_pace(planes, row, frames, frame - first, sweep)
            if not pace:
                continue
            alignment = round(4 * (frame - row * pace))
            memory = followed[alignment % _RECENT_ALIGNMENTS]
            if memory[0] == alignment and row <= memory[1]:
                continue
            seed = seeds[count]
            if _grow(planes, row, frame, pace, pages, tracks, sweep, seed, scratch):
                memory[0], memory[1] = alignment, seed["last_row"]
                count += seed["score"] >= floor
            if count == len(seeds):
                count, floor = _keep_better_half(seeds)
    return count


@njit(cache=True, nogil=True)
def _keep_agreeing(
    planes: Words, row: int, pages: NDArray[np.int64], frames: NDArray[np.int64], floor: float
) -> int:
    """Moves the frames that are this similar to the row to the front, and counts them."""
    for i in range(min(_PREFETCH, len(frames))):
        prefetch(address_of(pages, frames[i]))
    count = 0
    for i in range(len(frames)):
        prefetch(address_of(pages, frames[min(i + _PREFETCH, len(frames) - 1)]))
        address = address_of(pages, frames[i])
        if similarity_to(planes, row, load64(address), load64(address + 8)) >= floor:
            frames[count], count = frames[i], count + 1
            prefetch(address - _CACHE_LINE_BYTES)  # Its neighbours are compared next.
            prefetch(address + _CACHE_LINE_BYTES)
    return count


@njit(cache=True, nogil=True)
def _seed_at(
    planes: Words,
    row: int,
    frame: int,
    pages: NDArray[np.int64],
    tracks: NDArray[np.int64],
    sweep: Sweep,
    seeds: NDArray[Any],
) -> int:
    frames, first = frames_around(pages, frame)
    pace = _best_pace(planes, row, frames, frame - first, sweep)
    scratch = np.empty((2, 2 * _SCORED_STEPS + 1, 2), np.uint64)
    grown = pace > 0 and _grow(planes, row, frame, pace, pages, tracks, sweep, seeds[0], scratch)
    return int(grown and seeds[0]["score"] >= sweep.score_floor)


@njit(cache=True, nogil=True)
def _grow(
    planes: Words,
    row: int,
    frame: int,
    pace: float,
    pages: NDArray[np.int64],
    tracks: NDArray[np.int64],
    sweep: Sweep,
    seed: Any,
    scratch: Words,
) -> bool:
    """Fills in a seed, unless its track is not to be found."""
    track = np.searchsorted(tracks[START], frame, side="right") - 1
    if tracks[TRACK_KEY, track] < 0 or tracks[TRACK_KEY, track] == sweep.ignored_track:
        return False
    start = tracks[START, track]
    seed["track"], seed["frame"], seed["row"], seed["frames_a_row"] = (
        track,
        frame - start,
        row,
        pace,
    )
    _follow(planes, _frames_from(pages, start, tracks[STOP, track] - start), sweep, seed, scratch)
    return True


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
