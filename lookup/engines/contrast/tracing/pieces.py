"""Finding a track that was cut into pieces, each too short to convince by itself.

Where seeds point to one track from several places, the query is compared with all of that track,
and the best path through both may jump. The pieces of that path pool their evidence.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.shard import Shard
from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.codes import Words, similarity_to
from earmark.lookup.engines.contrast.frames.query import PLAIN, Query
from earmark.lookup.engines.contrast.scoring.evidence import Evidence, measured, pooled
from earmark.lookup.engines.contrast.scoring.model import Judge
from earmark.lookup.engines.contrast.seeding.passes import CANDIDATE, together
from earmark.lookup.engines.contrast.tracing.fit import Line
from earmark.lookup.engines.contrast.tracing.trace import Trace, track_frames

_MOST_FRAMES = 4096
"""Of a long track, only the nine minutes around the seeds are compared."""


class Locator(Protocol):
    def locate(self, track: int) -> tuple[Shard, int]: ...


class Chain(NamedTuple):
    """Pieces that follow each other in the query."""

    traces: list[Trace]
    evidence: Evidence


class PieceFinder:
    def __init__(self, query: Query, targets: Sequence[Locator], frame_ticks: int) -> None:
        self._query, self._targets, self._frame_ticks = query, targets, frame_ticks
        self._leads = np.empty(0, CANDIDATE)
        self._block_start = 0

    def note(self, candidates: list[NDArray[Any]], block_start: int) -> None:
        """Takes the plain candidates of a new block."""
        recent = self._leads[self._leads["start"] >= block_start - tuning.PIECE_LOOKBACK_TICKS]
        leads = together([recent, *candidates])
        self._leads = leads[leads["similarity"] >= tuning.LEAD_SIMILARITY]
        self._block_start = block_start

    def pooled(self, traces: list[Trace], judge: Judge) -> list[Trace]:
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


def _together(pieces: Sequence[Trace], places: int) -> Evidence:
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
