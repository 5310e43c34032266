"""One alignment for a play of looped music.

While only part of such a play has been heard, many alignments fit, and the one that was followed
may run off the track's end. A second then takes over, and together they show how long the play is.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.codes import Words, similarity
from earmark.lookup.engines.contrast.frames.query import Query
from earmark.lookup.engines.contrast.tracing.fit import Line
from earmark.lookup.engines.contrast.tracing.trace import Trace

_SLACK_TICKS = 16
_SAMPLED_FRAMES = 64


def bridge(query: Query, newest: Trace, others: Sequence[Trace]) -> Line | None:
    """A line that covers the newest trace and those of its track that it adjoins, if any."""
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
