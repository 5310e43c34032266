"""The Arrow schemas of a catalog's Parquet files, and their rows as Python records."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypedDict

import pyarrow as pa

from earmark.schemas.uploads import UploadRecord

Pairs: TypeAlias = Sequence[tuple[str, str]]
"""A map column's value, as Arrow gives and takes it."""

_TEXT_MAP = pa.map_(pa.string(), pa.string())
_TEXT_LIST = pa.list_(pa.field("element", pa.string()))
_CLAIM = pa.struct(
    {"source": pa.string(), "uri": pa.string(), "version": pa.string(), "metadata": _TEXT_MAP}
)


def _list_of(**fields: pa.DataType) -> pa.DataType:
    return pa.list_(pa.field("element", pa.struct(fields)))


_UPLOAD = pa.struct(
    {
        "sounds": _list_of(
            member=pa.string(),
            stream=pa.int32(),
            seconds=pa.float64(),
            lost_seconds=pa.float64(),
            frames=pa.int32(),
            hidden=_list_of(start=pa.int32(), frames=pa.int32()),
        ),
        "incomplete": pa.bool_(),
        "unopened": _TEXT_LIST,
        "checked": pa.int64(),
    }
)


def _schema(table: str, /, **columns: pa.DataType) -> pa.Schema:
    # Format 2 only added columns, so a reader of format 1's tables reads these too.
    metadata = {"earmark.table": table, "earmark.format_version": "1"}
    return pa.schema(list(columns.items()), metadata=metadata)


TRACKS = _schema(
    "tracks",
    key=pa.int64(),
    id=pa.string(),
    source=pa.string(),
    uri=pa.string(),
    size=pa.int64(),
    version=pa.string(),
    metadata=_TEXT_MAP,
    schemes=_TEXT_LIST,
    seconds=pa.float64(),
    sample_rate=pa.int32(),
    channels=pa.int32(),
    codec=pa.string(),
    tags=_TEXT_MAP,
    warnings=_TEXT_LIST,
    anchored=pa.bool_(),
    digest=pa.binary(),
    claims=pa.list_(pa.field("element", _CLAIM)),
    arrived=pa.int64(),
    upload=_UPLOAD,
)


class Claim(TypedDict):
    """How a source that does not own a track lists it."""

    source: str
    uri: str
    version: str
    """Empty unless its file, in this version, is known to hold the track's audio."""
    metadata: Pairs


class TrackRow(NamedTuple):
    key: int
    id: str
    source: str
    uri: str
    size: int
    version: str
    metadata: Pairs = ()
    schemes: Sequence[str] = ()
    seconds: float = 0.0
    sample_rate: int = 0
    channels: int = 0
    codec: str = ""
    tags: Pairs = ()
    warnings: Sequence[str] = ()
    anchored: bool | None = None
    """Whether its `contrast` fingerprint has anchors. Null, in older files, means no."""
    digest: bytes | None = None
    """The first 16 bytes of the file's SHA-256. Null if an earlier release wrote the row."""
    claims: Sequence[Claim] | None = None
    """Of the other sources that list it, the next owner first. Null if there are none."""
    arrived: int | None = None
    """The snapshot that brought its audio; see `catalog.arrivals`. Null from earlier releases."""
    upload: UploadRecord | None = None
    """Only in a catalog of uploads."""


REJECTS = _schema(
    "rejects",
    id=pa.string(),
    source=pa.string(),
    uri=pa.string(),
    version=pa.string(),
    reason=pa.string(),
)


class RejectRow(NamedTuple):
    id: str
    source: str
    uri: str
    version: str
    """The file's, if its content is at fault. Any other value lets later runs look again."""
    reason: str


REMOVALS = _schema(
    "removals",
    id=pa.string(),
    removed=pa.timestamp("ms", "UTC"),
    size=pa.int64(),
    version=pa.string(),
    digest=pa.binary(),
    reason=pa.string(),
)
FILE_COLUMNS = ("size", "version", "digest")
"""Those by which a removal, like a track, knows its file under another name. They may be null."""

FINGERPRINTS = _schema(
    "fingerprints",
    key=pa.int64(),
    id=pa.string(),
    frames=pa.int32(),
    active=pa.binary(),
    bits=pa.binary(),
    vectors=pa.list_(pa.field("element", pa.float32())),
    anchors=pa.binary(),
)

DELETIONS = _schema("deletions", key=pa.int64())
