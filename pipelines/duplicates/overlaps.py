"""Finding the passages that one track shares with others. It runs in helpers, without Beam."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.keys import Key
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.contrast.follower import Verifier, traced
from earmark.lookup.engines.contrast.passes import Passes, together
from earmark.lookup.engines.contrast.query import PLAIN, StoredQuery
from earmark.lookup.engines.contrast.resolve import described
from earmark.lookup.engines.contrast.scoring import Scorer
from earmark.lookup.engines.contrast.tuning import FAILURES_A_PASS, Depth
from earmark.lookup.engines.protocol import Play
from earmark.lookup.searcher import Catalog, match_of
from earmark.pipelines.duplicates.links import StoredTrack, TrackBatch, live_tracks
from earmark.pipelines.match.answers import PinnedCatalog, opened
from earmark.schemas.reports import Overlap

_LEAST_SECONDS = 4.5
"""For passages of 5 s, whose first and last frames are blurred by what lies beside them."""
_PARTNERS = 3
"""A moment of a track is listed beside so many other tracks. All pairs would cost their square."""
_DEPTH, _SPACING, _WINDOW_TICKS = Depth(24, 24, growth=1.15), 3, 320
_ALIGNMENTS = 64
"""Of two tracks. Each repeat of a sample has its own."""


class Shared(NamedTuple):
    """One passage. The ids are in order, and so are the places."""

    tracks: tuple[str, str]
    places: tuple[tuple[float, float], tuple[float, float]]
    common: bool


def find_shared(pinned: PinnedCatalog, key: Key | None, task: TrackBatch) -> list[Shared]:
    catalog = opened(pinned, task.part, key)
    return [one for track in live_tracks(catalog, task) for one in _shared_by(catalog, track)]


def _shared_by(catalog: Catalog, stored: StoredTrack) -> Iterator[Shared]:
    engine = cast(ContrastEngine, catalog.engine)
    query, tick_seconds = StoredQuery(engine.scheme, stored.fingerprint), engine.scheme.tick_seconds
    query.end = query.ticks
    judge = Scorer(query.end * tick_seconds, engine.hours, 0)
    passes = Passes(query, engine.targets, engine.scheme.frame_ticks, judge, stored.key, True)
    # A window at a time, or the many seeds of a jingle would crowd out those of a sample.
    windows = np.split(np.arange(query.end), range(_WINDOW_TICKS, query.end, _WINDOW_TICKS))
    seeds = together([s for w in windows for s in passes.at_warp(PLAIN, w[::_SPACING], _DEPTH)])
    by_track = defaultdict(list)
    for number, place in enumerate(seeds[["target", "track"]].tolist()):
        by_track[place].append(number)

    def ticks_of(play: Play) -> slice:
        return slice(round(play.query_start / tick_seconds), round(play.query_end / tick_seconds))

    partners, crowded = np.zeros(query.end, np.int64), np.zeros(query.end, np.bool_)
    plays: list[Play] = []
    for (target, track), numbers in sorted(by_track.items()):
        runs = [slice(int(seed["start"]), int(seed["end"]) + 1) for seed in seeds[numbers]]
        is_listed = [np.median(partners[run]) >= _PARTNERS for run in runs]
        for run in (run for run, listed in zip(runs, is_listed, strict=True) if listed):
            crowded[run] = True
        other = StoredTrack(*engine.targets[int(target)].locate(int(track)))
        shared = np.zeros(query.end, np.bool_)
        for play in _plays(engine, passes, other, seeds[numbers][~np.array(is_listed)]):
            shared[ticks_of(play)] = True
            plays.append(play)
        partners += shared

    for play in plays:
        tracks = catalog.reader.tracks_by_key([stored.key, play.track_key])
        own = tracks[stored.key]
        match = match_of(play, tracks[play.track_key], own.seconds)
        sides = {
            own.id: (match.query_start, match.query_end),
            match.track: (match.track_start, match.track_end),
        }
        (first, second), common = sorted(sides), bool(crowded[ticks_of(play)].mean() > 0.5)
        yield Shared((first, second), (sides[first], sides[second]), common)


def _plays(
    engine: ContrastEngine, passes: Passes, other: StoredTrack, seeds: NDArray[Any]
) -> Iterator[Play]:
    """One for each alignment that holds, since a policy has to name every repeat of a passage."""
    scheme, query, judge = engine.scheme, passes.query, passes.judge
    verifier = Verifier(query, (), judge, fits_warps=False)
    left, failures = seeds[np.argsort(-seeds["total"], kind="stable")], 0
    for _ in range(_ALIGNMENTS):
        if not len(left) or failures == FAILURES_A_PASS:
            return
        seed, lags = left[0], left["tick"] - left["frame"] * scheme.frame_ticks
        start, end = seed["start"], seed["end"]
        if trace := traced(seed, other.shard, other.position, query, verifier, scheme.frame_ticks):
            steps, _ = trace.stretch.informative()
            start, end = min(start, steps["tick"][0]), max(end, steps["tick"][-1])
            if len(steps) * scheme.frame_seconds >= _LEAST_SECONDS:
                yield described([trace.stretch], scheme, judge.query_seconds, judge).play
        else:
            failures += 1
        on_its_line = abs(lags - lags[0]) <= scheme.frame_ticks
        left = left[~(on_its_line & (left["end"] >= start) & (left["start"] <= end))]


def overlaps_of(found: Iterable[Shared]) -> list[Overlap]:
    """One for each pair of tracks, whichever of the two was searched for."""
    by_pair = defaultdict(list)
    for one in found:
        by_pair[one.tracks].append(one)
    overlaps = []
    for tracks, shared in sorted(by_pair.items()):
        places = max(sorted(one.places for one in shared), key=lambda both: both[0][1] - both[0][0])
        starts, ends = (tuple(round(side[n], 1) for side in places) for n in (0, 1))
        passages = tuple(_merged(one.places[side] for one in shared) for side in (0, 1))
        seconds, common = round(ends[0] - starts[0], 1), any(one.common for one in shared)
        overlaps.append(Overlap(tracks, seconds, starts, ends, passages, common))
    return overlaps


def _merged(places: Iterable[tuple[float, float]]) -> list[list[float]]:
    merged: list[list[float]] = []
    for start, end in sorted((round(start, 1), round(end, 1)) for start, end in places):
        if merged and start <= merged[-1][1] + 1:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return merged
