"""Which pairs of a track and an upload a rescan has to search, and its record for the next.

New tracks meet every upload. An upload that reached its catalog late, after a rescan that it should
have been in, also has to meet the older tracks that nothing has compared it with.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from earmark.catalog.arrivals import Arrivals, recorded_arrivals
from earmark.catalog.format.parquet import rows_of
from earmark.catalog.listing import track_partitions
from earmark.catalog.reader import CatalogReader
from earmark.catalog.snapshots import stored_id
from earmark.pipelines.match.answers import Search
from earmark.pipelines.match.pinned import PinnedCatalog
from earmark.pipelines.sources.source import SourceObject
from earmark.schemas.errors import DamagedCatalogError, NotFoundError
from earmark.schemas.snapshot import Snapshot, SnapshotId
from earmark.storage.names import name_to_text
from earmark.storage.store import Store

OLDER_TRACKS_READ = 1000
"""For late uploads, so many older tracks are read again, or as many as are new. That is about half
an hour of CPU. Beyond that, the uploads' fingerprints are the queries, which finds less."""
_RECORDS_KEPT = 100


class Record(NamedTuple):
    """Of a finished rescan: these two snapshots have been compared, but for some tracks."""

    snapshot: int
    run: str
    uploads_snapshot: int
    unread: list[str]


class Records:
    """Those of one catalog of tracks, oldest first. They are kept in the catalog of uploads."""

    def __init__(self, tracks: Store, latest: Snapshot, uploads: Store) -> None:
        self._store, self._url = uploads, name_to_text(tracks.url)
        self._name = f"rescans/{hashlib.sha256(self._url.encode()).hexdigest()[:16]}.json"
        self.kept: list[Record] = []
        with suppress(NotFoundError):
            self.kept = self._parsed(uploads.read(self._name))
        for last in self.kept[-1:]:  # A catalog that is made anew counts from 1 again.
            found = stored_id(tracks, last.snapshot)
            if last.snapshot > latest.number or found not in (None, SnapshotId(*last[:2])):
                self.kept = []

    def _parsed(self, content: bytes) -> list[Record]:
        try:
            return [Record(**one) for one in json.loads(content)["rescans"]]
        except (ValueError, KeyError, TypeError):
            where = name_to_text(self._store.url_of(self._name))
            raise DamagedCatalogError(
                f"{where}: unreadable record of rescans; delete it, and rescan without --since"
            ) from None

    def add(self, record: Record) -> None:
        kept = [*(one for one in self.kept if one.snapshot < record.snapshot), record]
        # Only the last one's unread tracks are still waiting.
        rescans = [one._replace(unread=[])._asdict() for one in kept[-_RECORDS_KEPT:-1]]
        content = {"catalog": self._url, "rescans": [*rescans, record._asdict()]}
        self._store.write(self._name, json.dumps(content).encode())

    def going_on_from(self, since: int | Literal["last"]) -> DoneBefore:
        if not self.kept:
            if since in ("last", 0):
                return DoneBefore(0)
            warning = (
                f"no earlier rescan is on record, so uploads that do not say otherwise are taken "
                f"to have been filtered against snapshot {since}"
            )
            return DoneBefore(int(since), warnings=(warning,))
        last = self.kept[-1]
        number = last.snapshot if since == "last" else since
        # So that running a night again gives that night's rows again.
        before = [self.kept[0], *(one for one in self.kept if one.snapshot <= number)][-1]
        skipped = (
            f"the last rescan went up to snapshot {last.snapshot}, so the tracks that arrived "
            f"from then until snapshot {number} are left out; `--since last` leaves out none"
        )
        warnings = (skipped,) if number > last.snapshot else ()
        return DoneBefore(number, before.uploads_snapshot, tuple(last.unread), warnings)


class DoneBefore(NamedTuple):
    """What earlier rescans have done."""

    since: int
    uploads_since: int | None = None
    """The snapshot of the uploads that has met the tracks up to `since`, if that is known."""
    unread: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def searched_up_to(self, arrived: int, checked: int | None) -> int:
        """The snapshot whose tracks an upload has met, by the columns of its row."""
        if self.uploads_since is None:
            return self.since if checked is None else min(checked, self.since)
        return self.since if arrived <= self.uploads_since else min(checked or 0, self.since)


@dataclass(frozen=True)
class Rescan:
    """All that decides a rescan's rows."""

    search: Search
    uploads: PinnedCatalog
    done: DoneBefore
    upload_count: int
    catalog_hours: float
    parts: int
    """In which the uploads are searched."""
    catalog_parts: int
    """In which the tracks are searched; 0 if their index is not of the uploads' scheme."""


class WantedTrack(NamedTuple):
    item: SourceObject
    seconds: float
    arrived: int


@dataclass
class Work:
    tracks: list[WantedTrack] = field(default_factory=list)
    late_uploads: int = 0
    as_queries: list[int] = field(default_factory=list)
    """The keys of the late uploads for which too many tracks would have to be read."""
    warnings: list[str] = field(default_factory=list)


def work_of(rescan: Rescan) -> Work:
    pinned, done = rescan.search.catalog, rescan.done
    if not rescan.upload_count:
        return Work()
    reader = CatalogReader.open(pinned.location, pinned.id)
    arrivals = Arrivals(reader.store, reader.snapshot, done.since)
    numbers, unread = [], pa.array(done.unread, pa.string())
    for table in track_partitions(reader, ["id", "key", "arrived"]):
        is_unread = pc.is_in(table["id"], unread).to_numpy()
        numbers.append(np.where(is_unread, done.since + 1, arrivals.at_the_latest(table)))
    arrived, late = np.sort(np.concatenate(numbers)), dict(_late_uploads(rescan))

    def tracks_after(snapshot: int) -> int:
        return len(arrived) - int(np.searchsorted(arrived, snapshot, side="right"))

    new = tracks_after(done.since)
    most = new + max(new, OLDER_TRACKS_READ) if rescan.catalog_parts else len(arrived)
    back = min((n for n in set(late.values()) if tracks_after(n) <= most), default=done.since)
    work = Work([], len(late), [key for key, met in late.items() if met < back])
    tables = track_partitions(reader, ["id", "uri", "size", "version", "metadata", "seconds"])
    for table, some in zip(tables, numbers, strict=True):
        rows = zip(rows_of(table.filter(some > back)), some[some > back].tolist(), strict=True)
        work.tracks += [WantedTrack(SourceObject(*row[:5]), row[5], number) for row, number in rows]
    work.tracks.sort(key=lambda track: track.item.id)
    work.warnings += [*done.warnings, *arrivals.warnings]
    if work.as_queries:
        work.warnings.append(
            f"{len(work.as_queries):,} late uploads were compared with the tracks up to snapshot "
            f"{back} only at their own tempo and pitch, and not under talk; a rescan without "
            "--since searches in full"
        )
    return work


def _late_uploads(rescan: Rescan) -> Iterator[tuple[int, int]]:
    """The key of each, and the snapshot whose tracks it has met."""
    done, reader = rescan.done, CatalogReader.open(rescan.uploads.location, rescan.uploads.id)
    for table in reader.track_columns(["key", "arrived", "upload.checked"]) if done.since else ():
        checked = pc.struct_field(table["upload"], "checked")
        arrived = recorded_arrivals(table, reader.snapshot)
        table = pa.table({"key": table["key"], "arrived": arrived, "checked": checked})
        if done.uploads_since is not None:
            table = table.filter(pc.greater(arrived, done.uploads_since))
        for key, *row in rows_of(table):
            if (met := done.searched_up_to(*row)) < done.since:
                yield key, met
