"""The elements that the public Beam transforms give. docs/python.md describes their fields.

Beam reads its schemas from these annotations. It would pickle a field whose type is a string or
`X | None`, and its sinks would then refuse the rows.
"""

# ruff: noqa: UP045

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Optional, get_type_hints

import numpy as np

from earmark.schemas.reports import IngestReport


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
