"""Finding traces in each new block of a query: cheap searches first, deep ones where they fail."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.lookup.engines.contrast.anchor_search import anchor_hits
from earmark.lookup.engines.contrast.buckets import SHARD_BUCKET_BITS
from earmark.lookup.engines.contrast.fit import Line, fit
from earmark.lookup.engines.contrast.loops import bridge
from earmark.lookup.engines.contrast.null import NullModel
from earmark.lookup.engines.contrast.plan import ANCHOR_TEMPOS, Plan
from earmark.lookup.engines.contrast.probe import Sweep, find_seeds, seed_at
from earmark.lookup.engines.contrast.query import PLAIN, SHIFT_CENTS, AudioQuery, Query, Warp
from earmark.lookup.engines.contrast.score import noise_allowance
from earmark.lookup.engines.contrast.tables import TRACK_KEY, Searchable
from earmark.lookup.engines.contrast.trace import Trace, track_frames
from earmark.lookup.engines.protocol import SearchOptions

# Similarities above which a stretch has no room for a second track, or for a warped one.
_FULLY_EXPLAINED = 0.64
_MOSTLY_EXPLAINED = 0.55
_ANY = 0.01
_FEW_SHARDS = 3
_CONTEXT_TICKS = 96
_STEP_TICKS = 8
_MIN_UNEXPLAINED_TICKS = 28
_DENSE_ROWS = 320
_WARP_ROWS = 48
_DENSE_TOLERANCE = 0.26
_WARP_TOLERANCE = 0.26
_DENSE_FRAME_FLOOR = 0.3
_WARP_FRAME_FLOOR = 0.36
# Seeds see part of the evidence, so they need only this share of the threshold.
_DENSE_SCORE_SHARE = 0.62
_WARP_SCORE_SHARE = 0.55
_FAILURES = 4
_MAX_TRACES_A_PASS = 200
_BETTER = 0.015

_CANDIDATE = np.dtype(
    [
        (name, "f8")
        for name in (
            *("target", "track", "frame", "tick", "start", "end"),
            *("tempo", "cents", "similarity", "total", "score"),
        )
    ]
)


class Depth(NamedTuple):
    in_a_shard: int
    growth: float
    share: float = 1.0

    def probes(self, target: Searchable) -> int:
        if target.anchors is None:
            return self.in_a_shard
        longer = min(max(target.frames.layout.bucket_bits - SHARD_BUCKET_BITS, 0), 4)
        return round(self.in_a_shard * self.share * 4 / 3 * self.growth**longer)


_QUICK, _CAREFUL = Depth(4, 1.15), Depth(12, 1.3)
_DEEP_GROWTH, _WARP_GROWTH = 1.6, 1.4
_ANCHORS_FOLLOWED = 8


class _Rows(NamedTuple):
    """Evenly spaced ticks of the query, and which of them to probe with."""

    ticks: NDArray[np.int64]
    spacing: int
    probed: NDArray[np.int64]


class Tracker:
    def __init__(
        self,
        query: Query,
        targets: Sequence[Searchable],
        plan: Plan,
        frame_ticks: int,
        options: SearchOptions,
    ) -> None:
        self.traces: list[Trace] = []
        self._query, self._targets, self._plan = query, targets, plan
        self._frame_ticks, self._rate = frame_ticks, options.false_match_rate
        self._ignored = options.ignored_track
        self._start = self._end = 0
        self._thresholds = (0.0, 0.0)

    def advance(self, null: NullModel) -> None:
        """Search the ticks that the query has gained since the last call."""
        self._start, self._end = self._end, self._query.end
        if self._end <= self._start:
            return
        self._thresholds = (
            null.threshold(self._rate, warped=False),
            null.threshold(self._rate, warped=True),
        )
        for trace in self.traces:
            trace.grow(self._query)
        everywhere, plan = np.arange(self._start, self._end), self._plan
        self._search_exactly(PLAIN, everywhere[::3], _QUICK)
        # Each later pass looks at a part of what the one before it did.
        if len(left := self._unexplained(_FULLY_EXPLAINED)):
            self._search_exactly(PLAIN, self._thinned(left), _CAREFUL)
            if len(left := self._unexplained(_MOSTLY_EXPLAINED)) and plan.warps:
                self._search_anchors(left)
                self._search_pitches(left)
        # Knowing the warp exactly finds the same audio's other copies and loops.
        for warp in self._warps_in_use():
            self._search_exactly(warp, everywhere[::3], _CAREFUL)
        if len(left):
            self._search_deeply(self._unexplained(_ANY))

    def _search_deeply(self, ticks: NDArray[np.int64]) -> None:
        if not len(ticks):
            return
        # A large catalog's threshold admits only closer matches, which fewer probes find.
        shards = sum(target.anchors is None for target in self._targets)
        probes = self._plan.deep_probes // (2 if shards > _FEW_SHARDS else 1)
        depth = Depth(probes, _DEEP_GROWTH, self._noise_share(ticks))
        self._search_exactly(PLAIN, self._thinned(ticks), depth)

    def _noise_share(self, ticks: NDArray[np.int64]) -> float:
        return 1.0

    def _unexplained(self, level: float) -> NDArray[np.int64]:
        """The block's ticks where no trace is this similar, if there are enough to hold a match."""
        ticks = np.arange(self._start, self._end)
        unexplained = np.ones(len(ticks), np.bool_)
        for steps in self._recent_steps():
            # Where noise accounts for the rest, there is no room for another track either.
            allowance = max(noise_allowance(float(steps["frame_rms"].mean())), 1)
            sums = np.concatenate([[0], np.cumsum(steps["similarity"] * allowance)])
            places = np.arange(len(steps))
            low, high = np.maximum(places - 8, 0), np.minimum(places + 9, len(steps))
            near = (ticks > steps["tick"][0] - 8) & (ticks < steps["tick"][-1] + 8)
            smooth = (sums[high] - sums[low]) / (high - low)
            unexplained &= ~near | (np.interp(ticks, steps["tick"], smooth) < level)
        enough = unexplained.sum() >= min(_MIN_UNEXPLAINED_TICKS, len(ticks))
        return ticks[unexplained] if enough else ticks[:0]

    def _recent_steps(self) -> list[NDArray[Any]]:
        recent = []
        for trace in self.traces:
            steps = trace.stretch.steps
            if steps["tick"][-1] >= self._start:
                recent.append(steps[max(np.searchsorted(steps["tick"], self._start) - 8, 0) :])
        return recent

    def _warps_in_use(self) -> list[Warp]:
        warps: dict[tuple[int, int], Warp] = {}
        for trace in self.traces:
            if trace.warped and trace.stretch.steps["tick"][-1] >= self._start:
                warp = trace.line.warp
                warps.setdefault((round(warp.speed_cents / 20), round(warp.cents / 20)), warp)
        return list(warps.values())[:_FAILURES]

    def _thinned(self, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        return ticks[:: self._spacing(len(ticks), _DENSE_ROWS, 1, 5)]

    def _spacing(self, ticks: int, rows: int, least: int, most: int) -> int:
        """A long query gets fewer rows a second. Odd spacings meet the frames in every phase."""
        return most if self._start else min(max(-(-ticks // rows), least) | 1, most)

    def _rows(self, probed: NDArray[np.int64], spacing: int) -> _Rows:
        first = max(int(probed[0]) - _CONTEXT_TICKS, self._query.first)
        ticks = np.arange(first, min(probed[-1] + _CONTEXT_TICKS, self._end), spacing)
        return _Rows(ticks, spacing, np.unique((probed - first) // spacing))

    def _search_exactly(self, warp: Warp, ticks: NDArray[np.int64], depth: Depth) -> None:
        if len(ticks):
            floor = _DENSE_SCORE_SHARE * self._thresholds[warp != PLAIN]
            step = round(_STEP_TICKS / warp.tempo)
            pace = np.array([warp.tempo / self._frame_ticks])
            sweep = Sweep(pace, step, _DENSE_TOLERANCE, _DENSE_FRAME_FLOOR, floor, self._ignored)
            self._follow(self._candidates(warp, self._rows(ticks, 1), sweep, depth))

    def _warp_sweep(self, tempos: Sequence[float], spacing: int) -> Sweep:
        paces, step = np.array(tempos) * (spacing / self._frame_ticks), max(round(10 / spacing), 1)
        floor = _WARP_SCORE_SHARE * self._thresholds[True]
        return Sweep(paces, step, _WARP_TOLERANCE, _WARP_FRAME_FLOOR, floor, self._ignored)

    def _search_anchors(self, ticks: NDArray[np.int64]) -> None:
        query, plan = self._query, self._plan
        if not isinstance(query, AudioQuery) or not any(t.anchors for t in self._targets):
            return
        share = 1.0 if len(ticks) <= _DENSE_ROWS and not self._start else 0.5
        peaks, codes = query.anchors(ticks, ANCHOR_TEMPOS, share)
        found = []
        for number, target in enumerate(self._targets):
            if not target.anchors:
                continue
            hits = anchor_hits(query, peaks, codes, target, plan, plan.anchor_probes)
            for _ in range(_ANCHORS_FOLLOWED * (1 + len(ticks) // _DENSE_ROWS)):
                if not len(hits):
                    break
                hit, tick = (
                    hits[0],
                    int(np.clip(round(hits[0]["tick"]), query.first, query.end - 1)),
                )
                warp = Warp(float(hit["tempo"]), float(hit["shift"] * SHIFT_CENTS))
                rows = self._rows(np.array([tick]), 2)
                sweep = self._warp_sweep(plan.tempos_near(int(hit["shift"]), warp.tempo), 2)
                seeds = seed_at(
                    target,
                    query.codes(rows.ticks, warp),
                    int(rows.probed[0]),
                    int(hit["frame"]),
                    sweep,
                )
                found.append(self._as_candidates(seeds, number, warp, rows))
                # Other hits on the same line would give the same seed.
                ahead = hits["tick"] - hit["tick"]
                slip = (hits["frame"] - hit["frame"]) * self._frame_ticks - ahead * warp.tempo
                same = (abs(ahead) < _CONTEXT_TICKS) & (abs(slip) < 4 + 0.15 * abs(ahead))
                hits = hits[~same] if len(seeds) else hits[1:]
        self._follow(found)

    def _search_pitches(self, ticks: NDArray[np.int64]) -> None:
        """Tries every pitch: in shards, which have no anchors, and where noise hides the peaks."""
        noise = self._noise_share(ticks) if len(self._unexplained(_ANY)) else 0.0
        depth = Depth(self._plan.warp_probes, _WARP_GROWTH, noise if noise > 0.5 else 0.0)
        if not any(depth.probes(target) for target in self._targets):
            return
        rows, found = self._rows(ticks, self._spacing(len(ticks), _WARP_ROWS, 5, 21)), []
        for cents, tempos in self._plan.tempos.items():
            sweep = self._warp_sweep(tempos, rows.spacing)
            found += self._candidates(Warp(1.0, cents), rows, sweep, depth)
        self._follow(found)

    def _candidates(
        self, warp: Warp, rows: _Rows, sweep: Sweep, depth: Depth
    ) -> list[NDArray[Any]]:
        codes, found = self._query.codes(rows.ticks, warp), []
        for number, target in enumerate(self._targets):
            if probes := depth.probes(target):
                seeds = find_seeds(target, codes, rows.probed, probes, sweep)
                found += [self._as_candidates(seeds, number, warp, rows)] if len(seeds) else []
        return found

    def _as_candidates(
        self, seeds: NDArray[Any], target: int, warp: Warp, rows: _Rows
    ) -> NDArray[Any]:
        batch = np.empty(len(seeds), _CANDIDATE)
        batch["target"], batch["cents"] = target, warp.cents
        batch["tempo"] = seeds["frames_a_row"] * self._frame_ticks / rows.spacing
        for name in ("track", "frame", "similarity", "total", "score"):
            batch[name] = seeds[name]
        for name, row in (("tick", "row"), ("start", "first_row"), ("end", "last_row")):
            batch[name] = rows.ticks[seeds[row]]
        return batch

    def _follow(self, found: list[NDArray[Any]]) -> None:
        """Trace the best candidates until a few have failed."""
        if not found:
            return
        left, failures = np.concatenate(found), 0
        for _ in range(_MAX_TRACES_A_PASS):
            if not len(left) or failures == _FAILURES:
                return
            top = left[left["score"].argmax()]
            same_track = (left["target"] == top["target"]) & (left["track"] == top["track"])
            # In looped music the alignment that holds longest and best is the true one.
            inside = _share(left, top["start"], top["end"])
            around = _share(top, left["start"], left["end"])
            rivals = np.flatnonzero(same_track & (np.maximum(inside, around) > 0.5))
            chosen = left[rivals[left["total"][rivals].argmax()]]
            start, end = min(top["start"], chosen["start"]), max(top["end"], chosen["end"])
            trace = self._known(chosen) or self._trace(chosen)
            if trace is None:
                failures += 1
            else:
                ticks = trace.stretch.steps["tick"]
                level = np.maximum(chosen["similarity"], trace.stretch.steps["similarity"].mean())
                inside = _share(left, ticks[0], ticks[-1]) > 0.8
                left["score"][same_track & inside & (left["similarity"] < level + _BETTER)] = 0
            left = left[(left["score"] > 0) & ~(same_track & (_share(left, start, end) > 0.5))]

    def _known(self, candidate: Any) -> Trace | None:
        """A trace of the same track that explains the candidate's run as well."""
        track_key = self._targets[int(candidate["target"])].tracks[
            TRACK_KEY, int(candidate["track"])
        ]
        for trace in self.traces:
            steps = trace.stretch.steps
            if (
                trace.track_key == track_key
                and _share(candidate, steps["tick"][0], steps["tick"][-1]) > 0.9
            ):
                first, last = np.searchsorted(steps["tick"], (candidate["start"], candidate["end"]))
                if (
                    steps["similarity"][max(first - 1, 0) : last + 1].mean()
                    > candidate["similarity"] - _BETTER
                ):
                    return trace
        return None

    def _trace(self, candidate: Any) -> Trace | None:
        shard, track = self._targets[int(candidate["target"])].locate(int(candidate["track"]))
        warp = Warp(float(candidate["tempo"]), float(candidate["cents"]))
        line = Line(int(candidate["frame"]), float(candidate["tick"]), warp, self._frame_ticks)
        lines = [fit(self._query, track_frames(shard, track), line) if self._plan.warps else line]
        # A warp that fits a little better may still fall short of its higher threshold.
        if warp == PLAIN != lines[0].warp:
            lines.append(line)
        for line in lines:
            trace = Trace(shard, track, line, self._query)
            if trace.stretch.scores()[0] >= self._thresholds[trace.warped]:
                across = bridge(self._query, trace, self.traces)
                self.traces.append(trace)
                if across and len(
                    (joined := Trace(shard, track, across, self._query)).stretch.steps
                ):
                    self.traces.append(joined)
                return trace
        return None


def _share(candidates: Any, start: Any, end: Any) -> Any:
    """How much of each candidate's run lies between two ticks."""
    inside = np.minimum(candidates["end"], end) - np.maximum(candidates["start"], start)
    return (inside + _STEP_TICKS) / (candidates["end"] - candidates["start"] + _STEP_TICKS)
