"""The rows of a catalog's Parquet files, of what `match` writes, and of the Beam transforms."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Optional, TypeAlias, TypedDict, get_type_hints

import numpy as np
import pyarrow as pa

from earmark.schemas.reports import IngestReport
from earmark.schemas.results import UploadRecord

Pairs: TypeAlias = Sequence[tuple[str, str]]
"""A map column's value, as Arrow gives and takes it."""

_TEXT_MAP = pa.map_(pa.string(), pa.string())
_TEXT_LIST = pa.list_(pa.field("element", pa.string()))
_CLAIM = pa.struct(
    {"source": pa.string(), "uri": pa.string(), "version": pa.string(), "metadata": _TEXT_MAP}
)


MATCHES = pa.schema(
    {
        "query": pa.string(),
        "query_uri": pa.string(),
        "query_version": pa.string(),
        "query_seconds": pa.float64(),
        "query_metadata": _TEXT_MAP,
        "rank": pa.int32(),
        "track": pa.string(),
        "query_start": pa.float64(),
        "query_end": pa.float64(),
        "track_start": pa.float64(),
        "track_end": pa.float64(),
        "tempo": pa.float64(),
        "pitch_cents": pa.int32(),
        "confidence": pa.float64(),
        "score": pa.float64(),
        "track_seconds": pa.float64(),
        "metadata": _TEXT_MAP,
        "note": pa.string(),
        "warnings": pa.list_(pa.field("element", pa.string())),
        "error": pa.string(),
        "snapshot": pa.int64(),
        "scheme": pa.string(),
        "member": pa.string(),
        "stream": pa.int32(),
        "sound_seconds": pa.float64(),
        "incomplete": pa.bool_(),
        "decision": pa.string(),
        "reason": pa.string(),
        "reversed": pa.bool_(),
        "track_decision": pa.string(),
        "outdone_by": pa.string(),
    },
    metadata={"earmark.table": "matches", "earmark.format_version": "1"},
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
    """The snapshot that brought its audio; see `catalog.listing`. Null from earlier releases."""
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


# ruff: noqa: UP045


# Beam reads its schemas from the annotations below. It would pickle a field whose type is a string
# or `X | None`, and its sinks would then refuse the rows.
class FingerprintRow(NamedTuple):
    uri: str
    id: str
    metadata: Mapping[str, str]
    scheme: str
    seconds: Optional[float] = None
    frames: Optional[int] = None
    active: Optional[bytes] = None
    bits: Optional[bytes] = None
    vectors: Optional[Sequence[np.float32]] = None
    anchors: Optional[bytes] = None
    warnings: Sequence[str] = ()
    error: Optional[str] = None


class CatalogTrackRow(NamedTuple):
    key: int
    id: str
    source: str
    uri: str
    size: int
    version: str
    metadata: Mapping[str, str]
    schemes: Sequence[str]
    seconds: float
    sample_rate: int
    channels: int
    codec: str
    tags: Mapping[str, str]
    warnings: Sequence[str]
    anchored: Optional[bool] = None
    frames: Optional[int] = None
    active: Optional[bytes] = None
    bits: Optional[bytes] = None
    vectors: Optional[Sequence[np.float32]] = None
    anchors: Optional[bytes] = None


class MatchRow(NamedTuple):
    query: str
    query_uri: str
    query_version: str
    query_seconds: Optional[float] = None
    query_metadata: Optional[Mapping[str, str]] = None
    rank: Optional[np.int32] = None
    track: Optional[str] = None
    query_start: Optional[float] = None
    query_end: Optional[float] = None
    track_start: Optional[float] = None
    track_end: Optional[float] = None
    tempo: Optional[float] = None
    pitch_cents: Optional[np.int32] = None
    confidence: Optional[float] = None
    score: Optional[float] = None
    track_seconds: Optional[float] = None
    metadata: Optional[Mapping[str, str]] = None
    note: Optional[str] = None
    warnings: Optional[Sequence[str]] = None
    error: Optional[str] = None
    snapshot: int = 0
    scheme: str = ""
    member: Optional[str] = None
    stream: Optional[np.int32] = None
    sound_seconds: Optional[float] = None
    incomplete: Optional[bool] = None
    decision: Optional[str] = None
    reason: Optional[str] = None
    reversed: Optional[bool] = None
    track_decision: Optional[str] = None
    outdone_by: Optional[str] = None


_REPORT_FIELDS = get_type_hints(IngestReport) | {"warnings": Sequence[str]}
IngestRow = NamedTuple("IngestRow", list(_REPORT_FIELDS.items()))  # type: ignore[misc]
