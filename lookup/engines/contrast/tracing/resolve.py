"""From overlapping traces of one track to its plays.

Looped music aligns with itself at many offsets. At each moment only one of them is the play.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.scoring.evidence import Evidence
from earmark.lookup.engines.contrast.scoring.model import Judge
from earmark.lookup.engines.contrast.tracing.trace import Stretch
from earmark.lookup.engines.protocol import Play

_TIE_BREAK = 0.02


class Settled(NamedTuple):
    """A play whose confidence waits for the query's full length."""

    play: Play
    evidence: list[Evidence]


def plays_of(
    stretches: Sequence[Stretch], frame_ticks: int, *, along_track: bool = False
) -> list[list[Stretch]]:
    """The plays in order, each as parts that continue one another, as when the tempo glides.

    They do not overlap in the query, or else `along_track`.
    """
    plays: list[list[Stretch]] = []
    if len(stretches) > 1:
        places = [
            one.frames * frame_ticks if along_track else one.steps["tick"] for one in stretches
        ]
        stretches = _winning_parts(stretches, places, frame_ticks)
    for part in stretches:
        if plays and _continues(plays[-1][-1], part, frame_ticks):
            plays[-1].append(part)
        else:
            plays.append([part])
    return plays


def described(parts: list[Stretch], scheme: Contrast, seconds: float, judge: Judge) -> Settled:
    """`seconds` is the length of the query so far."""
    wholes = [_whole_score(part, judge) for part in parts]
    main = parts[int(np.argmax(wholes))].trace
    query_start = float(parts[0].steps["tick"][0]) * scheme.tick_seconds
    query_end = float(parts[-1].steps["tick"][-1]) * scheme.tick_seconds
    track_start = parts[0].first_frame * scheme.frame_seconds
    track_end = (parts[-1].first_frame + len(parts[-1].steps) - 1) * scheme.frame_seconds
    tempo = main.line.warp.tempo
    slip = track_end - track_start - tempo * (query_end - query_start)
    if abs(slip) > 1.5 * scheme.tick_seconds:
        tempo = (track_end - track_start) / (query_end - query_start)
    # Frames are points in time; a play that comes close to an edge reaches it.
    before = min(query_start, track_start / tempo)
    after = min(seconds - query_end, (len(main.frames) * scheme.frame_seconds - track_end) / tempo)
    before, after = (gap if gap < tuning.EDGE_SECONDS else 0.0 for gap in (before, after))
    track_start, track_end = track_start - before * tempo, track_end + after * tempo
    if main.line.warp.reversed:  # Its frames were counted from the track's end.
        last = (len(main.frames) - 1) * scheme.frame_seconds
        track_start, track_end = last - track_end, last - track_start
    play = Play(
        track_key=main.track_key,
        query_start=query_start - before,
        query_end=query_end + after,
        track_start=track_start,
        track_end=track_end,
        score=float(np.linalg.norm(wholes)),
        confidence=0.0,
        tempo=tempo,
        pitch_cents=float(main.stretch.steps["cents"].mean(dtype=np.float64)),
        # How much of the query it explains. A score would favour a short, lively stretch.
        merit=sum(float(part.steps["similarity"].sum()) for part in parts) / tempo,
        agreement=b"".join(part.agreement.tobytes() for part in parts),
        reversed=main.line.warp.reversed,
    )
    return Settled(play, [one for part in parts for one in part.evidence])


def _whole_score(part: Stretch, judge: Judge) -> float:
    """The score of a window, grown as if the play were one long window."""
    scores = [judge.score(window) for window in part.windows] or [0.0]
    length = max(len(part.steps) / tuning.SCORED_FRAMES, 1)
    return float(max(*scores, sum(scores) / len(scores) * length**0.5))


def accepted(settled: Iterable[Settled], judge: Judge) -> list[Play]:
    """The plays that convince, with their confidence, best first."""
    plays = [
        replace(play, confidence=judge.confidence(log_doubt))
        for play, evidence in settled
        if judge.accepts(log_doubt := judge.log_doubt(evidence))
    ]
    return sorted(plays, key=lambda play: -play.merit)


def _continues(before: Stretch, after: Stretch, frame_ticks: int) -> bool:
    frames = after.first_frame - (before.first_frame + len(before.steps) - 1)
    ticks = after.steps["tick"][0] - before.steps["tick"][-1]
    slip = frames - ticks * before.trace.line.warp.tempo / frame_ticks
    same_way = before.trace.line.warp.reversed == after.trace.line.warp.reversed
    return bool(same_way and abs(slip) <= tuning.JOIN_FRAMES and frames <= 4 * tuning.JOIN_FRAMES)


def _winning_parts(
    stretches: Sequence[Stretch], places: Sequence[NDArray[Any]], frame_ticks: int
) -> list[Stretch]:
    start, end = min(ticks[0] for ticks in places), max(ticks[-1] for ticks in places)
    grid = np.arange(start, end + frame_ticks, frame_ticks)
    levels = np.full((len(grid), len(stretches)), -np.inf)
    for column, (stretch, ticks) in enumerate(zip(stretches, places, strict=True)):
        inside = (grid >= ticks[0] - frame_ticks / 2) & (grid <= ticks[-1] + frame_ticks / 2)
        levels[inside, column] = np.interp(grid[inside], ticks, stretch.steps["similarity"])
    behind = levels - levels.max(axis=1, keepdims=True, initial=-1)
    gains = (
        tuning.COVER_GAIN + np.minimum(behind + tuning.AS_GOOD_SIMILARITY, 0) + _TIE_BREAK * levels
    )
    # One more state, which gains nothing, stands for no play at all.
    costs = [tuning.PIECE_SWITCH_COST if s.trace.pool else tuning.SWITCH_COST for s in stretches]
    path = _best_path(np.pad(gains, ((0, 0), (0, 1))), np.array([*costs, 0]))
    parts = []
    for run in np.split(np.arange(len(path)), np.flatnonzero(np.diff(path)) + 1):
        if path[run[0]] < len(stretches):
            stretch = stretches[path[run[0]]]
            bounds = grid[run[0]] - frame_ticks / 2, grid[run[-1]] + frame_ticks / 2
            first, last = np.searchsorted(places[path[run[0]]], bounds)
            if last > first:
                parts.append(stretch.part(int(first), int(last)))
    return parts


@compiled()
def _best_path(gains: NDArray[np.float64], costs: NDArray[np.float64]) -> NDArray[np.int64]:
    """Viterbi, where entering each state has a cost."""
    moments, states = gains.shape
    came_from = np.empty((moments, states), np.int32)
    totals, leader = np.full(states, -np.inf), states - 1
    totals[leader] = 0
    for moment in range(moments):
        lead, previous = totals[leader], leader
        for state in range(states):
            entering = lead - costs[state]
            came_from[moment, state] = state if totals[state] >= entering else previous
            totals[state] = max(totals[state], entering) + gains[moment, state]
        for state in range(states):
            if totals[state] > totals[leader]:
                leader = state
    path = np.empty(moments, np.int64)
    for moment in range(moments - 1, -1, -1):
        path[moment] = leader
        leader = came_from[moment, leader]
    return path
