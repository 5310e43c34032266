"""The public transforms. `earmark.beam` exports them, and docs/python.md is their manual."""

import logging
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from earmark.catalog.commit import release_lease
from earmark.catalog.format.files import read_table, rows_of
from earmark.catalog.format.segments import encode, read_fingerprints
from earmark.catalog.format.track_keys import TrackKeyRange
from earmark.catalog.listing import check_since
from earmark.catalog.snapshots import load_snapshot
from earmark.hashing.audio.source import Limits
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, identity, load_scheme
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.filter.policy import PolicySource
from earmark.pipelines.ingest.hash_file import hash_file
from earmark.pipelines.ingest.pipeline import UpdateCatalog
from earmark.pipelines.ingest.plan import IngestOptions, IngestPlan, source_names
from earmark.pipelines.ingest.publish import end_run
from earmark.pipelines.match.answers import BulkSearch, checked_parts, chosen_index, deciding, pin
from earmark.pipelines.match.pipeline import IdentifyBatches, Split
from earmark.pipelines.rescan.pipeline import CatalogState, Decided, FindPairs, planned
from earmark.pipelines.rescan.plan import DoneBefore, Rescan
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.worker import Job, Packed, Worker
from earmark.pipelines.sources import listing, source
from earmark.pipelines.sources.manifest import absolute_uri
from earmark.pipelines.sources.manifest_formats import cells_of, text_row
from earmark.schemas.errors import EarmarkError, InputError, UsageError
from earmark.schemas.fingerprint import SchemeIdentity
from earmark.schemas.reports import MATCH_STALL_SECONDS, IngestReport
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort
from earmark.schemas.snapshot import Partition, TableRef
from earmark.schemas.tables import TRACKS, CatalogTrackRow, FingerprintRow, IngestRow, MatchRow
from earmark.storage.locations import open_store
from earmark.storage.store import Store, name_to_text

_CLUSTER_GROUPS = 1024

_CHUNK_TRACKS = 256
_COLUMNS = [name for name in TRACKS.names if name in CatalogTrackRow._fields]


class FindObjects(beam.PTransform):  # type: ignore[type-arg]
    """From the user's elements to chunks of `Listed`, as if they were the rows of a manifest."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job

    def expand(self, audio: Any) -> Any:
        return audio | beam.ParDo(ParseRow(self._job)) | runner.Shuffled(LookUpObjects(self._job))


class ParseRow(beam.DoFn):
    def __init__(self, job: Job) -> None:
        self._groups = 1 if job.local else _CLUSTER_GROUPS
        # A relative path means what it meant where the pipeline was built.
        self._folder = name_to_text(os.path.join(os.getcwd(), ""))

    def process(self, element: Any) -> Iterator[tuple[int, Any]]:
        record = cells_of(element, "an element")
        if not (isinstance(record.get("uri"), str | os.PathLike) and record["uri"]):
            raise InputError(f"expected a URI, or a row with a uri, not {element!r:.200}")
        if isinstance(element, CatalogTrackRow | FingerprintRow):  # Its other fields are our own.
            record = {name: record[name] for name in ("uri", "id", "metadata")}
        _, cells = text_row(1, record)
        uri = cells.pop("uri")
        item = source.SourceObject(cells.pop("id", uri), uri, 0, "", [*cells.items()])
        try:
            item = item._replace(uri=absolute_uri(uri, self._folder))
        except UsageError as error:
            item = item._replace(problem=str(error))
        yield runner.GATHER + zlib.crc32(uri.encode()) % self._groups, item


class LookUpObjects(runner.WorkerDoFn):
    def process(self, group: tuple[int, Iterable[Any]]) -> Iterator[listing.Listed]:
        items = iter(sorted(group[1]))  # so that a replay makes the same chunks
        with self.working() as worker:
            while chunk := list(islice(items, listing.CHUNK_OBJECTS)):
                runner.add_to_counters({"listed": len(chunk)})
                yield listing.look_up(chunk, worker)


class RouteFingerprints(beam.DoFn):
    """Sends each file's fingerprints to the partitions that hold their tracks' rows.

    A partition's number stands for itself, so that one without fingerprints is read too.
    """

    def __init__(self, store: Store, scheme: SchemeIdentity | None, partition_bits: int) -> None:
        self._store, self._scheme, self._bits = store, scheme, partition_bits

    def process(self, work: int | TableRef) -> Iterator[tuple[int, dict[int, Any]]]:
        if isinstance(work, int):
            yield work, {}
        elif self._scheme:
            rows = read_fingerprints(self._store, work, self._scheme)
            while chunk := list(islice(rows, _CHUNK_TRACKS)):
                routed: dict[int, dict[int, Any]] = defaultdict(dict)
                for row in chunk:
                    number = TrackKeyRange.holding(row.key, self._bits).number
                    routed[number][row.key] = encode(row.fingerprint)
                yield from routed.items()


class ReadPartition(beam.DoFn):
    def __init__(self, store: Store, partitions: tuple[Partition, ...]) -> None:
        self._store, self._partitions = store, partitions

    def process(self, group: tuple[int, Iterable[dict[int, Any]]]) -> Iterator[CatalogTrackRow]:
        table = read_table(self._store, self._partitions[group[0]].tracks, TRACKS)
        runner.add_to_counters({"tracks_read": len(table)})
        waiting = {
            row.key: row._replace(metadata=dict(row.metadata), tags=dict(row.tags))
            for row in (CatalogTrackRow(*cells) for cells in rows_of(table.select(_COLUMNS)))
        }
        for fingerprints in group[1]:
            for track_key, (frames, active, bits, vectors, anchors) in fingerprints.items():
                if row := waiting.pop(track_key, None):  # else the track was deleted
                    values = None if vectors is None else vectors.tolist()
                    yield CatalogTrackRow._make((*row[:-5], frames, active, bits, values, anchors))
        yield from waiting.values()


class FingerprintObjects(runner.WorkerDoFn):
    def __init__(self, job: Job, scheme: SchemeIdentity, reading: source.ReadOptions) -> None:
        super().__init__(job)
        self._scheme, self._reading = scheme, reading

    def process(self, group: tuple[int, Iterable[source.ObjectBatch]]) -> Iterator[FingerprintRow]:
        with self.working() as worker:
            for rows in worker.run_tasks(partial(self._rows, worker), group[1]):
                for row in rows:
                    runner.add_to_counters({"unreadable" if row.error else "fingerprinted": 1})
                    yield row

    def _rows(self, worker: Worker, batch: source.ObjectBatch) -> list[FingerprintRow]:
        key = worker.driver.key or self._reading.key()

        def row_of(item: source.SourceObject) -> FingerprintRow:
            row = FingerprintRow(item.uri, item.id, dict(item.metadata or ()), self._scheme.name)
            arguments = item.id, [self._scheme], key, self._reading.limits
            hashed = source.read_isolated(worker, item, self._reading, hash_file, *arguments)
            if isinstance(hashed, EarmarkError):
                return row._replace(error=source.cause_of(hashed))
            columns, fingerprints = hashed
            frames, active, bits, vectors, anchors = encode(fingerprints[self._scheme.name])
            values = None if vectors is None else vectors.tolist()
            return FingerprintRow(
                *row[:4],
                columns["seconds"],
                frames,
                active,
                bits,
                values,
                anchors,
                columns["warnings"],
            )

        return worker.map(row_of, batch.objects)


for _row in (CatalogTrackRow, FingerprintRow, IngestRow, MatchRow):
    beam.coders.typecoders.registry.register_coder(_row, beam.coders.RowCoder)


class _ReadsAudio(beam.PTransform):  # type: ignore[type-arg]
    def __init__(self, workers: int | None, *reading: Any) -> None:
        super().__init__()
        self._workers, self._reading = workers, source.ReadOptions.checked(*reading)

    def _job(self, given: Any) -> Job:
        return runner.Execution.within(given.pipeline, self._workers).job(self._reading.key())


class FingerprintAudio(_ReadsAudio):
    """Gives a row with the fingerprint of each file, or with the `error` that prevented one.

    The input has URIs, or rows with `uri` and optional `id` and metadata.

    Args:
        scheme: The scheme's name.
        key_file, workers, limits, stall_seconds: As for `earmark.ingest`.

    Example:
        rows = pipeline | beam.Create(["music/a.flac"]) | FingerprintAudio()
    """

    def __init__(
        self,
        scheme: str = DEFAULT_SCHEME,
        *,
        key_file: str | os.PathLike[str] | None = None,
        workers: int | None = None,
        limits: Limits | None = None,
        stall_seconds: float = source.STALL_SECONDS,
    ) -> None:
        super().__init__(workers, key_file, limits, stall_seconds)
        self._scheme = scheme

    def expand(self, audio: Any) -> Any:
        job = self._job(audio)
        scheme = identity(load_scheme(self._scheme, job.driver.key))
        return (
            audio
            | FindObjects(job)
            | beam.ParDo(listing.BatchObjects(job))
            | runner.Shuffled(FingerprintObjects(job, scheme, self._reading))
        )

    def display_data(self) -> dict[str, Any]:
        return {"scheme": self._scheme, "keyed": bool(self._reading.key_file)}


class WriteToCatalog(_ReadsAudio):
    """Hashes the files that are new or changed, commits one snapshot, and gives ingest's report.

    The input has URIs, or rows with `uri` and optional `id` and metadata, and is bounded.

    Args:
        source_name: The source that the tracks belong to. Give each pipeline its own.
        catalog, schemes, replaces, prune, force, dry_run, retry_rejected: As for `earmark.ingest`.
        upgrade, reread, uploads, key_file, workers, limits, stall_seconds: Likewise.

    Example:
        report = pipeline | beam.Create(["music/a.flac"]) | WriteToCatalog("catalog")
    """

    def __init__(
        self,
        catalog: str | os.PathLike[str],
        *,
        schemes: Sequence[str] = (),
        source_name: str = "beam",
        replaces: Sequence[str] = (),
        prune: bool = False,
        force: bool = False,
        dry_run: bool = False,
        retry_rejected: bool = False,
        upgrade: bool = False,
        reread: bool = False,
        uploads: bool = False,
        key_file: str | os.PathLike[str] | None = None,
        workers: int | None = None,
        limits: Limits | None = None,
        stall_seconds: float = source.STALL_SECONDS,
    ) -> None:
        super().__init__(workers, key_file, limits, stall_seconds)
        self._catalog = open_store(catalog).url
        self._schemes = [schemes] if isinstance(schemes, str) else list(schemes)
        names = (name := name_to_text(source_name)), f"the source {name}"
        flags = prune, force, dry_run, retry_rejected, upgrade, reread
        options = IngestOptions(*names, self._reading, *flags, uploads=uploads)
        self._options = replace(options, replaces=source_names(replaces))

    def expand(self, audio: Any) -> Any:
        if not audio.is_bounded:
            raise UsageError("WriteToCatalog makes one commit, so its input has to be bounded")
        job = self._job(audio)
        plan = IngestPlan.checked(self._catalog, self._schemes, self._options, job)
        if not audio.windowing.is_default():
            audio |= beam.WindowInto(beam.transforms.window.GlobalWindows())
        first = (
            audio.pipeline
            | runner.Start(job, listing.Listed(Packed.of(), first=True))
            | beam.Values()
        )
        return (
            (audio | FindObjects(job), first)
            | beam.Flatten()
            | UpdateCatalog(job, plan)
            | beam.WithKeys(runner.GATHER)
            | "Checkpoint" >> beam.GroupByKey()
            | beam.ParDo(_EndRun(plan))
        )

    def display_data(self) -> dict[str, Any]:
        return {
            "catalog": name_to_text(self._catalog),
            "schemes": ", ".join(self._schemes) or "the catalog's",
            "source_name": self._options.source_name,
            "prune": self._options.prune,
            "dry_run": self._options.dry_run,
            "keyed": bool(self._options.reading.key_file),
        }


class _EndRun(beam.DoFn):
    """What `ingest`'s driver does after the job. The shuffle before it has stored the report."""

    def __init__(self, plan: IngestPlan) -> None:
        self._plan = plan

    def process(self, group: tuple[int, Iterable[IngestReport]]) -> Iterator[IngestRow]:
        report = next(iter(group[1]))
        if not self._plan.options.dry_run:
            report = end_run(self._plan, report)
            release_lease(self._plan.store, self._plan.run)
        yield IngestRow(**report.to_json())


class ReadTracks(beam.PTransform):  # type: ignore[type-arg]
    """Gives the live rows of one snapshot's track table.

    Args:
        catalog: A folder or prefix.
        snapshot: By default the latest when the pipeline is built.
        fingerprints: Fill in `frames`, `active`, `bits` or `vectors`, and `anchors`.
        scheme: Whose fingerprints; by default `contrast`, or else the catalog's first.

    Example:
        long = pipeline | ReadTracks("catalog") | beam.Filter(lambda row: row.seconds > 600)
    """

    def __init__(
        self,
        catalog: str | os.PathLike[str],
        *,
        snapshot: int | None = None,
        fingerprints: bool = False,
        scheme: str | None = None,
    ) -> None:
        super().__init__()
        self._store, self._snapshot = open_store(catalog), snapshot
        self._fingerprints, self._scheme = fingerprints, scheme

    def expand(self, start: Any) -> Any:
        state = load_snapshot(self._store, self._snapshot)
        index = chosen_index(self._store, state, self._scheme) if self._fingerprints else None
        files = [segment.fingerprints for segment in index.segments] if index else []
        scheme = index.identity if index else None
        return (
            start
            | beam.Create([*range(len(state.partitions)), *files])
            | beam.ParDo(RouteFingerprints(self._store, scheme, state.partition_bits))
            | beam.GroupByKey()
            | beam.ParDo(ReadPartition(self._store, state.partitions))
        )

    def display_data(self) -> dict[str, Any]:
        return {
            "catalog": name_to_text(self._store.url),
            "snapshot": self._snapshot or "the latest",
            "fingerprints": self._fingerprints,
        }


class MatchAudio(_ReadsAudio):
    """Gives the rows of `earmark match`: one a match, or one whose `track` is None.

    The input has URIs, or rows with `uri` and optional `id` and metadata. An upload whose row has
    an `error` has not been checked, and one that is `incomplete` only in part.

    Args:
        catalog: A folder or prefix.
        snapshot: By default the latest when the pipeline is built.
        policy, scheme, key_file, effort, false_match_rate: As for `earmark.match`.
        workers, parts, limits, stall_seconds: Likewise.

    Example:
        found = uploads | MatchAudio("catalog") | beam.Filter(lambda row: row.track)
    """

    def __init__(
        self,
        catalog: str | os.PathLike[str],
        *,
        snapshot: int | None = None,
        policy: PolicySource | None = None,
        scheme: str | None = None,
        key_file: str | os.PathLike[str] | None = None,
        effort: Effort | str = Effort.NORMAL,
        false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
        workers: int | None = None,
        parts: int | None = None,
        limits: Limits | None = None,
        stall_seconds: float = MATCH_STALL_SECONDS,
    ) -> None:
        super().__init__(workers, key_file, limits, stall_seconds)
        self._store, self._snapshot, self._scheme = open_store(catalog), snapshot, scheme
        self._options = SearchOptions.checked(effort, false_match_rate)
        self._parts, self._policy = checked_parts(parts), policy

    def expand(self, uploads: Any) -> Any:
        job = self._job(uploads)
        state = load_snapshot(self._store, self._snapshot)
        catalog = pin(self._store, state, self._scheme, self._reading.key_file, job.driver.key)
        search = deciding(BulkSearch(catalog, self._options, self._reading), self._policy)
        split = Split.of(
            chosen_index(self._store, state, self._scheme), self._parts, local=job.local
        )
        return (
            uploads
            | FindObjects(job)
            | beam.ParDo(listing.BatchObjects(job))
            | IdentifyBatches(job, search, split)
            | "Rows" >> beam.FlatMap(lambda answers: answers.rows).with_output_types(MatchRow)
        )

    def display_data(self) -> dict[str, Any]:
        return {
            "catalog": name_to_text(self._store.url),
            "snapshot": self._snapshot or "the latest",
            "parts": self._parts or "the default",
            "effort": str(self._options.effort),
            "false_match_rate": self._options.false_match_rate,
            "keyed": bool(self._reading.key_file),
        }


class RescanUploads(_ReadsAudio):
    """Gives the rows of `earmark rescan`: one for each match of a new track in a kept upload.

    It starts a pipeline, and takes both catalogs as they are when that is built. A track that could
    not be read gives a row with `track`, `error` and an empty `query`. Unlike the command it leaves
    no record, so give the same `since` again while there are such rows.

    Args:
        catalog: The tracks: a folder or prefix.
        uploads: A catalog of uploads.
        since: Search for the tracks that arrived after this snapshot; 0 is all of them.
        uploads_since: The snapshot of `uploads` that the last rescan searched. Uploads that arrived
            after it are also searched for the older tracks that they have not met.
        policy, key_file, effort, false_match_rate: As for `earmark.rescan`.
        workers, parts, limits, stall_seconds: Likewise.

    Example:
        rows = pipeline | RescanUploads("catalog", "kept", since=41, uploads_since=17)
    """

    def __init__(
        self,
        catalog: str | os.PathLike[str],
        uploads: str | os.PathLike[str],
        *,
        since: int = 0,
        uploads_since: int | None = None,
        policy: PolicySource | None = None,
        key_file: str | os.PathLike[str] | None = None,
        effort: Effort | str = Effort.NORMAL,
        false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
        workers: int | None = None,
        parts: int | None = None,
        limits: Limits | None = None,
        stall_seconds: float = MATCH_STALL_SECONDS,
    ) -> None:
        super().__init__(workers, key_file, limits, stall_seconds)
        self._locations = open_store(catalog).url, open_store(uploads).url
        self._done = DoneBefore(since, uploads_since)
        self._options = SearchOptions.checked(effort, false_match_rate)
        self._parts, self._policy = checked_parts(parts), policy

    def expand(self, start: Any) -> Any:
        job = self._job(start)
        tracks, kept = map(CatalogState.at, self._locations)
        plan = planned(job, tracks, kept, self._options, self._reading, self._policy, self._parts)
        check_since(*tracks, self._done.since)
        check_since(*kept, self._done.uploads_since or 0)
        plan = replace(plan, done=self._done)
        rows = beam.FlatMap(_rescan_rows, plan).with_output_types(MatchRow)
        return start | FindPairs(job, plan) | "Rows" >> rows

    def display_data(self) -> dict[str, Any]:
        catalog, uploads = map(name_to_text, self._locations)
        keyed = bool(self._reading.key_file)
        return {"catalog": catalog, "uploads": uploads, "since": self._done.since, "keyed": keyed}


def _rescan_rows(decided: Decided, rescan: Rescan) -> Iterator[MatchRow]:
    yield from decided.rows
    catalog = rescan.search.catalog
    blank = MatchRow("", "", "", snapshot=catalog.snapshot, scheme=catalog.scheme)
    for tally in decided.tallies:
        for warning in tally.warnings:
            logging.getLogger("earmark").warning("%s", warning)
        yield from (blank._replace(track=track, error=why) for track, why in tally.unread.items())
