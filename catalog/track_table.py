"""One partition of the track table, opened for looking tracks up."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from earmark.catalog.format.deletions import TrackKeys, track_keys_of
from earmark.catalog.format.files import check_content, damaged
from earmark.catalog.format.parquet import from_parquet
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.schemas.snapshot import TableRef
from earmark.schemas.uploads import UploadRecord
from earmark.storage.mapping import load_pages, map_file
from earmark.storage.store import Store

MAX_PARSED_BYTES = 256 << 20
"""A process that runs for months comes to use every partition, and they would not all fit."""
_COLUMNS = ("id", "uri", "seconds", "metadata", "tags")
_UPLOAD_COLUMNS = ("version", "warnings", "arrived", "upload")


@dataclass(frozen=True)
class Track:
    id: str
    key: int
    uri: str
    seconds: float
    metadata: dict[str, str]
    """The manifest's other columns, or else the file's tags."""


@dataclass(frozen=True)
class KeptUpload(Track):
    """A row of a catalog of uploads."""

    version: str
    warnings: list[str]
    arrived: int
    record: UploadRecord


@dataclass(frozen=True, eq=False)
class _Parsed:
    track_keys: TrackKeys
    columns: list[pa.ChunkedArray]
    size: int


# The least recently used is first.
_parsed: weakref.WeakKeyDictionary[TrackTable, _Parsed] = weakref.WeakKeyDictionary()
_parsed_lock = threading.Lock()


class TrackTable:
    """Mapped at once, checked and parsed when first needed."""

    def __init__(self, path: Path, store: Store, ref: TableRef, uploads: bool) -> None:
        self._store, self._ref, self._uploads = store, ref, uploads
        self.content = map_file(path)

    def tracks_in(self, span: TrackKeyRange) -> list[Track]:
        parsed = self._rows()
        stored, tracks = parsed.track_keys, []
        for row in range(stored.searchsorted(span.first), stored.searchsorted(span.last, "right")):
            cells = (column[row].as_py() for column in parsed.columns)
            track_id, uri, seconds, metadata, tags, *more = cells
            fields = track_id, int(stored[row]), uri, seconds, dict(metadata or tags), *more
            tracks.append((KeptUpload if self._uploads else Track)(*fields))
        return tracks

    def _rows(self) -> _Parsed:
        with _parsed_lock:
            if known := _parsed.pop(self, None):
                _parsed[self] = known
                return known
        parsed = self._parse()
        with _parsed_lock:
            excess = parsed.size + sum(one.size for one in _parsed.values()) - MAX_PARSED_BYTES
            for table in list(_parsed):
                if excess > 0:
                    excess -= _parsed.pop(table).size
            _parsed[self] = parsed
        return parsed

    def read(self, columns: Sequence[str]) -> pa.Table:
        load_pages(self.content)
        content = self.content.tobytes()
        check_content(self._store, self._ref, content)
        return from_parquet(content, columns)

    def _parse(self) -> _Parsed:
        names = _COLUMNS + (_UPLOAD_COLUMNS if self._uploads else ())
        table = self.read(["key", *names])
        if not set(names) <= set(table.column_names):
            raise damaged(self._store, self._ref, "an earlier release rewrote it; roll that back")
        columns = [table[name] for name in names]
        return _Parsed(track_keys_of(table), columns, table.get_total_buffer_size())
