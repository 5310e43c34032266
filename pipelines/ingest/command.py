"""`ingest`: the driver that lists a source and updates a catalog with it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

from earmark.catalog.leases import hold_writer_lease
from earmark.hashing.audio.reader import Limits
from earmark.pipelines.ingest.pipeline import UpdateCatalog
from earmark.pipelines.ingest.plan import IngestOptions, IngestPlan, source_names
from earmark.pipelines.ingest.publish import end_run, landed_report
from earmark.pipelines.runtime.driver_link import Progress
from earmark.pipelines.runtime.runner import Execution, run_pipeline
from earmark.pipelines.sources.listing import ListSource
from earmark.pipelines.sources.python_rows import Rows
from earmark.pipelines.sources.source import STALL_SECONDS, ReadOptions, Source
from earmark.schemas.errors import EarmarkError
from earmark.schemas.reports import IngestReport
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text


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
    execution = Execution.of(workers, beam_options)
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
        result = run_pipeline(steps, execution, job, plan.store, f"runs/{plan.run}-job.result")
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
