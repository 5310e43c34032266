"""Finding traces in each new block of a query: cheap searches first, deep ones where they fail."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.shard import Shard
from earmark.lookup.engines.contrast.fit import Line, fit
from earmark.lookup.engines.contrast.loops import bridge
from earmark.lookup.engines.contrast.null import NullModel
from earmark.lookup.engines.contrast.plan import Plan
from earmark.lookup.engines.contrast.probe import Sweep, find_seeds
from earmark.lookup.engines.contrast.query import PLAIN, Query, Warp
from earmark.lookup.engines.contrast.score import noise_allowance
from earmark.lookup.engines.contrast.trace import Trace, track_frames

# Similarities above which a stretch has no room for a second track, or for a warped one.
_FULLY_EXPLAINED = 0.64
_MOSTLY_EXPLAINED = 0.55
_ANY = 0.01
_QUICK_PROBES = 4
_CAREFUL_PROBES = 12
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
            *("shard", "track", "frame", "tick", "start", "end"),
            *("tempo", "cents", "similarity", "total", "score"),
        )
    ]
)


class _Rows(NamedTuple):
    """Evenly spaced ticks of the query, and which of them to probe with."""

    ticks: NDArray[np.int64]
    spacing: int
    probed: NDArray[np.int64]


class Tracker:
    def __init__(
        self,
        query: Query,
        shards: Sequence[Shard],
        plan: Plan,
        frame_ticks: int,
        false_match_rate: float,
    ) -> None:
        self.traces: list[Trace] = []
        self._query, self._shards, self._plan = query, shards, plan
        self._frame_ticks, self._rate = frame_ticks, false_match_rate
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
        everywhere = np.arange(self._start, self._end)
        self._search_exactly(PLAIN, everywhere[::3], _QUICK_PROBES)
        # Each later pass looks at a part of what the one before it did.
        if len(left := self._unexplained(_FULLY_EXPLAINED)):
            self._search_exactly(PLAIN, self._thinned(left), _CAREFUL_PROBES)
            self._search_warps(left := self._unexplained(_MOSTLY_EXPLAINED))
        # Knowing the warp exactly finds the same audio's other copies and loops.
        for warp in self._warps_in_use():
            self._search_exactly(warp, everywhere[::3], _CAREFUL_PROBES)
        # A large catalog's threshold admits only closer matches, which fewer probes find.
        probes = self._plan.deep_probes // (2 if len(self._shards) > _FEW_SHARDS else 1)
        if len(left):
            self._search_exactly(PLAIN, self._thinned(self._unexplained(_ANY)), probes)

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

    def _search_exactly(self, warp: Warp, ticks: NDArray[np.int64], probes: int) -> None:
        if len(ticks):
            floor = _DENSE_SCORE_SHARE * self._thresholds[warp != PLAIN]
            step = round(_STEP_TICKS / warp.tempo)
            pace = np.array([warp.tempo / self._frame_ticks])
            sweep = Sweep(pace, step, probes, _DENSE_TOLERANCE, _DENSE_FRAME_FLOOR, floor)
            self._follow(self._candidates(warp, self._rows(ticks, 1), sweep))

    def _search_warps(self, ticks: NDArray[np.int64]) -> None:
        if not len(ticks) or not self._plan.warps:
            return
        rows = self._rows(ticks, self._spacing(len(ticks), _WARP_ROWS, 5, 21))
        step, floor = max(round(10 / rows.spacing), 1), _WARP_SCORE_SHARE * self._thresholds[True]
        found = []
        for cents, tempos in self._plan.tempos.items():
            paces = np.array(tempos) * (rows.spacing / self._frame_ticks)
            sweep = Sweep(
                paces, step, self._plan.warp_probes, _WARP_TOLERANCE, _WARP_FRAME_FLOOR, floor
            )
            found += self._candidates(Warp(1.0, cents), rows, sweep)
        self._follow(found)

    def _candidates(self, warp: Warp, rows: _Rows, sweep: Sweep) -> list[NDArray[Any]]:
        codes, found = self._query.codes(rows.ticks, warp), []
        for number, shard in enumerate(self._shards):
            if len(seeds := find_seeds(shard, codes, rows.probed, sweep)):
                batch = np.empty(len(seeds), _CANDIDATE)
                batch["shard"], batch["cents"] = number, warp.cents
                batch["tempo"] = seeds["frames_a_row"] * self._frame_ticks / rows.spacing
                for name in ("track", "frame", "similarity", "total", "score"):
                    batch[name] = seeds[name]
                for name, row in (("tick", "row"), ("start", "first_row"), ("end", "last_row")):
                    batch[name] = rows.ticks[seeds[row]]
                found.append(batch)
        return found

    def _follow(self, found: list[NDArray[Any]]) -> None:
        """Trace the best candidates until a few have failed."""
        if not found:
            return
        left, failures = np.concatenate(found), 0
        for _ in range(_MAX_TRACES_A_PASS):
            if not len(left) or failures == _FAILURES:
                return
            top = left[left["score"].argmax()]
            same_track = (left["shard"] == top["shard"]) & (left["track"] == top["track"])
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
        track_key = self._shards[int(candidate["shard"])].track_keys[int(candidate["track"])]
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
        shard, track = self._shards[int(candidate["shard"])], int(candidate["track"])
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
