"""Finding, for one track, the tracks that hold its recording. It runs in helpers, without Beam.

A few excerpts are looked up in the index, and only the tracks that they meet are compared with the
whole of it. Each pair is compared from the side with less sound, the piece, whose excerpts lie in
the other.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.files import fetch_checked, scratch_folder
from earmark.catalog.format.shard import Shard, map_arrays
from earmark.catalog.format.tier import FRAME_TABLES
from earmark.catalog.format.track_keys import Part, read_deletions
from earmark.catalog.reader import OpenIndex
from earmark.hashing.compiled import compiled
from earmark.hashing.keys import Key
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.codes import BITS, Words, popcount
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.contrast.probes import START, STOP, RowProbes, Searchable
from earmark.lookup.engines.contrast.query import PLAIN, StoredQuery
from earmark.lookup.engines.contrast.scoring import Scorer
from earmark.lookup.engines.contrast.seeds import Sweep, find_seeds
from earmark.lookup.engines.papers.engine import PaperEngine
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.lookup.searcher import Catalog
from earmark.pipelines.match.answers import PinnedCatalog, chosen_index, opened
from earmark.schemas.fingerprint import Fingerprint
from earmark.schemas.results import Effort
from earmark.schemas.snapshot import FileRef
from earmark.storage.capacity import load_pages
from earmark.storage.locations import open_store

_WINDOW_FRAMES = 17
_DRIFT_FRAMES = 2
_MIN_LEVEL = 0.55
"""Copies at 32 kbit/s stay above this; another voice over the same backing falls below."""
_PLAY_TOLERANCE_SECONDS = 0.5

_EXCERPTS = 8
_EXCERPT_FRAMES = 12
_PHASES = (1, 3)
"""In ticks after a frame. A copy's frames may fall anywhere between the track's."""
_PROBED_FRAMES = 40
_PROBES = 24
_SURENESS = 3.0
_FRAME_FLOOR = 0.3
_SCORE_FLOOR = 8.0

_OPTIONS = SearchOptions(Effort.PLAIN)
_PAPER_EXCERPT_PLACES = (0.25, 0.5, 0.75)
_PAPER_EXCERPT_SECONDS = 8

_MIN_SOUND_SECONDS = 1
_MIN_AGREEMENT = 0.9
"""The share of the sound that must agree where two tracks overlap."""
_COPIES_LINKED = 3
"""Enough to tie a track to its group; linking all pairs of many copies would cost their square."""


class TrackBatch(NamedTuple):
    """Some tracks of one segment, to be searched for in one part."""

    part: Part
    segment: int
    positions: range
    keys: tuple[int, ...] | None = None
    """If given, only the tracks that have these keys."""


@dataclass(frozen=True, eq=False)
class StoredTrack:
    shard: Shard
    position: int

    @property
    def key(self) -> int:
        return int(self.shard.track_keys[self.position])

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return self.shard.fingerprint(self.position)

    @cached_property
    def sound(self) -> NDArray[np.intp]:
        """The frames that are not silent."""
        return np.flatnonzero(self.fingerprint.active)

    @cached_property
    def rank(self) -> tuple[int, int]:
        """Sorts the most sound first, without the track table."""
        return -int(np.count_nonzero(self.fingerprint.active)), self.key

    def alone(self) -> Shard:
        """Its shard, as if the other tracks were deleted."""
        return replace(self.shard, live=np.arange(len(self.shard.live)) == self.position)


def live_tracks(catalog: Catalog, task: TrackBatch) -> list[StoredTrack]:
    """Of any segment, whether or not it is in the part that `catalog` holds."""
    reader, segment, positions = catalog.reader, task.segment, task.positions
    index = chosen_index(reader.store, reader.snapshot, catalog.scheme.name)
    held = [n for n, one in enumerate(index.segments) if catalog.part.track_keys(index, one)]
    if segment in held:
        shard = reader.index(catalog.scheme.name, catalog.part).shards[held.index(segment)]
    else:
        shard = _frames_of(reader.location, index.segments[segment].shard)
    if task.keys is None:
        first, end = shard.track_starts[[positions.start, positions.stop]]
        load_pages(shard.values[first:end])
        live = ~np.isin(shard.track_keys[positions], read_deletions(reader.store, index))
    else:
        live = np.isin(shard.track_keys[positions], task.keys)
    return [StoredTrack(shard, position) for position in compress(positions, live)]


@lru_cache(maxsize=1)
def _frames_of(location: str, ref: FileRef) -> Shard:
    """Another part's shard stays out of the cache, where it could evict this part's files."""
    with scratch_folder() as scratch:
        arrays = map_arrays(fetch_checked(open_store(location), ref, scratch))
    keys, starts = arrays["track_keys"], arrays["track_starts"]
    load_pages(arrays["active"])
    return Shard(keys, starts, arrays["values"], arrays["active"], None, np.ones(len(keys), bool))


class Overlay(NamedTuple):
    """One track over another, at a single offset: a rearrangement of loops is not a copy."""

    lag: float
    """The frame of the whole at which the piece starts."""
    agreeing: int
    """How many of the piece's active frames agree there."""


class FrameAligner:
    """Lays one `contrast` fingerprint over others, bit by bit.

    A cut falls between two frames, and what is lost against one is gained against the other. So
    the similarity at two neighbouring lags is summed, and held against what a perfect copy reaches.
    """

    def __init__(self, piece: Fingerprint) -> None:
        self._frames, words = np.flatnonzero(piece.active), piece.values.view(np.uint64)
        self._words = words.take(self._frames, axis=0)
        self._perfect = BITS + _similarities(words, self._words, self._frames, 1, 1)[0].clip(0)

    def align(self, whole: Fingerprint, guesses: Iterable[int]) -> Overlay:
        """At the best lag within a frame of a guess. Looped music has many that are fair."""
        words = whole.values.view(np.uint64)
        lag = _best_lag(words, self._words, self._frames, np.fromiter(guesses, np.int64))
        first, lags = lag - _DRIFT_FRAMES, 2 * _DRIFT_FRAMES + 2
        alike = _similarities(words, self._words, self._frames, first, lags)
        before, after = alike[_DRIFT_FRAMES : _DRIFT_FRAMES + 2].sum(axis=1).clip(1e-9).tolist()
        return Overlay(lag + after / (before + after), _agreeing(alike, self._perfect))


def align_plays(plays: Sequence[Play], piece: Fingerprint, frame_seconds: float) -> Overlay:
    """For any scheme, from the plays that a search with the piece has found in the whole."""
    times = np.flatnonzero(piece.active) * frame_seconds
    best = Overlay(0.0, 0)
    for offset in (play.track_start - play.query_start for play in plays):
        agrees = np.zeros(len(times), np.bool_)
        for play in plays:
            if abs(play.track_start - play.query_start - offset) < _PLAY_TOLERANCE_SECONDS:
                agrees |= (times >= play.query_start) & (times <= play.query_end)
        if agrees.sum() > best.agreeing:
            best = Overlay(offset / frame_seconds, int(agrees.sum()))
    return best


@compiled()
def _best_lag(
    whole: Words, piece: Words, frames: NDArray[np.intp], guesses: NDArray[np.int64]
) -> int:
    """The first of the two neighbouring lags at which the bits correlate most."""
    best, most = 0, -np.inf
    for guess in guesses:
        alike = _similarities(whole, piece, frames, guess - 1, 4)
        before = alike[0].sum()
        for shift in range(3):
            after = alike[shift + 1].sum()
            if before + after > most:
                best, most = guess - 1 + shift, before + after
            before = after
    return best


@compiled()
def _similarities(
    whole: Words, piece: Words, frames: NDArray[np.intp], first_lag: int, lags: int
) -> NDArray[np.int32]:
    """(lags, frames): equal bits less unequal ones; 0 beyond the ends of the whole."""
    alike = np.zeros((lags, len(frames)), np.int32)
    for shift in range(lags):
        for i in range(len(frames)):
            at = frames[i] + first_lag + shift
            if 0 <= at < len(whole):
                low, high = piece[i, 0] ^ whole[at, 0], piece[i, 1] ^ whole[at, 1]
                alike[shift, i] = BITS - 2 * (popcount(low) + popcount(high))
    return alike


@compiled()
def _agreeing(alike: NDArray[np.int32], perfect: NDArray[np.int32]) -> int:
    """The frames around which some pair of neighbouring lags reaches the level of a copy."""
    count, reach = len(perfect), _WINDOW_FRAMES // 2
    agrees, sums = np.zeros(count, np.bool_), np.zeros(count + 1)
    for shift in range(len(alike) - 1):
        for i in range(count):
            sums[i + 1] = sums[i] + (
                alike[shift, i] + alike[shift + 1, i] - _MIN_LEVEL * perfect[i]
            )
        for i in range(count):
            agrees[i] |= sums[min(i + reach + 1, count)] >= sums[max(i - reach, 0)]
    return int(agrees.sum())


class Candidates(Protocol):
    """What one part of the index offers for one track, the piece."""

    wholes: list[StoredTrack]

    def align(self, whole: StoredTrack) -> Overlay: ...


class ContrastCandidates:
    """From the index's seeds alone. They give the lags, so no search has to follow them."""

    def __init__(self, engine: ContrastEngine, piece: StoredTrack, min_share: float) -> None:
        self._piece, self._needed = piece, min_share * len(piece.sound)
        frames, ticks = _excerpts(piece.sound), engine.scheme.frame_ticks
        self._ticks = (frames * ticks + np.array(_PHASES)[:, None]).ravel()
        codes = StoredQuery(engine.scheme, piece.fingerprint).codes(self._ticks, PLAIN)
        probed = _steadiest(piece.fingerprint, frames)
        rows = (probed + len(frames) * np.arange(len(_PHASES))[:, None]).ravel()
        floor = _score_floor(engine, len(piece.sound))
        sweep = Sweep(np.ones(1), 1, False, _FRAME_FLOOR, floor, piece.key)
        self._lags: dict[StoredTrack, list[int]] = {}
        probes = RowProbes(codes, rows, _SURENESS)
        for target in engine.targets:
            if len(seeds := find_seeds(target, codes, probes.into(target.frames, _PROBES), sweep)):
                lags = seeds["frame"] + -self._ticks[seeds["row"]] // ticks
                self._note(target, seeds["track"], lags)
        self.wholes = list(self._lags)

    def align(self, whole: StoredTrack) -> Overlay:
        return self._aligner.align(whole.fingerprint, self._lags[whole])

    @cached_property
    def _aligner(self) -> FrameAligner:
        return FrameAligner(self._piece.fingerprint)

    def _note(self, target: Searchable, tracks: NDArray[Any], lags: NDArray[Any]) -> None:
        """Keeps the lags at which enough of the piece lies within the track."""
        sound, lengths = (
            self._piece.sound,
            target.tracks[STOP, tracks] - target.tracks[START, tracks],
        )
        within = np.searchsorted(sound, lengths - lags + 2) - np.searchsorted(sound, -lags - 2)
        fits = (within >= self._needed) & (lengths >= len(sound))
        by_track: dict[int, list[int]] = {}
        for track, lag in sorted(set(zip(tracks[fits].tolist(), lags[fits].tolist(), strict=True))):
            by_track.setdefault(track, []).append(lag)
        for track, found in by_track.items():
            self._lags[StoredTrack(*target.locate(track))] = found


def _excerpts(sound: NDArray[np.intp]) -> NDArray[np.intp]:
    """The frames that seeds may cover: runs that are spread evenly over the sound."""
    if sound[-1] - sound[0] < _EXCERPTS * _EXCERPT_FRAMES:
        return np.arange(sound[0], sound[-1] + 1)
    middles = sound[(2 * np.arange(_EXCERPTS) + 1) * len(sound) // (2 * _EXCERPTS)]
    starts = (middles - _EXCERPT_FRAMES // 2).clip(sound[0], sound[-1] + 1 - _EXCERPT_FRAMES)
    return np.unique(starts[:, None] + np.arange(_EXCERPT_FRAMES))


def _steadiest(piece: Fingerprint, frames: NDArray[np.intp]) -> NDArray[np.intp]:
    """Which of the frames to probe: each bit that the next one changes halves the odds of a hit."""
    ours, following = (piece.values.take(frames + n, 0, mode="clip").view("<u4") for n in (0, 1))
    changed = np.bitwise_count((ours ^ following)[:, : len(FRAME_TABLES)] >> 8)
    active = np.flatnonzero(piece.active[frames])
    odds = (0.5 ** changed[active]).sum(axis=1)
    return np.sort(active[np.argsort(-odds, kind="stable")[:_PROBED_FRAMES]])


def _score_floor(engine: ContrastEngine, frames: int) -> float:
    """A short piece can agree by chance, so its seeds must score as a match would.

    A longer one has to agree throughout, and a score grows with the root of the frames.
    """
    judge = Scorer(frames * engine.scheme.frame_seconds, engine.hours, 0)
    scored = tuning.SEED_SCORED_STEPS if frames <= _EXCERPTS * _EXCERPT_FRAMES else _EXCERPT_FRAMES
    threshold = judge.threshold(restored=False, warped=False)
    return max(threshold * math.sqrt(min(scored / frames, 1)), _SCORE_FLOOR)


class PaperCandidates:
    """From the scheme's own search, with a few excerpts and then with the whole piece."""

    def __init__(self, engine: PaperEngine, piece: StoredTrack) -> None:
        self._scheme, self._piece = engine.scheme, piece
        plays = (p for one in self._excerpts() for p in engine.search_fingerprint(one, _OPTIONS))
        keys = {play.track_key for play in plays} - {piece.key}
        self.wholes = [
            StoredTrack(shard, int(position))
            for key in keys
            for shard in engine.shards
            for position in np.flatnonzero((shard.track_keys == key) & shard.live)
        ]

    def align(self, whole: StoredTrack) -> Overlay:
        engine = PaperEngine(self._scheme, OpenIndex.of_shards([whole.alone()]))
        plays = engine.search_fingerprint(self._piece.fingerprint, _OPTIONS)
        return align_plays(plays, self._piece.fingerprint, self._scheme.frame_seconds)

    def _excerpts(self) -> Iterator[Fingerprint]:
        scheme, piece = self._scheme, self._piece
        seconds = max(_PAPER_EXCERPT_SECONDS, 3 * scheme.shortest_seconds, 3 * scheme.span_seconds)
        frames = round(seconds / scheme.frame_seconds)
        if len(piece.fingerprint) <= len(_PAPER_EXCERPT_PLACES) * frames:
            yield piece.fingerprint
            return
        for place in _PAPER_EXCERPT_PLACES:
            start = max(int(piece.sound[int(place * len(piece.sound))]) - frames // 2, 0)
            yield piece.shard.fingerprint(piece.position, start, start + frames)


class GroupMember(NamedTuple):
    """A track in a link. These sort by their sound, most first."""

    minus_sound: int
    id: str
    seconds: float
    key: int


class Link(NamedTuple):
    whole: GroupMember
    piece: GroupMember
    offset: float
    """The second of the whole at which the piece starts."""
    same: bool


def find_links(
    pinned: PinnedCatalog, key: Key | None, task: TrackBatch, min_share: float
) -> list[Link]:
    catalog = opened(pinned, task.part, key)
    pieces = live_tracks(catalog, task)
    return [link for piece in pieces for link in _links_of(catalog, piece, min_share)]


def first_links(links: Iterable[Link]) -> Iterator[Link]:
    """Of the links that all the parts found, those at which one search would have stopped."""
    copies: Counter[GroupMember] = Counter()
    for link in sorted(set(links), key=attrgetter("whole.minus_sound", "whole.key")):
        if copies[link.piece] < _COPIES_LINKED:
            copies[link.piece] += link.same
            yield link


def _links_of(catalog: Catalog, piece: StoredTrack, min_share: float) -> Iterator[Link]:
    if len(piece.sound) * catalog.scheme.frame_seconds < _MIN_SOUND_SECONDS:
        return
    candidates, copies = _candidates(catalog, piece, min_share), 0
    for whole in sorted(candidates.wholes, key=attrgetter("rank")):
        if whole.rank > piece.rank or copies == _COPIES_LINKED:
            return
        if link := _link(catalog, whole, piece, candidates.align(whole), min_share):
            copies += link.same
            yield link


def _candidates(catalog: Catalog, piece: StoredTrack, min_share: float) -> Candidates:
    if isinstance(catalog.engine, ContrastEngine):
        return ContrastCandidates(catalog.engine, piece, min_share)
    assert isinstance(catalog.engine, PaperEngine)
    return PaperCandidates(catalog.engine, piece)


def _link(
    catalog: Catalog, whole: StoredTrack, piece: StoredTrack, found: Overlay, min_share: float
) -> Link | None:
    if found.agreeing < min_share * len(piece.sound):
        return None
    # A cut leaves one of the two without sound. Other sound there makes it another recording.
    places = piece.sound + found.lag
    overlap = np.count_nonzero((places >= whole.sound[0]) & (places <= whole.sound[-1]))
    if found.agreeing < _MIN_AGREEMENT * overlap:
        return None
    offset = found.lag * catalog.scheme.frame_seconds
    same = found.agreeing >= min_share * len(whole.sound)
    return Link(_member(catalog, whole), _member(catalog, piece), offset, same)


def _member(catalog: Catalog, stored: StoredTrack) -> GroupMember:
    track = catalog.reader.tracks_by_key([stored.key])[stored.key]
    return GroupMember(-len(stored.sound), track.id, track.seconds, track.key)
