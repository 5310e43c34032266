"""From traces to plays: pooling the pieces of one track, and resolving traces that overlap.

Where seeds point to one track from several places, the query is compared with all of that track,
and the best path through both may jump. The pieces of that path pool their evidence.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.shard import Shard
from earmark.hashing.compiled import compiled
from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.codes import Words, similarity_to
from earmark.lookup.engines.contrast.passes import CANDIDATE, together
from earmark.lookup.engines.contrast.query import PLAIN, QueryFrames
from earmark.lookup.engines.contrast.scoring import RunMeasures, Scorer, measured, pooled
from earmark.lookup.engines.contrast.trace import Line, Stretch, Trace, track_frames
from earmark.lookup.engines.protocol import Play

_MOST_FRAMES = 4096
"""Of a long track, only the nine minutes around the seeds are compared."""

_TIE_BREAK = 0.02


class Locator(Protocol):
    def locate(self, track: int) -> tuple[Shard, int]: ...


class Chain(NamedTuple):
    """Pieces that follow each other in the query."""

    traces: list[Trace]
    evidence: RunMeasures


class PieceFinder:
    def __init__(self, query: QueryFrames, targets: Sequence[Locator], frame_ticks: int) -> None:
        self._query, self._targets, self._frame_ticks = query, targets, frame_ticks
        self._leads = np.empty(0, CANDIDATE)
        self._block_start = 0

    def note(self, candidates: list[NDArray[Any]], block_start: int) -> None:
        """Takes the plain candidates of a new block."""
        recent = self._leads[self._leads["start"] >= block_start - tuning.PIECE_LOOKBACK_TICKS]
        leads = together([recent, *candidates])
        self._leads = leads[leads["similarity"] >= tuning.LEAD_SIMILARITY]
        self._block_start = block_start

    def pooled(self, traces: list[Trace], judge: Scorer) -> list[Trace]:
        """The traces, with each convincing chain in place of the short ones that it covers."""
        for chain in self.chains(traces):
            if judge.accepts(judge.log_doubt([chain.evidence])):
                for piece in chain.traces:
                    piece.pool = chain.evidence
                traces = [one for one in traces if not self._covers(chain, one)] + chain.traces
        return traces

    def chains(self, traces: Sequence[Trace]) -> Iterator[Chain]:
        for leads in self._by_track(self._not_in_long(traces)):
            shard, track = self._targets[int(leads["target"][0])].locate(int(leads["track"][0]))
            first = max(int(leads["start"].min()) - tuning.PIECE_LOOKBACK_TICKS, self._query.first)
            end = min(int(leads["end"].max()) + tuning.PIECE_LOOKBACK_TICKS, self._query.end)
            planes = self._query.codes(np.arange(first, end), PLAIN).planes
            offset = max(int(np.median(leads["frame"])) - _MOST_FRAMES // 2, 0)
            frames = track_frames(shard, track)[offset : offset + _MOST_FRAMES]
            pieces = []
            for row, frame, count in best_pieces(planes, frames, self._frame_ticks)[::-1].tolist():
                line = Line(offset + frame, first + row, PLAIN, self._frame_ticks)
                span = range(line.frame, line.frame + count)
                piece = Trace(shard, track, line, self._query, piece=span)
                if piece.stretch.level(count) >= tuning.PIECE_SIMILARITY:
                    pieces.append(piece)
            for run in _without_gaps(pieces):
                if len(run) >= tuning.LEAST_PIECES:
                    yield Chain(run, _together(run, len(frames) * self._frame_ticks))

    def _not_in_long(self, traces: Sequence[Trace]) -> NDArray[Any]:
        """The leads that no long trace explains as well."""
        leads = self._leads
        for trace in traces:
            steps = trace.stretch.steps
            if len(leads) and len(steps) >= tuning.LONG_PIECE_FRAMES:
                ticks, sums = steps["tick"], steps["similarity"].cumsum()
                low, high = (
                    np.searchsorted(ticks, leads[side]).clip(max=len(ticks) - 1)
                    for side in ("start", "end")
                )
                level = (sums[high] - sums[low]) / np.maximum(high - low, 1)
                inside = (leads["tick"] > ticks[0] - 8) & (leads["tick"] < ticks[-1] + 8)
                as_good = level > leads["similarity"] - tuning.PIECE_COST
                leads = leads[~(inside & (as_good | (high == low)))]
        return leads

    def _by_track(self, leads: NDArray[Any]) -> list[NDArray[Any]]:
        """The leads of the few tracks that have them in most places, one of them in this block."""
        if len(leads) < 2:
            return []
        tracks = leads["target"].astype(np.int64) << 32 | leads["track"].astype(np.int64)
        order = np.lexsort((leads["start"], tracks))
        leads, tracks = leads[order], tracks[order]
        # A lead is in a new place if it starts after the one before it has ended.
        same = tracks[1:] == tracks[:-1]
        further = tracks[1:][same & (leads["start"][1:] > leads["end"][:-1])]
        further = further[np.isin(further, tracks[leads["end"] >= self._block_start])]
        names, places = np.unique(further, return_counts=True)
        best = names[np.argsort(-places, kind="stable")[: tuning.TRACKS_PIECED]]
        return [leads[tracks == track] for track in best]

    def _covers(self, chain: Chain, trace: Trace) -> bool:
        start, end = _ticks(chain.traces[0])[0], _ticks(chain.traces[-1])[-1]
        ticks, slack = _ticks(trace), 2 * self._frame_ticks
        within = ticks[0] >= start - slack and ticks[-1] <= end + slack
        return bool(within and trace.track_key == chain.traces[0].track_key and not trace.warped)


def _ticks(trace: Trace) -> NDArray[np.float64]:
    return np.asarray(trace.stretch.steps["tick"])


def _without_gaps(pieces: Sequence[Trace]) -> list[list[Trace]]:
    runs: list[list[Trace]] = []
    for piece in pieces:
        if not runs or _ticks(piece)[0] - _ticks(runs[-1][-1])[-1] > tuning.PIECE_GAP_TICKS:
            runs.append([])
        runs[-1].append(piece)
    return runs


def _together(pieces: Sequence[Trace], places: int) -> RunMeasures:
    parts = [piece.stretch.part(0, tuning.LONG_PIECE_FRAMES).informative() for piece in pieces]
    lengths = np.cumsum([len(steps) for steps, _ in parts])
    count = int(np.searchsorted(lengths, tuning.SCORED_FRAMES)) + 1
    steps, frames = (np.concatenate(side) for side in zip(*parts[:count], strict=True))
    evidence = measured(steps, frames, restored=False, warped=False)
    return pooled(evidence, len(parts[:count]), places)


@compiled()
def best_pieces(planes: Words, frames: Words, frame_ticks: int) -> NDArray[np.int64]:
    """(pieces, 3), the last first: each one's first row, first frame, and number of frames.

    Viterbi over the lags between query and track. A lag meets a frame at every `frame_ticks`th row.
    """
    rows = len(planes)
    totals = np.full(rows + len(frames) * frame_ticks, -np.inf)
    starts = np.zeros(len(totals), np.int64)
    # For each row, the best path that ends there or before: its total, and its last piece.
    best, last = np.zeros(rows), np.full((rows, 3), -1, np.int64)
    apart = frame_ticks - 1
    for row in range(rows):
        entering = (best[row - apart] if row >= apart else 0.0) - tuning.JUMP_COST
        most, winner = best[row - 1] if row else 0.0, -1
        for frame in range(len(frames)):
            lag = frame * frame_ticks + rows - 1 - row
            if totals[lag] < entering:
                totals[lag], starts[lag] = entering, row
            found = similarity_to(planes, row, frames[frame, 0], frames[frame, 1])
            totals[lag] += found - tuning.PIECE_COST
            if totals[lag] > most:
                most, winner = totals[lag], frame
        best[row] = most
        if winner >= 0:
            start = starts[winner * frame_ticks + rows - 1 - row]
            before = (row - start) // frame_ticks
            last[row, 0], last[row, 1], last[row, 2] = start, winner - before, before + 1
        elif row:
            for column in range(3):
                last[row, column] = last[row - 1, column]
    pieces, count, row = np.empty((rows, 3), np.int64), 0, rows - 1
    while row >= 0 and last[row, 0] >= 0:
        for column in range(3):
            pieces[count, column] = last[row, column]
        count, row = count + 1, last[row, 0] - apart
    return pieces[:count]


class Settled(NamedTuple):
    """A play whose confidence waits for the query's full length."""

    play: Play
    evidence: list[RunMeasures]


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


def described(parts: list[Stretch], scheme: Contrast, seconds: float, judge: Scorer) -> Settled:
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


def _whole_score(part: Stretch, judge: Scorer) -> float:
    """The score of a window, grown as if the play were one long window."""
    scores = [judge.score(window) for window in part.windows] or [0.0]
    length = max(len(part.steps) / tuning.SCORED_FRAMES, 1)
    return float(max(*scores, sum(scores) / len(scores) * length**0.5))


def accepted(settled: Iterable[Settled], judge: Scorer) -> list[Play]:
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
