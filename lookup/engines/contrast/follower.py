"""Following the candidates of a pass along their tracks, and keeping the traces that hold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.shard import Shard
from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.codes import Words, similarity
from earmark.lookup.engines.contrast.network import RestoredQuery
from earmark.lookup.engines.contrast.passes import STEP_TICKS, together
from earmark.lookup.engines.contrast.probes import TRACK_KEY, Searchable
from earmark.lookup.engines.contrast.query import PLAIN, QueryFrames, Warp
from earmark.lookup.engines.contrast.scoring import Scorer
from earmark.lookup.engines.contrast.trace import Line, Stretch, Trace, fit, track_frames

_SLACK_TICKS = 16
_SAMPLED_FRAMES = 64

_MAX_TRACES_A_PASS = 200


class Verifier(NamedTuple):
    heard: QueryFrames
    restored: Sequence[QueryFrames]
    """None for a stored fingerprint, and for a track that is searched for among uploads."""
    judge: Scorer
    fits_warps: bool

    def verified(self, shard: Shard, track: int, line: Line, found_in: QueryFrames) -> Trace | None:
        """The trace along this line that convinces most, if any does."""
        plain = Trace(shard, track, line, self.heard).stretch
        holds, level = self._holds(plain), plain.level(tuning.SHORT_FRAMES)
        if plain.trace.calibrated or not (self.restored or self.fits_warps):
            return plain.trace if holds else None
        if holds and plain.level(tuning.LONG_FRAMES) >= tuning.CLEAR_SIMILARITY:
            return plain.trace
        if found_in is self.heard and not self._is_worth_restoring(plain):
            return None
        restored = (Trace(shard, track, line, one).stretch for one in self.restored)
        best = min(restored, key=self._log_doubt, default=plain)
        # Clean audio that agrees only in places may be drifting in and out of step.
        share = max((window.share for window in best.windows), default=0)
        if (
            self.fits_warps
            and level >= tuning.BENDABLE_SIMILARITY
            and share < tuning.BENDABLE_SHARE
        ):
            bent = Trace(shard, track, line, self.heard, bending=True).stretch
            close = bent.level(tuning.LONG_FRAMES) >= tuning.CLEAR_WHEN_BENT
            if close and len(bent.steps) >= tuning.SHORT_FRAMES and self._holds(bent):
                return bent.trace
        if self._holds(best):
            return best.trace
        # A passage that two tracks have in common, beside others that are only alike.
        return plain.trace if holds and level >= tuning.CLEAR_SIMILARITY else None

    def _log_doubt(self, stretch: Stretch) -> float:
        return self.judge.log_doubt(stretch.windows)

    def _holds(self, stretch: Stretch) -> bool:
        return self.judge.accepts(self._log_doubt(stretch))

    def _is_worth_restoring(self, plain: Stretch) -> bool:
        needed = self.judge.threshold(restored=False, warped=plain.trace.warped)
        return any(self.judge.score(w) >= tuning.WORTH_RESTORING * needed for w in plain.windows)


def bridge(query: QueryFrames, newest: Trace, others: Sequence[Trace]) -> Line | None:
    """A line that covers the newest trace and those of its track that it adjoins, if any.

    In looped music many alignments fit a play's start, and the one that was followed may run off
    the track's end. A second then takes over, and together they show how long the play is.
    """
    start, end = _span(newest)
    chain = [
        trace
        for trace in (newest, *others)
        if trace.track_key == newest.track_key
        and trace.line.warp.reversed == newest.line.warp.reversed
        and _span(trace)[0] <= end + _SLACK_TICKS
        and _span(trace)[1] >= start - _SLACK_TICKS
    ]
    spans = np.array([_span(trace) for trace in chain])
    start, end = max(spans.min(), query.first) + _SLACK_TICKS, spans.max() - _SLACK_TICKS
    line = newest.line
    frame_ticks = line.frame_ticks / line.warp.tempo
    length = int((end - start) / frame_ticks)
    if ((spans[:, 0] <= start) & (spans[:, 1] >= end)).any() or not 0 < length < len(newest.frames):
        return None
    frames = np.unique(np.linspace(0, length, _SAMPLED_FRAMES).astype(np.int64))
    best, level = (
        None,
        min(trace.stretch.steps["similarity"].mean() for trace in chain) - tuning.LOOP_TOLERANCE,
    )
    for first in np.arange(round(start), round(start) + frame_ticks):
        planes = query.codes(
            np.rint(first + frames * frame_ticks).astype(np.int64), line.warp
        ).planes
        offset, agreement = _best_offset(planes, frames, newest.frames)
        if agreement > level:
            best, level = line._replace(frame=offset, tick=float(first)), agreement
    return best


def _span(trace: Trace) -> tuple[float, float]:
    ticks = trace.stretch.steps["tick"]
    return float(ticks[0]), float(ticks[-1])


@compiled()
def _best_offset(planes: Words, frames: np.ndarray, track: Words) -> tuple[int, float]:
    best, most = 0, -np.inf
    for offset in range(len(track) - frames[-1]):
        total = 0.0
        for row in range(len(frames)):
            total += similarity(planes, row, track, offset + frames[row])
        if total > most:
            best, most = offset, total
    return best, most / len(frames)


class Follower:
    def __init__(
        self,
        query: QueryFrames,
        restored: Sequence[RestoredQuery],
        targets: Sequence[Searchable],
        frame_ticks: int,
        judge: Scorer,
        *,
        fits_warps: bool,
    ) -> None:
        self.traces: list[Trace] = []
        self.judge = judge
        self._query, self._restored, self._targets = query, restored, targets
        self._frame_ticks, self._fits_warps = frame_ticks, fits_warps

    def follow(self, found: list[NDArray[Any]], query: QueryFrames | None = None) -> None:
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

    def _trace(self, candidate: Any, query: QueryFrames) -> Trace | None:
        shard, track = self._targets[int(candidate["target"])].locate(int(candidate["track"]))
        verifier = Verifier(self._query, self._restored, self.judge, self._fits_warps)
        if trace := traced(candidate, shard, track, query, verifier, self._frame_ticks):
            across = bridge(trace.query, trace, self.traces)
            self.traces.append(trace)
            if across and len((joined := Trace(shard, track, across, trace.query)).stretch.steps):
                self.traces.append(joined)
        return trace


def traced(
    candidate: Any,
    shard: Shard,
    track: int,
    query: QueryFrames,
    verifier: Verifier,
    frame_ticks: int,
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
