"""Comparing a listing with the catalog, one range of ids at a time."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Iterator

from earmark.catalog.format.files import read_checked
from earmark.catalog.format.parquet import rows_of
from earmark.catalog.format.partitions import read_range
from earmark.catalog.format.track_keys import TrackKeyRange, new_track_key, place_of
from earmark.pipelines.index.rounds import Stamp
from earmark.pipelines.index.staging import Action, RowEdit, leftovers, read_results
from earmark.pipelines.ingest.plan import (
    Attempt,
    Batch,
    IngestPlan,
    Read,
    SavedListing,
    Tally,
)
from earmark.pipelines.runtime.worker import Packed, Worker
from earmark.pipelines.sources.listing import Listed
from earmark.pipelines.sources.source import DENIED, SourceObject, cost_of, is_elsewhere
from earmark.schemas.errors import InputError
from earmark.schemas.snapshot import Snapshot
from earmark.schemas.tables import RejectRow, TrackRow

# A batch is the most that a kill can cost a worker: a few seconds.
_BATCH_BYTES = 64 << 20
_BATCH_READS = 256


def compare_range(
    plan: IngestPlan,
    attempt: Attempt,
    base: Snapshot,
    number: int,
    chunks: Iterable[Listed],
    worker: Worker,
) -> list[Batch]:
    keys = TrackKeyRange(plan.range_bits, number)
    comparison = _Comparison(plan, attempt, base, keys)
    items, skipped = _distinct(chunks)
    taken = comparison.ids_of_other_sources(items, worker)
    for item in items:
        comparison.see(item, item.id in taken)
    comparison.see_absences()

    reads, edits, tally = comparison.reads, comparison.edits, comparison.tally
    tally.counts["skipped"] = skipped
    if plan.options.dry_run:
        for read in reads:
            tally.add(read.outcome)
        reads, edits = [], []
    if reads and attempt.resuming:
        reads = _with_leftovers(plan, attempt, keys, reads, worker)
    worker.driver.advance(expected=sum(cost_of(read.track.size) for read in reads))
    listing = _save_listing(plan, number, items, skipped) if reads or edits else None
    batches = list(_batches(reads))
    stamp = Stamp(f"{number} {attempt.base} {listing and listing.file.sha256}", len(batches) + 1)
    first = Batch(attempt, stamp, keys, Packed.of(), Packed.of(edits), 0, tally, listing)
    return [first] + [
        Batch(attempt, stamp, keys, Packed.of(batch), Packed.of(), batch[0].track.size)
        for batch in batches
    ]


def _distinct(chunks: Iterable[Listed]) -> tuple[list[SourceObject], int]:
    """A listing that a runner repeats in part may name an object twice, even in two versions."""
    by_id: dict[str, SourceObject] = {}
    skipped = 0
    for chunk in chunks:
        skipped += chunk.skipped
        for item in chunk.objects:
            if (twin := by_id.setdefault(item.id, item)) is item:
                continue
            if twin.uri != item.uri or dict(twin.metadata or ()) != dict(item.metadata or ()):
                raise InputError(
                    f"each track needs an id of its own, but two different rows have the id "
                    f"{item.id!r}: those of {twin.uri} and {item.uri}"
                )
            by_id[item.id] = max(twin, item)
    return list(by_id.values()), skipped


def _save_listing(
    plan: IngestPlan, number: int, items: list[SourceObject], skipped: int
) -> SavedListing:
    content = zlib.compress(json.dumps(sorted(items)).encode(), 1)
    return SavedListing(number, plan.files.put("runs/", "listing", content), skipped)


def load_listing(plan: IngestPlan, saved: SavedListing) -> Listed:
    rows = json.loads(zlib.decompress(read_checked(plan.store, saved.file)))
    items = [SourceObject(*row) for row in rows]
    pairs = [i._replace(metadata=i.metadata and [(k, v) for k, v in i.metadata]) for i in items]
    return Listed(Packed.of(pairs), saved.skipped)


class _Comparison:
    def __init__(
        self, plan: IngestPlan, attempt: Attempt, base: Snapshot, keys: TrackKeyRange
    ) -> None:
        self._plan, self._base = plan, base.number
        self._source = plan.options.source_name
        self._schemes = tuple(scheme.name for scheme in attempt.schemes)
        self._anchored = {scheme.name for scheme in attempt.schemes if scheme.has_anchors}
        tables = read_range(plan.store, base, keys)
        self._tracks = {row[1]: TrackRow(*row) for row in rows_of(tables.tracks)}
        rejects = (RejectRow(*row) for row in rows_of(tables.rejects))
        self._rejects = {reject.id: reject for reject in rejects if reject.source == self._source}
        self._removed = set(tables.removals["id"].to_pylist())
        self.reads: list[Read] = []
        self.edits: list[RowEdit] = []
        self.tally = Tally()
        self.tally.counts["owned"] = sum(t.source == self._source for t in self._tracks.values())

    def ids_of_other_sources(self, items: list[SourceObject], worker: Worker) -> set[str]:
        """An id passes to a new source only with its file, or once its old file is gone."""
        rivals = [
            (item, track)
            for item in items
            if (track := self._tracks.get(item.id))
            and track.source != self._source
            and track.uri != item.uri
            and not _is_same_file(track, item)
        ]
        verdicts = worker.map(lambda pair: is_elsewhere(pair[1].uri, pair[0].uri), rivals)
        return {item.id for (item, _), taken in zip(rivals, verdicts, strict=True) if taken}

    def see(self, item: SourceObject, taken: bool) -> None:
        track, reject = self._tracks.pop(item.id, None), self._rejects.pop(item.id, None)
        if item.id in self._removed:
            self.tally.add("taken_down")
        elif item.problem == DENIED:
            self.tally.add("deferred", f"{item.uri}: permission denied")
            self.tally.add("denied")
        elif track and taken:
            self._refuse(item, reject, _clash(track))
        elif item.problem:
            if track and track.source == self._source:
                self._relabel(track, item._replace(uri=track.uri))
            self._refuse(item, reject, item.problem)
        else:
            self._see_audio(item, track, reject)

    def _see_audio(
        self, item: SourceObject, old: TrackRow | None, reject: RejectRow | None
    ) -> None:
        same = old and _is_same_file(old, item)
        track = old and self._relabel(old, item if same else item._replace(uri=old.uri))
        relabelled = bool(old and track and dict(old.metadata) != dict(track.metadata))
        lacking = self._schemes
        outdated = bool(track and self._is_to_upgrade(track))
        if same and track and not outdated:
            lacking = tuple(name for name in lacking if name not in track.schemes)
        if not lacking:
            self.tally.add("changed" if relabelled else "unchanged")
            if reject:
                self._forget(reject)
        elif self._stands(reject, item):
            self.tally.add("still_rejected")
        elif same and track:
            if outdated:  # The old fingerprints stay in their segments under the old key.
                track = track._replace(key=self._row(item).key)
            self._read(track, lacking, "changed" if relabelled else "backfilled")
        else:
            row = self._row(item)
            if track:
                row = row._replace(metadata=track.metadata)
            self._read(row, lacking, "changed" if track else "added")

    def _is_to_upgrade(self, track: TrackRow) -> bool:
        lacks_anchors = not track.anchored and not self._anchored.isdisjoint(track.schemes)
        return self._plan.options.upgrade and lacks_anchors

    def _read(self, track: TrackRow, lacking: tuple[str, ...], outcome: str) -> None:
        anchored = track.anchored or not self._anchored.isdisjoint(lacking)
        complete = track._replace(schemes=self._schemes, anchored=anchored)
        self.reads.append(Read(complete, lacking, outcome))

    def see_absences(self) -> None:
        for reject in self._rejects.values():
            self._forget(reject)
        for track in self._tracks.values():
            if track.source == self._source:
                self.tally.add("removed" if self._plan.options.prune else "missing")
                if self._plan.options.prune:
                    self.edits.append(RowEdit(Action.DROP, track))

    def _stands(self, reject: RejectRow | None, item: SourceObject) -> bool:
        same = reject is not None and (reject.uri, reject.version) == (item.uri, item.version)
        return same and not self._plan.options.retry_rejected

    def _row(self, item: SourceObject) -> TrackRow:
        key = new_track_key(item.id, item.uri, item.version, self._base)
        metadata = item.metadata or ()
        return TrackRow(key, item.id, self._source, item.uri, item.size, item.version, metadata)

    def _relabel(self, track: TrackRow, item: SourceObject) -> TrackRow:
        metadata = track.metadata if item.metadata is None else item.metadata
        same = metadata == track.metadata or dict(metadata) == dict(track.metadata)
        if same and track.source == self._source and track.uri == item.uri:
            return track
        track = track._replace(source=self._source, uri=item.uri, metadata=metadata)
        self.edits.append(RowEdit(Action.RELABEL, track))
        return track

    def _refuse(self, item: SourceObject, known: RejectRow | None, reason: str) -> None:
        if known == RejectRow(item.id, self._source, item.uri, "", reason):
            self.tally.add("still_rejected")
        else:
            self.tally.add("rejected", f"{item.id}: {reason}")
            self.edits.append(RowEdit(Action.REJECT, self._row(item)._replace(version=""), reason))

    def _forget(self, reject: RejectRow) -> None:
        row = TrackRow(place_of(reject.id), reject.id, reject.source, reject.uri, 0, "")
        self.edits.append(RowEdit(Action.FORGET_REJECT, row))


def _is_same_file(track: TrackRow, item: SourceObject) -> bool:
    """A folder may be moved or copied as a whole, but a manifest's new uri is another object."""
    return track.version == item.version and (track.uri == item.uri or item.metadata is None)


def _clash(track: TrackRow) -> str:
    return (
        f"its id belongs to {track.uri}, of the source {track.source}; "
        "if this is the same source, give that as --source-name"
    )


def _with_leftovers(
    plan: IngestPlan, attempt: Attempt, keys: TrackKeyRange, reads: list[Read], worker: Worker
) -> list[Read]:
    def contents(staged: str) -> dict[tuple[str, str, str], str]:
        results = read_results(plan.store, staged)
        return {(r.track.id, r.track.uri, r.track.version): staged for r in results}

    names = list(leftovers(plan.store, attempt.work_prefix, keys))
    holders = {item: name for found in worker.map(contents, names) for item, name in found.items()}
    return [
        r._replace(leftover=holders.get((r.track.id, r.track.uri, r.track.version))) for r in reads
    ]


def _batches(reads: list[Read]) -> Iterator[list[Read]]:
    """Largest first, so that the small files fill the gaps at the end."""
    batch: list[Read] = []
    size = 0
    for read in sorted(reads, key=lambda read: (-read.track.size, read.track.id)):
        if batch and (size + read.track.size > _BATCH_BYTES or len(batch) == _BATCH_READS):
            yield batch
            batch, size = [], 0
        batch.append(read)
        size += read.track.size
    if batch:
        yield batch
