"""One scheme's index of one snapshot, or a part of it, mapped and ready to search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earmark.catalog.format.deletions import read_deletions
from earmark.catalog.format.files import checked_path
from earmark.catalog.format.parts import Part
from earmark.catalog.format.shard import Shard, open_shard
from earmark.catalog.format.shard_file import map_arrays
from earmark.catalog.format.tier import OpenTier
from earmark.schemas.snapshot import SchemeIndex
from earmark.storage.mapping import load_pages
from earmark.storage.store import Store


@dataclass(frozen=True, eq=False)
class OpenIndex:
    shards: Sequence[Shard]
    tiers: Sequence[OpenTier]
    catalog_frames: float
    """The live frames of all the parts, on which the chance of a false match depends."""

    @classmethod
    def of_shards(cls, shards: Sequence[Shard]) -> OpenIndex:
        """For shards that have tables of their own, and are all there is."""
        frames = sum(int(np.diff(shard.track_starts)[shard.live].sum()) for shard in shards)
        return cls(shards, (), frames)

    def warm(self) -> None:
        """Reads it all into memory, so that no search waits for the disk."""
        for shard in self.shards:
            load_pages(shard.values)
            for array in vars(shard.index).values() if shard.index else ():
                if isinstance(array, np.ndarray):
                    load_pages(array)
        for tier in self.tiers:
            for arrays in tier.ranges:
                for array in arrays.values():
                    load_pages(array)


def open_index(store: Store, index: SchemeIndex, part: Part) -> OpenIndex:
    deleted, shards = read_deletions(store, index), {}
    for segment in index.segments:
        if ours := part.track_keys(index, segment):
            annoy = checked_path(store, segment.annoy) if segment.annoy else None
            shards[segment.shard.name] = shard = open_shard(
                checked_path(store, segment.shard), annoy
            )
            keys = shard.track_keys
            shard.live[(keys < ours.start) | (keys > ours.stop - 1)] = False
            if len(deleted):
                nearest = deleted[np.searchsorted(deleted, keys).clip(max=len(deleted) - 1)]
                shard.live[nearest == keys] = False
    tiers = [
        OpenTier(
            tuple(shards[name] for name in tier.shards),
            tuple(map_arrays(checked_path(store, file)) for file in tier.ranges),
        )
        for tier in index.tiers
        if tier.shards[0] in shards
    ]
    # From the snapshot alone, so that every part agrees: deleted tracks count as of mean length.
    live_share = index.tracks / max(index.tracks + index.deleted, 1)
    frames = live_share * sum(segment.frames for segment in index.segments)
    return OpenIndex(list(shards.values()), tiers, frames)
