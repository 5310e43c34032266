"""One scheme's index of one snapshot, or a part of it, mapped and ready to search."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.deletions import NO_TRACK_KEYS, TrackKeys, track_keys_of
from earmark.catalog.format.parquet import from_parquet
from earmark.catalog.format.parts import Part
from earmark.catalog.format.shard import Shard, open_shard
from earmark.catalog.format.shard_file import map_arrays
from earmark.catalog.format.tier import OpenTier
from earmark.catalog.open_files import OpenFile, open_files
from earmark.schemas.snapshot import SchemeIndex
from earmark.storage.capacity import page_cache_room
from earmark.storage.mapping import load_pages
from earmark.storage.parallel import for_each
from earmark.storage.store import Store

log = logging.getLogger("earmark.catalog")

# The rest of the memory is left for searching, and for the pages that searches bring in.
_WARM_SHARE = 0.9
# By `id`. Snapshots that share a file share its very arrays.
_warm_arrays: weakref.WeakValueDictionary[int, NDArray[Any]] = weakref.WeakValueDictionary()
_warm_indexes: weakref.WeakSet[OpenIndex] = weakref.WeakSet()


@dataclass(frozen=True, eq=False)
class OpenIndex:
    shards: Sequence[Shard]
    tiers: Sequence[OpenTier]
    catalog_frames: float
    """The live frames of all the parts, on which the chance of a false match depends."""
    files: Sequence[OpenFile] = ()
    """Held so that they stay in the cache, and open for the next snapshot."""
    track_tables: Sequence[NDArray[np.uint8]] = ()
    """Their maps, which a hit reads too."""

    @classmethod
    def of_shards(cls, shards: Sequence[Shard]) -> OpenIndex:
        """For shards that have tables of their own, and are all there is."""
        frames = sum(int(np.diff(shard.track_starts)[shard.live].sum()) for shard in shards)
        return cls(shards, (), frames)

    def warm(self) -> None:
        """Reads as much as fits into memory, so that searches do not wait for the disk.

        The first call leaves out what was read for another snapshot that is still open.
        """
        arrays = list(self._arrays_by_use())
        room = left = int(_WARM_SHARE * page_cache_room())
        wanted = []
        for array in arrays:
            if left > 0 and (self in _warm_indexes or id(array) not in _warm_arrays):
                wanted.append(array if array.nbytes <= left else _first_bytes(array, left))
            left -= array.nbytes
        for_each(load_pages, wanted)
        _warm_arrays.update((id(array), array) for array in wanted)
        _warm_indexes.add(self)
        if left < 0:
            log.warning(
                "only %.0f of the index's %.0f MB fit in memory, so searches will read the disk",
                room / 1e6,
                (room - left) / 1e6,
            )

    def _arrays_by_use(self) -> Iterator[NDArray[Any]]:
        """A probe reads a directory, then postings, and only then perhaps a frame."""
        holders = [one for tier in self.tiers for one in tier.ranges]
        holders += [vars(shard.index) for shard in self.shards if shard.index]
        tables = [item for one in holders for item in one.items()]
        tables.sort(key=lambda item: not item[0].startswith("directory"))
        yield from (array for _, array in tables if isinstance(array, np.ndarray))
        for shard in self.shards:
            yield from (shard.active_bits, shard.values)
        yield from self.track_tables


def _first_bytes(array: NDArray[Any], count: int) -> NDArray[np.uint8]:
    return array.reshape(-1).view(np.uint8)[:count]


def open_index(
    store: Store, index: SchemeIndex, part: Part, track_tables: Sequence[NDArray[np.uint8]] = ()
) -> OpenIndex:
    segments = {one.shard.name: one for one in index.segments if part.track_keys(index, one)}
    tiers = [tier for tier in index.tiers if tier.shards[0] in segments]
    refs = [ref for segment in segments.values() for ref in (segment.shard, segment.annoy)]
    refs += [*(ref for tier in tiers for ref in tier.ranges), index.deletions]
    files = open_files(store, filter(None, refs))

    deleted = files[index.deletions.name].load(_read_keys) if index.deletions else NO_TRACK_KEYS
    shards = {}
    for name, segment in segments.items():
        shared = files[name].load(_open_shard, segment.annoy and files[segment.annoy.name])
        live = _live(shared.track_keys, part.track_keys(index, segment), deleted)
        shards[name] = replace(shared, live=live)
    open_tiers = [
        OpenTier(
            tuple(shards[name] for name in tier.shards),
            tuple(files[ref.name].load(map_arrays) for ref in tier.ranges),
        )
        for tier in tiers
    ]
    # From the snapshot alone, so that every part agrees: deleted tracks count as of mean length.
    live_share = index.tracks / max(index.tracks + index.deleted, 1)
    frames = live_share * sum(segment.frames for segment in index.segments)
    return OpenIndex(list(shards.values()), open_tiers, frames, list(files.values()), track_tables)


def _open_shard(path: Path, annoy: OpenFile | None) -> Shard:
    return open_shard(path, annoy.path if annoy else None)


def _read_keys(path: Path) -> TrackKeys:
    return track_keys_of(from_parquet(path.read_bytes()))


def _live(track_keys: TrackKeys, ours: range, deleted: TrackKeys) -> NDArray[np.bool_]:
    live = (track_keys >= ours.start) & (track_keys <= ours.stop - 1)
    if len(deleted):
        nearest = deleted[np.searchsorted(deleted, track_keys).clip(max=len(deleted) - 1)]
        live &= nearest != track_keys
    return live
