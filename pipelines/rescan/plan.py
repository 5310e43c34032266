"""Which pairs of a track and an upload a rescan has to search, and searching them without Beam."""

import hashlib
import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import BinaryIO, Literal, NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from earmark.catalog.format.files import rows_of
from earmark.catalog.format.segments import read_fingerprints
from earmark.catalog.format.track_keys import Part
from earmark.catalog.listing import Arrivals, recorded_arrivals, track_partitions
from earmark.catalog.reader import CatalogReader, KeptUpload, Track
from earmark.catalog.snapshots import stored_id
from earmark.hashing.audio.reader import open_audio
from earmark.hashing.document import HashDocument, check_document, parse_document
from earmark.hashing.keys import Key
from earmark.isolation.child import heartbeat
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.contrast.reverse import ReverseSearch
from earmark.lookup.queries import document_or_audio
from earmark.lookup.searcher import match_of
from earmark.pipelines.match.answers import BulkSearch, PinnedCatalog, opened
from earmark.pipelines.sources.source import SourceObject
from earmark.schemas.errors import DamagedCatalogError, NotFoundError
from earmark.schemas.results import Match
from earmark.schemas.snapshot import Snapshot, SnapshotId, TableRef
from earmark.storage.store import Store, name_to_text

OLDER_TRACKS_READ = 1000
"""For late uploads, so many older tracks are read again, or as many as are new. That is about half
an hour of CPU. Beyond that, the uploads' fingerprints are the queries, which finds less."""
_RECORDS_KEPT = 100


class RescanRecord(NamedTuple):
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
        self.kept: list[RescanRecord] = []
        with suppress(NotFoundError):
            self.kept = self._parsed(uploads.read(self._name))
        for last in self.kept[-1:]:  # A catalog that is made anew counts from 1 again.
            found = stored_id(tracks, last.snapshot)
            if last.snapshot > latest.number or found not in (None, SnapshotId(*last[:2])):
                self.kept = []

    def _parsed(self, content: bytes) -> list[RescanRecord]:
        try:
            return [RescanRecord(**one) for one in json.loads(content)["rescans"]]
        except (ValueError, KeyError, TypeError):
            where = name_to_text(self._store.url_of(self._name))
            raise DamagedCatalogError(
                f"{where}: unreadable record of rescans; delete it, and rescan without --since"
            ) from None

    def add(self, record: RescanRecord) -> None:
        kept = [*(one for one in self.kept if one.snapshot < record.snapshot), record]
        # Only the last one's unread tracks are still waiting.
        rescans = [one._replace(unread=[])._asdict() for one in kept[-_RECORDS_KEPT:-1]]
        content = {"catalog": self._url, "rescans": [*rescans, record._asdict()]}
        self._store.write(self._name, json.dumps(content).encode())

    def going_on_from(self, since: int | Literal["last"]) -> "DoneBefore":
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

    search: BulkSearch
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


class FoundPair(NamedTuple):
    upload_key: int
    merit: float
    match: Match
    from_the_track: bool
    """False if the upload's fingerprint was the query."""


def kept_upload(reader: CatalogReader, key: int) -> KeptUpload:
    return cast(KeptUpload, reader.tracks_by_key([key])[key])


def find_uploads(
    file: BinaryIO, rescan: Rescan, part: Part, key: Key | None, wanted: WantedTrack
) -> list[FoundPair]:
    """The uploads in one part that hold this track, and had not met it yet."""
    uploads, item, limits = (
        opened(rescan.uploads, part, key),
        wanted.item,
        rescan.search.reading.limits,
    )
    reader, engine = uploads.reader, cast(ContrastEngine, uploads.engine)
    search = ReverseSearch(
        engine,
        lambda upload_key: kept_upload(reader, upload_key).record,
        rescan.search.options,
        rescan.catalog_hours,
        heartbeat,
    )
    content, source = document_or_audio(file, item.id)
    if content is None:
        with open_audio(source, name=item.id, limits=limits) as audio:
            found = search.of_audio(audio.samples(engine.scheme.sample_rate))
    else:
        document = parse_document(content, item.id)
        check_document(document, reader.schemes[engine.scheme.name], item.id, limits)
        found = search.of_fingerprint(document.fingerprint, document.seconds)
    track, pairs = Track(item.id, 0, item.uri, wanted.seconds, dict(item.metadata or ())), []
    for upload_key, number, play in found:
        upload = kept_upload(reader, upload_key)
        arrived, sound = reader.snapshot.arrival(upload.arrived), upload.record["sounds"][number]
        if wanted.arrived > rescan.done.searched_up_to(arrived, upload.record["checked"]):
            match = match_of(play, track, sound["seconds"])
            match = replace(match, member=sound["member"], stream=sound["stream"])
            pairs.append(FoundPair(upload_key, play.merit, match, True))
    return pairs


def find_tracks(
    rescan: Rescan, part: Part, key: Key | None, file: TableRef, upload_keys: Collection[int]
) -> list[FoundPair]:
    """The tracks in one part that some uploads hold, by the uploads' fingerprints in a file."""
    catalog, options = opened(rescan.search.catalog, part, key), rescan.search.options
    reader, pairs = CatalogReader.open(rescan.uploads.location, rescan.uploads.id), []
    scheme = reader.schemes[rescan.uploads.scheme]
    for stored in read_fingerprints(reader.store, file, scheme):
        if stored.key in upload_keys:
            upload = kept_upload(reader, stored.key)
            kept = HashDocument(
                upload.id, upload.seconds, scheme, stored.fingerprint, (), upload.record
            )
            found = catalog.identify(kept, false_match_rate=options.false_match_rate)
            pairs += [FoundPair(stored.key, 0.0, match, False) for match in found.matches]
    return pairs
