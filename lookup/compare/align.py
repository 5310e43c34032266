"""Laying B over A by the `contrast` hash, to find what agrees and the edits. A is the reference."""

import dataclasses
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.shard import Shard, build_tables
from earmark.catalog.reader import OpenIndex
from earmark.hashing.compiled import compiled
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.registry import fingerprint_samples
from earmark.lookup.engines.contrast.codes import SIGNS, popcount
from earmark.lookup.engines.contrast.query import PLAIN, AudioQuery, Warp
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.lookup.searcher import open_engine
from earmark.schemas.fingerprint import Floats

Resemblance: TypeAlias = Literal["same", "excerpt", "edited", "different"]
Edit: TypeAlias = Literal["replaced", "cut", "inserted"]

REACH = 192
"""Ticks on either side of the guide: 6 s."""
_BITS = 128
_JUMP_COST = 4.0
_TICK_COST = 0.01
"""For each tick that a jump spans, so that the nearest of a loop's repeats wins."""
_DRIFT_COST = 0.5
_SURPLUS = 0.03

_BLOCK_SAMPLES = 1 << 20
_CONTEXT_TICKS = 16
_SOLE_GUIDES = 3
_LEAST_AGREEMENT = 0.15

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


@dataclass(frozen=True)
class SharedSpan:
    """A stretch of A, and the stretch of B that it lines up with."""

    a_start: float
    a_end: float
    b_start: float
    b_end: float


@dataclass(frozen=True)
class Difference(SharedSpan):
    """What was done to A to give B. A cut has no length in B, and an insertion none in A."""

    kind: Edit


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns: the verdict, how the two line up, and the edits between them."""

    a: str
    b: str
    a_seconds: float
    b_seconds: float
    scheme: str
    verdict: Resemblance
    score: float
    """The distance on one scale for all schemes: 1 for equal hashes, 0 for "different"."""
    measure: str
    distance: float | None
    """The scheme's own, over the segments. None if there is too little audio to hash."""
    threshold: float | None
    """What copies stay under. `contrast` has none, and goes by `confidence`."""
    confidence: float
    """1 minus the chance that unrelated audio lines up as well."""
    offset: float | None = None
    """The time in A at which B starts, going by the first segment."""
    tempo: float | None = None
    """Seconds of A per second of B."""
    pitch_cents: int | None = None
    """How much higher B sounds."""
    segments: tuple[SharedSpan, ...] = ()
    differences: tuple[Difference, ...] = ()
    note: str | None = None
    """Why the verdict is "different", where that is not simply other audio."""
    warnings: tuple[str, ...] = ()
    agreement: Floats = field(
        default_factory=lambda: np.zeros(0, np.float32), repr=False, compare=False
    )
    """Evenly spaced over B: about 1 where it is a clean copy of A, 0 where it is other audio."""

    @property
    def match(self) -> bool:
        return self.verdict != "different"

    def to_json(self) -> dict[str, Any]:
        record = {name: value for name, value in asdict(self).items() if name != "agreement"}
        lists = {name: list(record[name]) for name in ("segments", "differences", "warnings")}
        return {**record, **lists, "match": self.match}


@compiled()
def agreement(a: NDArray[np.uint64], a_tick: int, b: NDArray[np.uint64], b_tick: int) -> float:
    """The correlation of two ticks' signs; 0 outside A, and for digital silence."""
    if not 0 <= a_tick < len(a) or a[a_tick, 0] == 0 or b[b_tick, 0] == 0:
        return 0.0
    errors = popcount(a[a_tick, 0] ^ b[b_tick, 0]) + popcount(a[a_tick, 1] ^ b[b_tick, 1])
    return float(1 - 2 * errors / _BITS)


@compiled()
def agreements(a: NDArray[np.uint64], b: NDArray[np.uint64], places: NDArray[np.int64]) -> Floats:
    """Each tick of B against the tick of A at its place."""
    out = np.empty(len(b), np.float32)
    for tick in range(len(b)):
        out[tick] = agreement(a, places[tick], b, tick)
    return out


@compiled()
def best_path(
    a: NDArray[np.uint64],
    b: NDArray[np.uint64],
    guide: NDArray[np.int64],
    leaps: NDArray[np.int64],
    usual: float,
) -> tuple[NDArray[np.int64], float]:
    """The tick of A for each tick of B, within `REACH` of the guide, and the path's score.

    `leaps` is how far the guide jumps on entering each tick. A tick gains nothing below a third of
    the `usual` agreement, and little more above three quarters, where only the phase differs.
    """
    states = 2 * REACH + 1
    came_from = np.empty((len(b), states), np.int16)
    totals, before = np.zeros(states), np.zeros(states)
    nearest = np.empty(states, np.int64)
    for tick in range(len(b)):
        totals, before = before, totals
        _best_origins(before, nearest)
        for state in range(states):
            same = state + leaps[tick]
            origin = nearest[min(max(same, 0), states - 1)]
            best = before[origin] - _JUMP_COST - _TICK_COST * min(abs(origin - same), states)
            for other in range(max(same - 1, 0), min(same + 2, states)):
                total = before[other] - _DRIFT_COST * abs(other - same)
                if total > best:
                    best, origin = total, other
            share = agreement(a, guide[tick] + state - REACH, b, tick) / usual
            totals[state] = best + min(max(2.5 * share - 0.8, 0.0), 1 + _SURPLUS * share)
            came_from[tick, state] = origin
    # Where nothing tells the alignments apart, the guide wins.
    state = int(np.argmax(totals - 1e-6 * np.abs(np.arange(states) - REACH)))
    worth, places = totals[state], np.empty(len(b), np.int64)
    for tick in range(len(b) - 1, -1, -1):
        places[tick] = guide[tick] + state - REACH
        state = came_from[tick, state]
    return places, worth


@compiled()
def _best_origins(totals: NDArray[np.float64], origins: NDArray[np.int64]) -> None:
    """For each state, the one that is best to jump from: a distance transform in two sweeps."""
    best = 0
    for state in range(len(totals)):
        if totals[state] >= totals[best] - _TICK_COST * (state - best):
            best = state
        origins[state] = best
    for state in range(len(totals) - 2, -1, -1):
        left, right = origins[state], origins[state + 1]
        from_right = totals[right] - _TICK_COST * abs(right - state)
        if from_right > totals[left] - _TICK_COST * (state - left):
            origins[state] = right


@dataclass(frozen=True, eq=False)
class Alignment:
    """A row for each tick of B."""

    places: NDArray[np.int64]
    """The tick of A that it lies on, or would if the two agreed there; perhaps outside A."""
    agreement: Floats
    usual: float
    """The agreement where the two are the same audio, which noise lowers."""
    main: Play
    """The longest stretch that the search found."""


def find_plays(scheme: Contrast, a: Floats, b: Floats, options: SearchOptions) -> list[Play]:
    """Search for B in a catalog that holds A alone."""
    stored = fingerprint_samples(scheme, a)
    entries = scheme.index_entries(stored)
    shard = Shard(
        track_keys=np.zeros(1, np.int64),
        track_starts=np.array([0, len(stored)]),
        values=stored.values,
        active_bits=np.packbits(stored.active, bitorder="little"),
        index=build_tables(entries.frames.astype(np.uint32), entries.words, len(stored)),
        live=np.ones(1, np.bool_),
    )
    # The compiled loops are specialised for mapped shards, which are read-only.
    for array in (shard.track_starts, shard.values, shard.active_bits, *_arrays(shard.index)):
        array.flags.writeable = False
    # B is laid over A in one direction and at one pitch, and its cuts are found afterwards.
    options = replace(options, finds_edits=False)
    search = open_engine(scheme, OpenIndex.of_shards([shard])).search(options)
    return [play for block in _blocks(b) for play in search.feed(block)] + search.finish()


def _arrays(holder: object) -> list[NDArray[np.generic]]:
    return [value for value in vars(holder).values() if isinstance(value, np.ndarray)]


def _blocks(samples: Floats) -> list[Floats]:
    return np.split(samples, range(_BLOCK_SAMPLES, len(samples), _BLOCK_SAMPLES))


def align(scheme: Contrast, a: Floats, b: Floats, plays: list[Play]) -> Alignment:
    longest = sorted(plays, key=lambda play: play.query_start - play.query_end)
    main = longest[0]
    ours = _signs(scheme, a, PLAIN)
    theirs = _signs(scheme, b, Warp(main.tempo, main.pitch_cents))
    times = np.asarray(np.arange(len(theirs)) * scheme.tick_seconds, np.float64)
    everything = _guide(plays, times, scheme.tick_seconds)
    inside = np.zeros(len(times), np.bool_)
    for play in plays:
        inside[slice(*np.searchsorted(times, (play.query_start, play.query_end)))] = True
    # The search can be a tick off, which costs a fifth of the agreement.
    usual = max(
        _LEAST_AGREEMENT,
        *(
            float(np.median(agreements(ours, theirs, everything[0] + shift)[inside]))
            for shift in (-1, 0, 1)
        ),
    )
    # In looped music the plays may sit on different repeats, where one line would do for all.
    sole = longest[:_SOLE_GUIDES] if len(plays) > 1 else []
    if abs(len(ours) - len(theirs) * main.tempo) < REACH:
        sole.append(dataclasses.replace(main, query_start=0, track_start=0))
    guides = [everything, *(_guide([play], times, scheme.tick_seconds) for play in sole)]
    paths = (best_path(ours, theirs, *guide, usual) for guide in guides)
    places, _ = max(paths, key=lambda path: path[1])
    return Alignment(places, agreements(ours, theirs, places), usual, main)


def _signs(scheme: Contrast, samples: Floats, warp: Warp) -> NDArray[np.uint64]:
    """(ticks, 2): the hash's bits at every tick, with the warp undone."""
    query, parts, done = AudioQuery(scheme), [], 0
    blocks = _blocks(samples)
    for number, block in enumerate(blocks, 1):
        query.feed(block, last=number == len(blocks))
        parts.append(query.codes(np.arange(done, query.end), warp).planes[:, SIGNS : SIGNS + 2])
        done = query.end
        query.forget_before(done - _CONTEXT_TICKS)
    return np.ascontiguousarray(np.concatenate(parts))


def _guide(
    plays: list[Play], times: NDArray[np.float64], tick_seconds: float
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Where the nearest play puts each tick of B, and how far that leaps between plays."""
    plays = sorted(plays, key=lambda play: play.query_start)
    b_start, b_end, a_start, tempo = np.array(
        [(play.query_start, play.query_end, play.track_start, play.tempo) for play in plays]
    ).T
    nearest = np.searchsorted(np.maximum.accumulate((b_end[:-1] + b_start[1:]) / 2), times)

    def places(play: NDArray[np.intp]) -> NDArray[np.int64]:
        seconds = a_start[play] + (times - b_start[play]) * tempo[play]
        return np.asarray(np.round(seconds / tick_seconds), np.int64)

    guide = places(nearest)
    return guide, guide - places(np.concatenate([nearest[:1], nearest[:-1]]))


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


def agreeing_runs(alignment: Alignment, audible: Audible, tick_seconds: float) -> list[SharedSpan]:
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
                runs.append(SharedSpan(*(float(tick) * tick_seconds for tick in ticks)))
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


def _in_order(runs: list[SharedSpan], weights: list[float]) -> list[SharedSpan]:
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
        chain.append(SharedSpan(run.a_start + seen, run.a_end, b_start, run.b_end))
    return chain[::-1]


def edits(runs: list[SharedSpan], tempo: float) -> tuple[list[SharedSpan], list[Difference]]:
    """Close the gaps between runs that are only a splice's smear, and name the others."""
    segments, differences = runs[:1], []
    for run in runs[1:]:
        last = segments.pop()
        a_gap, b_gap = (run.a_start - last.a_end) / tempo, run.b_start - last.b_end
        smear = min(a_gap, b_gap)
        if smear >= SMALLEST_CHANGE_SECONDS:
            kind: Edit = "replaced"
        elif abs(a_gap - b_gap) < SMALLEST_SLIP_SECONDS:
            segments.append(SharedSpan(last.a_start, run.a_end, last.b_start, run.b_end))
            continue
        else:
            kind = "cut" if a_gap > b_gap else "inserted"
            last, run = _grown(last, 0, smear / 2, tempo), _grown(run, smear / 2, 0, tempo)
        segments += [last, run]
        differences.append(Difference(last.a_end, run.a_start, last.b_end, run.b_start, kind))
    return segments, differences


def _grown(segment: SharedSpan, before: float, after: float, tempo: float) -> SharedSpan:
    return SharedSpan(
        segment.a_start - before * tempo,
        segment.a_end + after * tempo,
        segment.b_start - before,
        segment.b_end + after,
    )


def settle_ends(
    segments: list[SharedSpan],
    audible: Audible,
    whole: SharedSpan,
    tempo: float,
    tick_seconds: float,
) -> tuple[list[SharedSpan], list[Difference], bool]:
    """The segments, the ends where both go on differently, and whether one alone goes on."""

    def heard(span: SharedSpan) -> list[bool]:
        sides = (audible.a, span.a_start, span.a_end), (audible.b, span.b_start, span.b_end)
        return [
            ticks[max(round(start / tick_seconds), 0) : max(round(end / tick_seconds), 0)].sum()
            >= SMALLEST_CHANGE_SECONDS / tick_seconds
            for ticks, start, end in sides
        ]

    def beyond(inner: SharedSpan, outer: SharedSpan, end: int) -> SharedSpan:
        if end:
            return SharedSpan(inner.a_end, outer.a_end, inner.b_end, outer.b_end)
        return SharedSpan(outer.a_start, inner.a_start, outer.b_start, inner.b_start)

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
