"""Checking an index's tiers: what they cover, how much they file, and a sample of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from earmark.catalog.format.deletions import NO_TRACK_KEYS
from earmark.catalog.format.files import damaged, fetch_checked, scratch_folder
from earmark.catalog.format.shard import Shard
from earmark.catalog.format.shard_file import map_arrays
from earmark.catalog.format.tier import (
    ANCHOR_TABLES,
    BAND_BITS,
    FRAME_TABLES,
    OpenTier,
    first_frames,
    postings_of,
)
from earmark.schemas.fingerprint import ANCHOR_TICKS_A_FRAME, Fingerprint
from earmark.schemas.snapshot import Segment, Tier
from earmark.storage.store import Store

_TABLES = (*FRAME_TABLES, *ANCHOR_TABLES)
_PROBES_A_SEGMENT = 128
"""About so many, in each table."""


class Postings:
    """What a tier has to hold of one segment, gathered track by track."""

    def __init__(self, segment: Segment) -> None:
        self.entries = dict.fromkeys(_TABLES, 0)
        self.sample: list[tuple[int, int, int]] = []
        """Table, word, and the value with frames counted in the shard."""
        self.frames = 0
        self._stride = segment.frames // _PROBES_A_SEGMENT + 1

    def add(self, fingerprint: Fingerprint) -> None:
        postings = postings_of([fingerprint])
        for table in _TABLES:
            words, values = postings[f"words_{table}"], postings[f"values_{table}"]
            for at in range(-self.entries[table] % self._stride, len(words), self._stride):
                value = _moved(table, int(values[at]), self.frames)
                self.sample.append((table, int(words[at]), value))
            self.entries[table] += len(words)
        self.frames += len(fingerprint)


def _moved(table: int, value: int, frames: int) -> int:
    return value + frames * (1 if table in FRAME_TABLES else ANCHOR_TICKS_A_FRAME << BAND_BITS)


class TierCheck:
    """Takes one file at a time, since a whole tier may not fit the scratch disk."""

    def __init__(self, store: Store, tier: Tier, postings: Mapping[str, Postings]) -> None:
        self._store, self._tier = store, tier
        known = all(name in postings for name in tier.shards) and len(tier.ranges).bit_count() == 1
        # What is wrong otherwise is reported elsewhere, and only checksums can be compared.
        self._expected = [postings[name] for name in tier.shards] if known else []
        self._entries: Counter[int] = Counter()
        self._files_checked = 0

    def check_file(self, number: int) -> None:
        file = self._tier.ranges[number]
        with scratch_folder() as scratch:
            path = fetch_checked(self._store, file, scratch)
            if self._expected and not self._holds_sample(path, number):
                raise damaged(self._store, file, "disagrees with its tier's fingerprints")
        self._files_checked += 1

    def check_entries(self) -> None:
        if self._expected and self._files_checked == len(self._tier.ranges):
            for table in _TABLES:
                if self._entries[table] != (due := sum(p.entries[table] for p in self._expected)):
                    problem = f"its tier files {self._entries[table]} entries in table {table}"
                    raise damaged(self._store, self._tier.ranges[0], f"{problem}, not {due}")

    def _holds_sample(self, path: Path, number: int) -> bool:
        arrays, frames = map_arrays(path), [postings.frames for postings in self._expected]
        # This file stands in for all of them, and is asked only for words of its own range.
        tier = OpenTier(_hollow_shards(frames), (arrays,) * len(self._tier.ranges))
        shift = 32 - tier.range_bits
        try:
            self._entries.update({t: tier.entries(t) // len(tier.ranges) for t in _TABLES})
            return all(
                _moved(table, value, first) in tier.values_under(table, word)
                for postings, first in zip(self._expected, first_frames(frames), strict=False)
                for table, word, value in postings.sample
                if word >> shift == number
            )
        except (KeyError, IndexError, ValueError):  # laid out for other shards
            return False


def _hollow_shards(frames: Sequence[int]) -> tuple[Shard, ...]:
    """A tier's layout depends on nothing but its shards' lengths."""
    keys, active, live = NO_TRACK_KEYS, np.empty(0, np.uint8), np.empty(0, np.bool_)
    return tuple(Shard(keys, keys, np.empty((count, 0)), active, None, live) for count in frames)
