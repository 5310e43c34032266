"""`ingest`: its steps from listed objects to one commit, and the driver that runs them."""

import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

from earmark.catalog.commit import hold_writer_lease, keep_lease
from earmark.catalog.format.files import rows_of
from earmark.catalog.format.partitions import read_range
from earmark.catalog.format.track_keys import TrackKeyRange, place_of
from earmark.hashing.audio.source import Limits
from earmark.pipelines.index.build import BuildResult, BuildTask
from earmark.pipelines.index.pipeline import BuildFiles, BuildInRounds
from earmark.pipelines.ingest.comparison import Reconciler
from earmark.pipelines.ingest.hash_batch import hash_batch
from earmark.pipelines.ingest.plan import Batch, Hashed, IngestOptions, IngestPlan, source_names
from earmark.pipelines.ingest.publish import commit, end_run, landed_report, plan_builds
from earmark.pipelines.runtime import runner
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.worker import Job, Packed, Progress, Worker
from earmark.pipelines.sources.listing import Listed, ListSource
from earmark.pipelines.sources.manifest_formats import Rows
from earmark.pipelines.sources.source import STALL_SECONDS, ReadOptions, Source, SourceObject
from earmark.schemas.errors import EarmarkError
from earmark.schemas.reports import IngestReport
from earmark.schemas.snapshot import Snapshot
from earmark.storage.locations import open_store
from earmark.storage.store import name_to_text

_MAX_GROUP_BITS = 8


class _TrackUri(NamedTuple):
    id: str
    uri: str


class FindTracksByUri(beam.PTransform):  # type: ignore[type-arg]
    """From `Listed` objects to those that are tracks' files, under the tracks' ids.

    A reread goes by uri, since a sub-folder or a list of suspects gives its files other ids.
    """

    def __init__(self, job: Job, plan: IngestPlan) -> None:
        super().__init__()
        self._job, self._plan = job, plan

    def expand(self, listed: Any) -> Any:
        return (
            listed
            | beam.ParDo(_AskForTracks(self._plan.range_bits))
            | runner.Shuffled(RouteByUri(self._job, self._plan))
            | runner.Shuffled(JoinByUri(self._job))
        )


class _AskForTracks(beam.DoFn):
    """The track table joins the listing's own stream, since Dask cannot run a graph that forks."""

    def __init__(self, range_bits: int) -> None:
        self._bits = range_bits

    def process(self, listed: Listed) -> Iterator[tuple[int, Any]]:
        yield listed.digest, listed
        for number in range(1 << self._bits) if listed.first else ():
            yield number, TrackKeyRange(self._bits, number)


class RouteByUri(runner.WorkerDoFn):
    def __init__(self, job: Job, plan: IngestPlan) -> None:
        super().__init__(job)
        self._plan = plan

    def start_bundle(self) -> None:
        self._base: Snapshot | None = None

    def process(self, group: tuple[int, Iterable[Any]]) -> Iterator[tuple[int, Any]]:
        for work in group[1]:
            rows: Iterable[SourceObject | _TrackUri]
            if isinstance(work, Listed):
                rows = work.objects
                yield 0, Listed(Packed.of(), work.skipped, work.first)
            else:
                self._base = self._base or self._plan.begin()[1]
                tracks = read_range(self._plan.store, self._base, work).tracks
                rows = map(_TrackUri._make, rows_of(tracks.select(["id", "uri"])))
            groups, count = defaultdict(list), 1 << min(self._plan.range_bits, _MAX_GROUP_BITS)
            for row in rows:
                groups[zlib.crc32(row.uri.encode()) % count].append(row)
            yield from ((number, Packed.of(members)) for number, members in groups.items())


class JoinByUri(runner.WorkerDoFn):
    def process(self, group: tuple[int, Iterable[Any]]) -> Iterator[Listed]:
        objects: dict[str, SourceObject] = {}
        ids = defaultdict(set)
        for chunk in group[1]:
            if isinstance(chunk, Listed):
                yield chunk
                continue
            for row in chunk:
                if isinstance(row, _TrackUri):
                    ids[row.uri].add(row.id)
                else:
                    item = row._replace(id="", metadata=None)
                    objects[row.uri] = max(item, objects.get(row.uri, item))
        found = [item._replace(id=i) for uri, item in objects.items() for i in ids.get(uri, ())]
        yield Listed(Packed.of(sorted(found)), skipped=sum(uri not in ids for uri in objects))


class UpdateCatalog(beam.PTransform):  # type: ignore[type-arg]
    """From `Listed` to an `IngestReport`. It deletes nothing, so any step can be run again."""

    def __init__(self, job: Job, plan: IngestPlan) -> None:
        super().__init__()
        self._job, self._plan = job, plan

    def expand(self, listed: Any) -> Any:
        job, plan = self._job, self._plan
        if plan.options.reread:
            listed |= FindTracksByUri(job, plan)
        return (
            listed
            | beam.ParDo(RouteById(plan.range_bits))
            | runner.Shuffled(CompareWithCatalog(job, plan))
            | runner.Shuffled(HashAndStage(job, plan))
            | runner.Shuffled(PlanBuilds(job, plan))
            | BuildInRounds(job, plan.files)
            | runner.Shuffled(CommitSnapshot(job, plan))
        )


class RouteById(beam.DoFn):
    def __init__(self, range_bits: int) -> None:
        self._bits = range_bits

    def process(self, listed: Listed) -> Iterator[tuple[int, Listed]]:
        ranges = defaultdict(list)
        for item in listed.objects:
            ranges[TrackKeyRange.holding(place_of(item.id), self._bits).number].append(item)
        # Emit an element for every range, so that a range with no files still detects deletions.
        for number in range(1 << self._bits) if listed.first else ranges:
            yield number, Listed(Packed.of(ranges.get(number, [])))
        if listed.skipped:
            yield 0, Listed(Packed.of(), listed.skipped)


class _IngestDoFn(runner.WorkerDoFn):
    def __init__(self, job: Job, plan: IngestPlan) -> None:
        super().__init__(job)
        self.plan = plan

    @contextmanager
    def working(self) -> Iterator[Worker]:
        plan = self.plan
        lease = nullcontext() if plan.options.dry_run else keep_lease(plan.store, plan.run)
        with lease, super().working() as worker:
            yield worker


class CompareWithCatalog(_IngestDoFn):
    def start_bundle(self) -> None:
        self._reconciler: Reconciler | None = None

    def process(self, group: tuple[int, Iterable[Listed]]) -> Iterator[tuple[int, Batch]]:
        number, listed = group
        self._reconciler = self._reconciler or Reconciler(self.plan, self.job)
        with self.working() as worker:
            batches = self._reconciler.of_range(number, listed, worker)
        yield from self.deal(number, batches)


class HashAndStage(_IngestDoFn):
    def process(self, group: tuple[int, Iterable[Batch]]) -> Iterator[tuple[int, Hashed]]:
        # Largest first, so that no core is left with a long file at the end.
        batches = sorted(group[1], key=attrgetter("largest"), reverse=True)
        with self.working() as worker:
            for hashed in worker.run_tasks(partial(hash_batch, self.plan, worker), batches):
                runner.add_to_counters(hashed.tally.counts)
                yield runner.GATHER, hashed


class PlanBuilds(_IngestDoFn):
    def process(self, group: tuple[int, Iterable[Hashed]]) -> Iterator[tuple[int, BuildTask]]:
        with self.working():
            yield from self.deal(
                runner.GATHER, plan_builds(self.plan, list(group[1]), self.job.driver)
            )


class CommitSnapshot(_IngestDoFn):
    min_memory_bytes = BuildFiles.min_memory_bytes  # After a lost race it builds shards itself.

    def process(self, group: tuple[int, Iterable[BuildResult]]) -> Iterator[IngestReport]:
        with self.working() as worker:
            yield commit(self.plan, list(group[1]), worker)


def ingest(
    source: str | os.PathLike[str] | Rows,
    catalog: str | os.PathLike[str],
    *,
    schemes: Sequence[str] = (),
    workers: int | None = None,
    prune: bool = False,
    force: bool = False,
    dry_run: bool = False,
    retry_rejected: bool = False,
    upgrade: bool = False,
    reread: bool = False,
    uploads: bool = False,
    key_file: str | os.PathLike[str] | None = None,
    source_name: str | None = None,
    replaces: Sequence[str] = (),
    id_prefix: str = "",
    strict: bool = False,
    encoding: str | None = None,
    limits: Limits | None = None,
    stall_seconds: float = STALL_SECONDS,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> IngestReport:
    """Hash what is new or changed in a source, and commit it to a catalog in one snapshot.

    An error means that nothing was committed, unless it is a `CommitUnknownError` or an
    `UnreadFilesError`. The next run reuses what was hashed.

    Args:
        source: A folder or prefix, a manifest, or one file. Or a manifest in memory: paths, rows
            with `uri` and optional `id` and metadata, or an Arrow table of those.
        catalog: A folder or prefix. The first run creates the catalog, unless audio is there.
        schemes: Names of schemes to add to the catalog's.
        workers: Decoding processes; by default all cores, or 1 for each worker of a cluster.
        prune: Drop this source's tracks that have left it, unless another source lists them.
        force: Commit even if more than half of them would go, or most files crash the decoder.
        dry_run: Count, and write nothing.
        retry_rejected: Read rejected files again, changed or not.
        upgrade: Move the catalog to the newest format, and hash this source's older tracks again.
        reread: Only hash again the tracks whose files `source` names, changed or not, and replace
            the fingerprints that differ. Nothing is added, and ids and owners stay.
        uploads: Keep every sound of each file, in a catalog of uploads for `rescan`.
        key_file: The path or URL of the secret key.
        source_name: A lasting name for a source that moves; by default its location, or for
            rows "python".
        replaces: Earlier names of this source, as `status` lists them. Their tracks become its own.
        id_prefix: Put before each id, for sources whose names collide.
        strict: Raise `UnreadFilesError`, after the commit, while files are rejected or deferred,
            or another source overrules this one.
        encoding: The code page of a manifest that is not Unicode.
        limits: The largest and longest file to accept.
        stall_seconds: How long a decoder may go without progress.
        beam_options: Beam's arguments, to run on a cluster.
        progress: Called with the work done and the work in all, on one machine.

    Example:
        report = earmark.ingest("music", "catalog", prune=True)
        print(report.added, report.rejected)
    """
    reading = ReadOptions.checked(key_file, limits, stall_seconds)
    execution = runner.Execution.of(workers, beam_options)
    job = execution.job(reading.key(), progress)
    if isinstance(source, str | os.PathLike):
        found = Source.at(source, encoding=encoding, output=open_store(catalog))
    else:
        found = Source.of_rows(source)
    found = replace(
        found, id_prefix=name_to_text(id_prefix), trusts_names=not uploads, holds_kept=uploads
    )
    names = name_to_text(source_name or found.url), name_to_text(found.url)
    options = IngestOptions(*names, reading, prune, force, dry_run, retry_rejected, upgrade, reread)
    options = replace(
        options, id_prefix=found.id_prefix, uploads=uploads, replaces=source_names(replaces)
    )
    if found.kind != "rows":
        values = {
            "--id-prefix": found.id_prefix,
            "--key-file": reading.key_file,
            "--encoding": encoding,
        }
        flags = [flag for flag, given in (("--prune", prune), ("--uploads", uploads)) if given]
        flags += (f"{flag}={value}" for flag, value in values.items() if value)
        options = replace(
            options, command=(names[1], name_to_text(open_store(catalog).url), *flags)
        )
    plan = IngestPlan.checked(catalog, schemes, options, job)

    def run(plan: IngestPlan) -> IngestReport:
        steps = "Ingest" >> (ListSource(job, found) | UpdateCatalog(job, plan))
        result = runner.run_pipeline(
            steps, execution, job, plan.store, f"runs/{plan.run}-job.result"
        )
        return IngestReport(**{**result, "warnings": tuple(result["warnings"])})

    def run_and_commit() -> IngestReport:
        with hold_writer_lease(plan.store, "ingest", plan.since) as name:
            leased_plan = replace(plan, run=name, built_in=None)
            try:
                report = run(leased_plan)
            except EarmarkError:  # A job can fail after its commit has landed.
                if (landed := landed_report(leased_plan, plan.since)) is None:
                    raise
                report = landed
            return end_run(leased_plan, report)

    report = run(plan) if dry_run else run_and_commit()
    if strict:
        report.require_all_read()
    return report
