"""Comparing a listing with the catalog, one range of ids at a time."""

import json
import zlib
from collections import Counter
from collections.abc import Container, Iterable, Iterator
from functools import lru_cache, partial

from earmark.catalog.format.files import read_checked, rows_of
from earmark.catalog.format.partitions import PartitionTables, read_range
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.pipelines.index.rounds import Stamp
from earmark.pipelines.index.staging import RowEdit, leftovers, read_results
from earmark.pipelines.ingest.hash_batch import StoredChecksums
from earmark.pipelines.ingest.judge import Judge, TakenDownFiles, also_storing, forgetting
from earmark.pipelines.ingest.ownership import OwnerCheck, count_others, is_listed_by, taken_over
from earmark.pipelines.ingest.plan import (
    Batch,
    Check,
    IngestPlan,
    Pending,
    Read,
    Ruling,
    SavedListing,
    Tally,
)
from earmark.pipelines.runtime.worker import Job, Packed, Worker
from earmark.pipelines.sources.listing import Listed
from earmark.pipelines.sources.source import DENIED, SourceObject, cost_of, is_hash_document
from earmark.schemas.errors import InputError
from earmark.schemas.tables import RejectRow, TrackRow
from earmark.storage.store import text_to_name

# A batch is the most that a kill can cost a worker: a few seconds.
_BATCH_BYTES = 64 << 20
_BATCH_READS = 256


class Reconciler:
    """With the snapshot that is the latest when this is made."""

    def __init__(self, plan: IngestPlan, job: Job) -> None:
        self._plan, self._options = plan, plan.options
        self.attempt, self._base = plan.begin()
        self._judge = Judge(plan, self.attempt, TakenDownFiles(plan.store, self._base))
        self._owners = OwnerCheck(plan.options)
        self._stored = StoredChecksums(plan.files, self._base, shared=not job.local)
        # In a small catalog, neighbouring ranges lie in one partition.
        self._read = lru_cache(1)(partial(read_range, plan.store, self._base))

    def of_range(self, number: int, chunks: Iterable[Listed], worker: Worker) -> list[Batch]:
        plan, attempt = self._plan, self.attempt
        keys = TrackKeyRange(plan.range_bits, number)
        items, skipped = _distinct(chunks)
        tally = Tally(Counter(skipped=skipped))
        edits: list[RowEdit] = []
        work: list[Read | Check] = []
        for found in self._findings(self._tables(keys), items, tally, worker):
            if isinstance(found, Check) and found.by_fingerprint and not self._options.reread:
                tally.add_example("undigested", found.track.source)
            if self._options.dry_run:
                _foretell(found, tally, reread=self._options.reread)
            elif isinstance(found, Check):
                work.append(found)
            else:
                edits += found.edits
                tally.add_overruled(found)
                if found.read:
                    work.append(found.read)
                elif found.outcome:
                    tally.add(found.outcome, found.note)

        pending = self._prepared(work, keys, worker) if work else []
        worker.driver.advance(expected=sum(cost_of(one.item.size) for one in work))
        listing, listed = None, b""
        if work or edits:
            listed = zlib.compress(json.dumps(sorted(items)).encode(), 1)
            listing = SavedListing(number, plan.files.named("runs/", "listing", listed), skipped)
        batches = list(_batches(pending))
        origin = f"{number} {attempt.base} {listing and listing.file.sha256}"
        stamp = Stamp(origin, len(batches) + 1)
        first = Batch(
            attempt, stamp, keys, Packed.of(), Packed.of(edits), 0, tally, listing, listed
        )
        return [first] + [
            Batch(attempt, stamp, keys, Packed.of(batch), Packed.of(), batch[0].work.item.size)
            for batch in batches
        ]

    def _tables(self, keys: TrackKeyRange) -> PartitionTables:
        bits = min(self._base.partition_bits, keys.bits)
        tables = self._read(TrackKeyRange.holding(keys.first, bits))
        return tables.within(keys) if keys.bits > bits else tables

    def _findings(
        self, tables: PartitionTables, items: list[SourceObject], tally: Tally, worker: Worker
    ) -> Iterator[Ruling | Check]:
        judge, source, reread = self._judge, self._options.source_name, self._options.reread
        tracks = {row[1]: TrackRow(*row) for row in rows_of(tables.tracks)}
        taken = self._take_over(tracks, tally)
        if not reread:
            tally.others = count_others(tracks.values(), {item.id for item in items}, source)
            tally.counts["in_manifest"] = sum(item.metadata is not None for item in items)
        all_rejects = [RejectRow(*row) for row in rows_of(tables.rejects)]
        rejects = {reject.id: reject for reject in all_rejects if reject.source == source}
        removed = dict(rows_of(tables.removals.select(["id", "size"])))
        tally.counts["owned"] = sum(reread or is_listed_by(t, source) for t in tracks.values())
        rivals = [
            (item, track)
            for item in (() if reread else items)
            if (track := tracks.get(item.id))
            and track.source != source
            and not judge.is_settled(item, track)
        ]
        looks = worker.map(lambda pair: self._owners.check_owner(*pair), rivals)
        whereabouts = {item.id: found for (item, _), found in zip(rivals, looks, strict=True)}

        # Only a JSON file's content tells a hash document from a list or a sidecar.
        unsure = [item for item in items if self._is_new(item, ".json", tracks)]
        hashes = worker.map(lambda item: is_hash_document(text_to_name(item.uri)), unsure)
        other_json = {item.id for item, is_hash in zip(unsure, hashes, strict=True) if not is_hash}

        def judged(item: SourceObject) -> Ruling | Check:
            if is_sheet := self._is_new(item, ".cue", tracks):
                tally.add_example("cue_sheets", item.id)
            if is_sheet or item.id in other_json:
                return Ruling("skipped")
            track, reject = tracks.pop(item.id, None), rejects.pop(item.id, None)
            if item.id in removed:
                return judge.removed_id(item, described=removed[item.id] is not None)
            if item.problem == DENIED:
                tally.add_example("denied", note := f"{item.uri}: permission denied")
                return Ruling("deferred", note=note)
            if reread:  # Another writer may have dropped or moved the track since it was found.
                is_there = track is not None and track.uri == item.uri
                return judge.reread(item, track) if track and is_there else Ruling("skipped")
            if track is None:
                return judge.new_id(item, reject)
            if track.source == source:
                return judge.own_track(item, track, reject)
            return judge.others_track(item, track, reject, whereabouts.get(item.id))

        yield from (also_storing(judged(item), taken.get(item.id)) for item in items)
        if not reread:
            earlier = {self._options.source_location, *self._options.replaces} - {source}
            for reject in (*rejects.values(), *(r for r in all_rejects if r.source in earlier)):
                yield Ruling(edits=forgetting(reject))
            unlisted = (track for track in tracks.values() if is_listed_by(track, source))
            yield from (also_storing(judge.unlisted(t), taken.get(t.id)) for t in unlisted)

    def _take_over(self, tracks: dict[str, TrackRow], tally: Tally) -> dict[str, TrackRow]:
        """Gives this source what those that it replaces have. Returns the rows that changed."""
        source, replaced = self._options.source_name, set(self._options.replaces)
        rows = (
            (taken_over(track, source, replaced) for track in tracks.values()) if replaced else ()
        )
        taken = {row.id: row for row in rows if row != tracks[row.id]}
        tracks |= taken
        tally.counts["taken_over"] = len(taken)
        return taken

    def _is_new(self, item: SourceObject, extension: str, tracks: Container[str]) -> bool:
        """Whether it is a file of a folder, of a kind that the listing left for us to skip."""
        is_in_a_folder = item.metadata is None and not self._options.uploads
        return is_in_a_folder and item.uri.lower().endswith(extension) and item.id not in tracks

    def _prepared(
        self, work: list[Read | Check], keys: TrackKeyRange, worker: Worker
    ) -> list[Pending]:
        """With the checksums that checks need, and the results that other runs have left."""
        store = self._plan.store

        def contents(staged: str) -> dict[tuple[str, str, str], str]:
            results = read_results(store, staged)
            return {(r.track.id, r.track.uri, r.track.version): staged for r in results}

        names = leftovers(store, self.attempt.work_prefix, keys) if self.attempt.resuming else ()
        left = {item: name for found in worker.map(contents, names) for item, name in found.items()}
        to_hash = [one.track for one in work if isinstance(one, Check) and one.by_fingerprint]
        stored = self._stored.of(to_hash, keys.number)
        return [
            Pending(
                one._replace(stored=stored[one.track.key]) if isinstance(one, Check) else one,
                left.get((one.item.id, one.item.uri, one.item.version)),
            )
            for one in work
        ]


def _foretell(found: Ruling | Check, tally: Tally, *, reread: bool) -> None:
    """A dry run opens no file, so it goes by versions."""
    if isinstance(found, Check):
        likely_same = reread or found.item.version == found.track.version
        found = found.if_same if likely_same else found.if_different
    tally.add_overruled(found)
    if outcome := found.read.outcome if found.read else found.outcome:
        tally.add(outcome, found.note)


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


def load_listing(plan: IngestPlan, saved: SavedListing) -> Listed:
    rows = json.loads(zlib.decompress(read_checked(plan.store, saved.file)))
    items = [SourceObject(*row) for row in rows]
    pairs = [i._replace(metadata=i.metadata and [(k, v) for k, v in i.metadata]) for i in items]
    return Listed(Packed.of(pairs), saved.skipped)


def _batches(pending: list[Pending]) -> Iterator[list[Pending]]:
    """Largest first, so that the small files fill the gaps at the end."""
    batch: list[Pending] = []
    total = 0
    for one in sorted(pending, key=lambda one: (-one.work.item.size, one.work.item.id)):
        size = one.work.item.size
        if batch and (total + size > _BATCH_BYTES or len(batch) == _BATCH_READS):
            yield batch
            batch, total = [], 0
        batch.append(one)
        total += size
    if batch:
        yield batch
