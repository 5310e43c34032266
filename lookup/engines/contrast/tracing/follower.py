"""Following the candidates of a pass along their tracks, and keeping the traces that hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.shard import Shard
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.query import PLAIN, Query, Warp
from earmark.lookup.engines.contrast.restoration.restored_query import RestoredQuery
from earmark.lookup.engines.contrast.scoring.model import Judge
from earmark.lookup.engines.contrast.seeding.passes import STEP_TICKS, together
from earmark.lookup.engines.contrast.seeding.tables import TRACK_KEY, Searchable
from earmark.lookup.engines.contrast.tracing.fit import Line, fit
from earmark.lookup.engines.contrast.tracing.loops import bridge
from earmark.lookup.engines.contrast.tracing.trace import Trace, track_frames
from earmark.lookup.engines.contrast.tracing.verification import Verifier

_MAX_TRACES_A_PASS = 200


class Follower:
    def __init__(
        self,
        query: Query,
        restored: Sequence[RestoredQuery],
        targets: Sequence[Searchable],
        frame_ticks: int,
        judge: Judge,
        *,
        fits_warps: bool,
    ) -> None:
        self.traces: list[Trace] = []
        self.judge = judge
        self._query, self._restored, self._targets = query, restored, targets
        self._frame_ticks, self._fits_warps = frame_ticks, fits_warps

    def follow(self, found: list[NDArray[Any]], query: Query | None = None) -> None:
        """Trace the best candidates until a few have failed. `query` is what found them."""
        if not found:
            return
        left, failures = together(found), 0
        for _ in range(_MAX_TRACES_A_PASS):
            if not len(left) or failures == tuning.FAILURES_A_PASS:
                return
            top = left[left["score"].argmax()]
            same_track = (left["target"] == top["target"]) & (left["track"] == top["track"])
            # In looped music the alignment that holds longest and best is the true one.
            inside = _share(left, top["start"], top["end"])
            around = _share(top, left["start"], left["end"])
            rivals = np.flatnonzero(same_track & (np.maximum(inside, around) > 0.5))
            chosen = left[rivals[left["total"][rivals].argmax()]]
            start, end = min(top["start"], chosen["start"]), max(top["end"], chosen["end"])
            trace = self._known(chosen) or self._trace(chosen, query or self._query)
            if trace is None:
                failures += 1
            else:
                ticks = trace.stretch.steps["tick"]
                level = np.maximum(chosen["similarity"], trace.stretch.steps["similarity"].mean())
                inside = _share(left, ticks[0], ticks[-1]) > 0.8
                left["score"][
                    same_track & inside & (left["similarity"] < level + tuning.BETTER_SIMILARITY)
                ] = 0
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
                    > candidate["similarity"] - tuning.BETTER_SIMILARITY
                ):
                    return trace
        return None

    def _trace(self, candidate: Any, query: Query) -> Trace | None:
        shard, track = self._targets[int(candidate["target"])].locate(int(candidate["track"]))
        verifier = Verifier(self._query, self._restored, self.judge, self._fits_warps)
        if trace := traced(candidate, shard, track, query, verifier, self._frame_ticks):
            across = bridge(trace.query, trace, self.traces)
            self.traces.append(trace)
            if across and len((joined := Trace(shard, track, across, trace.query)).stretch.steps):
                self.traces.append(joined)
        return trace


def traced(
    candidate: Any, shard: Shard, track: int, query: Query, verifier: Verifier, frame_ticks: int
) -> Trace | None:
    """Fits a line to a candidate that `query` found, and follows it if it holds."""
    tempo, cents, hertz = (float(candidate[name]) for name in ("tempo", "cents", "hertz"))
    warp = Warp(tempo, cents, hertz, bool(candidate["reversed"]))
    frames, frame = track_frames(shard, track, warp), int(candidate["frame"])
    frame = len(frames) - 1 - frame if warp.reversed else frame
    line = Line(frame, float(candidate["tick"]), warp, frame_ticks)
    lines = [fit(query, frames, line) if verifier.fits_warps else line]
    # A warp that fits a little better may still fall short of its higher threshold.
    if warp == PLAIN != lines[0].warp:
        lines.append(line)
    return next(filter(None, (verifier.verified(shard, track, one, query) for one in lines)), None)


def _share(candidates: Any, start: Any, end: Any) -> Any:
    """How much of each candidate's run lies between two ticks."""
    inside = np.minimum(candidates["end"], end) - np.maximum(candidates["start"], start)
    return (inside + STEP_TICKS) / (candidates["end"] - candidates["start"] + STEP_TICKS)
