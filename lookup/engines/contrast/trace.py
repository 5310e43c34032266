"""Following one alignment of a track through the query, as far as it holds."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.shard import Shard
from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast import scoring, tuning
from earmark.lookup.engines.contrast.codes import (
    MUSIC_RMS,
    RMS,
    RMS_STEP,
    SIGNS,
    TOTAL,
    Words,
    similarities,
    similarity,
)
from earmark.lookup.engines.contrast.echoes import AGREEMENT
from earmark.lookup.engines.contrast.query import PLAIN, QueryFrames, Warp

_STEP = tuning.FIT_CENTS_STEP
_CENTS = np.arange(-tuning.BEND_CENTS, tuning.BEND_CENTS + 1.0, _STEP)

STEP = np.dtype(
    [
        ("tick", "f8"),
        ("similarity", "f4"),
        ("frame_rms", "f4"),
        ("cents", "f4"),
        ("active", "?"),
        ("audible", "?"),
        ("signs", "u8", 2),
    ],
    align=True,
)
"""One frame of the track: where it lies in the query, and how the two agree."""

_STRIDE_FRAMES, _BENDING_STRIDE_FRAMES = 40, 20
_SHIFTS = np.array([[0], [-1], [1]])


class Line(NamedTuple):
    """A track's frame lies at a tick of the query, and the others follow under a warp."""

    frame: int
    tick: float
    warp: Warp
    frame_ticks: int

    def ticks(self, frames: NDArray[np.int64]) -> NDArray[np.float64]:
        return np.asarray(self.tick + (frames - self.frame) * (self.frame_ticks / self.warp.tempo))

    def frames_within(self, query: QueryFrames, start: int, end: int, margin: float = 0) -> range:
        """Those of frames `start` up to `end` that lie over the query."""
        rate = self.warp.tempo / self.frame_ticks
        first = self.frame + int(np.ceil((query.first + margin - self.tick) * rate - 1e-9))
        last = self.frame + int(np.floor((query.end - 1 - margin - self.tick) * rate + 1e-9))
        return range(max(start, first), min(end, last + 1))


def fit(query: QueryFrames, track: Words, rough: Line) -> Line:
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
    query: QueryFrames, track: Words, line: Line, tempo_reach: float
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
    query: QueryFrames, track: Words, line: Line, run: range, field: str, step_size: float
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


def bent(
    query: QueryFrames, line: Line, track: Words, frames: range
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


@dataclass(frozen=True, eq=False)
class PredictedShard(Shard):
    """One track whose bits are the network's prediction, as of an upload's hidden music."""

    planes: Words


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive frames of a track, aligned with the query."""

    trace: "Trace"
    first_frame: int
    steps: NDArray[Any]

    def part(self, start: int, end: int) -> "Stretch":
        return Stretch(self.trace, self.first_frame + start, self.steps[start:end])

    @property
    def frames(self) -> NDArray[np.int64]:
        return self.first_frame + np.arange(len(self.steps))

    @property
    def agreement(self) -> NDArray[Any]:
        records = np.empty(len(self.steps), AGREEMENT)
        records["tick"], records["similarity"] = self.steps["tick"], self.steps["similarity"]
        records["active"] = _informative(self.steps)
        records["frame"] = self.trace.frames[self.first_frame :][: len(records)]
        return records

    @property
    def closeness(self) -> NDArray[np.float32]:
        """Each step's similarity, raised by what damage to the query accounts for."""
        similarity, frame_rms = self.steps["similarity"], self.steps["frame_rms"]
        if not self.trace.calibrated:
            return np.asarray(
                similarity * max(MUSIC_RMS / float(frame_rms.mean() + 1e-9), 1) ** 0.5
            )
        return np.asarray(
            similarity + scoring.CLEAN_SIMILARITY - scoring.expected_similarity(frame_rms)
        )

    def level(self, frames: int) -> float:
        """The best mean similarity of so many frames in a row, or of all if there are fewer."""
        counted = self.steps["similarity"][_informative(self.steps)]
        size = min(len(counted), frames)
        sums = np.concatenate([[0], counted.cumsum()])
        return float((sums[size:] - sums[:-size]).max() / size) if size else 0.0

    def informative(self) -> tuple[NDArray[Any], Words]:
        """The steps at which neither side is silent or blank, and the track's frames there."""
        counted = np.flatnonzero(_informative(self.steps))
        return self.steps[counted], self.trace.frames[counted + self.first_frame]

    @cached_property
    def windows(self) -> list[scoring.RunMeasures]:
        """The evidence of each of its overlapping windows. None if it is too short to tell."""
        trace, (steps, frames) = self.trace, self.informative()
        if (count := len(steps)) < tuning.LEAST_FRAMES:
            return []
        judged = min(count * (1 + trace.contradictions / trace.weight(steps)), tuning.JUDGED_FRAMES)
        coverage = min(count / judged, 1)
        kind = {"restored": trace.calibrated, "warped": trace.warped}
        size = min(count, tuning.SCORED_FRAMES)
        hops = -(-2 * (count - size) // size)
        starts = [(count - size) * hop // max(hops, 1) for hop in range(hops + 1)]
        places, found = self.first_frame + np.flatnonzero(_informative(self.steps)), []
        for window in (slice(start, start + size) for start in starts):
            one = scoring.measured(steps[window], frames[window], **kind)
            share = one.share / _kept_at(trace.line.warp.tempo)
            one = one._replace(coverage=coverage, share=share, spoken=trace.query.spoken)
            if one.standard_score >= tuning.DOUBTFUL_SCORE and one.peak < tuning.DOUBTFUL_PEAK:
                again = scoring.recurrence(steps[window], places[window], trace.frames)
                one = one._replace(recurrence=again)
            found.append(one)
        return found

    @property
    def evidence(self) -> list[scoring.RunMeasures]:
        """All that may convince of it: its windows, and the pool that it is a piece of."""
        return [*self.windows, self.trace.pool] if self.trace.pool else self.windows


class Trace:
    def __init__(
        self,
        shard: Shard,
        track: int,
        line: Line,
        query: QueryFrames,
        *,
        bending: bool = False,
        piece: range | None = None,
    ) -> None:
        """A `bending` trace follows a speed that drifts, at ten times the cost.

        That of a `piece` has those frames, and grows only if they reach the end of the query.
        """
        self.bending, self._stride = bending, _BENDING_STRIDE_FRAMES if bending else _STRIDE_FRAMES
        self.track_key = int(shard.track_keys[track])
        self.line, self.query = line, query
        self.pool: scoring.RunMeasures | None = None
        """For a piece, the evidence of all the pieces around it together."""
        self._shard, self._track = shard, track
        self.frames = track_frames(shard, track, line.warp)
        self._predicted = None
        if isinstance(shard, PredictedShard):
            self._predicted = shard.planes[:: -1 if line.warp.reversed else 1]
        self.calibrated = query.calibrated or self._predicted is not None
        """Whether the steps say how well a copy should agree."""
        near = piece or line.frames_within(
            query, max(line.frame - 8, 0), min(line.frame + 9, len(self.frames))
        )
        steps = self._compare(line, near, drifting=False)
        self._level = float(steps["similarity"].sum() / max(len(near), 1))
        if piece:
            self._first, self._steps, self._kept = piece.start, steps, len(steps)
            self._contradictions_before = float(tuning.GAP_FRAMES)
            self.open = steps["tick"][-1] >= query.end - 2 * line.frame_ticks
        else:
            self._first, self._steps, self._kept, self.open = line.frame, steps[:0], 0, True
            self._grow_backwards()
            self.grow()

    @property
    def stretch(self) -> Stretch:
        return Stretch(self, self._first, self._steps[: self._kept])

    @property
    def contradictions(self) -> float:
        """The weight just outside the stretch, where query and track go on and disagree."""
        return self._contradictions_before + self.weight(self._steps[self._kept :])

    def weight(self, steps: NDArray[Any]) -> float:
        """How much these steps could tell. One that a voice hides tells little."""
        frame_rms = steps["frame_rms"][_informative(steps)]
        if not self.calibrated:
            return len(frame_rms)
        return float(np.square(scoring.expected_similarity(frame_rms)).sum()) + 1e-9

    @property
    def warped(self) -> bool:
        return self.bending or self.line.warp != PLAIN

    def grow(self) -> None:
        """Go on to the end of the query so far."""
        while self.open:
            start = self._first + len(self._steps)
            frames = self.line.frames_within(
                self.query, start, min(start + self._stride, len(self.frames))
            )
            if not frames or frames.start != start:
                self.open = start < len(self.frames) and frames.start == start
                return
            steps = self._compare(self.line, frames, drifting=start != self.line.frame)
            self.line = self._moved(self.line, frames[-1], steps)
            self._steps = _joined(self._steps, steps)
            kept, self.open = _extent(self._steps, self._kept, self._level)
            self._kept += kept

    def _grow_backwards(self) -> None:
        line, steps, kept, going = self.line, self._steps, 0, True
        while going:
            end = self.line.frame - len(steps)
            frames = line.frames_within(self.query, max(end - self._stride, 0), end)
            if not frames or frames.stop != end:
                break
            more_steps = self._compare(line, frames, drifting=len(steps) > 0)[::-1]
            steps, line = _joined(steps, more_steps), self._moved(line, frames[0], more_steps)
            more, going = _extent(steps, kept, self._level)
            kept += more
        self._contradictions_before = self.weight(steps[kept:])
        self._first, self._steps, self._kept = self._first - kept, steps[:kept][::-1].copy(), kept

    def _moved(self, line: Line, frame: int, steps: NDArray[Any]) -> Line:
        """The line through the last of these steps, which is that of `frame`."""
        warp = line.warp
        if self.bending and len(steps) > 8 and steps["similarity"].mean() > tuning.SLIP_FLOOR:
            tempo = line.frame_ticks * (len(steps) - 1) / np.ptp(steps["tick"])
            warp = warp._replace(tempo=float(tempo), cents=float(steps["cents"][-1]))
        return line._replace(frame=frame, tick=float(steps["tick"][-1]), warp=warp)

    def _compare(self, line: Line, frames: range, *, drifting: bool) -> NDArray[Any]:
        """Compare these frames with the query. A `drifting` line may slip by a tick."""
        steps = np.empty(len(frames), STEP)
        if not frames:
            return steps
        if self.bending:
            steps["tick"], steps["cents"], planes = bent(self.query, line, self.frames, frames)
        else:
            steps["tick"], planes = self._straight(line, frames, drifting=drifting)
            steps["cents"] = line.warp.cents
        steps["audible"], steps["signs"] = planes[:, TOTAL] > 0, planes[:, SIGNS : SIGNS + 2]
        signs = self.frames[frames.start : frames.stop]
        if self._predicted is not None:  # The odds are then on the track's side.
            planes = np.ascontiguousarray(self._predicted[frames.start : frames.stop])
            (signs := np.ascontiguousarray(steps["signs"])).flags.writeable = False
        steps["similarity"] = similarities(planes, signs)
        steps["frame_rms"] = planes[:, RMS] * RMS_STEP
        steps["active"] = self._active(frames)
        return steps

    def _active(self, frames: range) -> NDArray[np.bool_]:
        if not self.line.warp.reversed:
            return self._shard.fingerprint(self._track, frames.start, frames.stop).active
        start, end = len(self.frames) - frames.stop, len(self.frames) - frames.start
        return self._shard.fingerprint(self._track, start, end).active[::-1]

    def _straight(
        self, line: Line, frames: range, *, drifting: bool
    ) -> tuple[NDArray[np.float64], Words]:
        query, drifting = self.query, drifting and len(frames) > 8
        ticks = line.ticks(np.arange(frames.start, frames.stop)) + _SHIFTS[: 3 if drifting else 1]
        rows = (ticks.ravel() + 0.5).astype(np.int64).clip(query.first, query.end - 1)
        planes, best = query.codes(rows, line.warp).planes, 0
        if drifting:
            agreement = similarities(planes, self.frames[frames.start : frames.stop])
            levels = agreement.reshape(ticks.shape).mean(axis=1)
            if levels.max() > max(levels[0] + tuning.SLIP_GAIN, tuning.SLIP_FLOOR):
                best = int(levels.argmax())
        return ticks[best], planes[best * len(frames) :][: len(frames)]


def _joined(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Steps end to end. `np.concatenate` would first compare their fields, in Python."""
    steps = np.empty(len(first) + len(second), STEP)
    steps[: len(first)], steps[len(first) :] = first, second
    return steps


def _kept_at(tempo: float) -> float:
    """The share of its agreement that a copy keeps at a tempo, since stretching smears it."""
    octaves = max(abs(math.log2(tempo)) - tuning.SMEARED_FROM_OCTAVES, 0)
    return 1 - tuning.SMEAR_AN_OCTAVE * min(octaves, 1)


def _informative(steps: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(steps["active"] & steps["audible"])


def track_frames(shard: Shard, track: int, warp: Warp = PLAIN) -> Words:
    """In the order in which they would be heard, so that a reversed play also runs forwards."""
    start, end = shard.track_starts[track : track + 2]
    frames = shard.values[start:end].view(np.uint64)
    if warp.reversed:
        frames = frames[::-1].copy()
        frames.flags.writeable = False  # The compiled loops are specialised for mapped frames.
    return frames


@compiled()
def _extent(steps: NDArray[Any], start: int, level: float) -> tuple[int, bool]:
    """How many steps from `start` are worth their cost, and whether later ones still could be.

    The cost follows the similarity of the last steps kept, so it sinks with a fade but not a cut.
    """
    gain, best, cost, kept, gap = 0.0, 0.0, 0.0, 0, 0
    for i in range(max(start - 4 * tuning.RECENT_FRAMES, 0), len(steps)):
        step = steps[i]
        if gap == 0:
            cost = min(
                max(tuning.TRACE_COST_SHARE * level, tuning.TRACE_COSTS[0]), tuning.TRACE_COSTS[1]
            )
        level += (step["similarity"] - level) / tuning.RECENT_FRAMES
        if i < start:
            continue
        if step["active"]:
            gain += step["similarity"] - cost
        elif step["audible"]:
            # The track is next to empty here, so whatever else is in the query shows through.
            gain += step["similarity"] - cost / 2
        gap += 1
        if gain >= best:
            best, kept, gap = gain, i + 1 - start, 0
        elif gap > tuning.GAP_FRAMES:
            return kept, False
    return kept, True
