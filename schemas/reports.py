"""What the commands that keep a catalog report. The fields are those of the JSON output."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from earmark.schemas.errors import EarmarkError


@dataclass(frozen=True)
class Report:
    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self, dict_factory=_with_lists)


def _with_lists(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: list(value) if isinstance(value, tuple) else value for name, value in pairs}


@dataclass(frozen=True)
class IngestReport(Report):
    """What `ingest` returns. The counts are of files or tracks."""

    snapshot: int
    """The catalog's snapshot after the run. A run that changes nothing commits none."""
    added: int = 0
    changed: int = 0
    """Tracks whose audio was hashed anew, or whose manifest row changed."""
    removed: int = 0
    unchanged: int = 0
    rejected: int = 0
    """Files that this run found unusable."""
    still_rejected: int = 0
    """Files that an earlier run rejected, and that have not changed or have crashed again."""
    skipped: int = 0
    """Pictures, playlists and other files that are not audio by their names."""
    backfilled: int = 0
    """Unchanged tracks that gained a scheme, or that an upgrade hashed again."""
    taken_down: int = 0
    """Files that were passed over because their ids were removed."""
    missing: int = 0
    """Tracks that left the source and were kept, because `prune` was not set."""
    deferred: int = 0
    """Files that changed during the run, are archived or may not be read. The next run retries."""
    reused: int = 0
    """Files whose result an interrupted run had left."""
    bytes_read: int = 0
    audio_seconds: float = 0.0
    dry_run: bool = False
    warnings: tuple[str, ...] = ()
    released: int = 0
    """Tracks that this source pruned, and that stay because another source lists them."""
    revived: int = 0
    """Added or changed tracks whose files were taken down under other ids. Warnings name them."""
    created: bool = False
    """Whether this run started the catalog."""
    warned: int = 0
    """Tracks that were stored with a warning, such as for damage or for being silent."""
    overruled: int = 0
    """Changes and removals that had no effect, because another source owns their tracks."""
    taken_over: int = 0
    """Tracks and claims that this source took from those that it `replaces`."""

    def require_all_read(self) -> None:
        if self.rejected or self.still_rejected or self.deferred or self.overruled:
            raise UnreadFilesError(self)


class UnreadFilesError(EarmarkError):
    """A strict ingest ran to its end, with this `report`, but not all of it took effect."""

    def __init__(self, report: IngestReport) -> None:
        super().__init__(report)
        self.report = report

    def __str__(self) -> str:
        report = self.report
        if not (report.rejected or report.still_rejected or report.deferred):
            return f"{report.overruled:,} changes or removals had no effect: see the warning"
        return (
            f"not every file is in the catalog: {report.rejected + report.still_rejected:,} "
            f"rejected (see `earmark rejects`), {report.deferred:,} deferred"
        )


@dataclass(frozen=True)
class IndexReport(Report):
    snapshot: int
    shards_before: int
    shards: int
    shards_built: int
    tiers_built: int = 0


@dataclass(frozen=True)
class RemovalReport(Report):
    snapshot: int
    removed: int = 0
    restored: int = 0


@dataclass(frozen=True)
class RollbackReport(Report):
    snapshot: int
    rolled_back_to: int
    tracks: int
    takedowns_undone: tuple[str, ...]
    takedowns_kept: tuple[str, ...] = ()
    unreadable_snapshots: tuple[int, ...] = ()
    """Damaged snapshots, whose own takedowns and restores are in neither list."""
    takedowns_possibly_undone: tuple[str, ...] = ()
    """Ids that those snapshots seem to have taken down, to judge by the files left behind."""


@dataclass(frozen=True)
class GcReport(Report):
    snapshots_kept: int
    snapshots_deleted: int
    files_deleted: int
    bytes_deleted: int
    dry_run: bool


@dataclass(frozen=True)
class VerifyReport(Report):
    snapshot: int
    ok: bool
    files: int
    bytes: int
    problems: tuple[str, ...]


@dataclass(frozen=True)
class Reject(Report):
    id: str
    source: str
    uri: str
    reason: str
    kept: bool
    """Whether the catalog still holds the fingerprint of an earlier version."""


@dataclass(frozen=True)
class SchemeStatus(Report):
    name: str
    version: int
    kind: str
    keyed: bool
    tracks: int
    deleted: int
    shards: int
    fingerprint_bytes: int
    index_bytes: int
    """Of the shards, the tiers and the deletions."""
    tiers: int = 0
    parts: int = 1


@dataclass(frozen=True)
class SnapshotStatus(Report):
    snapshot: int
    created: str
    operation: str
    tracks: int
    summary: dict[str, Any]


@dataclass(frozen=True)
class SourceStatus(Report):
    name: str
    tracks: int
    """Those that it owns."""
    claims: int
    """Those that it lists too, and another source owns."""
    last_run: str | None
    """When its last ingest ended, with changes or without. None if an earlier release ran it."""
    last_counts: dict[str, int] | None


@dataclass(frozen=True)
class Status(Report):
    snapshot: int
    format_version: int
    created: str
    tracks: int
    audio_seconds: float
    rejected: int
    taken_down: int
    shards: int
    bytes: int
    schemes: tuple[SchemeStatus, ...]
    running: tuple[str, ...]
    """The operations that hold a lease now."""
    tiers: int = 0
    parts: int = 1
    awaiting_upgrade: int = 0
    """Tracks that `ingest --upgrade` has yet to hash again."""
    uploads: bool = False
    """Whether it is a catalog of uploads."""
    sources: tuple[SourceStatus, ...] = ()
