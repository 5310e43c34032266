"""A tier, or a shard with tables of its own, in the one form that the inner loops search."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.lsh import LshTables
from earmark.catalog.format.shard import Shard
from earmark.catalog.format.tier import (
    ANCHOR_TABLES,
    FRAME_TABLES,
    PAGE_BITS,
    Layout,
    OpenTier,
    first_frames,
)

DIRECTORY, POSTINGS = 0, 1
ORIGIN, FIRST, END = 0, 1, 2
"""Columns of `Searchable.pages`: the address that frame 0 would have, and the shard's bounds."""
START, STOP, TRACK_KEY = 0, 1, 2
"""Rows of `Searchable.tracks`. The track key is -1 for a track that is not live."""
FRAME_BYTES = 16


class Tables(NamedTuple):
    addresses: NDArray[np.int64]
    """(tables, ranges, 2): where each file's directory and postings are mapped."""
    layout: Layout


class Searchable:
    """Frames and tracks are numbered through all its shards. It keeps their files mapped."""

    def __init__(self, source: OpenTier | Shard) -> None:
        self._source = source
        self.anchors: Tables | None = None
        if isinstance(source, OpenTier):
            self._shards: Sequence[Shard] = source.shards
            self.frames, self.anchors = (
                _of_tier(source, FRAME_TABLES),
                _of_tier(source, ANCHOR_TABLES),
            )
        else:
            assert isinstance(source.index, LshTables)
            self._shards, self.frames = [source], _of_shard(source.index)
        self.most_bucket_bits = self.frames.layout.bucket_bits
        """Of all the tables that are searched with it."""
        starts = first_frames([len(shard.values) for shard in self._shards])
        self.frames_by_shard = [
            (shard.values.view(np.uint64), int(first))
            for shard, first in zip(self._shards, starts, strict=False)
        ]
        pages, tracks = [], []
        for shard, first in zip(self._shards, starts, strict=False):
            origin = shard.values.ctypes.data - first * FRAME_BYTES
            pages.append((origin, first, first + len(shard.values)))
            bounds = shard.track_starts + first
            tracks.append([bounds[:-1], bounds[1:], np.where(shard.live, shard.track_keys, -1)])
        self.pages = np.repeat(np.array(pages, np.int64), np.diff(starts) >> PAGE_BITS, axis=0)
        self.tracks: NDArray[np.int64] = np.concatenate(tracks, axis=1)
        self._first_tracks = np.cumsum([0, *(len(shard.live) for shard in self._shards)])

    def locate(self, track: int) -> tuple[Shard, int]:
        """The shard that holds a track, and its position there."""
        number = int(np.searchsorted(self._first_tracks, track, side="right")) - 1
        return self._shards[number], track - int(self._first_tracks[number])


def searchables(shards: Sequence[Shard], tiers: Sequence[OpenTier]) -> list[Searchable]:
    found = [*map(Searchable, tiers), *(Searchable(shard) for shard in shards if shard.index)]
    live = [one for one in found if (one.tracks[TRACK_KEY] >= 0).any()]
    most = max((one.most_bucket_bits for one in live), default=0)
    for one in live:
        one.most_bucket_bits = most
    return live


def _of_tier(tier: OpenTier, tables: range) -> Tables:
    addresses = [
        [
            (one[f"directory_{t}"].ctypes.data, one[f"postings_{t}"].ctypes.data)
            for one in tier.ranges
        ]
        for t in tables
    ]
    return Tables(np.array(addresses, np.int64), tier.layout(tables[0]))


def _of_shard(own: LshTables) -> Tables:
    rows = zip(own.directory, own.postings, strict=True)
    addresses = [[(directory.ctypes.data, postings.ctypes.data)] for directory, postings in rows]
    layout = Layout(own.bucket_bits, own.tag_bits, own.frame_bits, 4)
    return Tables(np.array(addresses, np.int64), layout)
