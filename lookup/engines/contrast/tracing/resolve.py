"""From overlapping traces of one track to its plays.

Looped music aligns with itself at many offsets. At each moment only one of them is the play.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.tracing.trace import Stretch

_TIE_BREAK = 0.02


def plays_of(stretches: Sequence[Stretch], frame_ticks: int) -> list[list[Stretch]]:
    """The plays in order, each as parts that continue one another, as when the tempo glides."""
    plays: list[list[Stretch]] = []
    for part in stretches if len(stretches) < 2 else _winning_parts(stretches, frame_ticks):
        if plays and _continues(plays[-1][-1], part, frame_ticks):
            plays[-1].append(part)
        else:
            plays.append([part])
    return plays


def _continues(before: Stretch, after: Stretch, frame_ticks: int) -> bool:
    frames = after.first_frame - (before.first_frame + len(before.steps) - 1)
    ticks = after.steps["tick"][0] - before.steps["tick"][-1]
    slip = frames - ticks * before.trace.line.warp.tempo / frame_ticks
    same_way = before.trace.line.warp.reversed == after.trace.line.warp.reversed
    return bool(same_way and abs(slip) <= tuning.JOIN_FRAMES and frames <= 4 * tuning.JOIN_FRAMES)


def _winning_parts(stretches: Sequence[Stretch], frame_ticks: int) -> list[Stretch]:
    start = min(stretch.steps["tick"][0] for stretch in stretches)
    end = max(stretch.steps["tick"][-1] for stretch in stretches)
    grid = np.arange(start, end + frame_ticks, frame_ticks)
    levels = np.full((len(grid), len(stretches)), -np.inf)
    for column, stretch in enumerate(stretches):
        ticks = stretch.steps["tick"]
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
            first, last = np.searchsorted(stretch.steps["tick"], bounds)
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
