"""From a seed's rough alignment to the position, tempo and pitch that fit best."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.codes import Words, similarities, similarity
from earmark.lookup.engines.contrast.frames.query import Query, Warp


class Line(NamedTuple):
    """A track's frame lies at a tick of the query, and the others follow under a warp."""

    frame: int
    tick: float
    warp: Warp
    frame_ticks: int

    def ticks(self, frames: NDArray[np.int64]) -> NDArray[np.float64]:
        return np.asarray(self.tick + (frames - self.frame) * (self.frame_ticks / self.warp.tempo))

    def frames_within(self, query: Query, start: int, end: int, margin: float = 0) -> range:
        """Those of frames `start` up to `end` that lie over the query."""
        rate = self.warp.tempo / self.frame_ticks
        first = self.frame + int(np.ceil((query.first + margin - self.tick) * rate - 1e-9))
        last = self.frame + int(np.floor((query.end - 1 - margin - self.tick) * rate + 1e-9))
        return range(max(start, first), min(end, last + 1))


def fit(query: Query, track: Words, rough: Line) -> Line:
    """The best line near `rough`. A plain line stays plain unless a warp is clearly better."""
    if rough.warp.hertz:
        line, run, _, _ = _fit_time(query, track, rough, 0)
        hertz = _fit_frequency(query, track, line, run, "hertz", tuning.FIT_HZ_STEP)
        return line._replace(warp=line.warp._replace(hertz=hertz))
    unchanged = Warp(reversed=rough.warp.reversed)
    reach = tuning.FIT_TEMPO_REACH if rough.warp == unchanged else tuning.FIT_WARPED_TEMPO_REACH
    line, run, gain, level = _fit_time(query, track, rough, reach)
    if rough.warp.cents or level < (
        tuning.IN_TUNE if line.warp == unchanged else tuning.WARPED_IN_TUNE
    ):
        cents = _fit_frequency(query, track, line, run, "cents", tuning.FIT_CENTS_STEP)
        cents = cents if abs(cents) >= tuning.PITCH_NOISE_CENTS else 0
        line = line._replace(warp=line.warp._replace(cents=cents))
        if cents != rough.warp.cents:
            line, run, gain, _ = _fit_time(query, track, line, tuning.FIT_TEMPO_REACH / 3)
    if abs(line.warp.cents - line.warp.speed_cents) < tuning.PITCH_NOISE_CENTS and line.warp.cents:
        line = line._replace(warp=line.warp._replace(cents=line.warp.speed_cents))
    near = abs(line.warp.speed_cents) < Warp(tuning.NEARLY_PLAIN_TEMPO).speed_cents
    if line.warp != unchanged and near and abs(line.warp.cents) < tuning.NEARLY_PLAIN_CENTS:
        plain, _, plain_gain, _ = _fit_time(query, track, line._replace(warp=unchanged), 0)
        if gain < tuning.WARP_GAIN_FACTOR * plain_gain + tuning.WARP_GAIN:
            return plain
    return line


def _fit_time(
    query: Query, track: Words, line: Line, tempo_reach: float
) -> tuple[Line, range, float, float]:
    """The line turned about the middle of its best run; that run, its gain and its similarity."""
    start, end = (
        max(line.frame - 2 * tuning.FIT_FRAMES, 0),
        min(line.frame + 2 * tuning.FIT_FRAMES, len(track)),
    )
    frames = line.frames_within(query, start, end)
    first = max(
        frames.start, min(line.frame - tuning.FIT_FRAMES, frames.stop - 2 * tuning.FIT_FRAMES)
    )
    frames = range(first, min(frames.stop, first + 2 * tuning.FIT_FRAMES))
    if len(frames) < 2:
        return line, frames, 0.0, 0.0
    ticks = line.ticks(np.array(frames))
    farthest = max(np.abs(ticks - line.tick).max(), 1.0)
    slack = tuning.FIT_SHIFT_TICKS + tempo_reach * farthest + 1
    low, high = max(int(ticks[0] - slack), query.first), min(int(ticks[-1] + slack) + 1, query.end)
    planes = query.codes(np.arange(low, high), line.warp).planes
    steps = int(tempo_reach * farthest * 2)
    stretches = np.arange(-steps, steps + 1) / (2 * farthest)
    shift, stretch, run_start, run_end, gain = _best_line(
        planes,
        track[frames.start : frames.stop],
        ticks - line.tick,
        line.tick - low,
        # Nearest first, so that a tie leaves the line as it is.
        1 + stretches[np.argsort(np.abs(stretches), kind="stable")],
    )
    run = frames[run_start:run_end]
    line = line._replace(
        tick=line.tick + shift, warp=line.warp._replace(tempo=line.warp.tempo / stretch)
    )
    middle = run[len(run) // 2]
    line = line._replace(frame=middle, tick=float(line.ticks(np.array([middle]))[0]))
    return line, run, gain, gain / len(run) + tuning.RUN_COST


def _fit_frequency(
    query: Query, track: Words, line: Line, run: range, field: str, step_size: float
) -> float:
    """The best value of a field of the warp: climb in steps, then take the top of a parabola."""
    if not run:
        return float(getattr(line.warp, field))
    ticks = np.rint(line.ticks(np.array(run))).astype(np.int64).clip(query.first, query.end - 1)
    levels: dict[int, float] = {}

    def level(step: int) -> float:
        if step not in levels:
            changed: dict[str, Any] = {field: step * step_size}
            planes = query.codes(ticks, line.warp._replace(**changed)).planes
            levels[step] = float(similarities(planes, track[run.start : run.stop]).mean())
        return levels[step]

    step = round(getattr(line.warp, field) / step_size)
    for _ in range(3):
        step = max((step, step - 1, step + 1), key=level)
    below, at, above = level(step - 1), level(step), level(step + 1)
    bend = 2 * at - below - above
    offset = np.clip((above - below) / (2 * bend), -1, 1) if bend > 0 else 0
    return float(round((step + offset) * step_size))


@compiled()
def _best_line(
    planes: Words,
    frames: Words,
    distances: NDArray[np.float64],
    pivot: float,
    stretches: NDArray[np.float64],
) -> tuple[float, float, int, int, float]:
    """Frame i lies at row pivot + shift + stretch * distances[i]; find the best run of any line."""
    table = np.full((len(frames), len(planes)), np.float32(np.inf))
    best = (0.0, 1.0, 0, 1, -np.inf)
    for stretch in stretches:
        for turn in range(4 * tuning.FIT_SHIFT_TICKS + 1):
            half_ticks = (turn + 1) // 2 * (1 if turn % 2 else -1)
            gain, start = 0.0, 0
            for i in range(len(frames)):
                row = int(np.floor(pivot + half_ticks / 2 + stretch * distances[i] + 0.5))
                if gain <= 0:
                    gain, start = 0.0, i
                if 0 <= row < len(planes):
                    if table[i, row] > 2:
                        table[i, row] = similarity(planes, row, frames, i)
                    gain += table[i, row]
                gain -= tuning.RUN_COST
                if gain > best[4] + 1e-6:
                    best = (half_ticks / 2, stretch, start, i + 1, gain)
    return best
