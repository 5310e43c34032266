"""The tracks that may hold a given track's recording, and how it lies in each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.tier import FRAME_TABLES
from earmark.catalog.open_index import OpenIndex
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.contrast.frames.query import PLAIN, StoredQuery
from earmark.lookup.engines.contrast.scoring.model import Judge
from earmark.lookup.engines.contrast.seeding.probes import RowProbes
from earmark.lookup.engines.contrast.seeding.seeds import Sweep, find_seeds
from earmark.lookup.engines.contrast.seeding.tables import START, STOP, Searchable
from earmark.lookup.engines.papers.engine import PaperEngine
from earmark.lookup.engines.protocol import SearchOptions
from earmark.pipelines.duplicates.alignment import Alignment, FrameAligner, align_plays
from earmark.pipelines.duplicates.tracks import StoredTrack
from earmark.schemas.fingerprint import Fingerprint
from earmark.schemas.results import Effort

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


class Candidates(Protocol):
    """What one part of the index offers for one track, the piece."""

    wholes: list[StoredTrack]

    def align(self, whole: StoredTrack) -> Alignment: ...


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

    def align(self, whole: StoredTrack) -> Alignment:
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
    judge = Judge(frames * engine.scheme.frame_seconds, engine.hours, 0)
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

    def align(self, whole: StoredTrack) -> Alignment:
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
