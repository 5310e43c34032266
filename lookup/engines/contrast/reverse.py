"""The search turned round: a track is the query, and kept uploads are the index.

An ordinary search stops at what explains the query. Here any number of uploads may hold the same
seconds of the track, each with an edit of its own, so every pass covers all of it. Each sound of
an upload is then traced and judged by itself, in its own time, as if it had been the query.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.shard import Shard
from earmark.hashing.compiled import one_blas_thread
from earmark.lookup.engines.contrast import query as queries
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.codes import RMS, SIGNS, TOTAL
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.contrast.follower import Verifier, traced
from earmark.lookup.engines.contrast.hidden_music import unpacked
from earmark.lookup.engines.contrast.passes import (
    PLANS,
    SHIFTED_LANES,
    Lane,
    Passes,
    Warps,
    together,
)
from earmark.lookup.engines.contrast.resolve import PieceFinder, accepted, described, plays_of
from earmark.lookup.engines.contrast.scoring import Scorer
from earmark.lookup.engines.contrast.trace import PredictedShard, Trace
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.schemas.fingerprint import Fingerprint, Floats
from earmark.schemas.results import Effort, Span, UploadRecord, spans_of

MOST_COPIES = 1 << 18
"""Of one recording, bit for bit, in one tier."""
_WINDOW_SECONDS = 20 * 60
"""A longer track is searched so much at a time, which takes 200 MB."""
_REACHES = {
    Effort.NORMAL: Warps(*tuning.FAR_REACH),
    Effort.THOROUGH: Warps(*tuning.THOROUGH_REACH),
}


class UploadPlay(NamedTuple):
    upload_key: int
    sound: int
    play: Play
    """As a search with the upload would give it, but that its `track_key` means nothing."""


class ReverseSearch(NamedTuple):
    uploads: ContrastEngine
    record_of: Callable[[int], UploadRecord]
    options: SearchOptions
    catalog_hours: float
    """Of all the tracks, so that a match needs here what it would need in the filter."""
    on_progress: Callable[[], None] = lambda: None

    def of_audio(self, blocks: Iterable[Floats]) -> list[UploadPlay]:
        scheme, found = self.uploads.scheme, list[UploadPlay]()
        windows = queries.SampleBlocks(_WINDOW_SECONDS * scheme.sample_rate)

        def each_window() -> Iterator[Floats]:
            for block in blocks:
                yield from windows.feed(block)
                self.on_progress()
            yield windows.rest()

        for number, samples in enumerate(each_window()):
            query = queries.AudioQuery(scheme)
            with one_blas_thread():
                query.feed(samples, last=True)
                seconds, start = len(samples) / scheme.sample_rate, number * _WINDOW_SECONDS
                found += self._search(query, seconds, start, _REACHES.get(self.options.effort))
        return found

    @one_blas_thread()
    def of_fingerprint(self, fingerprint: Fingerprint, seconds: float) -> list[UploadPlay]:
        """At the track's own tempo and pitch alone."""
        query = queries.StoredQuery(self.uploads.scheme, fingerprint)
        query.end = query.ticks
        return list(self._search(query, seconds, 0, None))

    def _search(
        self, query: queries.QueryFrames, seconds: float, start: float, warps: Warps | None
    ) -> Iterator[UploadPlay]:
        if seconds < self.uploads.shortest_seconds:
            return
        scheme, options = self.uploads.scheme, self.options
        hypotheses = PLANS[options.effort].hypotheses
        judge = Scorer(seconds, self.uploads.hours, hypotheses, options.false_match_rate)
        candidates = together(list(self._candidates(query, judge, warps)))
        candidates = candidates[np.lexsort((candidates["track"], candidates["target"]))]
        changes = np.diff(candidates["track"]).astype(bool) | np.diff(candidates["target"]).astype(
            bool
        )
        for some in np.split(candidates, np.flatnonzero(changes) + 1) if len(candidates) else ():
            shard, track = self.uploads.targets[int(some["target"][0])].locate(
                int(some["track"][0])
            )
            record = self.record_of(key := int(shard.track_keys[track]))
            for number, sound in _sounds(shard, track, record, some):
                length = record["sounds"][number]["seconds"]
                own = replace(judge, query_seconds=length, catalog_hours=self.catalog_hours)
                verifier = Verifier(query, (), own, fits_warps=warps is not None)
                traces = sound.traces(verifier, scheme.frame_ticks)
                for backwards in (False, True):
                    stretches = [t.stretch for t in traces if t.line.warp.reversed == backwards]
                    plays = plays_of(stretches, scheme.frame_ticks, along_track=True)
                    for play in accepted((described(p, scheme, seconds, own) for p in plays), own):
                        yield UploadPlay(key, number, _turned_back(play, start))
            self.on_progress()

    def _candidates(
        self, query: queries.QueryFrames, judge: Scorer, warps: Warps | None
    ) -> Iterator[Any]:
        frame_ticks, ticks = self.uploads.scheme.frame_ticks, np.arange(query.end)
        passes = Passes(query, self.uploads.targets, frame_ticks, judge, -1, True, MOST_COPIES)
        factor = tuning.RESCAN_THOROUGH_FACTOR if self.options.effort is Effort.THOROUGH else 1
        probed = ticks[:: tuning.RESCAN_SPACING]
        yield from passes.at_warp(queries.PLAIN, probed, tuning.RESCAN_PLAIN.times(factor))
        if warps is None:
            return
        lanes = [*warps.tempo_lanes, *warps.pitch_lanes(independent=True), *SHIFTED_LANES]
        for lane in (*lanes, Lane(queries.Warp(reversed=True), (-1.0,))):
            depth, spacing = tuning.RESCAN_RARE, tuning.RESCAN_RARE_SPACING
            if not lane.warp.hertz and abs(lane.warp.cents) <= tuning.USUAL_CENTS:
                depth, spacing = tuning.RESCAN_USUAL, tuning.RESCAN_USUAL_SPACING
            yield from passes.in_lanes([lane], ticks, depth.times(factor), spacing)
            self.on_progress()


class _Sound:
    """One sound of an upload with its candidates, whose `target` is now 1 in hidden music."""

    def __init__(
        self, shard: Shard, track: int, spans: list[Span], candidates: NDArray[Any]
    ) -> None:
        heard, *hidden = spans
        first, key = int(shard.track_starts[track]), shard.track_keys[track : track + 1]
        bounds = first + np.array([heard.first, heard.end])
        self._layers = [replace(shard, track_keys=key, track_starts=bounds)]
        self._candidates, self._frames = candidates, heard.frames
        if candidates["target"].any():
            planes = np.zeros((heard.frames, RMS + 1), np.uint64)
            for span in hidden:
                stored = shard.values[first + span.first : first + span.end]
                planes[span.start :][: span.frames] = unpacked(stored, span.frames)
            (signs := planes[:, SIGNS : SIGNS + 2].copy().view(np.uint8)).flags.writeable = False
            active = np.packbits(planes[:, TOTAL] > 0, bitorder="little")
            bounds = np.array([0, heard.frames])
            self._layers.append(
                PredictedShard(key, bounds, signs, active, None, shard.live, planes)
            )

    def locate(self, track: int) -> tuple[Shard, int]:
        """For the `PieceFinder`."""
        return self._layers[0], 0

    def traces(self, verifier: Verifier, frame_ticks: int) -> list[Trace]:
        """Follows the best candidates that nothing explains yet, until a few have failed."""
        left = self._candidates[np.argsort(-self._candidates["total"], kind="stable")]
        query, traces, failures = verifier.heard, list[Trace](), 0
        while len(left) and failures < tuning.FAILURES_A_PASS:
            best, left = left[0], left[1:]
            trace = traced(best, self._layers[int(best["target"])], 0, query, verifier, frame_ticks)
            if trace:
                traces.append(trace)
                left = left[~self._explained(left, trace, frame_ticks)]
            else:
                failures += 1
                apart = abs(left["frame"] - _frame_at(best, left["tick"], frame_ticks))
                left = left[(left["target"] != best["target"]) | (apart > tuning.JOIN_FRAMES)]
        found = self._candidates
        changed = found["target"].astype(bool) | (found["tempo"] != 1)
        for name in ("cents", "hertz", "reversed"):
            changed |= found[name].astype(bool)
        longest = max((len(trace.stretch.steps) for trace in traces), default=0)
        if verifier.fits_warps and longest < tuning.COVERED_SHARE * self._frames:
            pieces = PieceFinder(query, [self], frame_ticks)
            pieces.note([found[~changed]], 0)
            return pieces.pooled(traces, verifier.judge)
        return traces

    def _explained(self, candidates: NDArray[Any], trace: Trace, frame_ticks: int) -> Any:
        """Which of them lie on the trace's line, or in frames where the trace agrees as well."""
        steps, frames = trace.stretch.steps, trace.stretch.frames
        if trace.line.warp.reversed:
            steps, frames = steps[::-1], self._frames - 1 - frames[::-1]
        ends = [_frame_at(candidates, candidates[side], frame_ticks) for side in ("start", "end")]
        low, high = np.minimum(*ends), np.maximum(*ends) + 1
        edges, sums = np.append(frames, frames[-1] + 1), np.append(0, steps["similarity"].cumsum())
        inside = np.minimum(high, edges[-1]) - np.maximum(low, edges[0])
        level = (np.interp(high, edges, sums) - np.interp(low, edges, sums)) / np.maximum(inside, 1)
        as_good = level > candidates["similarity"] - tuning.BETTER_SIMILARITY
        apart = abs(np.interp(candidates["frame"], frames, steps["tick"]) - candidates["tick"])
        on_line = (apart <= frame_ticks) & (candidates["target"] == trace.calibrated)
        return on_line | (as_good & (inside >= tuning.COVERED_SHARE * (high - low)))


def _sounds(
    shard: Shard, track: int, record: UploadRecord, candidates: NDArray[Any]
) -> Iterator[tuple[int, _Sound]]:
    """Those of an upload that have candidates, which then count frames within their sound."""
    spans = list(spans_of(record))
    sound, start, first, frames, hidden = np.array(spans, np.int64).T
    at = np.searchsorted(first, candidates["frame"], side="right") - 1
    placed, is_a_frame = candidates.copy(), candidates["frame"] < first[at] + frames[at]
    placed["frame"] += start[at] - first[at]
    placed["target"] = hidden[at]
    for number in np.unique(sound[at[is_a_frame]]).tolist():
        own = [spans[n] for n in np.flatnonzero(sound == number)]
        yield number, _Sound(shard, track, own, placed[is_a_frame & (sound[at] == number)])


def _frame_at(candidate: Any, tick: Any, frame_ticks: int) -> Any:
    pace = candidate["tempo"] * (1 - 2 * candidate["reversed"]) / frame_ticks
    return candidate["frame"] + (tick - candidate["tick"]) * pace


def _turned_back(play: Play, start: float) -> Play:
    """`start` is the second of the track at which the query began."""
    return replace(
        play,
        query_start=play.track_start,
        query_end=play.track_end,
        track_start=start + play.query_start,
        track_end=start + play.query_end,
        tempo=1 / play.tempo,
        pitch_cents=-play.pitch_cents,
        merit=play.merit * play.tempo,
        agreement=b"",
    )
