"""The stored tracks that `duplicates` searches for and compares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.deletions import read_deletions
from earmark.catalog.format.files import fetch_checked, scratch_folder
from earmark.catalog.format.parts import Part
from earmark.catalog.format.shard import Shard
from earmark.catalog.format.shard_file import map_arrays
from earmark.lookup.searcher import Catalog
from earmark.pipelines.match.pinned import chosen_index
from earmark.schemas.fingerprint import Fingerprint
from earmark.schemas.snapshot import FileRef
from earmark.storage.locations import open_store
from earmark.storage.mapping import load_pages


class Task(NamedTuple):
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


def live_tracks(catalog: Catalog, task: Task) -> list[StoredTrack]:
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
