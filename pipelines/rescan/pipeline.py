"""`rescan`: its steps, which search the kept uploads for new tracks, and their driver."""

import json
import os
import secrets
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pyarrow.parquet as pq

from earmark.catalog.format.files import fetch_checked, scratch_folder, table_of, to_parquet
from earmark.catalog.format.track_keys import WHOLE, Part, TrackKeyRange, track_keys_of
from earmark.catalog.listing import check_since
from earmark.catalog.reader import CatalogReader, KeptUpload
from earmark.catalog.snapshots import load_snapshot
from earmark.hashing.audio.source import Limits
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.filter.policy import PolicySource
from earmark.lookup.parts import note_of
from earmark.pipelines.match.answers import (
    BulkSearch,
    answer_rows,
    checked_parts,
    chosen_parts,
    count_rows,
    deciding,
    pin,
    prepare,
    spared_by_gc,
)
from earmark.pipelines.match.output import (
    MARKER,
    claim,
    complete,
    file_name,
    landed_report,
    marked_report,
)
from earmark.pipelines.rescan.plan import (
    DoneBefore,
    FoundPair,
    Records,
    Rescan,
    RescanRecord,
    WantedTrack,
    find_tracks,
    find_uploads,
    kept_upload,
    work_of,
)
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.runner import (
    GATHER,
    Execution,
    Shuffled,
    Start,
    WorkerDoFn,
    add_to_counters,
    run_pipeline,
)
from earmark.pipelines.runtime.worker import Job, Packed, Progress, Worker
from earmark.pipelines.sources.source import (
    ReadOptions,
    SourceObject,
    cause_of,
    cost_of,
    read_isolated,
)
from earmark.schemas.errors import EarmarkError, NotFoundError, StoreError
from earmark.schemas.reports import MATCH_STALL_SECONDS, RescanReport
from earmark.schemas.results import (
    DEFAULT_FALSE_MATCH_RATE,
    Effort,
    Identification,
    Match,
    contents_of,
)
from earmark.schemas.snapshot import Snapshot, TableRef
from earmark.schemas.tables import MATCHES, MatchRow
from earmark.storage.locations import open_store
from earmark.storage.store import SMALL_REQUEST_THREADS, Store, for_each, name_to_text

SAVED_PREFIX = "_searched-"
"""Starts the name of what each task found, which stays in the output until that is complete."""
_TRACKS_A_TASK, _UPLOADS_A_TASK = 8, 1024
"""Each is some ten seconds of work, which is the most that a kill costs a worker."""
_GROUP_BITS = 3
_UPLOAD_COST = 1 << 16
"""Of searching with one fingerprint, in the bytes of a track that take as long."""
_CAUSES_SHOWN = 10


@dataclass(frozen=True)
class RescanTally:
    """For the report. It travels beside the work, since Dask cannot run a graph that forks."""

    counts: Counter[str] = field(default_factory=Counter)
    warnings: Sequence[str] = ()
    unread: dict[str, str] = field(default_factory=dict)
    """The cause, by the track's id."""
    files: Sequence[str] = ()


class RescanTask(NamedTuple):
    """Some tracks against one part of the uploads, or some uploads against one of the tracks."""

    part: Part
    tracks: Packed[WantedTrack]
    file: TableRef | None = None
    upload_keys: tuple[int, ...] = ()

    @property
    def cost(self) -> int:
        sizes = (cost_of(track.item.size) for track in self.tracks)
        return sum(sizes) + _UPLOAD_COST * len(self.upload_keys)


@dataclass(frozen=True)
class Decided:
    group: int
    rows: list[MatchRow]
    tallies: list[RescanTally]


class FindPairs(beam.PTransform):  # type: ignore[type-arg]
    """From the start of a pipeline to `Decided`. With an `output`, it can resume there."""

    def __init__(self, job: Job, rescan: Rescan, output: Store | None = None) -> None:
        super().__init__()
        self._arguments = job, rescan, output

    def expand(self, start: Any) -> Any:
        return (
            start
            | Start(self._arguments[0], GATHER)
            | Shuffled(ChooseWork(*self._arguments))
            | Shuffled(SearchPairs(*self._arguments))
            | Shuffled(DecideUploads(*self._arguments))
        )


class RescanIntoFiles(beam.PTransform):  # type: ignore[type-arg]
    """From the start of a pipeline to a folder of Parquet, and its `RescanReport`."""

    def __init__(self, job: Job, rescan: Rescan, output: Store, leaves_record: bool) -> None:
        super().__init__()
        self._arguments, self._leaves_record = (job, rescan, output), leaves_record

    def expand(self, start: Any) -> Any:
        return (
            start
            | FindPairs(*self._arguments)
            | beam.ParDo(WriteRows(*self._arguments))
            | Shuffled(FinishRescan(*self._arguments, self._leaves_record))
        )


class _RescanDoFn(WorkerDoFn):
    def __init__(self, job: Job, rescan: Rescan, output: Store | None) -> None:
        super().__init__(job)
        self.rescan, self.output = rescan, output


class ChooseWork(_RescanDoFn):
    def process(self, _: tuple[int, Iterable[int]]) -> Iterator[tuple[int, Any]]:
        rescan, work = self.rescan, work_of(self.rescan)
        counts = Counter(tracks=len(work.tracks), late_uploads=work.late_uploads)
        yield GATHER, RescanTally(counts, work.warnings)
        of_tracks = [
            RescanTask(WHOLE, Packed.of(some)) for some in _chunks(work.tracks, _TRACKS_A_TASK)
        ]
        of_uploads = [
            RescanTask(WHOLE, Packed.of(), *some) for some in self._by_file(work.as_queries)
        ]
        for side, (batches, parts) in enumerate(
            [(of_tracks, rescan.parts), (of_uploads, rescan.catalog_parts)], 1
        ):
            # A shuffle key has tasks of one part alone, and enough of them to repay fetching it.
            lanes = 1 if self.job.local else len(batches) if parts == 1 else parts
            for part in (Part(number, parts) for number in range(parts)):
                for number, batch in enumerate(batches):
                    self.job.driver.advance(expected=(task := batch._replace(part=part)).cost)
                    yield hash((side, part.number, number % lanes)) % (1 << 62), task

    def _by_file(self, keys: list[int]) -> Iterator[tuple[TableRef, tuple[int, ...]]]:
        """Late uploads are mostly in the newest segments, so the search for them starts there."""
        uploads, left = self.rescan.uploads, np.array(keys, np.int64)
        store = open_store(uploads.location)
        for segment in reversed(load_snapshot(store, uploads.id).schemes[0].segments):
            if not len(left):
                return
            with scratch_folder() as scratch:
                path = fetch_checked(store, segment.fingerprints, scratch)
                with path.open("rb") as file:
                    is_here = np.isin(left, track_keys_of(pq.ParquetFile(file).read(["key"])))
            for some in _chunks(left[is_here].tolist(), _UPLOADS_A_TASK):
                yield segment.fingerprints, tuple(some)
            left = left[~is_here]


def _chunks(items: list[Any], size: int) -> Iterator[list[Any]]:
    return (items[start : start + size] for start in range(0, len(items), size))


class SearchPairs(_RescanDoFn):
    def process(self, group: tuple[int, Iterable[Any]]) -> Iterator[tuple[int, Any]]:
        elements = list(group[1])
        yield from ((GATHER, one) for one in elements if isinstance(one, RescanTally))
        if not (tasks := [one for one in elements if isinstance(one, RescanTask)]):
            return
        rescan, searches = self.rescan, sum(t.tracks.count + len(t.upload_keys) for t in tasks)
        index = rescan.search.catalog if tasks[0].file else rescan.uploads
        with self.working() as worker:
            worker.processes.call(prepare, index, tasks[0].part, worker.driver.key, searches)
            for pairs, tally in worker.run_tasks(partial(self._resumed, worker), tasks):
                yield GATHER, tally
                groups = defaultdict(list)
                for pair in pairs:
                    groups[TrackKeyRange.holding(pair.upload_key, _GROUP_BITS).number].append(pair)
                yield from ((number, Packed.of(some)) for number, some in groups.items())

    def _resumed(self, worker: Worker, task: RescanTask) -> tuple[list[FoundPair], RescanTally]:
        output, recipe = self.output, (self.rescan, task.part, [*task.tracks], task.upload_keys)
        name = SAVED_PREFIX + file_name(*recipe).removesuffix(".parquet")
        if output:
            with suppress(NotFoundError, ValueError, TypeError):  # none, or a damaged one
                saved = json.loads(output.read(name))
                pairs = [FoundPair(key, merit, Match(**one), way) for key, merit, one, way in saved]
                worker.driver.advance(expected=-task.cost)
                count = 0 if task.part.number else task.tracks.count + len(task.upload_keys)
                return pairs, RescanTally(Counter(reused=count))
        pairs, unread = self._search(worker, task)
        if output and not unread:
            rows = [pair._replace(match=pair.match.to_json()) for pair in pairs]  # type: ignore[arg-type]
            output.write(name, json.dumps(rows).encode())
        return pairs, RescanTally(unread=unread)

    def _search(self, worker: Worker, task: RescanTask) -> tuple[list[FoundPair], dict[str, str]]:
        arguments, reading = (self.rescan, task.part, worker.driver.key), self.rescan.search.reading
        if task.file:
            pairs = worker.processes.call(find_tracks, *arguments, task.file, {*task.upload_keys})
            worker.driver.advance(task.cost)
            return pairs, {}
        tracks, pairs, unread = list(task.tracks), [], {}
        results = worker.map(
            lambda one: read_isolated(worker, one.item, reading, find_uploads, *arguments, one),
            tracks,
        )
        for track, found in zip(tracks, results, strict=True):
            if isinstance(found, EarmarkError):
                unread[track.item.id] = cause_of(found)
            else:
                pairs += found
        return pairs, unread


class DecideUploads(_RescanDoFn):
    def process(self, group: tuple[int, Iterable[Any]]) -> Iterator[Decided]:
        tallies, by_upload = [], defaultdict(list)
        for element in group[1]:
            if isinstance(element, RescanTally):
                tallies.append(element)
                add_to_counters({**element.counts, "unread_tracks": len(element.unread)})
                continue
            for pair in element:
                by_upload[pair.upload_key].append(pair)
        rows, uploads = [], self.rescan.uploads
        if by_upload:
            reader = CatalogReader.open(uploads.location, uploads.id)
            for key in sorted(by_upload):
                rows += self._rows(kept_upload(reader, key), by_upload[key])
        add_to_counters(_counts(rows))
        yield Decided(group[0], rows, tallies)

    def _rows(self, upload: KeptUpload, pairs: list[FoundPair]) -> list[MatchRow]:
        search, contents = self.rescan.search, contents_of(upload.record, tuple(upload.warnings))
        in_full = {pair.match.track for pair in pairs if pair.from_the_track}
        pairs = [one for one in pairs if one.from_the_track or one.match.track not in in_full]
        pairs.sort(key=lambda one: (-one.merit, -one.match.score, one.match.track))
        sounds = tuple(
            replace(one, note="too short") if one.seconds < ContrastEngine.shortest_seconds else one
            for one in contents.sounds
        )
        answer = Identification(
            upload.id,
            tuple(pair.match for pair in pairs),
            contents.seconds,
            search.catalog.snapshot,
            search.catalog.scheme,
            note_of(sounds),
            **vars(replace(contents, sounds=sounds)),
        )
        item = SourceObject(upload.id, upload.uri, 0, upload.version, [*upload.metadata.items()])
        return answer_rows(search, item, answer)


def _counts(rows: list[MatchRow]) -> Counter[str]:
    counts = count_rows(rows)
    return Counter(
        {n: counts[n] for n in ("matched", "matches", "blocked", "to_review", "allowed")}
    )


class WriteRows(_RescanDoFn):
    def process(self, decided: Decided) -> Iterator[tuple[int, RescanTally]]:
        yield from ((GATHER, tally) for tally in decided.tallies)
        if decided.rows and (output := self.output):
            name = file_name(self.rescan, decided.group)
            if not marked_report(output):  # Else this is a late copy, and readers have the output.
                output.write(name, to_parquet(table_of(decided.rows, MATCHES)))
            yield GATHER, RescanTally(_counts(decided.rows), files=[name])


class FinishRescan(WorkerDoFn):
    def __init__(self, job: Job, rescan: Rescan, output: Store, leaves_record: bool) -> None:
        super().__init__(job)
        self._rescan, self._output, self._leaves_record = rescan, output, leaves_record

    def process(self, group: tuple[int, Iterable[RescanTally]]) -> Iterator[RescanReport]:
        search, uploads, done = self._rescan.search, self._rescan.uploads, self._rescan.done
        tallies = list(group[1])
        counts: dict[str, Any] = sum((tally.counts for tally in tallies), Counter())
        unread = dict(sorted(item for tally in tallies for item in tally.unread.items()))
        warnings = [warning for tally in tallies for warning in tally.warnings]
        warnings += [f"{track}: not read: {why}" for track, why in unread.items()][:_CAUSES_SHOWN]
        # Without a record, only the snapshot to go on from can bring the unread tracks back.
        holds_back = bool(unread) and not self._leaves_record
        report = RescanReport(
            snapshot=search.catalog.snapshot,
            since=done.since,
            next_since=done.since if holds_back else search.catalog.snapshot,
            uploads_snapshot=uploads.snapshot,
            uploads=self._rescan.upload_count,
            unread_tracks=tuple(unread),
            warnings=tuple(warnings),
            policy=search.policy_digest,
            **counts,
        )
        with self.working() as worker:
            complete(self._output, {name for t in tallies for name in t.files}, report, worker)
        yield report


def rescan(
    catalog: str | os.PathLike[str],
    uploads: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    since: int | Literal["last"] = 0,
    policy: PolicySource | None = None,
    key_file: str | os.PathLike[str] | None = None,
    effort: Effort | str = Effort.NORMAL,
    false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
    overwrite: bool = False,
    workers: int | None = None,
    parts: int | None = None,
    limits: Limits | None = None,
    stall_seconds: float = MATCH_STALL_SECONDS,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> RescanReport:
    """Find the kept uploads that hold a catalog's new tracks, and write the rows of `match`.

    It reads the tracks' audio, and never that of the uploads. It leaves a record in `uploads`, by
    which the next rescan takes up unread tracks, and the uploads that came too late for this one.

    Args:
        catalog: The tracks: a folder or prefix.
        uploads: A catalog that `ingest(..., uploads=True)` made.
        output: A folder or prefix. It is complete once it holds `_SUCCESS`; a run that stopped
            short of that is taken up by the next.
        since: Search for the tracks that arrived after this snapshot. 0 is all of them, and
            "last" goes on from the last rescan.
        policy: A `Policy`, or the path or URL of one, by which to fill in `decision` and `reason`.
            It also sets `effort` and `false_match_rate`.
        key_file: The path or URL of the secret key, which both catalogs have to share.
        effort, false_match_rate, overwrite, workers, beam_options, progress: As for `match`.
        parts: Search the uploads in this many parts, so that a worker holds one at a time.
        limits: The largest and longest track to read.
        stall_seconds: How long a track may go without progress.

    Example:
        report = earmark.rescan("catalog", "kept", "rescans/monday", since="last")
    """
    reading = ReadOptions.checked(key_file, limits, stall_seconds)
    options, parts = SearchOptions.checked(effort, false_match_rate), checked_parts(parts)
    execution, folder = Execution.of(workers, beam_options), open_store(output)
    job, tracks, kept = (
        execution.job(reading.key(), progress),
        CatalogState.at(catalog),
        CatalogState.at(uploads),
    )
    plan = planned(job, tracks, kept, options, reading, policy, parts)
    if since != "last":
        check_since(tracks.store, tracks.snapshot, since)
    records = Records(*tracks, kept.store)
    plan = replace(plan, done=records.going_on_from(since))
    with (
        spared_by_gc(tracks.store, "rescan", tracks.snapshot.number),
        spared_by_gc(kept.store, "rescan", kept.snapshot.number) as may_write,
    ):
        if not may_write:
            warning = f"{name_to_text(kept.store.url)}: cannot be written, so no record is left"
            plan = replace(plan, done=plan.done._replace(warnings=(*plan.done.warnings, warning)))
        claim(folder, overwrite=overwrite)
        steps = "Rescan" >> RescanIntoFiles(job, plan, folder, bool(may_write))
        try:
            result = run_pipeline(steps, execution, job, folder, f"_{secrets.token_hex(8)}.result")
        except EarmarkError as error:  # A job can fail after it has written the marker.
            if (result := landed_report(folder, plan.search, error)) is None:
                raise
        lists = {name: tuple(result[name]) for name in ("unread_tracks", "warnings")}
        report = RescanReport(**result | lists)
        try:
            if may_write:
                records.add(
                    RescanRecord(*tracks.snapshot.id, kept.snapshot.number, [*report.unread_tracks])
                )
        except StoreError:  # Going on from this report would forget what only the record says.
            folder.delete(MARKER)
            raise
    with suppress(StoreError):
        saved = [info.name for info in folder.list(SAVED_PREFIX)]
        for_each(folder.delete, saved, SMALL_REQUEST_THREADS)
    return report


class CatalogState(NamedTuple):
    """One of the two catalogs, at its latest snapshot."""

    store: Store
    snapshot: Snapshot

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> Self:
        return cls(store := open_store(location), load_snapshot(store))


def planned(
    job: Job,
    tracks: CatalogState,
    uploads: CatalogState,
    options: SearchOptions,
    reading: ReadOptions,
    policy: PolicySource | None,
    parts: int | None,
) -> Rescan:
    """Of all the tracks. It refuses a wrong kind of catalog, key or policy."""
    catalog = pin(*tracks, None, reading.key_file, job.driver.key)
    kept = pin(*uploads, None, reading.key_file, job.driver.key, uploads=True)
    index = tracks.snapshot.index(kept.scheme)
    return Rescan(
        deciding(BulkSearch(replace(catalog, scheme=kept.scheme), options, reading), policy),
        kept,
        DoneBefore(0),
        upload_count=uploads.snapshot.rows("tracks"),
        catalog_hours=sum(part.seconds for part in tracks.snapshot.partitions) / 3600,
        parts=chosen_parts(uploads.snapshot.schemes[0], parts, local=job.local),
        catalog_parts=chosen_parts(index, None, local=job.local) if index else 0,
    )
