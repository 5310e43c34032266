"""What each level of effort tries, and the passes that find seeds for it.

Warped audio is also found by its anchors, which give the pitch, so that none has to be tried. A
posting whose word is near that of a peak in the query says where a frame would lie. Nearly all are
chance, and are turned away by comparing one frame and then a few more.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.tier import BAND_BITS, Layout
from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast import probes as probing
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.codes import Codes, Words, prefetch, similarity
from earmark.lookup.engines.contrast.query import (
    MAX_SHIFT,
    PLAIN,
    SHIFT_CENTS,
    AudioQuery,
    QueryFrames,
    Warp,
)
from earmark.lookup.engines.contrast.scoring import Scorer
from earmark.lookup.engines.contrast.seeds import (
    ROWS_AT_ONCE,
    Sweep,
    address_of,
    find_seeds,
    frames_around,
    scanned_seeds,
    seed_at,
)
from earmark.lookup.engines.contrast.tuning import Depth
from earmark.schemas.fingerprint import ANCHOR_TICKS_A_FRAME
from earmark.schemas.results import Effort

_SHIFTS = range(-MAX_SHIFT, MAX_SHIFT + 1)

HIT = np.dtype([("frame", "i8"), ("tick", "f8"), ("shift", "i8"), ("tempo", "f8"), ("level", "f8")])
"""A frame at a tick of the query, `shift` bands higher, under one of the plan's tempos."""

_NEIGHBOURS = np.array([-3, -2, 2, 3])
_MOST_HITS_A_PEAK = 512
_AHEAD = 32

STEP_TICKS = 8
_CONTEXT_TICKS = 96
_ANCHOR_ROW_TICKS = 2

CANDIDATE = np.dtype(
    [
        (name, "f8")
        for name in (
            *("target", "track", "frame", "tick", "start", "end"),
            *("tempo", "cents", "hertz", "reversed", "similarity", "total", "score"),
        )
    ]
)


def probes_into(target: probing.Searchable, depth: Depth) -> float:
    if target.anchors is None:
        return depth.in_a_shard
    # A small catalog can afford a full shard's probes. A small tier beside a large one gets as many
    # as find what the large one's do, or a year of nights would multiply the cost of a miss.
    bits = target.frames.layout.bucket_bits
    doublings = bits - min(target.most_bucket_bits, probing.SHARD_BUCKET_BITS)
    return depth.in_a_tier * depth.growth ** min(doublings, tuning.MOST_DOUBLINGS)


class Lane(NamedTuple):
    """Frames that are made under one warp, and the tempos at which runs of them are tried."""

    warp: Warp
    tempos: tuple[float, ...]


SHIFTED_LANES = [Lane(Warp(hertz=way * hz), (1.0,)) for hz in tuning.SHIFTS_HZ for way in (1, -1)]


@dataclass(frozen=True)
class Warps:
    """The tempos and pitches that are tried within a reach. Fitting closes the gaps."""

    slowest: float
    fastest: float
    most_cents: float
    tried: "Warps | None" = None
    """A nearer reach that has been searched already, and is left out."""

    @cached_property
    def _tempos(self) -> tuple[float, ...]:
        low, high = (
            round(math.log(end, tuning.TEMPO_STEP)) for end in (self.slowest, self.fastest)
        )
        return tuple(tuning.TEMPO_STEP**step for step in range(low, high + 1))

    @cached_property
    def _pitches(self) -> tuple[float, ...]:
        slowest, fastest = Warp(self.slowest).speed_cents, Warp(self.fastest).speed_cents
        low, high = min(slowest, -self.most_cents), max(fastest, self.most_cents)
        steps = range(round(low / tuning.CENTS_STEP), round(high / tuning.CENTS_STEP) + 1)
        return tuple(step * tuning.CENTS_STEP for step in steps)

    def _tempos_at(self, cents: float, *, independent: bool) -> tuple[float, ...]:
        """Without `independent`, the common changes: of speed, of tempo alone, of pitch alone."""
        speed = Warp.speed(cents).tempo
        if abs(cents) > self.most_cents + 1:
            tempos = {speed}
        elif cents and not independent:
            tempos = {speed, 1.0}
        else:
            tempos = {*self._tempos, speed} - ({1.0} if cents == 0 else set())
        if self.tried and cents in self.tried._pitches:
            tempos -= set(self.tried._tempos_at(cents, independent=independent))
        return tuple(sorted(tempos))

    @cached_property
    def count(self) -> int:
        return sum(len(self._tempos_at(cents, independent=True)) for cents in self._pitches)

    @cached_property
    def tempo_lanes(self) -> list[Lane]:
        """For a change of tempo alone."""
        lanes: dict[float, list[float]] = {}
        for tempo in self._tempos_at(0, independent=False):
            nearest = min(tuning.FRAME_TEMPOS, key=lambda one: abs(math.log(one / tempo)))
            lanes.setdefault(nearest, []).append(tempo)
        return [Lane(Warp(tempo), tuple(tempos)) for tempo, tempos in lanes.items()]

    def pitch_lanes(self, *, independent: bool) -> list[Lane]:
        return self._pitch_lanes[independent]

    @cached_property
    def _pitch_lanes(self) -> dict[bool, list[Lane]]:
        """One that serves several tempos has frames for a tempo halfway to a change of speed."""
        return {
            independent: [
                Lane(Warp(2 ** (cents / 2400) if len(tempos) > 1 else tempos[0], cents), tempos)
                for cents in filter(None, self._pitches)
                if (tempos := self._tempos_at(cents, independent=independent))
            ]
            for independent in (False, True)
        }

    @cached_property
    def anchor_tempos(self) -> dict[float, int]:
        """Each with its factor on the probes."""
        tried = self.tried.anchor_tempos if self.tried else {}
        within = (t for t in tuning.ANCHOR_TEMPOS if self.slowest <= t <= self.fastest)
        return {tempo: tuning.ANCHOR_TEMPOS[tempo] for tempo in within if tempo not in tried}

    def tempos_near(self, shift: int, guess: float, *, independent: bool = True) -> list[float]:
        """The tempos to try for an anchor that is `shift` bands off, under one of its tempos."""
        tempos = self._tempos_by_shift[shift, independent]
        return [
            t
            for t in tempos
            if 1 / tuning.ANCHOR_TEMPO_REACH <= t / guess <= tuning.ANCHOR_TEMPO_REACH
        ]

    @cached_property
    def _tempos_by_shift(self) -> dict[tuple[int, bool], list[float]]:
        found: dict[tuple[int, bool], set[float]] = defaultdict(set)
        for cents, free in product(self._pitches, (False, True)):
            middle = cents / SHIFT_CENTS
            for shift in range(math.ceil(middle - 1.001), math.floor(middle + 1.001) + 1):
                found[shift, free].update(self._tempos_at(cents, independent=free))
        return {key: sorted(found[key]) for key in product(_SHIFTS, (False, True))}

    @cached_property
    def shifts(self) -> dict[tuple[float, bool], NDArray[np.bool_]]:
        """By an anchor's tempo and `independent`: which shifts from -`MAX_SHIFT` up to try."""
        return {
            (t, free): np.array([bool(self.tempos_near(s, t, independent=free)) for s in _SHIFTS])
            for t, free in product(self.anchor_tempos, (False, True))
        }


class Plan(NamedTuple):
    near: Warps | None
    """For all of a query. None if no warp is tried."""
    beyond: Warps | None
    """Further ones, for a sample of an upload."""
    upload_seconds: float
    """The length from which a query counts as an upload."""
    screens: bool = True
    """Whether the network is spared audio that seems to hide no music."""
    deep: Depth = tuning.DEEP
    warps: Depth = tuning.WARPS
    hidden_warps: Depth = tuning.HIDDEN_WARPS
    anchors: Depth = tuning.ANCHORS

    @property
    def hypotheses(self) -> int:
        """Besides the plain one."""
        counts = [warps.count for warps in (self.near, self.beyond) if warps]
        return sum(counts) + len(SHIFTED_LANES) + 1 if counts else 0


_NEAR = Warps(*tuning.NEAR_REACH)
PLANS = {
    Effort.PLAIN: Plan(None, None, math.inf),
    Effort.NORMAL: Plan(_NEAR, Warps(*tuning.FAR_REACH, tried=_NEAR), tuning.UPLOAD_SECONDS),
    Effort.THOROUGH: Plan(
        near=Warps(*tuning.THOROUGH_REACH),
        beyond=None,
        upload_seconds=0,
        screens=False,
        deep=tuning.THOROUGH_DEEP,
        warps=tuning.THOROUGH_WARPS,
        hidden_warps=tuning.THOROUGH_HIDDEN_WARPS,
        anchors=tuning.THOROUGH_ANCHORS,
    ),
}


class Peaks(NamedTuple):
    """The strongest of a stretch of the query, hashed as if it ran at that tempo."""

    places: NDArray[Any]
    tempo: float
    codes: Codes

    def part(self, chosen: NDArray[np.bool_]) -> "Peaks":
        codes = Codes(self.codes.planes[chosen], self.codes.strengths[chosen])
        return Peaks(self.places[chosen], self.tempo, codes)


def anchor_hits(
    query: AudioQuery,
    peaks: Peaks,
    target: probing.Searchable,
    shifts: NDArray[np.bool_],
    probes: float,
) -> NDArray[Any]:
    """The hits whose frames agree. `shifts` says which to allow, around the middle one."""
    assert target.anchors
    addresses, layout = target.anchors
    hits = np.empty(len(peaks.places) * _MOST_HITS_A_PEAK, HIT)
    chosen = probing.RowProbes(
        peaks.codes, np.arange(len(peaks.places)), tuning.ANCHOR_SURENESS
    ).into(target.anchors, probes)
    hits = hits[: _collect(chosen, peaks.places, peaks.tempo, shifts, addresses, layout, hits)]
    hits["level"] = _levels(query, target, hits, peaks.tempo, np.zeros(1, np.int64))
    hits = hits[hits["level"] >= tuning.ANCHOR_FRAME_FLOOR]
    around = _levels(query, target, hits, peaks.tempo, _NEIGHBOURS)
    hits["level"] = (hits["level"] + around) / (len(_NEIGHBOURS) + 1)
    return np.asarray(hits[hits["level"] >= tuning.ANCHOR_LEVEL_FLOOR])


def _levels(
    query: AudioQuery,
    target: probing.Searchable,
    hits: NDArray[Any],
    tempo: float,
    offsets: NDArray[np.int64],
) -> NDArray[np.float64]:
    """Each hit's similarity, summed over the frames that lie so many from its own."""
    ticks = hits["tick"][:, None] + ANCHOR_TICKS_A_FRAME * offsets / tempo
    # Making the query's frame is what costs, so hits at one pitch and within a tick share one.
    places = np.rint(ticks / 2).astype(np.int64) * len(_SHIFTS) + hits["shift"][:, None] + MAX_SHIFT
    places, rows = np.unique(places, return_inverse=True)
    half_ticks, shifts = np.divmod(places, len(_SHIFTS))
    planes = query.planes_at_shifts(2 * half_ticks, shifts - MAX_SHIFT, tempo)
    return _summed(planes[rows.ravel()], hits, offsets, target.pages)


@compiled()
def _collect(
    probes: probing.Probes,
    peaks: NDArray[Any],
    tempo: float,
    allowed: NDArray[np.bool_],
    addresses: NDArray[np.int64],
    layout: Layout,
    hits: NDArray[Any],
) -> int:
    found, taken = probing.work_space(0), np.zeros(len(peaks), np.int64)
    probe, count, reach = 0, 0, len(allowed) // 2
    while probe < len(probes.buckets):
        probe, near = probing.read_postings(
            probes, probe, addresses, layout, tuning.ANCHOR_CHECKS_A_PROBE, found
        )
        for i in range(near):
            row, value = found[0, i], found[1, i]
            peak = peaks[row]
            tick, shift = value >> BAND_BITS, peak["band"] - (value & (1 << BAND_BITS) - 1)
            if abs(shift) <= reach and allowed[reach + shift] and taken[row] < _MOST_HITS_A_PEAK:
                hit, late = hits[count], tick % ANCHOR_TICKS_A_FRAME
                hit["frame"], hit["shift"] = tick // ANCHOR_TICKS_A_FRAME, shift
                hit["tick"], hit["tempo"] = peak["tick"] - late / tempo, tempo
                count, taken[row] = count + 1, taken[row] + 1
    return count


@compiled()
def _summed(
    planes: Words, hits: NDArray[Any], offsets: NDArray[np.int64], pages: NDArray[np.int64]
) -> NDArray[np.float64]:
    out = np.zeros(len(hits))
    for i in range(len(hits)):
        prefetch(address_of(pages, hits[min(i + _AHEAD, len(hits) - 1)]["frame"]))
        frames, first = frames_around(pages, hits[i]["frame"])
        for k in range(len(offsets)):
            frame = hits[i]["frame"] - first + offsets[k]
            if 0 <= frame < len(frames):
                out[i] += similarity(planes, i * len(offsets) + k, frames, frame)
    return out


def together(batches: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Candidates in one array. NumPy joins records six times slower than plain numbers."""
    return np.concatenate([[], *(batch.view("f8") for batch in batches)]).view(CANDIDATE)


class _Rows(NamedTuple):
    """Evenly spaced ticks of the query, and which of them to probe with."""

    ticks: NDArray[np.int64]
    spacing: int
    probed: NDArray[np.int64]


class Passes(NamedTuple):
    query: QueryFrames
    targets: Sequence[probing.Searchable]
    frame_ticks: int
    judge: Scorer
    ignored_track: int
    is_first_block: bool
    copies: int = 0
    """As in `Sweep`."""

    def thinned(self, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        return ticks[:: self._spacing(len(ticks), tuning.DENSE_ROWS, tuning.DENSE_SPACING)]

    def at_warp(self, warp: Warp, ticks: NDArray[np.int64], depth: Depth) -> list[NDArray[Any]]:
        if not len(ticks) or not any(probes_into(one, depth) for one in self.targets):
            return []
        return self._probe(warp, self._rows(ticks, 1), self._sweep(warp), depth)

    @property
    def can_scan(self) -> bool:
        shards = (frames for target in self.targets for frames, _ in target.frames_by_shard)
        return sum(map(len, shards)) <= tuning.SCANNED_FRAMES

    def scanned(self, ticks: NDArray[np.int64]) -> list[NDArray[Any]]:
        """Without the index, at the query's own tempo and pitch."""
        found, sweep = [], self._sweep(PLAIN)
        for window in np.array_split(ticks, max(round(len(ticks) / tuning.SCAN_TICKS), 1)):
            if len(window) < ROWS_AT_ONCE * self.frame_ticks:
                continue
            rows = self._rows(window, 1)
            codes = self.query.codes(rows.ticks, PLAIN)
            # Every other tick is close enough to the frames' own.
            for phase in range(0, self.frame_ticks, 2):
                some = rows.probed[rows.probed % self.frame_ticks == phase]
                count = min(len(some) - len(some) % ROWS_AT_ONCE, tuning.SCAN_ROWS)
                surest = np.sort(some[np.argsort(-codes.frame_rms[some], kind="stable")[:count]])
                for number, target in enumerate(self.targets if count else ()):
                    seeds = scanned_seeds(target, codes, surest, sweep)
                    found.append(self._candidates(seeds, number, PLAIN, rows))
        return found

    def in_lanes(
        self, lanes: Iterable[Lane], ticks: NDArray[np.int64], depth: Depth, spacing: int = 0
    ) -> list[NDArray[Any]]:
        """Without a `spacing` of the probed ticks, a longer query gets a wider one."""
        if not len(ticks) or not any(probes_into(one, depth) for one in self.targets):
            return []
        if not spacing and self.query.calibrated:
            spacing = self._spacing(
                len(ticks), tuning.RESTORED_WARP_ROWS, tuning.RESTORED_WARP_SPACING
            )
        spacing = spacing or self._spacing(len(ticks), tuning.WARP_ROWS, tuning.WARP_SPACING)
        rows, found = self._rows(ticks, spacing), []
        for warp, tempos in lanes:
            found += self._probe(warp, rows, self._warp_sweep(tempos, rows.spacing), depth)
        return found

    def peaks(self, warps: Warps, ticks: NDArray[np.int64]) -> list[Peaks]:
        """At each of the anchors' tempos; none if nothing has anchors."""
        if not isinstance(self.query, AudioQuery) or not any(t.anchors for t in self.targets):
            return []
        tempos = list(warps.anchor_tempos)
        places, codes = self.query.anchors(
            ticks, tempos, tuning.PEAKS_A_BLOCK, tuning.PEAK_REACH_BANDS
        )
        return [Peaks(places, *pair) for pair in zip(tempos, codes, strict=True)]

    def by_anchors(
        self,
        warps: Warps,
        peaks: Sequence[Peaks],
        ticks: NDArray[np.int64],
        depth: Depth,
        *,
        independent: bool,
    ) -> list[NDArray[Any]]:
        """Probes with those of the peaks that lie at these ticks."""
        query = self.query
        found: list[NDArray[Any]] = []
        if not peaks or not len(ticks) or not isinstance(query, AudioQuery):
            return []
        chosen = np.isin(peaks[0].places["tick"], ticks, kind="table")
        peaks = [one.part(chosen) for one in peaks]
        share = 1 / self._spacing(len(ticks), tuning.DENSE_ROWS, tuning.DENSE_SPACING)
        for number, target in enumerate(self.targets):
            if target.anchors:
                hits = np.concatenate(
                    [
                        anchor_hits(
                            query,
                            one,
                            target,
                            warps.shifts[one.tempo, independent],
                            probes_into(target, depth) * share * warps.anchor_tempos[one.tempo],
                        )
                        for one in peaks
                    ]
                )
                best_first = hits[np.argsort(-hits["level"], kind="stable")]
                most = tuning.ANCHORS_FOLLOWED * (1 + len(ticks) // (2 * tuning.DENSE_ROWS))
                found += self._from_hits(warps, best_first, number, most)
        return found

    def _from_hits(
        self, warps: Warps, hits: NDArray[Any], number: int, most: int
    ) -> list[NDArray[Any]]:
        query = self.query
        found: list[NDArray[Any]] = []
        while len(hits) and len(found) < most:
            frame, tick, shift, tempo, _ = hits[0].item()
            warp = Warp(tempo, shift * SHIFT_CENTS)
            nearest = min(max(round(tick), query.first), query.end - 1)
            rows = self._rows(np.array([nearest]), _ANCHOR_ROW_TICKS)
            sweep = self._warp_sweep(warps.tempos_near(shift, tempo), rows.spacing)
            codes = query.codes(rows.ticks, warp)
            seeds = seed_at(self.targets[number], codes, int(rows.probed[0]), frame, sweep)
            found.append(self._candidates(seeds, number, warp, rows))
            # Other hits on the same line would give the same seed.
            ahead = hits["tick"] - tick
            slip = (hits["frame"] - frame) * self.frame_ticks - ahead * tempo
            same = (abs(ahead) < _CONTEXT_TICKS) & (abs(slip) < self.frame_ticks + abs(ahead) / 6)
            hits = hits[~same] if len(seeds) else hits[1:]
        return found

    def _threshold(self, *, warped: bool) -> float:
        return self.judge.threshold(restored=self.query.calibrated, warped=warped)

    def _spacing(self, ticks: int, rows: int, bounds: tuple[int, int]) -> int:
        """A long query gets fewer rows a second. Odd spacings meet the frames in every phase."""
        least, most = bounds
        return min(max(-(-ticks // rows), least) | 1, most) if self.is_first_block else most

    def _rows(self, probed: NDArray[np.int64], spacing: int) -> _Rows:
        first = max(int(probed[0]) - _CONTEXT_TICKS, self.query.first)
        ticks = np.arange(first, min(probed[-1] + _CONTEXT_TICKS, self.query.end), spacing)
        return _Rows(ticks, spacing, np.unique((probed - first) // spacing))

    def _sweep(self, warp: Warp) -> Sweep:
        floor = tuning.SEED_SHARE * self._threshold(warped=warp != PLAIN)
        pace = np.array([(-1 if warp.reversed else 1) * warp.tempo / self.frame_ticks])
        step, calibrated = round(STEP_TICKS / warp.tempo), self.query.calibrated
        return Sweep(pace, step, calibrated, tuning.FRAME_FLOOR, floor, self.ignored_track)

    def _warp_sweep(self, tempos: Sequence[float], spacing: int) -> Sweep:
        paces, step = np.array(tempos) * (spacing / self.frame_ticks), max(round(10 / spacing), 1)
        floor = tuning.WARP_SEED_SHARE * self._threshold(warped=True)
        calibrated = self.query.calibrated
        return Sweep(paces, step, calibrated, tuning.WARP_FRAME_FLOOR, floor, self.ignored_track)

    def _probe(self, warp: Warp, rows: _Rows, sweep: Sweep, depth: Depth) -> list[NDArray[Any]]:
        codes, found = self.query.codes(rows.ticks, warp), []
        sweep = sweep._replace(copies=self.copies)
        sureness = codes.frame_rms[rows.probed] if self.query.calibrated else depth.sureness
        probes = probing.RowProbes(codes, rows.probed, sureness)
        for number, target in enumerate(self.targets):
            if most := probes_into(target, depth):
                seeds = find_seeds(
                    target, codes, probes.into(target.frames, most, depth.enough), sweep
                )
                found += [self._candidates(seeds, number, warp, rows)] if len(seeds) else []
        return found

    def _candidates(
        self, seeds: NDArray[Any], target: int, warp: Warp, rows: _Rows
    ) -> NDArray[Any]:
        batch = np.empty(len(seeds), CANDIDATE)
        batch["target"], batch["cents"] = target, warp.cents
        batch["hertz"], batch["reversed"] = warp.hertz, warp.reversed
        batch["tempo"] = abs(seeds["frames_a_row"]) * self.frame_ticks / rows.spacing
        for name in ("track", "frame", "similarity", "total", "score"):
            batch[name] = seeds[name]
        for name, row in (("tick", "row"), ("start", "first_row"), ("end", "last_row")):
            batch[name] = rows.ticks[seeds[row]]
        return batch
