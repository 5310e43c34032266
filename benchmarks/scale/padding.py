"""A few real tracks in a tier that is laid out as one of 100,000 tracks is, built in seconds.

A tier's layout follows from its number of frames alone, and silent frames are not indexed. So
silence between the tracks makes the real writers and the real search use a large tier's buckets,
tags, files, frame numbers, probes and threshold. Only the crowding of the buckets is missing.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from benchmarks.scale import catalogs
from earmark.catalog.format.shard import shard_capacity
from earmark.catalog.format.tier import ANCHOR_TABLES, FRAME_TABLES, layout_of, range_bits_for
from earmark.catalog.reader import CatalogReader
from earmark.hashing.schemes.registry import identity
from earmark.schemas.fingerprint import ANCHOR, Fingerprint

LIKE_TRACKS = 100_000
_SILENT_FRAMES = 1 << 18
"""Of one silent track. Long ones keep the track table short."""


def build(path: Path, real: Mapping[str, Fingerprint]) -> None:
    """Raises if the catalog does not come out with the layout of `LIKE_TRACKS` tracks."""
    frames = LIKE_TRACKS * catalogs.TRACK_FRAMES
    # The layout is the same from one power of two to the next, so the lower one will do.
    catalogs.build(path, padded(real, 1 << frames.bit_length() - 1))
    [index] = CatalogReader.open(path).snapshot.schemes
    full, rest = divmod(frames, capacity := shard_capacity(identity(catalogs.SCHEME)))
    wanted, built = _layout([capacity] * full + [rest]), _layout([s.frames for s in index.segments])
    if built != wanted or len(index.tiers) != 1:
        raise RuntimeError(f"expected one tier with {wanted}, got {len(index.tiers)} with {built}")


def padded(real: Mapping[str, Fingerprint], frames: int) -> Iterator[tuple[str, Fingerprint]]:
    """Half of the tracks are spread through at least that many silent frames, and half follow.

    So there are tracks in every shard, and many have the highest bit of their frame numbers set.
    """
    tracks = list(real.items())
    spread, last = tracks[::2], tracks[1::2]
    values = np.zeros((_SILENT_FRAMES, tracks[0][1].values.shape[1]), np.uint8)
    silence = Fingerprint(values, np.zeros(_SILENT_FRAMES, np.bool_), np.empty(0, ANCHOR))
    runs = np.array_split(np.arange(-(-frames // _SILENT_FRAMES)), len(spread))
    for track, run in zip(spread, runs, strict=True):
        yield from chain([track], ((f"silence/{number:04}", silence) for number in run))
    yield from last


def _layout(shard_frames: Sequence[int]) -> tuple[object, ...]:
    range_bits, tables = range_bits_for(shard_frames), (FRAME_TABLES[0], ANCHOR_TABLES[0])
    return f"{1 << range_bits} files", *(layout_of(t, shard_frames, range_bits) for t in tables)
