"""Running a search over a query of any length, block by block, and reporting its plays."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.reader import OpenIndex
from earmark.hashing.compiled import one_blas_thread
from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.contrast import query as queries
from earmark.lookup.engines.contrast import resolve, tuning
from earmark.lookup.engines.contrast.echoes import is_echo, strongest
from earmark.lookup.engines.contrast.follower import Follower
from earmark.lookup.engines.contrast.hidden_music import is_surely_clear, may_hide_music
from earmark.lookup.engines.contrast.network import BOTH, HEADS, MUSIC, Restoration, RestoredQuery
from earmark.lookup.engines.contrast.passes import PLANS, SHIFTED_LANES, Lane, Passes, Plan, Warps
from earmark.lookup.engines.contrast.probes import Searchable, searchables
from earmark.lookup.engines.contrast.scoring import Scorer
from earmark.lookup.engines.contrast.trace import Stretch, Trace
from earmark.lookup.engines.contrast.tuning import Depth
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.schemas.fingerprint import Fingerprint, Floats
from earmark.schemas.results import Effort

_REVERSED = queries.Warp(reversed=True)

_BLOCK_SECONDS = 60
_LIVE_BLOCK_SECONDS = 2
_HISTORY_SECONDS = 300
_LIVE_RATE_SECONDS = 3600


class Tracker:
    def __init__(
        self,
        query: queries.QueryFrames,
        targets: Sequence[Searchable],
        plan: Plan,
        frame_ticks: int,
        options: SearchOptions,
        judge: Scorer,
    ) -> None:
        self._query, self._targets, self._plan = query, targets, plan
        self._frame_ticks, self._options = frame_ticks, options
        self._restoration = Restoration(query) if isinstance(query, queries.AudioQuery) else None
        # Seeds are looked for in the screened ones, and a seed is judged in the whole ones.
        whole, self._restored = (
            [RestoredQuery(restoration, head, screened=screened) for head in HEADS if restoration]
            for restoration, screened in ((self._restoration, False), (self._restoration, True))
        )
        self._start = self._end = 0
        self._screens = plan.screens and not options.live
        self._suspect = np.ones(0, np.bool_)
        self._pieces = resolve.PieceFinder(query, targets, frame_ticks)
        self.follower = Follower(
            query, whole, targets, frame_ticks, judge, fits_warps=bool(plan.near)
        )

    def advance(self, judge: Scorer) -> None:
        """Search the ticks that the query has gained since the last call."""
        self._start, self._end = self._end, self._query.end
        if self._end <= self._start:
            return
        self.follower.judge = judge
        self._suspect = np.ones(self._end - self._start, np.bool_)
        if self._restoration:
            if self._screens and judge.query_seconds > tuning.SCREENED_SECONDS:
                self._suspect = may_hide_music(self._restoration.audio, self._start, self._end)
            self._restoration.advance(self._suspect)
        for trace in self.follower.traces:
            trace.grow()
        settings = self._frame_ticks, judge, self._options.ignored_track, not self._start
        is_upload = not self._options.live and judge.query_seconds >= self._plan.upload_seconds
        self._search(Passes(self._query, self._targets, *settings), is_upload)

    def _search(self, passes: Passes, is_upload: bool) -> None:
        everywhere, follow = np.arange(self._start, self._end), self.follower.follow
        follow(quick := passes.at_warp(queries.PLAIN, everywhere[::3], tuning.QUICK))
        # Each later pass looks at a part of what the one before it did.
        left = self._unexplained(tuning.FULLY_EXPLAINED)
        follow(careful := passes.at_warp(queries.PLAIN, passes.thinned(left), tuning.CAREFUL))
        warps, beyond = self._plan.near, self._plan.beyond if is_upload else None
        if len(left) and len(left := self._unexplained(tuning.MOSTLY_EXPLAINED)) and warps:
            self._search_warps(passes, warps, left)
            if beyond:
                sample = self._sample(self._unexplained(tuning.MOSTLY_EXPLAINED))
                self._search_warps(passes, beyond, sample)
            for reach in filter(None, (warps, beyond) if passes.is_first_block else ()):
                self._search_far_speeds(passes, reach)
        if self._options.finds_edits and warps:
            self._pieces.note(quick + careful, self._start)
            self.follower.traces = self._pieces.pooled(self.follower.traces, passes.judge)
            if len(left):
                self._search_edits(passes, is_upload)
        if len(left) and len(left := self._still_suspect()) and not self._is_surely_clear(passes):
            self._search_deeply(passes, left)
        # Knowing the warp exactly finds the same audio's other copies and loops.
        for warp in self._warps_in_use():
            follow(passes.at_warp(warp, everywhere[::3], tuning.CAREFUL))

    def _search_warps(self, passes: Passes, warps: Warps, ticks: NDArray[np.int64]) -> None:
        if not len(ticks):
            return
        plan, peaks, follow = self._plan, passes.peaks(warps, ticks), self.follower.follow
        lanes = warps.tempo_lanes + warps.pitch_lanes(independent=True)
        found = passes.in_lanes(lanes, ticks, plan.warps._replace(in_a_tier=0))
        found += passes.by_anchors(warps, peaks, ticks, tuning.QUICK_ANCHORS, independent=True)
        follow(found)
        if peaks:
            left = np.intersect1d(ticks, self._unexplained(tuning.BARELY_EXPLAINED), True)
            follow(passes.by_anchors(warps, peaks, left, plan.anchors, independent=False))
            # Stretching smears the peaks. Frames survive more of that.
            left = np.intersect1d(left, self._unexplained(tuning.BARELY_EXPLAINED), True)
            follow(passes.in_lanes(warps.tempo_lanes, left, plan.warps._replace(in_a_shard=0)))

    def _search_far_speeds(self, passes: Passes, warps: Warps) -> None:
        """So far from its own pitch, some music keeps too few anchors, and frames have to do."""
        lanes = warps.pitch_lanes(independent=False)
        far = [lane for lane in lanes if abs(lane.warp.cents) > warps.most_cents + 1]
        sample = self._sample(self._unexplained(tuning.BARELY_EXPLAINED))
        self.follower.follow(passes.in_lanes(far, sample, tuning.FAR_SPEEDS))

    def _search_edits(self, passes: Passes, is_upload: bool) -> None:
        """For reversed audio, and for audio whose frequencies were shifted."""
        left = self._unexplained(tuning.MOSTLY_EXPLAINED)
        self.follower.follow(passes.in_lanes([Lane(_REVERSED, (-1.0,))], left, tuning.CAREFUL))
        if is_upload:
            sample = self._sample(self._unexplained(tuning.MOSTLY_EXPLAINED))
            self.follower.follow(passes.in_lanes(SHIFTED_LANES, sample, tuning.SHIFTS))

    def _sample(self, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        """The middle ones, for edits that are made to a whole upload."""
        count = tuning.SAMPLE_TICKS[self._start > 0]
        return ticks[max(len(ticks) - count, 0) // 2 :][:count]

    def _is_surely_clear(self, passes: Passes) -> bool:
        is_short = passes.judge.query_seconds <= tuning.SCREENED_SECONDS
        if not (self._screens and is_short and self._restoration):
            return False
        return is_surely_clear(self._restoration.audio)

    def _search_deeply(self, passes: Passes, ticks: NDArray[np.int64]) -> None:
        # A large catalog's threshold admits only closer matches, which fewer probes find.
        many = sum(target.anchors is None for target in self._targets) >= tuning.MANY_SHARDS
        # A short query has few rows to probe with, and so gets more of the budget for each.
        share = min(max(tuning.DENSE_ROWS * passes.is_first_block / len(ticks), 1), 2)
        deep = self._plan.deep.times(share)
        deep = deep._replace(in_a_shard=self._plan.deep.in_a_shard / (2 if many else 1))
        if not self._restored:
            self.follower.follow(
                passes.at_warp(queries.PLAIN, passes.thinned(ticks), deep._replace(enough=np.inf))
            )
            return
        music, *with_talk = self._restored
        self._search_restored(passes, music, ticks, deep.times(tuning.FIRST_ROUND_SHARE))
        for query in with_talk:
            left = query.where_new(self._still_suspect())
            self._search_restored(passes, query, left, deep.times(tuning.TALK_SHARE))
        # For clear audio the first round was enough.
        left = self._hidden(music, tuning.HIDDEN)
        if 2 * len(self._restored[BOTH].where_new(left)) > len(left):
            deep = deep._replace(enough=deep.enough * tuning.ENOUGH_UNDER_TALK)
        self._search_restored(passes, music, left, deep)
        if passes.can_scan:
            left = self._hidden(music, tuning.HIDDEN_WHEN_SCANNED)
            self.follower.follow(passes._replace(query=music).scanned(left), music)
        if warps := self._plan.near:
            self._search_hidden_warps(passes, warps)

    def _search_hidden_warps(self, passes: Passes, warps: Warps) -> None:
        """Noise and voices hide the peaks that anchors need, so every pitch has to be tried."""
        music, both = self._restored[MUSIC], self._restored[BOTH]
        lanes = warps.tempo_lanes + warps.pitch_lanes(independent=False)
        usual = [lane for lane in lanes if abs(lane.warp.cents) <= tuning.USUAL_CENTS]
        rare = [lane for lane in lanes if lane not in usual]

        under_talk = both.where_new(self._hidden(music, tuning.HIDDEN_UNDER_TALK))
        ticks = self._enough(np.union1d(self._hidden(music, tuning.HIDDEN_WHEN_WARPED), under_talk))
        share = 1 if 2 * len(under_talk) > len(ticks) else tuning.WARPED_IN_NOISE_SHARE
        depth = self._plan.hidden_warps.times(share)

        def search(query: queries.QueryFrames, ticks: NDArray[np.int64]) -> None:
            of_query = passes._replace(query=query)
            found = of_query.in_lanes(usual, ticks, depth)
            found += of_query.in_lanes(rare, ticks, depth.times(tuning.RARE_PITCH_SHARE))
            self.follower.follow(found, query)

        search(music, ticks)
        search(both, self._enough(both.where_new(self._hidden(both, tuning.HIDDEN_WHEN_WARPED))))

    def _hidden(self, query: RestoredQuery, between: tuple[float, float]) -> NDArray[np.int64]:
        return self._enough(query.where_hidden(self._still_suspect(), between))

    def _still_suspect(self) -> NDArray[np.int64]:
        ticks = self._unexplained(tuning.BARELY_EXPLAINED)
        return self._enough(ticks[self._suspect[ticks - self._start]])

    def _enough(self, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        """None of them, if they are too few to hold a match."""
        least = min(tuning.MIN_UNEXPLAINED_TICKS, self._end - self._start)
        return ticks if len(ticks) >= least else ticks[:0]

    def _search_restored(
        self, passes: Passes, query: queries.QueryFrames, ticks: NDArray[np.int64], depth: Depth
    ) -> None:
        self.follower.follow(
            passes._replace(query=query).at_warp(queries.PLAIN, passes.thinned(ticks), depth), query
        )

    def _unexplained(self, level: float) -> NDArray[np.int64]:
        """The block's ticks where no trace is this close, if there are enough to hold a match."""
        ticks = np.arange(self._start, self._end)
        if not self.follower.traces:
            return ticks
        unexplained = np.ones(len(ticks), np.bool_)
        for stretch in self._recent_stretches():
            steps = stretch.steps
            # Where noise accounts for the rest, there is no room for another track either.
            sums = np.concatenate([[0], np.cumsum(stretch.closeness)])
            places = np.arange(len(steps))
            low, high = np.maximum(places - 8, 0), np.minimum(places + 9, len(steps))
            near = (ticks > steps["tick"][0] - 8) & (ticks < steps["tick"][-1] + 8)
            smooth = (sums[high] - sums[low]) / (high - low)
            unexplained &= ~near | (np.interp(ticks, steps["tick"], smooth) < level)
        return self._enough(ticks[unexplained])

    def _recent_stretches(self) -> list[Stretch]:
        recent = []
        for trace in self.follower.traces:
            ticks = (stretch := trace.stretch).steps["tick"]
            if ticks[-1] >= self._start:
                start = max(int(np.searchsorted(ticks, self._start)) - 8, 0)
                recent.append(stretch.part(start, len(ticks)))
        return recent

    def _warps_in_use(self) -> list[queries.Warp]:
        warps: dict[tuple[int, ...], queries.Warp] = {}
        for trace in self.follower.traces:
            if trace.warped and trace.stretch.steps["tick"][-1] >= self._start:
                warp = trace.line.warp
                rounded = (round(one / 20) for one in (warp.speed_cents, warp.cents, warp.hertz))
                warps.setdefault((*rounded, warp.reversed), warp)
        return list(warps.values())[: tuning.MOST_WARPS_IN_USE]


class ContrastEngine:
    shortest_seconds = 0.7

    def __init__(self, scheme: Contrast, index: OpenIndex) -> None:
        self.scheme, self.targets = scheme, searchables(index.shards, index.tiers)
        self.hours = index.catalog_frames * scheme.frame_seconds / 3600

    def search(self, options: SearchOptions) -> "_AudioSearch":
        return _AudioSearch(self, options)

    def search_fingerprint(self, fingerprint: Fingerprint, options: SearchOptions) -> list[Play]:
        query = queries.StoredQuery(self.scheme, fingerprint)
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
        self._blocks, self._samples = queries.SampleBlocks(self._rate * seconds), 0
        self._query = queries.AudioQuery(engine.scheme)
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
        self, engine: ContrastEngine, query: queries.QueryFrames, plan: Plan, options: SearchOptions
    ) -> None:
        self._engine, self._scheme, self._query = engine, engine.scheme, query
        self._plan, self._options = plan, options
        self._seconds, frame_ticks = 0.0, engine.scheme.frame_ticks
        self._tracker = Tracker(query, engine.targets, plan, frame_ticks, options, self._judge())
        self._follower = self._tracker.follower
        self._settled: list[resolve.Settled] = []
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
        return resolve.accepted(
            (resolve.described([s], self._scheme, self._seconds, judge) for s in stretches), judge
        )

    def finish(self) -> list[Play]:
        self._settle(np.inf)
        return self._release()

    def _judge(self) -> Scorer:
        seconds = _LIVE_RATE_SECONDS if self._options.live else self._seconds
        rate = self._options.false_match_rate
        return Scorer(seconds, self._engine.hours, self._plan.hypotheses, rate)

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
            for parts in resolve.plays_of(stretches, self._scheme.frame_ticks):
                end = float(parts[-1].steps["tick"][-1])
                if end < horizon:
                    self._settled_until[track_key] = end
                    longest = max(parts, key=lambda part: len(part.steps))
                    if not is_echo(track_key, longest.agreement, sources):
                        settled = resolve.described(
                            parts, self._scheme, self._seconds, self._judge()
                        )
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
        return resolve.accepted(settled, self._judge())
