"""Following a track whose speed drifts, so that no one tempo and pitch fit it for long."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.codes import Words, similarity
from earmark.lookup.engines.contrast.frames.query import Query
from earmark.lookup.engines.contrast.tracing.fit import Line

_STEP = tuning.FIT_CENTS_STEP
_CENTS = np.arange(-tuning.BEND_CENTS, tuning.BEND_CENTS + 1.0, _STEP)


def bent(
    query: Query, line: Line, track: Words, frames: range
) -> tuple[NDArray[np.float64], NDArray[np.float64], Words]:
    """Near a line, the smooth path that agrees best: each frame's tick, cents and planes."""
    straight = np.rint(line.ticks(np.array(frames))).astype(np.int64)
    first = max(int(straight[0]) - tuning.BEND_TICKS, query.first)
    ticks = np.arange(first, min(straight[-1] + tuning.BEND_TICKS + 1, query.end))
    pitches = _STEP * round(line.warp.cents / _STEP) + _CENTS
    planes = np.stack([query.codes(ticks, line.warp._replace(cents=c)).planes for c in pitches])
    chosen, rows = _best_path(planes, straight - first, track[frames.start : frames.stop])
    return ticks[rows].astype(np.float64), pitches[chosen], planes[chosen, rows]


@compiled()
def _best_path(planes: Words, straight: NDArray[np.int64], frames: Words) -> NDArray[np.int64]:
    """Viterbi over pitch and slip, each of which moves by a step a frame at most."""
    pitches, slips = len(planes), 2 * tuning.BEND_TICKS + 1
    totals = np.full((len(frames) + 1, pitches + 2, slips + 2), -np.inf)
    totals[0, 1:-1, 1:-1] = 0
    came_from = np.zeros((len(frames), pitches, slips, 2), np.int64)
    for frame, pitch, slip in np.ndindex(len(frames), pitches, slips):
        row = straight[frame] + slip - tuning.BEND_TICKS
        if 0 <= row < planes.shape[1]:
            best = -np.inf
            for up, on in np.ndindex(3, 3):
                total = totals[frame, pitch + up, slip + on] - tuning.BEND_COST * (up != 1)
                if (total := total - tuning.BEND_COST * (on != 1)) > best:
                    best = total
                    came_from[frame, pitch, slip, 0] = pitch + up - 1
                    came_from[frame, pitch, slip, 1] = slip + on - 1
            gain = similarity(planes[pitch], row, frames, frame)
            totals[frame + 1, pitch + 1, slip + 1] = best + gain
    pitch, slip = divmod(np.argmax(totals[-1, 1:-1, 1:-1]), slips)
    path = np.empty((2, len(frames)), np.int64)
    for frame in range(len(frames) - 1, -1, -1):
        path[0, frame] = pitch
        path[1, frame] = min(
            max(straight[frame] + slip - tuning.BEND_TICKS, 0), planes.shape[1] - 1
        )
        pitch, slip = came_from[frame, pitch, slip, 0], came_from[frame, pitch, slip, 1]
    return path
