"""Track keys, and the ranges of them by which tables are partitioned.

A track key has 63 bits. The top 20 come from the id alone, so an id and its track key lead to the
same partition. The rest tell one version of the track from another.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from earmark.storage.names import name_to_text

KEY_BITS = 63
PLACE_BITS = 20
_VERSION_BITS = KEY_BITS - PLACE_BITS


def _digest(text: str, bits: int) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 64 - bits


def as_track_id(text: str) -> str:
    """An id from a shell may hold bytes that are not UTF-8; one from our own output is text."""
    if any("\ud800" <= character <= "\udfff" for character in text):
        return name_to_text(text).encode(errors="backslashreplace").decode()
    return text


def place_of(track_id: str) -> int:
    """The lowest track key that a track of this id can have."""
    return _digest(track_id, PLACE_BITS) << _VERSION_BITS


def new_track_key(track_id: str, uri: str, version: str, base: int) -> int:
    """`base` is the writer's snapshot, so a re-added track never reuses a deleted track key."""
    return place_of(track_id) | _digest(f"{base}\0{track_id}\0{uri}\0{version}", _VERSION_BITS)


@dataclass(frozen=True, order=True)
class TrackKeyRange:
    """The track keys whose top `bits` bits are `number`."""

    bits: int
    number: int

    @classmethod
    def holding(cls, track_key: int, bits: int) -> TrackKeyRange:
        return cls(bits, track_key >> KEY_BITS - bits)

    @property
    def first(self) -> int:
        return self.number << KEY_BITS - self.bits

    @property
    def last(self) -> int:
        return ((self.number + 1) << KEY_BITS - self.bits) - 1

    def __contains__(self, track_key: int) -> bool:
        return track_key >> KEY_BITS - self.bits == self.number

    def overlapping(self, bits: int) -> range:
        """The numbers of the ranges of another width that share track keys with this one."""
        return range(self.first >> KEY_BITS - bits, (self.last >> KEY_BITS - bits) + 1)
