"""From a tick-by-tick alignment to the segments that agree and the edits between them."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.lookup.compare.align import Alignment
from earmark.lookup.compare.results import Difference, Edit, Segment
from earmark.schemas.fingerprint import Floats

SMALLEST_SLIP_SECONDS = 0.2
SMALLEST_CHANGE_SECONDS = 0.5
"""The hash smears a splice over nearly this much."""
_AGREES = 0.45
"""The share of the usual agreement that counts as the same audio."""
_SWITCH_COST = 1.5
_SHORTEST_RUN_TICKS = 12
_END_TICKS = 48
_LEVEL_TICKS = 5
_INAUDIBLE_DB = -45
_ABOVE_NOISE_DB = 5


class Audible(NamedTuple):
    """For each tick, whether there is enough sound to tell a difference by."""

    a: NDArray[np.bool_]
    b: NDArray[np.bool_]


def audible_ticks(a: Floats, b: Floats, hop: int, alignment: Alignment) -> Audible:
    """Leaves out near silence, and whatever is under the noise that only one of the two has."""
    ours, theirs = _decibels(a, hop), _decibels(b, hop)[: len(alignment.places)]
    inside = (alignment.places >= 0) & (alignment.places < len(ours))
    pairs = np.stack([ours[alignment.places[inside]], theirs[inside]])
    low, loud = np.quantile(pairs, (0.02, 0.9), axis=1)
    floors = low - loud
    limit = float(_INAUDIBLE_DB)
    if abs(floors[0] - floors[1]) > 2 and floors.max() < -2 * _ABOVE_NOISE_DB:
        limit = max(limit, floors.max() + _ABOVE_NOISE_DB)
    return Audible(ours > loud[0] + limit, theirs > loud[1] + limit)


def _decibels(samples: Floats, hop: int) -> NDArray[np.float64]:
    """The level around each tick, of the differences between samples: this suppresses rumble."""
    rows = np.pad(np.diff(samples), (hop // 2, 2 * hop))
    rows = rows[: len(rows) // hop * hop].reshape(-1, hop)
    power = np.convolve(np.vecdot(rows, rows), np.ones(_LEVEL_TICKS))[_LEVEL_TICKS // 2 :]
    return np.asarray(10 * np.log10(power[: len(rows)] + 1e-20))


def agreeing_runs(alignment: Alignment, audible: Audible, tick_seconds: float) -> list[Segment]:
    """The stretches that agree without a jump, and that come in the same order on both sides."""
    places, tempo = alignment.places, alignment.main.tempo
    inside = (places >= 0) & (places < len(audible.a))
    heard = audible.b | audible.a.take(places, mode="clip") & inside
    shares = np.clip(alignment.agreement / alignment.usual, 0, 1) - _AGREES
    gains = np.where(inside, np.where(heard, shares, np.maximum(shares, 0.01)), -_SWITCH_COST)
    jumps = 1 + np.flatnonzero(np.abs(np.diff(places) - tempo) > 2.5)
    runs, weights = [], []
    for low, high in pairwise([0, *jumps.tolist(), len(places)]):
        for start, end in _gaining_runs(gains[low:high].tolist()):
            first, last = low + start, low + end - 1
            if end - start >= _SHORTEST_RUN_TICKS and shares[first:last].max() > 0:
                # The path wanders at a run's very ends, where little holds it.
                leads = places[first : last + 1] - tempo * np.arange(first, last + 1)
                head, tail = np.median(leads[:_END_TICKS]), np.median(leads[-_END_TICKS:])
                ticks = (tempo * first + head, tempo * (last + 1) + tail, first, last + 1)
                runs.append(Segment(*(float(tick) * tick_seconds for tick in ticks)))
                weights.append(float(gains[first:last].sum()))
    return _in_order(runs, weights)


def _gaining_runs(gains: list[float]) -> list[tuple[int, int]]:
    """The runs with the greatest total, if it costs something to start and to end one."""
    outside = inside = 0.0
    switched = []
    for gain in gains:
        leave, enter = inside - _SWITCH_COST, outside - _SWITCH_COST
        switched.append((leave > outside, enter > inside))
        outside, inside = max(outside, leave), max(inside, enter) + gain
    state, states = inside >= outside, []
    for choices in reversed(switched):
        states.append(state)
        state ^= choices[state]
    edges = np.flatnonzero(np.diff(states[::-1], prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _in_order(runs: list[Segment], weights: list[float]) -> list[Segment]:
    """The heaviest chain that moves forward in A. What B repeats or moves counts as inserted."""
    if not runs:
        return []
    starts, ends = np.array([(run.a_start, run.a_end) for run in runs]).T
    totals, previous = np.array(weights), np.full(len(runs), -1)
    for number in range(1, len(runs)):
        fresh = (ends[number] - ends[:number]) / (ends[number] - starts[number])
        offers = totals[:number] + weights[number] * np.minimum(fresh, 1)
        offers[fresh * (ends[number] - starts[number]) < SMALLEST_SLIP_SECONDS] = 0
        if offers.max() > totals[number]:
            totals[number], previous[number] = offers.max(), offers.argmax()
    chain, number = [], int(totals.argmax())
    while number >= 0:
        run, number = runs[number], previous[number]
        seen = max(ends[number] - run.a_start, 0) if number >= 0 else 0
        b_start = run.b_start + seen * (run.b_end - run.b_start) / (run.a_end - run.a_start)
        chain.append(Segment(run.a_start + seen, run.a_end, b_start, run.b_end))
    return chain[::-1]


def edits(runs: list[Segment], tempo: float) -> tuple[list[Segment], list[Difference]]:
    """Close the gaps between runs that are only a splice's smear, and name the others."""
    segments, differences = runs[:1], []
    for run in runs[1:]:
        last = segments.pop()
        a_gap, b_gap = (run.a_start - last.a_end) / tempo, run.b_start - last.b_end
        smear = min(a_gap, b_gap)
        if smear >= SMALLEST_CHANGE_SECONDS:
            kind: Edit = "replaced"
        elif abs(a_gap - b_gap) < SMALLEST_SLIP_SECONDS:
            segments.append(Segment(last.a_start, run.a_end, last.b_start, run.b_end))
            continue
        else:
            kind = "cut" if a_gap > b_gap else "inserted"
            last, run = _grown(last, 0, smear / 2, tempo), _grown(run, smear / 2, 0, tempo)
        segments += [last, run]
        differences.append(Difference(last.a_end, run.a_start, last.b_end, run.b_start, kind))
    return segments, differences


def _grown(segment: Segment, before: float, after: float, tempo: float) -> Segment:
    return Segment(
        segment.a_start - before * tempo,
        segment.a_end + after * tempo,
        segment.b_start - before,
        segment.b_end + after,
    )


def settle_ends(
    segments: list[Segment], audible: Audible, whole: Segment, tempo: float, tick_seconds: float
) -> tuple[list[Segment], list[Difference], bool]:
    """The segments, the ends where both go on differently, and whether one alone goes on."""

    def heard(span: Segment) -> list[bool]:
        sides = (audible.a, span.a_start, span.a_end), (audible.b, span.b_start, span.b_end)
        return [
            ticks[max(round(start / tick_seconds), 0) : max(round(end / tick_seconds), 0)].sum()
            >= SMALLEST_CHANGE_SECONDS / tick_seconds
            for ticks, start, end in sides
        ]

    def beyond(inner: Segment, outer: Segment, end: int) -> Segment:
        if end:
            return Segment(inner.a_end, outer.a_end, inner.b_end, outer.b_end)
        return Segment(outer.a_start, inner.a_start, outer.b_start, inner.b_start)

    segments, differences, overhangs = list(segments), [], False
    for end in (0, -1):
        rest = beyond(segments[end], whole, end)
        room = min((rest.a_end - rest.a_start) / tempo, rest.b_end - rest.b_start)
        grown = _grown(segments[end], 0 if end else room, room if end else 0, tempo)
        shared = beyond(segments[end], grown, end)
        if any(heard(shared)):
            differences.append(Difference(**vars(shared), kind="replaced"))
        else:
            segments[end] = grown
        overhangs |= any(heard(beyond(grown, whole, end)))
    return segments, differences, overhangs
