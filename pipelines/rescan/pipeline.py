"""The steps of a rescan: choosing the work, searching, and deciding upload by upload."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow.parquet as pq

from earmark.catalog.format.deletions import track_keys_of
from earmark.catalog.format.files import fetch_checked, scratch_folder
from earmark.catalog.format.parquet import table_of, to_parquet
from earmark.catalog.format.parts import WHOLE, Part
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.catalog.reader import CatalogReader
from earmark.catalog.snapshots import load_snapshot
from earmark.catalog.track_table import KeptUpload
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.parts import note_of
from earmark.pipelines.match.answers import answer_rows, count_rows
from earmark.pipelines.match.output import complete, file_name, marked_report
from earmark.pipelines.match.pinned import prepare
from earmark.pipelines.rescan.plan import Rescan, WantedTrack, work_of
from earmark.pipelines.rescan.search import Pair, find_tracks, find_uploads, kept_upload
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.steps import GATHER, Shuffled, Start, WorkerDoFn, add_to_counters
from earmark.pipelines.runtime.worker import Job, Packed, Worker
from earmark.pipelines.sources.source import SourceObject, cause_of, cost_of, read_isolated
from earmark.schemas.bulk import RescanReport
from earmark.schemas.errors import EarmarkError, NotFoundError
from earmark.schemas.match_table import MATCHES
from earmark.schemas.results import Identification, Match
from earmark.schemas.rows import MatchRow
from earmark.schemas.snapshot import TableRef
from earmark.schemas.uploads import contents_of
from earmark.storage.locations import open_store
from earmark.storage.store import Store

SAVED_PREFIX = "_searched-"
"""Starts the name of what each task found, which stays in the output until that is complete."""
_TRACKS_A_TASK, _UPLOADS_A_TASK = 8, 1024
"""Each is some ten seconds of work, which is the most that a kill costs a worker."""
_GROUP_BITS = 3
_UPLOAD_COST = 1 << 16
"""Of searching with one fingerprint, in the bytes of a track that take as long."""
_CAUSES_SHOWN = 10


@dataclass(frozen=True)
class Tally:
    """For the report. It travels beside the work, since Dask cannot run a graph that forks."""

    counts: Counter[str] = field(default_factory=Counter)
    warnings: Sequence[str] = ()
    unread: dict[str, str] = field(default_factory=dict)
    """The cause, by the track's id."""
    files: Sequence[str] = ()


class Task(NamedTuple):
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
    tallies: list[Tally]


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
        yield GATHER, Tally(counts, work.warnings)
        of_tracks = [Task(WHOLE, Packed.of(some)) for some in _chunks(work.tracks, _TRACKS_A_TASK)]
        of_uploads = [Task(WHOLE, Packed.of(), *some) for some in self._by_file(work.as_queries)]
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
        yield from ((GATHER, one) for one in elements if isinstance(one, Tally))
        if not (tasks := [one for one in elements if isinstance(one, Task)]):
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

    def _resumed(self, worker: Worker, task: Task) -> tuple[list[Pair], Tally]:
        output, recipe = self.output, (self.rescan, task.part, [*task.tracks], task.upload_keys)
        name = SAVED_PREFIX + file_name(*recipe).removesuffix(".parquet")
        if output:
            with suppress(NotFoundError, ValueError, TypeError):  # none, or a damaged one
                saved = json.loads(output.read(name))
                pairs = [Pair(key, merit, Match(**one), way) for key, merit, one, way in saved]
                worker.driver.advance(expected=-task.cost)
                count = 0 if task.part.number else task.tracks.count + len(task.upload_keys)
                return pairs, Tally(Counter(reused=count))
        pairs, unread = self._search(worker, task)
        if output and not unread:
            rows = [pair._replace(match=pair.match.to_json()) for pair in pairs]  # type: ignore[arg-type]
            output.write(name, json.dumps(rows).encode())
        return pairs, Tally(unread=unread)

    def _search(self, worker: Worker, task: Task) -> tuple[list[Pair], dict[str, str]]:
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
            if isinstance(element, Tally):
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

    def _rows(self, upload: KeptUpload, pairs: list[Pair]) -> list[MatchRow]:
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
    def process(self, decided: Decided) -> Iterator[tuple[int, Tally]]:
        yield from ((GATHER, tally) for tally in decided.tallies)
        if decided.rows and (output := self.output):
            name = file_name(self.rescan, decided.group)
            if not marked_report(output):  # Else this is a late copy, and readers have the output.
                output.write(name, to_parquet(table_of(decided.rows, MATCHES)))
            yield GATHER, Tally(_counts(decided.rows), files=[name])


class FinishRescan(WorkerDoFn):
    def __init__(self, job: Job, rescan: Rescan, output: Store, leaves_record: bool) -> None:
        super().__init__(job)
        self._rescan, self._output, self._leaves_record = rescan, output, leaves_record

    def process(self, group: tuple[int, Iterable[Tally]]) -> Iterator[RescanReport]:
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
