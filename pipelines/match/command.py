"""`match`: the driver that identifies a source's uploads and writes the answers as Parquet."""

from __future__ import annotations

import os
import secrets
from collections.abc import Sequence
from dataclasses import replace

from earmark.catalog.snapshots import load_snapshot
from earmark.hashing.audio.reader import Limits
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.filter.policy import PolicySource
from earmark.pipelines.match.answers import Search
from earmark.pipelines.match.decisions import deciding
from earmark.pipelines.match.output import claim, landed_report
from earmark.pipelines.match.parts import Split
from earmark.pipelines.match.pinned import checked_parts, chosen_index, pin, spared_by_gc
from earmark.pipelines.match.pipeline import MatchIntoFiles
from earmark.pipelines.runtime.driver_link import Progress
from earmark.pipelines.runtime.runner import Execution, run_pipeline
from earmark.pipelines.sources.listing import ListSource
from earmark.pipelines.sources.source import ReadOptions, Source
from earmark.schemas.bulk import MATCH_STALL_SECONDS, MatchReport
from earmark.schemas.errors import EarmarkError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort
from earmark.storage.locations import open_store


def match(
    catalog: str | os.PathLike[str],
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    policy: PolicySource | None = None,
    scheme: str | None = None,
    key_file: str | os.PathLike[str] | None = None,
    effort: Effort | str = Effort.NORMAL,
    false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
    overwrite: bool = False,
    workers: int | None = None,
    parts: int | None = None,
    encoding: str | None = None,
    limits: Limits | None = None,
    stall_seconds: float = MATCH_STALL_SECONDS,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> MatchReport:
    """Identify each file of a source against the latest snapshot, and write Parquet.

    An upload that cannot be read gets a row with its `error`.

    Args:
        catalog: A folder or prefix.
        source: The uploads: a folder or prefix, a manifest, or one file.
        output: A folder or prefix. It is complete once it holds `_SUCCESS`; a run that stopped
            short of that is taken up by the next.
        policy: A `Policy`, or the path or URL of one, by which to fill in `decision` and `reason`.
            It also sets `effort` and `false_match_rate`.
        scheme: The scheme to search; by default `contrast`, or else the catalog's first.
        key_file: The path or URL of the secret key.
        effort: How far the search reaches: `plain`, `normal` or `thorough`.
        false_match_rate: The accepted chance that an unknown upload gets a match.
        overwrite: Replace the results of a finished run.
        workers: Searching processes; by default all cores, or 1 for each worker of a cluster.
        parts: Search the catalog in this many parts, so that a worker holds one at a time; by
            default 1, or on a cluster as many as the index has.
        encoding: The code page of a manifest that is not Unicode.
        limits: The largest and longest file to accept.
        stall_seconds: How long an upload may go without progress.
        beam_options: Beam's arguments, to run on a cluster.
        progress: Called with the work done and the work in all, on one machine.

    Example:
        print(earmark.match("catalog", "uploads", "results").matched)
    """
    reading = ReadOptions.checked(key_file, limits, stall_seconds)
    options = SearchOptions.checked(effort, false_match_rate)
    execution, store = Execution.of(workers, beam_options), open_store(catalog)
    parts = checked_parts(parts)
    uploads = Source.at(source, encoding=encoding, output=(folder := open_store(output)))
    uploads = replace(uploads, trusts_names=False)
    snapshot, job = load_snapshot(store), execution.job(reading.key(), progress)
    pinned = pin(store, snapshot, scheme, reading.key_file, job.driver.key)
    search = Search(pinned, options, reading, skips_documents=uploads.kind == "folder")
    search = deciding(search, policy)
    split = Split.of(chosen_index(store, snapshot, scheme), parts, local=job.local)
    with spared_by_gc(store, "match", snapshot.number):
        claim(folder, overwrite=overwrite)
        steps = "Match" >> (ListSource(job, uploads) | MatchIntoFiles(job, search, split, folder))
        result = f"_{secrets.token_hex(8)}.result"
        try:
            return MatchReport(**run_pipeline(steps, execution, job, folder, result))
        except EarmarkError as error:  # A job can fail after it has written the marker.
            if (landed := landed_report(folder, search, error)) is None:
                raise
            return MatchReport(**landed)
