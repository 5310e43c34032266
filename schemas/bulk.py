"""What the bulk jobs give: the reports of `match` and `rescan`, and the groups of `duplicates`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from earmark.schemas.reports import Report

DEFAULT_MIN_SHARE = 0.8
MATCH_STALL_SECONDS = 600.0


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
