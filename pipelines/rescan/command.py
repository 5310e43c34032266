"""`rescan`: the driver that searches the kept uploads for a catalog's new tracks."""

from __future__ import annotations

import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal, NamedTuple

from earmark.catalog.arrivals import check_since
from earmark.catalog.snapshots import load_snapshot
from earmark.hashing.audio.reader import Limits
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.filter.policy import PolicySource
from earmark.pipelines.match.answers import Search
from earmark.pipelines.match.decisions import deciding
from earmark.pipelines.match.output import MARKER, claim, landed_report
from earmark.pipelines.match.pinned import checked_parts, chosen_parts, pin, spared_by_gc
from earmark.pipelines.rescan.pipeline import SAVED_PREFIX, RescanIntoFiles
from earmark.pipelines.rescan.plan import DoneBefore, Record, Records, Rescan
from earmark.pipelines.runtime.driver_link import Progress
from earmark.pipelines.runtime.runner import Execution, run_pipeline
from earmark.pipelines.runtime.worker import Job
from earmark.pipelines.sources.source import ReadOptions
from earmark.schemas.bulk import MATCH_STALL_SECONDS, RescanReport
from earmark.schemas.errors import EarmarkError, StoreError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort
from earmark.schemas.snapshot import Snapshot
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text
from earmark.storage.parallel import SMALL_REQUEST_THREADS, for_each
from earmark.storage.store import Store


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
    job, tracks, kept = execution.job(reading.key(), progress), Side.at(catalog), Side.at(uploads)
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
                    Record(*tracks.snapshot.id, kept.snapshot.number, [*report.unread_tracks])
                )
        except StoreError:  # Going on from this report would forget what only the record says.
            folder.delete(MARKER)
            raise
    with suppress(StoreError):
        saved = [info.name for info in folder.list(SAVED_PREFIX)]
        for_each(folder.delete, saved, SMALL_REQUEST_THREADS)
    return report


class Side(NamedTuple):
    """One of the two catalogs, at its latest snapshot."""

    store: Store
    snapshot: Snapshot

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> Side:
        return cls(store := open_store(location), load_snapshot(store))


def planned(
    job: Job,
    tracks: Side,
    uploads: Side,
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
        deciding(Search(replace(catalog, scheme=kept.scheme), options, reading), policy),
        kept,
        DoneBefore(0),
        upload_count=uploads.snapshot.rows("tracks"),
        catalog_hours=sum(part.seconds for part in tracks.snapshot.partitions) / 3600,
        parts=chosen_parts(uploads.snapshot.schemes[0], parts, local=job.local),
        catalog_parts=chosen_parts(index, None, local=job.local) if index else 0,
    )
