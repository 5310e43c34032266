"""Finding, for one track, the tracks that hold its recording. It runs in helpers, without Beam.

A few excerpts are looked up in the index, and only the tracks that they meet are compared with the
whole of it. Each pair is compared from the side with less sound, whose excerpts lie in the other.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.shard import Shard
from earmark.catalog.open_index import OpenIndex
from earmark.hashing.keys import Key
from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.engines.registry import open_engine
from earmark.lookup.searcher import Catalog
from earmark.pipelines.duplicates.alignment import Alignment, align_frames, align_plays
from earmark.pipelines.match.pinned import PinnedCatalog, opened
from earmark.schemas.fingerprint import Fingerprint
from earmark.schemas.results import Effort

_OPTIONS = SearchOptions(Effort.PLAIN)
_EXCERPT_PLACES = (0.25, 0.5, 0.75)
_EXCERPT_SECONDS = 8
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


class Link(NamedTuple):
    whole: Member
    part: Member
    offset: float
    """The second of the whole at which the part starts."""
    same: bool


@dataclass(frozen=True, eq=False)
class _Track:
    catalog: Catalog
    shard: Shard
    position: int

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return self.shard.fingerprint(self.position)

    @cached_property
    def sound(self) -> NDArray[np.intp]:
        """The frames that are not silent."""
        return np.flatnonzero(self.fingerprint.active)

    @cached_property
    def member(self) -> Member:
        key = int(self.shard.track_keys[self.position])
        track = self.catalog.reader.tracks_by_key([key])[key]
        return Member(-len(self.sound), track.id, track.seconds)

    @property
    def place(self) -> NDArray[np.bool_]:
        return np.equal(np.arange(len(self.shard.live)), self.position)


def find_links(
    pinned: PinnedCatalog, key: Key | None, shard: int, positions: range, min_share: float
) -> list[Link]:
    catalog = opened(pinned, key)
    shards = catalog.reader.shards(pinned.scheme)
    tracks = (_Track(catalog, shards[shard], at) for at in positions if shards[shard].live[at])
    return [link for track in tracks for link in _links_of(track, shards, min_share)]


def _links_of(part: _Track, shards: Sequence[Shard], min_share: float) -> Iterator[Link]:
    if len(part.sound) * part.catalog.scheme.frame_seconds < _MIN_SOUND_SECONDS:
        return
    copies = 0
    for whole in _candidates(part, shards):
        if link := _compare(whole, part, min_share):
            yield link
            copies += link.same
            if copies == _COPIES_LINKED:
                return


def _candidates(part: _Track, shards: Sequence[Shard]) -> list[_Track]:
    """The tracks with more sound that this one's excerpts meet, most sound first."""
    # An engine looks less hard once it has a perfect match, so the track must not find itself.
    others = [replace(s, live=s.live & ~part.place) if s is part.shard else s for s in shards]
    engine = open_engine(part.catalog.scheme, OpenIndex.of_shards(others))
    keys = [
        play.track_key
        for excerpt in _excerpts(part)
        for play in engine.search_fingerprint(excerpt, _OPTIONS)
    ]
    found = [
        _Track(part.catalog, shard, int(position))
        for shard in (shards if keys else ())
        for position in np.flatnonzero(np.isin(shard.track_keys, keys) & shard.live)
    ]
    return sorted((one for one in found if one.member < part.member), key=lambda one: one.member)


def _excerpts(track: _Track) -> Iterator[Fingerprint]:
    seconds = max(_EXCERPT_SECONDS, 3 * track.catalog.engine.shortest_seconds)
    frames = round(seconds / track.catalog.scheme.frame_seconds)
    if len(track.fingerprint) <= len(_EXCERPT_PLACES) * frames:
        yield track.fingerprint
        return
    for place in _EXCERPT_PLACES:
        start = max(int(track.sound[int(place * len(track.sound))]) - frames // 2, 0)
        yield track.shard.fingerprint(track.position, start, start + frames)


def _compare(whole: _Track, part: _Track, min_share: float) -> Link | None:
    lag, agrees = _align(whole, part)
    agreeing = int(agrees.sum())
    # A cut leaves one of the two without sound. Other sound there makes it another recording.
    overlap = (part.sound + lag >= whole.sound[0]) & (part.sound + lag <= whole.sound[-1])
    if agreeing < max(min_share * len(part.sound), _MIN_AGREEMENT * int(overlap.sum())):
        return None
    offset = lag * part.catalog.scheme.frame_seconds
    return Link(whole.member, part.member, offset, agreeing >= min_share * len(whole.sound))


def _align(whole: _Track, part: _Track) -> Alignment:
    scheme = part.catalog.scheme
    if isinstance(scheme, Contrast):
        return align_frames(whole.fingerprint, part.fingerprint)
    engine = open_engine(scheme, OpenIndex.of_shards([replace(whole.shard, live=whole.place)]))
    plays = engine.search_fingerprint(part.fingerprint, _OPTIONS)
    return align_plays(plays, part.fingerprint, scheme.frame_seconds)
