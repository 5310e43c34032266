"""Track keys, and their ranges: those of partitions, those of parts, and the deleted ones."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from earmark.catalog.format.files import FileWriter, from_parquet, read_checked, write_table
from earmark.schemas.errors import UsageError
from earmark.schemas.snapshot import SchemeIndex, Segment
from earmark.schemas.tables import DELETIONS
from earmark.storage.store import Store, name_to_text

KEY_BITS = 63
PLACE_BITS = 20
_VERSION_BITS = KEY_BITS - PLACE_BITS

TrackKeys: TypeAlias = NDArray[np.int64]
NO_TRACK_KEYS: TrackKeys = np.empty(0, np.int64)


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
    def holding(cls, track_key: int, bits: int) -> "TrackKeyRange":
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


def track_keys_of(table: pa.Table) -> TrackKeys:
    # Arrow's own `to_numpy` imports pandas where that is installed, which slows a cold lookup.
    return np.concatenate([NO_TRACK_KEYS, *map(np.from_dlpack, table["key"].chunks)])


def read_deletions(store: Store, index: SchemeIndex) -> TrackKeys:
    if index.deletions is None:
        return NO_TRACK_KEYS
    return track_keys_of(from_parquet(read_checked(store, index.deletions)))


def with_deletions(
    writer: FileWriter,
    index: SchemeIndex,
    ended: Iterable[Mapping[str, TrackKeys]],
    purged: Iterable[TrackKeys] = (),
) -> SchemeIndex:
    """Adds the `ended` track keys, and drops the `purged` ones, which no segment holds now."""
    name = index.identity.name
    added = np.concatenate([NO_TRACK_KEYS, *(part.get(name, NO_TRACK_KEYS) for part in ended)])
    dropped = np.concatenate([NO_TRACK_KEYS, *purged])
    if not len(added) and not len(dropped):
        return index
    track_keys = np.setdiff1d(np.concatenate([read_deletions(writer.store, index), added]), dropped)
    table = pa.table([track_keys], schema=DELETIONS)
    return replace(index, deletions=write_table(writer, f"deletions/{name}/", table))


class Part(NamedTuple):
    """One of the shares of a catalog's tracks that several machines hold between them.

    Lay the index's own parts side by side, each as wide as the range of track keys. Part i of n is
    the i-th of n equal pieces of that line. It takes whole segments if n divides the index's parts.
    """

    number: int
    """From 0."""
    of: int

    @classmethod
    def parse(cls, text: str) -> "Part":
        """From "I/N". N/N is 0/N, so that one may count from 0 or from 1."""
        found = re.fullmatch("([0-9]{1,6})/([0-9]{1,6})", str(text))
        if not found or int(found[1]) > int(found[2]) or not int(found[2]):
            raise UsageError(f"a part is I/N, with I from 0 to N, such as 2/8; not {text!r}")
        number, of = map(int, found.groups())
        return LastPart(0, of) if number == of else cls(number, of)

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"

    def track_keys(self, index: SchemeIndex, segment: Segment) -> range:
        """Those of the segment's track keys that are this part's; none if it needs no such file."""
        edges = (n * index.parts - segment.part * self.of for n in (self.number, self.number + 1))
        low, high = (-(-(min(max(edge, 0), self.of) << KEY_BITS) // self.of) for edge in edges)
        return range(low, high)

    def is_efficient(self, index: SchemeIndex) -> bool:
        """Whether its files hold no other part's tracks."""
        return index.parts % self.of == 0


class LastPart(Part):
    """Part 0, under the name that those who count from 1 give it."""

    def __str__(self) -> str:
        return f"{self.of}/{self.of}"


WHOLE = Part(0, 1)
