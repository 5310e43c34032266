"""Comparing a listing with the catalog, one range of ids at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator

from earmark.catalog.format.parquet import rows_of
from earmark.catalog.format.partitions import read_range
from earmark.catalog.format.track_keys import KEY_BITS, TrackKeyRange, new_track_key, place_of
from earmark.pipelines.index.staging import Action, Change, leftovers, read_results
from earmark.pipelines.ingest.plan import Batch, IngestPlan, Read, Tally
from earmark.pipelines.runtime.worker import Packed, Worker
from earmark.pipelines.sources.listing import Listed
from earmark.pipelines.sources.source import SourceObject, cost_of, is_elsewhere
from earmark.schemas.tables import RejectRow, TrackRow

# A batch is the most that a kill can cost a worker: a few seconds.
_BATCH_BYTES = 64 << 20
_BATCH_READS = 256


def route(listed: Listed, slice_bits: int) -> Iterator[tuple[int, Listed]]:
    """Deals objects to their ranges. Every range hears something, so that it notices absences."""
    slices: defaultdict[int, list[SourceObject]] = defaultdict(list)
    for item in listed.objects:
        slices[place_of(item.id) >> KEY_BITS - slice_bits].append(item)
    for number in range(1 << slice_bits) if listed.first else slices:
        yield number, Listed(Packed.of(slices.get(number, [])))
    if listed.skipped:
        yield 0, Listed(Packed.of([]), listed.skipped)


def diff(
    plan: IngestPlan, number: int, chunks: Iterable[Listed], worker: Worker
) -> Iterator[Batch]:
    keys = TrackKeyRange(plan.slice_bits, number)
    comparison = _Comparison(plan, keys)
    # A listing that a runner repeats in part, while the source changes, may name an object twice.
    by_id: dict[str, SourceObject] = {}
    for chunk in chunks:
        comparison.tally.counts["skipped"] += chunk.skipped
        by_id.update((item.id, item) for item in chunk.objects)
    items = list(by_id.values())
    taken = comparison.ids_of_other_sources(items, worker)
    for item in items:
        comparison.see(item, item.id in taken)
    comparison.see_absences()

    reads, changes, tally = comparison.reads, comparison.changes, comparison.tally
    if plan.options.dry_run:
        for read in reads:
            tally.add(read.outcome)
        reads, changes = [], []
    if reads and plan.resuming:
        reads = _with_leftovers(plan, keys, reads, worker)
    worker.advance(expected=sum(cost_of(read.track.size) for read in reads))
    yield Batch(keys, Packed.of([]), Packed.of(changes), tally=tally)
    for batch in _batches(reads):
        yield Batch(keys, Packed.of(batch), Packed.of([]), largest=batch[0].track.size)


class _Comparison:
    def __init__(self, plan: IngestPlan, keys: TrackKeyRange) -> None:
        self._plan = plan
        self._source = plan.options.source_name
        self._schemes = tuple(scheme.name for scheme in plan.schemes)
        tables = read_range(plan.change.store, plan.change.base, keys)
        self._tracks = {row[1]: TrackRow(*row) for row in rows_of(tables.tracks)}
        rejects = (RejectRow(*row) for row in rows_of(tables.rejects))
        self._rejects = {reject.id: reject for reject in rejects if reject.source == self._source}
        self._removed = set(tables.removals["id"].to_pylist())
        self.reads: list[Read] = []
        self.changes: list[Change] = []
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
        elif item.denied:
            self.tally.add("deferred", f"{item.uri}: permission denied")
            self.tally.add("denied")
        elif track and taken:
            self._refuse(item, reject, _clash(track))
        elif not item.version:
            if track and track.source == self._source:
                self._relabel(track, item._replace(uri=track.uri))
            self._refuse(item, reject, "no such file")
        else:
            self._see_audio(item, track, reject)

    def _see_audio(
        self, item: SourceObject, old: TrackRow | None, reject: RejectRow | None
    ) -> None:
        same = old and _is_same_file(old, item)
        track = old and self._relabel(old, item if same else item._replace(uri=old.uri))
        relabelled = bool(old and track and dict(old.metadata) != dict(track.metadata))
        lacking = self._schemes
        if same and track:
            lacking = tuple(name for name in lacking if name not in track.schemes)
        if not lacking:
            self.tally.add("changed" if relabelled else "unchanged")
            if reject:
                self._forget(reject)
        elif self._stands(reject, item):
            self.tally.add("still_rejected")
        elif same and track:
            complete = track._replace(schemes=self._schemes)
            self.reads.append(Read(complete, lacking, "changed" if relabelled else "backfilled"))
        else:
            row = self._row(item)._replace(schemes=self._schemes)
            if track:
                row = row._replace(metadata=track.metadata)
            self.reads.append(Read(row, lacking, "changed" if track else "added"))

    def see_absences(self) -> None:
        for reject in self._rejects.values():
            self._forget(reject)
        for track in self._tracks.values():
            if track.source == self._source:
                self.tally.add("removed" if self._plan.options.prune else "missing")
                if self._plan.options.prune:
                    self.changes.append(Change(Action.DROP, track))

    def _stands(self, reject: RejectRow | None, item: SourceObject) -> bool:
        same = reject is not None and (reject.uri, reject.version) == (item.uri, item.version)
        return same and not self._plan.options.retry_rejected

    def _row(self, item: SourceObject) -> TrackRow:
        key = new_track_key(item.id, item.uri, item.version, self._plan.change.base.number)
        metadata = item.metadata or ()
        return TrackRow(key, item.id, self._source, item.uri, item.size, item.version, metadata)

    def _relabel(self, track: TrackRow, item: SourceObject) -> TrackRow:
        metadata = track.metadata if item.metadata is None else item.metadata
        same = metadata == track.metadata or dict(metadata) == dict(track.metadata)
        if same and track.source == self._source and track.uri == item.uri:
            return track
        track = track._replace(source=self._source, uri=item.uri, metadata=metadata)
        self.changes.append(Change(Action.RELABEL, track))
        return track

    def _refuse(self, item: SourceObject, known: RejectRow | None, reason: str) -> None:
        if known == RejectRow(item.id, self._source, item.uri, "", reason):
            self.tally.add("still_rejected")
        else:
            self.tally.add("rejected", f"{item.id}: {reason}")
            self.changes.append(Change(Action.REJECT, self._row(item)._replace(version=""), reason))

    def _forget(self, reject: RejectRow) -> None:
        row = TrackRow(place_of(reject.id), reject.id, reject.source, reject.uri, 0, "")
        self.changes.append(Change(Action.FORGET_REJECT, row))


def _is_same_file(track: TrackRow, item: SourceObject) -> bool:
    """A folder may be moved or copied as a whole, but a manifest's new uri is another object."""
    return track.version == item.version and (track.uri == item.uri or item.metadata is None)


def _clash(track: TrackRow) -> str:
    return (
        f"its id belongs to {track.uri}, of the source {track.source}; "
        "if this is the same source, give that as --source-name"
    )


def _with_leftovers(
    plan: IngestPlan, keys: TrackKeyRange, reads: list[Read], worker: Worker
) -> list[Read]:
    def contents(staged: str) -> dict[tuple[str, str, str], str]:
        results = read_results(plan.change.store, staged)
        return {(r.track.id, r.track.uri, r.track.version): staged for r in results}

    names = list(leftovers(plan.change.store, plan.work_prefix, keys))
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
