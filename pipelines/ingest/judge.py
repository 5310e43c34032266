"""What one listed object, or one that is no longer listed, means for the catalog.

docs/sources.md has the rules.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date, timedelta
from functools import cached_property
from typing import Any

from earmark.catalog.format.files import read_table, rows_of
from earmark.catalog.format.partitions import split_by_id
from earmark.catalog.format.track_keys import TrackKeyRange, new_track_key, place_of
from earmark.catalog.snapshots import load_snapshot, snapshot_numbers
from earmark.pipelines.index.staging import Action, RowEdit
from earmark.pipelines.ingest.ownership import (
    Whereabouts,
    as_listed,
    claim_of,
    is_listed_by,
    with_new_file,
    without_source,
)
from earmark.pipelines.ingest.plan import Attempt, Check, IngestPlan, Read, Ruling
from earmark.pipelines.sources.source import SourceObject
from earmark.schemas.errors import CatalogError
from earmark.schemas.snapshot import Snapshot
from earmark.schemas.tables import FILE_COLUMNS, REMOVALS, TRACKS, RejectRow, TrackRow
from earmark.storage.store import Store

_RUNS_IN_A_ROW = 3
_THEN_EVERY = timedelta(days=7)
_CRASH = re.compile(r"(?P<version>.*) crashed (?P<runs>\d+) (?P<day>\d{4}-\d\d-\d\d)")
# Earlier releases stored a crash like any other reject, and only its reason tells it apart.
_OLD_CRASH_REASON = "the worker "


def crash_version(version: str, runs: int, today: date) -> str:
    return f"{version} crashed {runs} {today.isoformat()}"


def clash_version(item: SourceObject, track: TrackRow) -> str:
    """Two files are compared again only when either has changed."""
    return f"{item.version} against {track.key:x}"


def crashes_of(reject: RejectRow | None, item: SourceObject) -> int:
    """In how many runs this version of the object has crashed a healthy worker."""
    crash = _crash(reject, item)
    return int(crash["runs"]) if crash else 0


def stands(reject: RejectRow | None, item: SourceObject, today: date) -> bool:
    """Whether the object need not be read. A crash is never final: memory may have been short."""
    if crash := _crash(reject, item):
        waited = today - date.fromisoformat(crash["day"])
        return int(crash["runs"]) >= _RUNS_IN_A_ROW and waited < _THEN_EVERY
    if reject is None or reject.reason.startswith(_OLD_CRASH_REASON):
        return False
    return (reject.uri, reject.version) == (item.uri, item.version)


def _crash(reject: RejectRow | None, item: SourceObject) -> re.Match[str] | None:
    crash = _CRASH.fullmatch(reject.version) if reject and reject.uri == item.uri else None
    return crash if crash and crash["version"] == item.version else None


class TakenDownFiles:
    """Those of one snapshot. They are read when first asked for."""

    def __init__(self, store: Store, base: Snapshot) -> None:
        self._store, self._base = store, base

    def of_size(self, size: int) -> Mapping[bytes | str, str]:
        """Their ids by digest, or by version where no digest was kept."""
        return self._by_size.get(size, {})

    @cached_property
    def _by_size(self) -> dict[int, dict[bytes | str, str]]:
        tables = (read_table(self._store, p.removals, REMOVALS) for p in self._base.partitions)
        rows = [row for table in tables for row in rows_of(table.select(["id", *FILE_COLUMNS]))]
        files = [row for row in rows if row[1] is not None]
        bare = [row[0] for row in rows if row[1] is None]
        by_size: dict[int, dict[bytes | str, str]] = defaultdict(dict)
        for track_id, size, version, digest in (*files, *self._from_history(bare)):
            by_size[size][digest or version] = track_id
        return by_size

    def _from_history(self, removed: Iterable[str]) -> Iterator[tuple[Any, ...]]:
        """For removals that do not describe their files: the last rows that their tracks had."""
        wanted = {track_id: place_of(track_id) for track_id in removed}
        later = self._base
        for number in reversed(snapshot_numbers(self._store)) if wanted else ():
            if number >= later.number:
                continue
            with suppress(CatalogError):  # gc may take an old snapshot at any time
                earlier = load_snapshot(self._store, number)
                unchanged = {part.removals for part in later.partitions}
                bits, later = earlier.partition_bits, earlier
                for at in {TrackKeyRange.holding(key, bits).number for key in wanted.values()}:
                    part = earlier.partitions[at]
                    if part.removals and part.removals in unchanged:
                        continue
                    found, _ = split_by_id(read_table(self._store, part.tracks, TRACKS), wanted)
                    for row in rows_of(found.select(["id", *FILE_COLUMNS])):
                        del wanted[row[0]]
                        yield row
            if not wanted:
                return


class Judge:
    """`reject` is always this source's own, of the object's id."""

    def __init__(self, plan: IngestPlan, attempt: Attempt, taken_down: TakenDownFiles) -> None:
        self._options, self._today, self._base = plan.options, plan.today, attempt.base
        self._source, self._taken_down = plan.options.source_name, taken_down
        self._schemes = tuple(scheme.name for scheme in attempt.schemes)
        self._anchored = {scheme.name for scheme in attempt.schemes if scheme.has_anchors}

    def new_id(self, item: SourceObject, reject: RejectRow | None) -> Ruling:
        if item.problem:
            return self._refusal(item, reject, item.problem)
        return self._new_audio(item, None, reject)

    def own_track(
        self, item: SourceObject, track: TrackRow, reject: RejectRow | None
    ) -> Ruling | Check:
        # A folder may move as a whole, but a manifest's new uri is another object.
        in_place = track.uri == item.uri or item.metadata is None
        if in_place and track.version == item.version and not item.problem:
            return self._same_audio(item, track, as_listed(track, self._source, item), reject)
        # The row keeps the old file until the new one has been hashed.
        row = as_listed(track, self._source, item._replace(uri=track.uri, version=track.version))
        if item.problem:
            return _relabelled(self._refusal(item, reject, item.problem), track, row)
        changed = _relabelled(self._new_audio(item, row, reject), track, row)
        if changed.read and track.digest and track.uri != item.uri and track.size == item.size:
            moved = self._same_audio(item, track, as_listed(track, self._source, item), reject)
            return Check(item, track, moved, changed, by_fingerprint=False)
        return changed

    def is_settled(self, item: SourceObject, track: TrackRow) -> bool:
        """Whether this source lists another's track as it did before, or cannot show its file."""
        claim = claim_of(track, self._source)
        known = claim is not None and (claim["uri"], claim["version"]) == (item.uri, item.version)
        return bool(item.problem) or (
            known and (track.uri != item.uri or track.version == item.version)
        )

    def others_track(
        self,
        item: SourceObject,
        track: TrackRow,
        reject: RejectRow | None,
        found: Whereabouts | None,
    ) -> Ruling | Check:
        """`found` is None if the case is settled."""
        source = self._source
        if item.problem:
            joins = item.uri == track.uri and not claim_of(track, source)
            row = as_listed(track, source, item) if joins else track
            return _relabelled(self._refusal(item, reject, item.problem), track, row)
        if found is None:
            return self._same_audio(item, track, as_listed(track, source, item), reject)
        if found.is_this_file and item.version != track.version:
            row = as_listed(track, source, item._replace(version=track.version), found.departed)
            changed = self._new_audio(item._replace(uri=row.uri), row, reject)
            changed = changed._replace(overruled_by=self._overruling(item, row))
            return _relabelled(changed, track, row)
        same = self._same_audio(item, track, as_listed(track, source, item, found.departed), reject)
        if found.is_this_file:
            return same
        reason = (
            f"its id belongs to {track.uri}, of the source {track.source}; if this is the same "
            "source, give that as --replaces, else use --id-prefix"
        )
        may_be_same = item.size == track.size
        version = clash_version(item, track) if may_be_same else ""
        clash = self._refusal(item, reject, reason, version)._replace(overruled_by=track.source)
        clash = _relabelled(clash, track, without_source(track, source) or track)
        if may_be_same and (clash.outcome == "rejected" or self._options.retry_rejected):
            by_fingerprint = not (track.digest or found.is_intact)
            return Check(item, track, same, clash, by_fingerprint)
        return clash

    def reread(self, item: SourceObject, track: TrackRow) -> Ruling | Check:
        if item.problem:
            return Ruling("deferred", note=f"{item.uri}: {item.problem}")
        row = with_new_file(track, item)
        # Even so, the row gains a digest, and the tags and warnings of today's decoder.
        kept = track if track.version == item.version else row
        same = Ruling("unchanged", (RowEdit(Action.RELABEL, kept),))
        replaced = self._read(self._arriving(row, item), self._schemes, "changed")
        return Check(item, track, same, Ruling(read=replaced), by_fingerprint=True)

    def removed_id(self, item: SourceObject, described: bool) -> Ruling:
        if described or item.problem:
            return Ruling("taken_down")
        return Ruling("taken_down", (RowEdit(Action.DESCRIBE_REMOVAL, self._row(item)),))

    def unlisted(self, track: TrackRow) -> Ruling:
        """Of a track that this source listed before."""
        if not self._options.prune:
            return Ruling("missing")
        if (kept := without_source(track, self._source)) is None:
            return Ruling("removed", (RowEdit(Action.DROP, track),))
        note = f"{track.id}: not dropped, since the source {kept.source} lists it too"
        owner = None if track.source == self._source else track.source
        return Ruling("released", (RowEdit(Action.RELABEL, kept),), note, overruled_by=owner)

    def _same_audio(
        self, item: SourceObject, old: TrackRow, row: TrackRow, reject: RejectRow | None
    ) -> Ruling:
        """`item` holds the track's audio. It is still read if the track lacks a fingerprint."""
        retitled = old.metadata != row.metadata
        outdated = self._options.upgrade and not row.anchored
        outdated = outdated and not self._anchored.isdisjoint(row.schemes)
        lacking = tuple(name for name in self._schemes if outdated or name not in row.schemes)
        if not lacking or row.uri != item.uri:
            ruling = Ruling("changed" if retitled else "unchanged", forgetting(reject))
            if not is_listed_by(old, self._source) and row.source != self._source:
                note = f"{item.id}: the source {row.source} lists it too, and keeps it"
                ruling = ruling._replace(note=note)
        else:
            # After an upgrade, the old fingerprints stay in their segments under the old key.
            renewed = row._replace(key=self._key(item)) if outdated else row
            read = self._read(renewed, lacking, "changed" if retitled else "backfilled")
            ruling = self._unless_rejected(read, reject)
        return _relabelled(ruling._replace(overruled_by=self._overruling(item, row)), old, row)

    def _overruling(self, item: SourceObject, row: TrackRow) -> str | None:
        """The owner, if the track keeps its metadata although this source gives other."""
        differs = item.metadata and dict(item.metadata) != dict(row.metadata)
        return row.source if differs and row.source != self._source else None

    def _new_audio(
        self, item: SourceObject, old: TrackRow | None, reject: RejectRow | None
    ) -> Ruling:
        row = self._arriving(with_new_file(old, item) if old else self._row(item), item)
        read = self._read(row, self._schemes, "changed" if old else "added")
        ruling = self._unless_rejected(read, reject)
        if ruling.read and not self._options.dry_run:
            suspects = self._taken_down.of_size(item.size)
            return ruling._replace(read=ruling.read._replace(taken_down=suspects))
        return ruling

    def _read(self, row: TrackRow, lacking: tuple[str, ...], outcome: str) -> Read:
        anchored = row.anchored or not self._anchored.isdisjoint(lacking)
        return Read(row._replace(schemes=self._schemes, anchored=anchored), lacking, outcome)

    def _unless_rejected(self, read: Read, reject: RejectRow | None) -> Ruling:
        if stands(reject, read.item, self._today) and not self._options.retry_rejected:
            return Ruling("still_rejected")
        # Storing a track voids only its owner's reject.
        edits = forgetting(reject) if read.track.source != self._source else ()
        return Ruling(edits=edits, read=read._replace(crashes=crashes_of(reject, read.item)))

    def _refusal(
        self, item: SourceObject, known: RejectRow | None, reason: str, version: str = ""
    ) -> Ruling:
        if known == RejectRow(item.id, self._source, item.uri, version, reason):
            return Ruling("still_rejected")
        edit = RowEdit(Action.REJECT, self._row(item)._replace(version=version), reason)
        return Ruling("rejected", (edit,), f"{item.id}: {reason}")

    def _arriving(self, row: TrackRow, item: SourceObject) -> TrackRow:
        return row._replace(key=self._key(item), arrived=self._base + 1)

    def _key(self, item: SourceObject) -> int:
        return new_track_key(item.id, item.uri, item.version, self._base)

    def _row(self, item: SourceObject) -> TrackRow:
        file = item.uri, item.size, item.version
        return TrackRow(self._key(item), item.id, self._source, *file, item.metadata or ())


def forgetting(reject: RejectRow | None) -> tuple[RowEdit, ...]:
    if reject is None:
        return ()
    row = TrackRow(place_of(reject.id), reject.id, reject.source, reject.uri, 0, "")
    return (RowEdit(Action.FORGET_REJECT, row),)


def also_storing(found: Ruling | Check, row: TrackRow | None) -> Ruling | Check:
    """For a row that changed before it was judged. A ruling's own new row starts from it."""

    def storing(ruling: Ruling) -> Ruling:
        if row is None or any(edit.action is Action.RELABEL for edit in ruling.edits):
            return ruling
        return ruling._replace(edits=(*ruling.edits, RowEdit(Action.RELABEL, row)))

    if isinstance(found, Ruling):
        return storing(found)
    return found._replace(if_same=storing(found.if_same), if_different=storing(found.if_different))


def _relabelled(ruling: Ruling, old: TrackRow, new: TrackRow) -> Ruling:
    if new == old:
        return ruling
    return ruling._replace(edits=(*ruling.edits, RowEdit(Action.RELABEL, new)))
