"""Running a search over a query of any length, block by block, and reporting its plays."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from earmark.catalog.open_index import OpenIndex
from earmark.hashing.blas import one_blas_thread
from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.query import (
    AudioQuery,
    Query,
    SampleBlocks,
    StoredQuery,
)
from earmark.lookup.engines.contrast.scoring.model import Judge
from earmark.lookup.engines.contrast.seeding.plan import PLANS, Plan
from earmark.lookup.engines.contrast.seeding.tables import searchables
from earmark.lookup.engines.contrast.tracing.echoes import is_echo, strongest
from earmark.lookup.engines.contrast.tracing.resolve import Settled, accepted, described, plays_of
from earmark.lookup.engines.contrast.tracing.trace import Trace
from earmark.lookup.engines.contrast.tracker import Tracker
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.schemas.fingerprint import Fingerprint, Floats
from earmark.schemas.results import Effort

_BLOCK_SECONDS = 60
_LIVE_BLOCK_SECONDS = 2
_HISTORY_SECONDS = 300
_LIVE_RATE_SECONDS = 3600


class ContrastEngine:
    shortest_seconds = 0.7

    def __init__(self, scheme: Contrast, index: OpenIndex) -> None:
        self.scheme, self.targets = scheme, searchables(index.shards, index.tiers)
        self.hours = index.catalog_frames * scheme.frame_seconds / 3600

    def search(self, options: SearchOptions) -> _AudioSearch:
        return _AudioSearch(self, options)

    def search_fingerprint(self, fingerprint: Fingerprint, options: SearchOptions) -> list[Play]:
        query = StoredQuery(self.scheme, fingerprint)
        plays = _Plays(self, query, PLANS[Effort.PLAIN], options)
        block, history = plays.ticks(_BLOCK_SECONDS), plays.ticks(_HISTORY_SECONDS)
        while query.end < query.ticks:
            query.first, query.end = (
                max(query.end - history, 0),
                min(query.end + block, query.ticks),
            )
            plays.advance(len(fingerprint) * self.scheme.frame_seconds)
        return plays.finish()


class _AudioSearch:
    def __init__(self, engine: ContrastEngine, options: SearchOptions) -> None:
        plan = PLANS[options.effort]
        self._rate = engine.scheme.sample_rate
        seconds = _LIVE_BLOCK_SECONDS if options.live else _BLOCK_SECONDS
        self._blocks, self._samples = SampleBlocks(self._rate * seconds), 0
        self._query = AudioQuery(engine.scheme)
        self._plays = _Plays(engine, self._query, plan, options)

    def feed(self, samples: Floats) -> list[Play]:
        blocks = self._blocks.feed(samples)
        return [play for block in blocks for play in self._take(block, last=False)]

    def under_way(self) -> list[Play]:
        return self._plays.under_way()

    def finish(self) -> list[Play]:
        return self._take(self._blocks.rest(), last=True) + self._plays.finish()

    @one_blas_thread()
    def _take(self, samples: Floats, *, last: bool) -> list[Play]:
        self._query.forget_before(self._query.end - self._plays.ticks(_HISTORY_SECONDS))
        self._query.feed(samples, last=last)
        self._samples += len(samples)
        return self._plays.advance(self._samples / self._rate)


class _Plays:
    """Turns a tracker's traces into plays once nothing can change them, and lets the traces go."""

    def __init__(
        self, engine: ContrastEngine, query: Query, plan: Plan, options: SearchOptions
    ) -> None:
        self._engine, self._scheme, self._query = engine, engine.scheme, query
        self._plan, self._options = plan, options
        self._seconds, frame_ticks = 0.0, engine.scheme.frame_ticks
        self._tracker = Tracker(query, engine.targets, plan, frame_ticks, options, self._judge())
        self._follower = self._tracker.follower
        self._settled: list[Settled] = []
        self._settled_until: dict[int, float] = {}

    def ticks(self, seconds: float) -> int:
        return round(seconds / self._scheme.tick_seconds)

    def advance(self, seconds: float) -> list[Play]:
        self._seconds = seconds
        self._tracker.advance(self._judge())
        if not self._options.live:
            self._settle(self._query.first)
            return []
        self._settle(self._query.end - (tuning.GAP_FRAMES + 2) * self._scheme.frame_ticks)
        return self._release()

    def under_way(self) -> list[Play]:
        judge, stretches = self._judge(), (trace.stretch for trace in self._follower.traces)
        return accepted(
            (described([s], self._scheme, self._seconds, judge) for s in stretches), judge
        )

    def finish(self) -> list[Play]:
        self._settle(np.inf)
        return self._release()

    def _judge(self) -> Judge:
        seconds = _LIVE_RATE_SECONDS if self._options.live else self._seconds
        rate = self._options.false_match_rate
        return Judge(seconds, self._engine.hours, self._plan.hypotheses, rate)

    def _settle(self, horizon: float) -> None:
        """Settle the plays that ended before a tick."""
        if horizon <= 0:
            return
        by_track = defaultdict(list)
        wholes = [trace.stretch for trace in self._follower.traces]
        for whole in wholes:
            done = self._settled_until.get(whole.trace.track_key, -np.inf)
            start = int(np.searchsorted(whole.steps["tick"], done, side="right"))
            if start < len(whole.steps):
                by_track[whole.trace.track_key].append(whole.part(start, len(whole.steps)))
        sources = strongest((whole.trace.track_key, whole.agreement) for whole in wholes)
        wanted: set[Trace] = set()
        for track_key, stretches in by_track.items():
            for parts in plays_of(stretches, self._scheme.frame_ticks):
                end = float(parts[-1].steps["tick"][-1])
                if end < horizon:
                    self._settled_until[track_key] = end
                    longest = max(parts, key=lambda part: len(part.steps))
                    if not is_echo(track_key, longest.agreement, sources):
                        settled = described(parts, self._scheme, self._seconds, self._judge())
                        self._settled.append(settled)
                else:
                    wanted.update(part.trace for part in parts)
        self._follower.traces = [
            trace
            for trace in self._follower.traces
            if trace in wanted or trace.stretch.steps["tick"][-1] >= horizon
        ]
        followed = {trace.track_key for trace in self._follower.traces}
        self._settled_until = {
            track_key: end
            for track_key, end in self._settled_until.items()
            if track_key in followed or end >= self._query.first
        }

    def _release(self) -> list[Play]:
        settled, self._settled = self._settled, []
        return accepted(settled, self._judge())
