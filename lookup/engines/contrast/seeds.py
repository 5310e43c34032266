"""From query frames to seeds: places in the catalog where several frames in a row agree.

Each stage passes few enough places on for the next to be affordable: LSH buckets, the postings'
tags, the whole frame, its neighbours, and last the whole run of agreeing frames.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numba import carray
from numpy.typing import NDArray

from earmark.catalog.format.tier import PAGE_BITS, Layout
from earmark.hashing.compiled import compiled, inner
from earmark.lookup.engines.contrast import probes as probing
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.codes import (
    BITS,
    FOURS,
    SIGNS,
    TWOS,
    Codes,
    Words,
    load64,
    pointer_to,
    popcount,
    prefetch,
    similarity,
    similarity_to,
)
from earmark.lookup.engines.contrast.scoring import expected_similarity, standard_score
from earmark.schemas.fingerprint import Floats

ROWS_AT_ONCE = 4
_BLOCK = 1024
"""So many alignments are summed at a time, so that their frames and sums stay in the cache."""
_NEIGHBOURS = 128
"""Of so many neighbouring alignments only the best is kept, since a held note agrees with all."""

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
_FAR_STEPS = (-8, -6, -4, -3, -2, 2, 3, 4, 6, 8)
_RECENT_ALIGNMENTS = 1024
_SAME_RUN_FRAMES = 8
_PREFETCH = 64
_CACHE_LINE_BYTES = 64


@compiled()
def best_alignments(
    planes: Words, rows: NDArray[np.int64], frame_rows: int, frames: Words
) -> NDArray[np.int64]:
    """(hits, 2): for each alignment that stands out, its closest row and the frame that lies there.

    This scans a whole small catalog, because far below noise hardly a word of a copy is intact.
    `rows` ascend by multiples of `frame_rows`, and their number is a multiple of `ROWS_AT_ONCE`.
    """
    lags = (rows - rows[0]) // frame_rows
    signs, strong = np.empty((len(rows), 2), np.uint64), np.empty((len(rows), 2), np.uint64)
    span, bits = lags[-1], 0
    for i in range(len(rows)):
        for word in range(2):
            # Leaving out the weak bits keeps four fifths of the evidence, for a third of the work.
            signs[i, word] = planes[rows[i], SIGNS + word]
            strong[i, word] = planes[rows[i], TWOS + word] | planes[rows[i], FOURS + word]
            bits += popcount(strong[i, word])
    most_wrong = (bits - tuning.SCAN_FLOOR * np.sqrt(bits)) / 2
    halves, wrong = np.empty((2, _BLOCK + span), np.uint64), np.empty(_BLOCK, np.int64)
    hits, count = np.empty(((len(frames) + span + _BLOCK) // _NEIGHBOURS, 2), np.int64), 0
    # The query may reach beyond the first and the last frame. What lies there agrees by chance.
    for start in range(-span, len(frames), _BLOCK):
        for i in range(_BLOCK + span):
            inside = 0 <= start + i < len(frames)
            halves[0, i] = frames[start + i, 0] if inside else 0
            halves[1, i] = frames[start + i, 1] if inside else 0
        wrong[:] = 0
        for row in range(0, len(rows), ROWS_AT_ONCE):
            for word in range(2):
                _add_wrong(wrong, halves[word], lags[row:], signs[row:, word], strong[row:, word])
        for first in range(0, _BLOCK, _NEIGHBOURS):
            if _least(wrong[first : first + _NEIGHBOURS]) < most_wrong:
                origin = start + first + wrong[first : first + _NEIGHBOURS].argmin()
                closest = 0.0
                for i in range(len(rows)):
                    frame = origin + lags[i]
                    if 0 <= frame < len(frames):
                        found = similarity(planes, rows[i], frames, frame)
                        if found > closest:
                            closest, hits[count, 0], hits[count, 1] = found, rows[i], frame
                count += closest > 0
    return hits[:count]


@inner(forceinline=True, _nrt=False)
def _add_wrong(
    wrong: NDArray[np.int64], words: Words, lags: NDArray[np.int64], signs: Words, strong: Words
) -> None:
    """Written out for four rows, so that the compiler turns the loop into vector instructions."""
    a, b, c, d = words[lags[0] :], words[lags[1] :], words[lags[2] :], words[lags[3] :]
    sign_a, sign_b, sign_c, sign_d = signs[0], signs[1], signs[2], signs[3]
    strong_a, strong_b, strong_c, strong_d = strong[0], strong[1], strong[2], strong[3]
    for i in range(len(wrong)):
        wrong[i] += (
            popcount((a[i] ^ sign_a) & strong_a)
            + popcount((b[i] ^ sign_b) & strong_b)
            + popcount((c[i] ^ sign_c) & strong_c)
            + popcount((d[i] ^ sign_d) & strong_d)
        )


@inner(forceinline=True, _nrt=False)
def _least(values: NDArray[np.int64]) -> int:
    least = values[0]
    for i in range(len(values)):
        least = min(least, values[i])
    return int(least)


class Sweep(NamedTuple):
    """How the rows of a query lie against the stored frames, and how hard to look."""

    frames_a_row: NDArray[np.float64]
    """One for each tempo to try, negative if reversed. The tempos share their probes."""
    rows_a_step: int
    """Runs are followed in steps of this many rows."""
    calibrated: bool
    """As for the query that the rows are of."""
    frame_floor: float
    score_floor: float
    ignored_track: int
    """A track key, or -1."""
    copies: int = 0
    """If set, up to so many tracks with the same audio all get their seeds, whatever it costs."""


class _Rows(NamedTuple):
    planes: Words
    expected: Floats
    """The similarity that a copy would have at each row."""

    @classmethod
    def of(cls, codes: Codes, sweep: Sweep) -> Self:
        if sweep.calibrated:
            return cls(codes.planes, expected_similarity(codes.frame_rms).astype(np.float32))
        return cls(codes.planes, np.full(len(codes.planes), tuning.HEARD_SIMILARITY, np.float32))


def find_seeds(
    target: probing.Searchable, codes: Codes, probes: probing.Probes, sweep: Sweep
) -> NDArray[Any]:
    """The rows without a probe serve to follow runs."""
    seeds, rows = np.empty(_MAX_SEEDS + 3 * sweep.copies, SEED), _Rows.of(codes, sweep)
    index, found, probe = (*target.frames, target.pages, target.tracks), seeds[:0], 0
    while probe < len(probes.buckets):
        count, probe = _scan(rows, probes, probe, *index, sweep, seeds)
        found = _distinct(np.concatenate([found, seeds[:count]])) if sweep.copies else seeds[:count]
    return found.copy()


def _distinct(seeds: NDArray[Any]) -> NDArray[Any]:
    """The best of the seeds that have one track, and about the same run."""
    pace = seeds["frames_a_row"]
    first = seeds["frame"] + (seeds["first_row"] - seeds["row"]) * pace
    runs = [
        seeds["track"],
        first // _SAME_RUN_FRAMES,
        seeds["first_row"] * pace // _SAME_RUN_FRAMES,
    ]
    order = np.lexsort([-seeds["total"], *runs])
    is_first = np.diff(np.array(runs)[:, order], axis=1, prepend=-1).any(axis=0)
    return np.asarray(seeds[order[is_first]])


def seed_at(
    target: probing.Searchable, codes: Codes, row: int, frame: int, sweep: Sweep
) -> NDArray[Any]:
    """The seed, if there is one, of a frame that is thought to lie at a row."""
    seeds, rows, places = np.empty(1, SEED), _Rows.of(codes, sweep), np.array([[row, frame]])
    return seeds[: _seeds_at(rows, places, target.pages, target.tracks, sweep, True, seeds)]


def scanned_seeds(
    target: probing.Searchable, codes: Codes, compared: NDArray[np.int64], sweep: Sweep
) -> NDArray[Any]:
    """From comparing some rows, which lie whole frames apart, with all of the target."""
    rows, frame_rows, hits = _Rows.of(codes, sweep), round(1 / sweep.frames_a_row[0]), []
    for frames, first in target.frames_by_shard:
        hits.append(best_alignments(codes.planes, compared, frame_rows, frames))
        hits[-1][:, 1] += first
    seeds = np.empty(len(places := np.concatenate(hits)), SEED)
    return seeds[: _seeds_at(rows, places, target.pages, target.tracks, sweep, False, seeds)]


@inner(forceinline=True, _nrt=False)
def address_of(pages: NDArray[np.int64], frame: int) -> int:
    return int(pages[frame >> PAGE_BITS, probing.ORIGIN] + frame * probing.FRAME_BYTES)


@inner(forceinline=True)
def _frames_from(pages: NDArray[np.int64], frame: int, count: int) -> Words:
    frames: Words = carray(pointer_to(address_of(pages, frame)), (count, 2), np.uint64)
    return frames


@inner()
def frames_around(pages: NDArray[np.int64], frame: int) -> tuple[Words, int]:
    """The frames of the shard that holds this one, and the number of the first."""
    first, end = pages[frame >> PAGE_BITS, probing.FIRST], pages[frame >> PAGE_BITS, probing.END]
    return _frames_from(pages, first, end - first), first


@compiled()
def _scan(
    rows: _Rows,
    probes: probing.Probes,
    probe: int,
    addresses: NDArray[np.int64],
    layout: Layout,
    pages: NDArray[np.int64],
    tracks: NDArray[np.int64],
    sweep: Sweep,
    seeds: NDArray[Any],
) -> tuple[int, int]:
    """From a probe on. Returns the count of seeds, and the probe at which to go on."""
    found, checks = probing.work_space(sweep.copies), tuning.FRAME_CHECKS_A_PROBE
    floors = np.empty(len(rows.expected), np.float32)
    for row in range(len(floors)):
        weaker = max(tuning.HEARD_SIMILARITY - rows.expected[row], 0)
        floors[row] = sweep.frame_floor - tuning.FRAME_FLOOR_SLOPE * weaker
    # The alignments followed lately, and the last row of each one's run.
    followed = np.zeros((max(sweep.copies, _RECENT_ALIGNMENTS), 2), np.int64)
    count, floor = 0, sweep.score_floor
    while probe < len(probes.buckets) and not 0 < sweep.copies < count:
        probe, passed = probing.read_postings(probes, probe, addresses, layout, checks, found)
        for i in range(_keep_agreeing(rows.planes, pages, found[0], found[1, :passed], floors)):
            row, frame = found[0, i], found[1, i]
            frames, first = frames_around(pages, frame)
            pace = _best_pace(rows, row, frames, frame - first, sweep)
            if not pace:
                continue
            alignment = round(4 * (frame - row * pace))
            memory = followed[alignment % len(followed)]
            if memory[0] == alignment and row < memory[1]:
                continue
            seed = seeds[count]
            if _grow(rows, row, frame, pace, pages, tracks, sweep, seed, floor):
                memory[0], memory[1] = alignment, seed["last_row"] + 1
                count += seed["score"] >= floor
            if count == len(seeds):
                count, floor = _keep_better_half(seeds)
    return count, probe


@inner(_nrt=False)
def _keep_agreeing(
    planes: Words,
    pages: NDArray[np.int64],
    rows: NDArray[np.int64],
    frames: NDArray[np.int64],
    floors: Floats,
) -> int:
    """Moves the frames that reach their rows' floors to the front, and counts them."""
    for i in range(min(_PREFETCH, len(frames))):
        prefetch(address_of(pages, frames[i]))
    count = 0
    for i in range(len(frames)):
        prefetch(address_of(pages, frames[min(i + _PREFETCH, len(frames) - 1)]))
        address, row = address_of(pages, frames[i]), rows[i]
        if similarity_to(planes, row, load64(address), load64(address + 8)) >= floors[row]:
            rows[count], frames[count], count = row, frames[i], count + 1
            prefetch(address - _CACHE_LINE_BYTES)  # Its neighbours are compared next.
            prefetch(address + _CACHE_LINE_BYTES)
    return count


@compiled()
def _seeds_at(
    rows: _Rows,
    places: NDArray[np.int64],
    pages: NDArray[np.int64],
    tracks: NDArray[np.int64],
    sweep: Sweep,
    tests_neighbours: bool,
    seeds: NDArray[Any],
) -> int:
    """`places` has pairs of a row and the frame that is thought to lie there."""
    count, pace, floor = 0, sweep.frames_a_row[0], sweep.score_floor
    for i in range(len(places)):
        row, frame = places[i, 0], places[i, 1]
        if tests_neighbours:
            frames, first = frames_around(pages, frame)
            pace = _best_pace(rows, row, frames, frame - first, sweep)
        if pace and _grow(rows, row, frame, pace, pages, tracks, sweep, seeds[count], floor):
            count += seeds[count]["score"] >= floor
    return count


@inner(_nrt=False)
def _best_pace(rows: _Rows, row: int, frames: Words, frame: int, sweep: Sweep) -> float:
    """The frames a row under which the neighbours agree best, or 0 if they agree under none.

    It is a sequential test: chance is mostly turned away by the nearest two, and a weak copy gets
    as many as it needs.
    """
    paces, spacing = sweep.frames_a_row, sweep.rows_a_step
    for pace in paces:
        odds = 0.0
        for step in range(spacing, (tuning.NEIGHBOUR_STEPS + 1) * spacing, spacing):
            odds += _odds(rows, row, frames, frame, pace, step)
            odds += _odds(rows, row, frames, frame, pace, -step)
            if not tuning.NEIGHBOURS_REJECT < odds < tuning.NEIGHBOURS_ACCEPT:
                break
        if odds >= 0:
            break
    else:
        return 0.0
    # Near neighbours cannot tell one tempo from the next.
    best, most = paces[0], -np.inf
    for pace in paces if len(paces) > 1 else paces[:0]:
        odds = 0.0
        for step in _FAR_STEPS:
            odds += _odds(rows, row, frames, frame, pace, step * spacing)
        if odds > most:
            best, most = pace, odds
    return float(best)


@inner(forceinline=True, _nrt=False)
def _odds(rows: _Rows, row: int, frames: Words, frame: int, pace: float, ahead: int) -> float:
    """The log-likelihood ratio of a copy against chance, from the frame so many rows ahead."""
    at, other = row + ahead, frame + int(np.floor(ahead * pace + 0.5))
    if not (0 <= at < len(rows.planes) and 0 <= other < len(frames)):
        return 0.0
    expected = rows.expected[at]
    found = similarity_to(rows.planes, at, frames[other, 0], frames[other, 1])
    return float(tuning.NEIGHBOUR_NATS * expected * (found - tuning.NEIGHBOUR_SHARE * expected))


@inner()
def _grow(
    rows: _Rows,
    row: int,
    frame: int,
    pace: float,
    pages: NDArray[np.int64],
    tracks: NDArray[np.int64],
    sweep: Sweep,
    seed: Any,
    floor: float,
) -> bool:
    """Fills in a seed and its run, unless its track is not to be found."""
    # By hand, since `np.searchsorted` would take a third of a second to compile.
    track, beyond = 0, tracks.shape[1]
    while beyond - track > 1:
        middle = (track + beyond) // 2
        track, beyond = (
            (middle, beyond) if tracks[probing.START, middle] <= frame else (track, middle)
        )
    if (
        tracks[probing.TRACK_KEY, track] < 0
        or tracks[probing.TRACK_KEY, track] == sweep.ignored_track
    ):
        return False
    start = tracks[probing.START, track]
    frames, frame = _frames_from(pages, start, tracks[probing.STOP, track] - start), frame - start
    seed["track"], seed["frame"], seed["row"], seed["frames_a_row"] = track, frame, row, pace
    before, after = _run(rows, frames, sweep.rows_a_step, seed)
    first = max(before, min(-(tuning.SEED_SCORED_STEPS // 2), after + 1 - tuning.SEED_SCORED_STEPS))
    count = min(after + 1 - first, tuning.SEED_SCORED_STEPS)
    values, words = np.empty((2, count), np.float32), np.empty((2, count, 2), np.uint64)
    agreement, squares = 0.0, 1e-12
    for i in range(count):
        ahead = (first + i) * sweep.rows_a_step
        at, other = row + ahead, frame + round(ahead * pace)
        values[0, i], values[1, i] = similarity(rows.planes, at, frames, other), rows.expected[at]
        agreement, squares = agreement + values[0, i] * values[1, i], squares + values[1, i] ** 2
        for word in range(2):
            words[0, i, word], words[1, i, word] = (
                rows.planes[at, SIGNS + word],
                frames[other, word],
            )
    # Repeats cost the most to count, and only ever lower the score.
    seed["score"] = agreement / np.sqrt(squares / BITS)
    if seed["score"] >= floor:
        seed["score"] = standard_score(values[0], values[1], words[0], words[1])[0]
    return True


@inner(_nrt=False)
def _run(rows: _Rows, frames: Words, rows_a_step: int, seed: Any) -> tuple[int, int]:
    """Fills in the run around a seed, and gives its first and last step from there."""
    row, frame, pace = seed["row"], seed["frame"], seed["frames_a_row"]
    total, before, after = similarity(rows.planes, row, frames, frame), 0, 0
    for direction in (-1, 1):
        gain, best, summed, kept, step = 0.0, 0.0, 0.0, 0.0, direction
        while gain > best - tuning.RUN_DROP:
            at, other = row + step * rows_a_step, frame + round(step * rows_a_step * pace)
            if not (0 <= at < len(rows.planes) and 0 <= other < len(frames)):
                break
            found = similarity(rows.planes, at, frames, other)
            cost = tuning.RUN_COST * min(rows.expected[at] / tuning.HEARD_SIMILARITY, 1)
            gain, summed = gain + found - max(cost, tuning.TRACE_COSTS[0]), summed + found
            if gain > best:
                best, kept, before, after = gain, summed, min(before, step), max(after, step)
            step += direction
        total += kept
    steps = after - before + 1
    seed["first_row"], seed["last_row"] = row + before * rows_a_step, row + after * rows_a_step
    seed["total"], seed["similarity"] = total - steps * tuning.RUN_COST, total / steps
    return before, after


@inner(_nrt=False)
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
