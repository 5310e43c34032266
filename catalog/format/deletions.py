"""Deletions: track keys that a scheme's segments still hold, though their tracks are gone."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from earmark.catalog.format.files import FileWriter, read_checked
from earmark.catalog.format.parquet import from_parquet, write_table
from earmark.schemas.snapshot import SchemeIndex
from earmark.schemas.tables import DELETIONS
from earmark.storage.store import Store

TrackKeys: TypeAlias = NDArray[np.int64]
NO_TRACK_KEYS: TrackKeys = np.empty(0, np.int64)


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
