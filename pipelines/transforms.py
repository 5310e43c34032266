"""The public transforms. `earmark.beam` exports them, and docs/python.md is their manual."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from earmark.catalog.arrivals import check_since
from earmark.catalog.leases import release_lease
from earmark.catalog.snapshots import load_snapshot
from earmark.hashing.audio.reader import Limits
from earmark.hashing.schemes.protocol import identity
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, load_scheme
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.filter.policy import PolicySource
from earmark.pipelines.ingest.fingerprint import FingerprintObjects
from earmark.pipelines.ingest.pipeline import UpdateCatalog
from earmark.pipelines.ingest.plan import IngestOptions, IngestPlan, source_names
from earmark.pipelines.ingest.publish import end_run
from earmark.pipelines.match.answers import Search
from earmark.pipelines.match.decisions import deciding
from earmark.pipelines.match.parts import Split
from earmark.pipelines.match.pinned import checked_parts, chosen_index, pin
from earmark.pipelines.match.pipeline import IdentifyBatches
from earmark.pipelines.rescan.command import Side, planned
from earmark.pipelines.rescan.pipeline import Decided, FindPairs
from earmark.pipelines.rescan.plan import DoneBefore, Rescan
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.runner import Execution
from earmark.pipelines.runtime.steps import GATHER, Shuffled, Start
from earmark.pipelines.runtime.worker import Packed
from earmark.pipelines.sources.batches import BatchObjects
from earmark.pipelines.sources.listing import Listed
from earmark.pipelines.sources.rows import FindObjects
from earmark.pipelines.sources.source import STALL_SECONDS, ReadOptions
from earmark.pipelines.sources.tracks import ReadPartition, RouteFingerprints
from earmark.schemas.bulk import MATCH_STALL_SECONDS
from earmark.schemas.errors import UsageError
from earmark.schemas.reports import IngestReport
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort
from earmark.schemas.rows import CatalogTrackRow, FingerprintRow, IngestRow, MatchRow
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text

for _row in (CatalogTrackRow, FingerprintRow, IngestRow, MatchRow):
    beam.coders.typecoders.registry.register_coder(_row, beam.coders.RowCoder)


class FingerprintAudio(beam.PTransform):  # type: ignore[type-arg]
    """Gives a row with the fingerprint of each file, or with the `error` that prevented one.

    The input has URIs, or rows with `uri` and optional `id` and metadata.

    Args:
        scheme: The scheme's name.
        key_file: The path or URL of the secret key, where every worker can read it.
        workers: Decoding processes; by default all cores, or 1 for each worker of a cluster.
        limits: The largest and longest file to accept.
        stall_seconds: How long a decoder may go without progress.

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
        stall_seconds: float = STALL_SECONDS,
    ) -> None:
        super().__init__()
        self._scheme, self._workers = scheme, workers
        self._reading = ReadOptions.checked(key_file, limits, stall_seconds)

    def expand(self, audio: Any) -> Any:
        job = Execution.within(audio.pipeline, self._workers).job(self._reading.key())
        scheme = identity(load_scheme(self._scheme, job.driver.key))
        return (
            audio
            | FindObjects(job)
            | beam.ParDo(BatchObjects(job))
            | Shuffled(FingerprintObjects(job, scheme, self._reading))
        )

    def display_data(self) -> dict[str, Any]:
        return {"scheme": self._scheme, "keyed": bool(self._reading.key_file)}


class WriteToCatalog(beam.PTransform):  # type: ignore[type-arg]
    """Hashes the files that are new or changed, commits one snapshot, and gives ingest's report.

    The input has URIs, or rows with `uri` and optional `id` and metadata, and is bounded.

    Args:
        catalog: A folder or prefix. The first run creates the catalog.
        schemes: Names of schemes to add to the catalog's.
        source_name: The source that the tracks belong to. Give each pipeline its own.
        replaces: Earlier names of this source. Their tracks become its own.
        prune: Drop this source's tracks that are not in the input.
        force: Commit even if more than half of them would go, or most files crash the decoder.
        dry_run: Count, and write nothing.
        retry_rejected: Read rejected files again, changed or not.
        upgrade: Move a format-1 catalog to format 2, and read the tracks that lack anchors again.
        reread: Only hash again the tracks at the input's URIs, and replace those that differ.
        uploads: Keep every sound of each file, in a catalog of uploads for `RescanUploads`.
        key_file: The path or URL of the secret key, where every worker can read it.
        workers: Decoding processes; by default all cores, or 1 for each worker of a cluster.
        limits: The largest and longest file to accept.
        stall_seconds: How long a decoder may go without progress.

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
        stall_seconds: float = STALL_SECONDS,
    ) -> None:
        super().__init__()
        self._catalog, self._workers = open_store(catalog).url, workers
        self._schemes = [schemes] if isinstance(schemes, str) else list(schemes)
        reading = ReadOptions.checked(key_file, limits, stall_seconds)
        names = (name := name_to_text(source_name)), f"the source {name}"
        self._options = IngestOptions(
            *names,
            reading,
            prune,
            force,
            dry_run,
            retry_rejected,
            upgrade,
            reread,
            uploads=uploads,
            replaces=source_names(replaces),
        )

    def expand(self, audio: Any) -> Any:
        if not audio.is_bounded:
            raise UsageError("WriteToCatalog makes one commit, so its input has to be bounded")
        job = Execution.within(audio.pipeline, self._workers).job(self._options.reading.key())
        plan = IngestPlan.checked(self._catalog, self._schemes, self._options, job)
        if not audio.windowing.is_default():
            audio |= beam.WindowInto(beam.transforms.window.GlobalWindows())
        first = audio.pipeline | Start(job, Listed(Packed.of(), first=True)) | beam.Values()
        return (
            (audio | FindObjects(job), first)
            | beam.Flatten()
            | UpdateCatalog(job, plan)
            | beam.WithKeys(GATHER)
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


class MatchAudio(beam.PTransform):  # type: ignore[type-arg]
    """Gives the rows of `earmark match`: one a match, or one whose `track` is None.

    The input has URIs, or rows with `uri` and optional `id` and metadata. An upload whose row has
    an `error` has not been checked, and one that is `incomplete` only in part.

    Args:
        catalog: A folder or prefix.
        snapshot: By default the latest when the pipeline is built.
        policy: A `Policy`, or the path or URL of one, by which to fill in `decision` and `reason`.
            It also sets `effort` and `false_match_rate`.
        scheme: The scheme to search; by default `contrast`, or else the catalog's first.
        key_file: The path or URL of the secret key, where every worker can read it.
        effort: How far the search reaches: `plain`, `normal` or `thorough`.
        false_match_rate: The accepted chance that an unknown upload gets a match.
        workers: Searching processes; by default all cores, or 1 for each worker of a cluster.
        parts: Search the catalog in this many parts, so that a worker holds one at a time; by
            default 1, or on a cluster as many as the index has.
        limits: The largest and longest file to accept.
        stall_seconds: How long an upload may go without progress.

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
        super().__init__()
        self._store, self._snapshot, self._scheme = open_store(catalog), snapshot, scheme
        self._options, self._workers = SearchOptions.checked(effort, false_match_rate), workers
        self._parts, self._policy = checked_parts(parts), policy
        self._reading = ReadOptions.checked(key_file, limits, stall_seconds)

    def expand(self, uploads: Any) -> Any:
        job = Execution.within(uploads.pipeline, self._workers).job(self._reading.key())
        state = load_snapshot(self._store, self._snapshot)
        catalog = pin(self._store, state, self._scheme, self._reading.key_file, job.driver.key)
        search = deciding(Search(catalog, self._options, self._reading), self._policy)
        split = Split.of(
            chosen_index(self._store, state, self._scheme), self._parts, local=job.local
        )
        return (
            uploads
            | FindObjects(job)
            | beam.ParDo(BatchObjects(job))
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


class RescanUploads(beam.PTransform):  # type: ignore[type-arg]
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
        policy, key_file, effort, false_match_rate, workers: As for `MatchAudio`.
        parts: Search the uploads in this many parts, so that a worker holds one at a time.
        limits: The largest and longest track to read.
        stall_seconds: How long a track may go without progress.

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
        super().__init__()
        self._locations = open_store(catalog).url, open_store(uploads).url
        self._done, self._workers = DoneBefore(since, uploads_since), workers
        self._options = SearchOptions.checked(effort, false_match_rate)
        self._parts, self._policy = checked_parts(parts), policy
        self._reading = ReadOptions.checked(key_file, limits, stall_seconds)

    def expand(self, start: Any) -> Any:
        job = Execution.within(start.pipeline, self._workers).job(self._reading.key())
        tracks, kept = map(Side.at, self._locations)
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
