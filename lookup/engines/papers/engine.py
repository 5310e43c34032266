"""Search by a paper's scheme: index candidates, the paper's threshold, then a calibrated one."""

import dataclasses
import math

import numpy as np

from earmark.catalog.reader import OpenIndex
from earmark.hashing.schemes.papers.base import PaperScheme, QueryHash, joined, sliced
from earmark.hashing.schemes.registry import Scheme
from earmark.lookup.engines.papers import alignment
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.schemas.fingerprint import Fingerprint, Floats
from earmark.schemas.results import Effort

_WINDOW_SECONDS = 24
_STEP_SECONDS = 12
_LIVE_STEP_SECONDS = 2
_GAP_SECONDS = 3
"""A play survives an interruption this long."""
_TOLERANCE_SECONDS = 0.05
_LIVE_SECONDS = 3600


class PaperEngine:
    """Finds audio at its own pitch, and at another tempo if the scheme and the effort allow.

    With `calibrated` off, the paper's threshold decides alone.
    """

    def __init__(self, scheme: Scheme, index: OpenIndex, *, calibrated: bool = True) -> None:
        if not isinstance(scheme, PaperScheme):
            raise TypeError(f"{scheme.name} is not a scheme from the papers")
        self.scheme: PaperScheme = scheme
        self.query_scheme = scheme.for_queries()
        self.shards = tuple(index.shards)
        self.calibrated = calibrated
        lengths = np.concatenate(
            [np.zeros(0, np.int64), *(np.diff(s.track_starts)[s.live] for s in self.shards)]
        )
        self.catalog_seconds = index.catalog_frames * scheme.frame_seconds
        # A hash that spans a whole window can meet a shorter query only in as short a track.
        briefest = scheme.recording_seconds(int(lengths.min())) if len(lengths) else math.inf
        shortest_window = min(scheme.span_seconds, briefest - 0.5)
        self.shortest_seconds = max(scheme.shortest_seconds, shortest_window)

    def search(self, options: SearchOptions) -> "PaperSearch":
        return PaperSearch(self, options)

    def search_fingerprint(self, fingerprint: Fingerprint, options: SearchOptions) -> list[Play]:
        return self.search_frames(self.scheme.in_time_order(fingerprint), options)

    def search_frames(self, frames: Fingerprint, options: SearchOptions) -> list[Play]:
        """Search with frames in time order, such as those of a `QueryHash`."""
        search = PaperSearch(self, dataclasses.replace(options, live=False))
        search.take([frames])
        return search.finish()


class PaperSearch:
    """Slides a window over the query's frames, and keeps only that window and its hits."""

    def __init__(self, engine: PaperEngine, options: SearchOptions) -> None:
        self._engine = engine
        self._scheme = engine.scheme
        self._options = options
        self._stream = engine.query_scheme.stream()
        self._step = self._frames(_LIVE_STEP_SECONDS if options.live else _STEP_SECONDS)
        self._tolerance = self._frames(_TOLERANCE_SECONDS)
        self._window = self._scheme.blank(0)
        self._waiting = self._scheme.blank(0)
        self._first = 0
        self._tempos = (
            {1.0: []} if options.effort == Effort.PLAIN else alignment.voted_tempos(self._scheme)
        )
        self._unprobed = dict.fromkeys(self._tempos, 0)
        self._finished = False
        self._hits = {probed: np.empty(0, alignment.HIT) for probed in self._tempos}
        self._open: list[alignment.OpenPlay] = []
        self._ended: list[alignment.OpenPlay] = []
        self._reported_until: dict[tuple[int, int], int] = {}

    def feed(self, samples: Floats) -> list[Play]:
        self.take(self._stream.push(samples))
        return self._report() if self._options.live else []

    def take(self, parts: list[Fingerprint]) -> None:
        """Take the query's next frames, in time order."""
        if not parts:
            return
        waiting = joined([self._waiting, *parts])
        # A clip that fits in one window is searched once, when it is whole.
        step = self._step if self._options.live or self._end else self._frames(_WINDOW_SECONDS)
        while len(waiting) >= step:
            self._advance(sliced(waiting, 0, step))
            waiting, step = sliced(waiting, step, len(waiting)), self._step
        self._waiting = waiting

    def under_way(self) -> list[Play]:
        return []

    def finish(self) -> list[Play]:
        self.take(self._stream.flush())
        if len(self._waiting):
            self._advance(self._waiting)
        self._ended += self._open
        self._finished = True
        self._open, self._waiting = [], self._scheme.blank(0)
        return self._report()

    @property
    def _end(self) -> int:
        return self._first + len(self._window)

    def _frames(self, seconds: float) -> int:
        return max(round(seconds / self._scheme.frame_seconds), 1)

    def _advance(self, frames: Fingerprint) -> None:
        window = joined([self._window, frames])
        dropped = max(len(window) - self._frames(_WINDOW_SECONDS), 0)
        self._window, self._first = sliced(window, dropped, len(window)), self._first + dropped
        for tempo in self._tempos:
            self._probe(tempo)
        self._verify()
        self._close()

    def _probe(self, tempo: float) -> None:
        since, hits = max(self._unprobed[tempo], self._first), self._hits[tempo]
        fresh = sliced(self._window, since - self._first, len(self._window))
        probes = self._scheme.probes(QueryHash(self._scheme, fresh).reading(tempo))
        frames = since + np.rint(probes.frames / tempo).astype(np.int64)
        if len(frames):
            self._unprobed[tempo] = int(frames[-1]) + 1
        found = alignment.find_hits(self._scheme, self._engine.shards, probes, frames)
        self._hits[tempo] = np.concatenate([hits[hits["frame"] >= self._first], found])

    def _candidates(self) -> list[alignment.Candidate]:
        """The open plays and the index's best: at the query's own tempo first, then at others."""
        going = [alignment.Candidate(play.shard, play.track, play.last_lead) for play in self._open]
        candidates = going + alignment.best_candidates(self._hits[1.0], self._tolerance)
        voting = {t: self._hits[probed] for probed, tempos in self._tempos.items() for t in tempos}
        if voting:
            candidates += [
                alignment.Candidate(
                    play.shard, play.track, play.last_lead, play.best.tempo, play.end
                )
                for play in self._open
                if play.best.tempo != 1
            ]
            candidates += alignment.stretched_candidates(voting, self._tolerance)
        return list(dict.fromkeys(candidates))

    def _verify(self) -> None:
        candidates, engine = self._candidates(), self._engine
        if not candidates:
            return
        fewest = self._frames(0.9 * (self._scheme.shortest_seconds - self._scheme.span_seconds))
        window, needed = QueryHash(self._scheme, self._window), self._needed()
        verifier = alignment.AlignmentChecker(
            window, self._first, fewest, self._tolerance, calibrated=engine.calibrated
        )
        for candidate in candidates:
            shard, track = candidate.shard, candidate.track
            earliest = self._reported_until.get((shard, track), 0)
            for found in verifier.stretches(engine.shards[shard], candidate, earliest):
                self._record(shard, track, found, needed)
        self._open = alignment.without_repeats(self._open, self._frames(self._scheme.span_seconds))

    def _record(
        self, shard: int, track: int, found: alignment.AgreeingWindow, needed: float
    ) -> None:
        gap, step = self._frames(_GAP_SECONDS), self._frames(_WINDOW_SECONDS)
        for play in self._open:
            if (play.shard, play.track) == (shard, track) and play.takes(
                found, self._tolerance, gap, step
            ):
                # Extending a play needs less evidence, since few alignments are tried.
                if found.evidence >= needed / 4:
                    play.extend(found, gap)
                return
        if found.evidence >= needed and self._close_enough(found):
            self._open.append(alignment.OpenPlay.of(shard, track, found))

    def _close_enough(self, found: alignment.AgreeingWindow) -> bool:
        scheme = self._scheme
        seconds = (found.end - 1 - found.start) * scheme.frame_seconds + scheme.span_seconds
        limit = (
            scheme.calibrated_threshold if found.tempo == 1 else scheme.threshold_at_another_tempo
        )
        return not self._engine.calibrated or found.distance < limit(seconds)

    def _close(self) -> None:
        gap = self._frames(_GAP_SECONDS)
        horizon = (self._end if self._options.live else self._first) - gap
        for play in self._open:
            if play.end < horizon:
                self._ended.append(play)
                track = play.shard, play.track
                # The next frames still hold most of this play's audio, and would match again.
                until = play.end + self._frames(self._scheme.span_seconds) // 2
                self._reported_until[track] = max(until, self._reported_until.get(track, 0))
        self._open = [play for play in self._open if play.end >= horizon]
        self._reported_until = {
            track: end for track, end in self._reported_until.items() if end > self._first
        }

    def _trials(self) -> float:
        seconds = _LIVE_SECONDS if self._options.live else self._scheme.recording_seconds(self._end)
        return alignment.log_trials(self._engine.catalog_seconds, seconds)

    def _needed(self) -> float:
        if not self._engine.calibrated:
            return 0.0
        return self._trials() - math.log(self._options.false_match_rate)

    def _report(self) -> list[Play]:
        """The threshold has grown with the query since the earlier plays passed it."""
        ended, self._ended, needed = self._ended, [], self._needed()
        ended.sort(key=lambda play: -play.fit)
        return [self._as_play(play) for play in ended if play.evidence >= needed]

    def _as_play(self, play: alignment.OpenPlay) -> Play:
        scheme, shard = self._scheme, self._engine.shards[play.shard]
        hop, last = scheme.frame_seconds, play.end - 1
        track_frames = int(shard.track_starts[play.track + 1] - shard.track_starts[play.track])
        # Until the query ends, each of its frames has a whole span of audio behind it.
        query_seconds = scheme.recording_seconds(self._end) if self._finished else math.inf
        tail = min(
            scheme.span_seconds,
            query_seconds - last * hop,
            scheme.recording_seconds(track_frames) - (last + play.last_lead) * hop,
        )
        seconds = (last - play.start) * hop + tail
        drift = (play.last_lead - play.first_lead) * hop
        return Play(
            track_key=int(shard.track_keys[play.track]),
            query_start=play.start * hop,
            query_end=last * hop + tail,
            track_start=(play.start + play.first_lead) * hop,
            track_end=(last + play.last_lead) * hop + tail,
            score=play.evidence,
            confidence=alignment.confidence(play.evidence, self._trials()),
            tempo=1 + drift / seconds,
            merit=play.fit,
        )
