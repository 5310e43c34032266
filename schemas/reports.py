"""What the commands report. The fields are those of the JSON output."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal

from earmark.schemas.errors import EarmarkError

DEFAULT_MIN_SHARE = 0.8
MATCH_STALL_SECONDS = 600.0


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


@dataclass(frozen=True)
class MatchReport(Report):
    """What `match` returns: totals of the table that it wrote."""

    snapshot: int
    scheme: str
    uploads: int = 0
    """The matched, the unmatched and the unreadable together."""
    matched: int = 0
    unmatched: int = 0
    unreadable: int = 0
    skipped: int = 0
    """The files of a folder whose bytes show them to be pictures or documents."""
    reused: int = 0
    """Uploads whose answer an earlier run had left in the output."""
    matches: int = 0
    audio_seconds: float = 0.0
    incomplete: int = 0
    """Matched and unmatched uploads that may hold sound which was not searched."""
    policy: str | None = None
    """The digest of the policy, if there is one. The next three count uploads by its decision."""
    blocked: int = 0
    to_review: int = 0
    allowed: int = 0


@dataclass(frozen=True)
class RescanReport(Report):
    """What `rescan` returns."""

    snapshot: int
    since: int
    next_since: int
    """The `since` of the next rescan. It is `snapshot`, unless this one could leave no record."""
    uploads_snapshot: int
    uploads: int
    tracks: int = 0
    """Those that were searched for, the unread among them."""
    late_uploads: int = 0
    """Uploads that had yet to be searched for tracks that are not new."""
    matched: int = 0
    """Uploads. Only these have rows."""
    matches: int = 0
    reused: int = 0
    """Tracks and late uploads whose result an interrupted run had left in the output."""
    unread_tracks: tuple[str, ...] = ()
    """Their ids. The next rescan takes them up."""
    warnings: tuple[str, ...] = ()
    policy: str | None = None
    blocked: int = 0
    to_review: int = 0
    allowed: int = 0


@dataclass(frozen=True)
class Overlap(Report):
    """Two tracks that `duplicates(overlaps=True)` found to share a passage."""

    tracks: tuple[str, ...]
    seconds: float
    """The length of the longest passage."""
    starts: tuple[float, ...]
    ends: tuple[float, ...]
    """Where that passage lies in each track."""
    passages: tuple[list[list[float]], ...]
    """For each track, all that it shares with the other, as a policy's rule takes it."""
    common: bool
    """Whether still more tracks share it, as with a jingle. Each is listed beside a few others."""


@dataclass(frozen=True)
class DuplicateGroup(Report):
    """Tracks that `duplicates` found to share audio."""

    tracks: tuple[str, ...]
    relation: Literal["same", "contains"]
    """Copies of one recording, with the most sound first; or a track and one that lies in it."""
    seconds: tuple[float, ...]
    """The length of each track."""
    offsets: tuple[float, ...]
    """Where each track starts, in seconds of the first; negative if it starts earlier."""
