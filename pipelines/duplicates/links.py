"""Finding, for one track, the tracks that hold its recording. It runs in helpers, without Beam.

A few excerpts are looked up in the index, and only the tracks that they meet are compared with the
whole of it. Each pair is compared from the side with less sound, the piece, whose excerpts lie in
the other.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from earmark.hashing.keys import Key
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.papers.engine import PaperEngine
from earmark.lookup.searcher import Catalog
from earmark.pipelines.duplicates.alignment import Alignment
from earmark.pipelines.duplicates.candidates import Candidates, ContrastCandidates, PaperCandidates
from earmark.pipelines.duplicates.tracks import StoredTrack, Task, live_tracks
from earmark.pipelines.match.pinned import PinnedCatalog, opened

_MIN_SOUND_SECONDS = 1
_MIN_AGREEMENT = 0.9
"""The share of the sound that must agree where two tracks overlap."""
_COPIES_LINKED = 3
"""Enough to tie a track to its group; linking all pairs of many copies would cost their square."""


class Member(NamedTuple):
    """A track in a link. These sort by their sound, most first."""

    minus_sound: int
    id: str
    seconds: float
    key: int


class Link(NamedTuple):
    whole: Member
    piece: Member
    offset: float
    """The second of the whole at which the piece starts."""
    same: bool


def find_links(pinned: PinnedCatalog, key: Key | None, task: Task, min_share: float) -> list[Link]:
    catalog = opened(pinned, task.part, key)
    pieces = live_tracks(catalog, task)
    return [link for piece in pieces for link in _links_of(catalog, piece, min_share)]


def first_links(links: Iterable[Link]) -> Iterator[Link]:
    """Of the links that all the parts found, those at which one search would have stopped."""
    copies: Counter[Member] = Counter()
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
    catalog: Catalog, whole: StoredTrack, piece: StoredTrack, found: Alignment, min_share: float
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


def _member(catalog: Catalog, stored: StoredTrack) -> Member:
    track = catalog.reader.tracks_by_key([stored.key])[stored.key]
    return Member(-len(stored.sound), track.id, track.seconds, track.key)
