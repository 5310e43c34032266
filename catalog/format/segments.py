"""Segments: a fingerprint file, and the shard that derives from it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow.parquet as pq

from earmark.catalog.format.files import FileWriter, fetch_checked, scratch_folder, table_of
from earmark.catalog.format.shard import METRIC, ShardTrack, map_arrays, shard_capacity, write_shard
from earmark.schemas.fingerprint import ANCHOR, Fingerprint, IndexEntries, SchemeIdentity
from earmark.schemas.snapshot import AnnoyRef, Segment, TableRef
from earmark.schemas.tables import FINGERPRINTS
from earmark.storage.store import Store, together

_ROW_GROUP_BYTES = 8 << 20


@dataclass(frozen=True, eq=False)
class StoredFingerprint:
    key: int
    id: str
    fingerprint: Fingerprint


def encode(fingerprint: Fingerprint) -> tuple[int, bytes, bytes | None, Any, bytes | None]:
    """The columns `frames`, `active`, `bits`, `vectors` and `anchors`."""
    values = fingerprint.values
    active = np.packbits(fingerprint.active, bitorder="little").tobytes()
    anchors = None if fingerprint.anchors is None else fingerprint.anchors.tobytes()
    if values.dtype == np.uint8:
        return len(values), active, values.tobytes(), None, anchors
    return len(values), active, None, values.reshape(-1), anchors


def decode(row: Any, width: int) -> Fingerprint:
    """Undoes `encode`, given an Arrow struct with those columns."""
    frames = row["frames"].as_py()
    packed = np.frombuffer(row["active"].as_py(), np.uint8)
    active = np.unpackbits(packed, count=frames, bitorder="little").view(np.bool_)
    if row["bits"].is_valid:
        values = np.frombuffer(row["bits"].as_py(), np.uint8)
    else:
        values = row["vectors"].values.to_numpy()
    stored = row["anchors"].as_py() if "anchors" in row else None
    anchors = None if stored is None else np.frombuffer(stored, ANCHOR)
    return Fingerprint(values.reshape(frames, width), active, anchors)


def read_fingerprints(
    store: Store, ref: TableRef, scheme: SchemeIdentity
) -> Iterator[StoredFingerprint]:
    """Every row of one file, the deleted ones too."""
    with scratch_folder() as scratch:
        yield from fingerprints_in(fetch_checked(store, ref, scratch), scheme)


def fingerprints_in(path: Path, scheme: SchemeIdentity) -> Iterator[StoredFingerprint]:
    with path.open("rb") as source:
        file = pq.ParquetFile(source)
        for group in range(file.num_row_groups):
            for row in file.read_row_group(group, use_threads=False).to_struct_array():
                yield StoredFingerprint(
                    row["key"].as_py(), row["id"].as_py(), decode(row, scheme.width)
                )


def write_segments(
    writer: FileWriter,
    scheme: SchemeIdentity,
    index_entries: Callable[[Fingerprint], IndexEntries],
    rows: Iterable[StoredFingerprint],
) -> list[Segment]:
    """Store and index fingerprints, in as many segments as they fill. Holds one at a time.

    Those of a scheme with anchors are left for a tier to index.
    """
    remaining, capacity = iter(rows), shard_capacity(scheme)
    row = next(remaining, None)

    def fill_shard(parquet: Path) -> Iterator[ShardTrack]:
        nonlocal row
        frames = 0
        with _FingerprintFile(parquet) as file:
            while row and (not frames or frames + len(row.fingerprint) <= capacity):
                file.append(row)
                frames += len(row.fingerprint)
                entries = None if scheme.has_anchors else index_entries(row.fingerprint)
                yield ShardTrack(row.key, row.fingerprint, entries)
                row = next(remaining, None)

    segments = []
    while row:
        with scratch_folder() as scratch:
            parquet = scratch / "fingerprints"
            built = write_shard(scratch / "shard", fill_shard(parquet))
            segment = _upload(writer, scheme.name, parquet, *built)
            segments.append(replace(segment, tiered=scheme.has_anchors))
    return segments


def _upload(
    writer: FileWriter, scheme: str, parquet: Path, shard: Path, annoy: Path | None = None
) -> Segment:
    arrays = map_arrays(shard)
    table, stored_shard = together(
        partial(writer.put, f"fingerprints/{scheme}/", "parquet", parquet),
        partial(writer.put, f"shards/{scheme}/", "shard", shard),
    )
    forest = None
    if annoy:
        ref = writer.put(f"shards/{scheme}/", "ann", annoy)
        dimensions, items = int(arrays["dimensions"][0]), len(arrays["item_frames"])
        forest = AnnoyRef(ref.name, ref.size, ref.sha256, METRIC, dimensions, items)
    return Segment(
        TableRef(table.name, table.size, table.sha256, len(arrays["track_keys"])),
        len(arrays["values"]),
        stored_shard,
        forest,
    )


class _FingerprintFile:
    """Writes rows in groups of bounded size."""

    def __init__(self, path: Path) -> None:
        # Statistics and dictionaries would only repeat the fingerprints' bytes.
        self._file = path.open("wb")
        self._writer = pq.ParquetWriter(
            self._file,
            FINGERPRINTS,
            compression="zstd",
            use_dictionary=False,
            write_statistics=["key", "id"],
        )
        self._rows: list[tuple[Any, ...]] = []
        self._bytes = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with self._file, self._writer:
            if failure is None:
                self._flush()

    def append(self, row: StoredFingerprint) -> None:
        self._rows.append((row.key, row.id, *encode(row.fingerprint)))
        self._bytes += row.fingerprint.values.nbytes
        if self._bytes >= _ROW_GROUP_BYTES:
            self._flush()

    def _flush(self) -> None:
        if self._rows:
            self._writer.write_table(table_of(self._rows, FINGERPRINTS))
        self._rows, self._bytes = [], 0
