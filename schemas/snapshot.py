"""The snapshot: the JSON record that names every file of one state of a catalog."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from earmark.schemas.errors import CatalogError, DamagedCatalogError, NewerFormatError
from earmark.schemas.fingerprint import SchemeIdentity

FORMAT_VERSION = 2
TIME_FORMAT = "%Y-%m-%dT%H:%M:%SZ"
UPGRADED_SCHEME = "contrast"
"""The scheme that has a new version, with anchors, in format 2."""
_OPTIONAL = {"optional": True}
"""Marks a field that is left out while it has its default, as in all that format 1 wrote."""


@dataclass(frozen=True)
class FileRef:
    name: str
    """Below the catalog's root."""
    size: int
    sha256: str


@dataclass(frozen=True)
class TableRef(FileRef):
    rows: int


@dataclass(frozen=True)
class AnnoyRef(FileRef):
    """An Annoy file has no header, so the snapshot describes it."""

    metric: str
    dimensions: int
    items: int


@dataclass(frozen=True)
class Segment:
    """One fingerprint file, and the shard that was built from it."""

    fingerprints: TableRef
    frames: int
    shard: FileRef
    annoy: AnnoyRef | None = None
    tiered: bool = field(default=False, metadata=_OPTIONAL)
    """Whether its tracks have anchors, and a tier indexes them. Else the shard has an index."""
    part: int = field(default=0, metadata=_OPTIONAL)

    def files(self) -> Iterator[FileRef]:
        return filter(None, (self.fingerprints, self.shard, self.annoy))


@dataclass(frozen=True)
class Tier:
    """LSH tables over some tiered segments of one part."""

    shards: tuple[str, ...]
    """The names of those segments' shards, in the order in which their frames are numbered."""
    ranges: tuple[FileRef, ...]
    """As many as a power of two: file n has the words whose highest bits are n."""


@dataclass(frozen=True)
class SchemeIndex:
    identity: SchemeIdentity
    segments: tuple[Segment, ...] = ()
    deletions: TableRef | None = None
    """The track keys that are still in the segments, though their tracks are gone."""
    tiers: tuple[Tier, ...] = field(default=(), metadata=_OPTIONAL)
    parts: int = field(default=1, metadata=_OPTIONAL)
    """The segments are dealt to this many parts, so that a machine can hold just some of them."""

    @property
    def deleted(self) -> int:
        return self.deletions.rows if self.deletions else 0

    @property
    def tracks(self) -> int:
        return sum(segment.fingerprints.rows for segment in self.segments) - self.deleted

    def files(self) -> Iterator[FileRef]:
        for segment in self.segments:
            yield from segment.files()
        for tier in self.tiers:
            yield from tier.ranges
        if self.deletions:
            yield self.deletions


@dataclass(frozen=True)
class Partition:
    """The rows of the ids that hash to one range. A table without rows has no file."""

    tracks: TableRef | None = None
    rejects: TableRef | None = None
    removals: TableRef | None = None
    seconds: float = 0.0
    anchored: int = field(default=0, metadata=_OPTIONAL)
    """The number of its tracks that have anchors."""

    def files(self) -> Iterator[TableRef]:
        return filter(None, (self.tracks, self.rejects, self.removals))


@dataclass(frozen=True)
class Delay:
    """An ingest that takedowns overtook. Its tracks say `planned` for when they `arrived`."""

    planned: int
    committed: int


class SnapshotId(NamedTuple):
    """Names one state of one catalog, in every format.

    A number alone does not: a catalog that is made anew counts from 1 again, and two copies of one
    go on to different snapshots under the same numbers. The run is random for each commit.
    """

    number: int
    run: str

    def __str__(self) -> str:
        return str(self.number)


@dataclass(frozen=True)
class Snapshot:
    """The default is the state before the first commit."""

    format_version: int = FORMAT_VERSION
    number: int = 0
    parent: int | None = None
    created: str = ""
    operation: str = ""
    run: str = ""
    """Names the writer, so that a retried commit recognises its own snapshot."""
    summary: dict[str, Any] = field(default_factory=dict)
    schemes: tuple[SchemeIndex, ...] = ()
    partitions: tuple[Partition, ...] = (Partition(),)
    """As many as a power of two."""
    uploads: bool = field(default=False, metadata=_OPTIONAL)
    """Whether its tracks are uploads, which are kept to be rescanned."""
    dated_from: int = field(default=0, metadata=_OPTIONAL)
    """From this snapshot on, every writer has recorded when tracks arrived. Earlier releases drop
    this field, so 0 means that one of them wrote this very snapshot."""
    delays: tuple[Delay, ...] = field(default=(), metadata=_OPTIONAL)

    @property
    def id(self) -> SnapshotId:
        return SnapshotId(self.number, self.run)

    @property
    def partition_bits(self) -> int:
        return len(self.partitions).bit_length() - 1

    @property
    def parts(self) -> int:
        return max((index.parts for index in self.schemes), default=1)

    @property
    def awaiting_upgrade(self) -> int:
        """The tracks that were hashed without anchors."""
        index = self.index(UPGRADED_SCHEME)
        if index is None or all(segment.tiered for segment in index.segments):
            return 0
        return index.tracks - sum(partition.anchored for partition in self.partitions)

    def rows(self, table: str) -> int:
        """The rows in `tracks`, `rejects` or `removals`."""
        return sum(ref.rows for part in self.partitions if (ref := getattr(part, table)))

    def index(self, scheme: str) -> SchemeIndex | None:
        return next((index for index in self.schemes if index.identity.name == scheme), None)

    def files(self) -> Iterator[FileRef]:
        for partition in self.partitions:
            yield from partition.files()
        for index in self.schemes:
            yield from index.files()

    def arrival(self, stored: int) -> int:
        """The snapshot that a track's `arrived` stands for."""
        return next((one.committed for one in self.delays if one.planned == stored), stored)

    def require_kind(self, where: str, *, uploads: bool) -> None:
        """A catalog that has no snapshot yet may become either."""
        if self.number and self.uploads != uploads:
            raise CatalogError(
                f"{where}: is a catalog of uploads, where one of tracks belongs"
                if self.uploads
                else f"{where}: is a catalog of tracks, where one of uploads belongs; "
                "`earmark ingest --uploads` makes those"
            )

    def to_bytes(self) -> bytes:
        return json.dumps(self, default=_as_json, separators=(",", ":")).encode() + b"\n"

    @classmethod
    def from_bytes(cls, content: bytes, where: str) -> Snapshot:
        try:
            record = json.loads(content)
            if record["format_version"] > FORMAT_VERSION:
                raise NewerFormatError(
                    f"{where}: the catalog has format version {record['format_version']}, newer "
                    f"than the {FORMAT_VERSION} that this release reads; upgrade earmark"
                )
            snapshot: Snapshot = _build(cls, record)
            if len(snapshot.partitions).bit_count() != 1:
                raise ValueError("the number of partitions is not a power of two")
        except (ValueError, KeyError, TypeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise DamagedCatalogError(f"{where}: unreadable snapshot: {cause}") from None
        return snapshot


# Records are checked against their annotations here, because importing pydantic and building its
# validators would take a tenth of the time that a cold lookup has.
_RECORDS = (
    *(FileRef, TableRef, AnnoyRef, Segment, Tier),
    *(SchemeIdentity, SchemeIndex, Partition, Delay),
)
_TYPES: dict[str, Any] = {
    "bool": bool,
    "int": int,
    "float": (int, float),
    "str": str,
    "Kind": str,
    "dict[str, Any]": dict,
    **{record.__name__: record for record in _RECORDS},
}


def _as_json(record: Any) -> dict[str, Any]:
    values = ((f, getattr(record, f.name)) for f in dataclasses.fields(record))
    return {f.name: value for f, value in values if not f.metadata or value != f.default}


def _build(record: Any, values: dict[str, Any]) -> Any:
    """Unknown fields are ignored, so that a later release can add some within this version."""
    fields = [f for f in dataclasses.fields(record) if f.name in values or not f.metadata]
    return record(**{f.name: _convert(str(f.type), values[f.name], f.name) for f in fields})


def _convert(annotation: str, value: Any, name: str) -> Any:
    if annotation.endswith(" | None"):
        return None if value is None else _convert(annotation.removesuffix(" | None"), value, name)
    if annotation.startswith("tuple["):
        element = annotation.removeprefix("tuple[").removesuffix(", ...]")
        return tuple(_convert(element, item, name) for item in value)
    expected = _TYPES[annotation]
    if expected in _RECORDS:
        return _build(expected, value)
    if not isinstance(value, expected):
        raise TypeError(f"{name} is {value!r}")
    return value
