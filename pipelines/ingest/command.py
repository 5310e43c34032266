"""Ingest: bring a catalog up to date with a source of audio."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import Any

from earmark.catalog.commit import (
    ConflictError,
    Transaction,
    current_snapshot,
    rebasing,
    transaction,
)
from earmark.hashing.audio.reader import Limits
from earmark.hashing.keys import Key
from earmark.hashing.schemes.protocol import identity
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, load_scheme, restore_scheme
from earmark.lookup.keys import load_key
from earmark.pipelines.index.build import build, weight_of
from earmark.pipelines.index.staging import leftovers, work_prefix
from earmark.pipelines.ingest.diff import diff, route
from earmark.pipelines.ingest.hash_batch import hash_batch
from earmark.pipelines.ingest.plan import IngestOptions, IngestPlan
from earmark.pipelines.ingest.publish import commit, plan_builds
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.runner import Execution, run_pipeline
from earmark.pipelines.runtime.steps import Gather, PerKey, Spread
from earmark.pipelines.runtime.worker import Job, Progress
from earmark.pipelines.sources.listing import ListSource
from earmark.pipelines.sources.source import STALL_SECONDS, Source, absolute_url
from earmark.schemas.errors import UsageError
from earmark.schemas.fingerprint import SchemeIdentity
from earmark.schemas.reports import IngestReport
from earmark.storage.locations import open_store
from earmark.storage.names import name_to_text

__all__ = ["IngestReport", "ingest", "ingest_pipeline"]

_LOCAL_SLICE_BITS = 4
_CLUSTER_SLICE_BITS = 8


def ingest_pipeline(plan: IngestPlan, pipeline: Any, job: Job) -> Any:
    change = plan.change
    return (
        pipeline
        | "List" >> ListSource(job, plan.options.source)
        | "Drop keys" >> beam.Values()
        | "Route by id" >> beam.FlatMap(route, plan.slice_bits)
        | "Diff" >> PerKey(job, partial(diff, plan))
        | "Hash" >> Spread(job, partial(hash_batch, plan), weight=attrgetter("largest"))
        | "Plan shards" >> Gather(job, partial(plan_builds, plan))
        | "Build" >> Spread(job, partial(build, change), weight=weight_of, threads=job.workers)
        | "Commit" >> Gather(job, partial(commit, plan))
    )


def ingest(
    source: str | os.PathLike[str],
    catalog: str | os.PathLike[str],
    *,
    schemes: Sequence[str] = (),
    workers: int | None = None,
    prune: bool = False,
    force: bool = False,
    dry_run: bool = False,
    retry_rejected: bool = False,
    key_file: str | os.PathLike[str] | None = None,
    source_name: str | None = None,
    encoding: str | None = None,
    limits: Limits | None = None,
    stall_seconds: float = STALL_SECONDS,
    beam_options: Sequence[str] = (),
    progress: Progress | None = None,
) -> IngestReport:
    """Hash what is new or changed in `source`, and commit it to `catalog` in one snapshot.

    `source` is a folder or prefix, a manifest, or one file. `schemes` are added to those that the
    catalog has. The other options are those of `earmark ingest`. An error means that nothing was
    committed, unless it is a `CommitUnknownError`; the next run reuses what was hashed.
    """
    if not 0 < stall_seconds < 1e9:
        raise UsageError(f"stall_seconds is {stall_seconds}: expected a positive number")
    names = [schemes] if isinstance(schemes, str) else list(schemes)
    reference = None if key_file is None else absolute_url(key_file)
    key = load_key(reference)
    asked = [identity(load_scheme(name, key)) for name in dict.fromkeys(names)]
    execution = Execution.of(workers, beam_options)
    store = open_store(catalog)
    found = Source.at(source, encoding=encoding, output=store)
    options = IngestOptions(
        source=found,
        source_name=name_to_text(source_name or found.url),
        key_file=reference,
        prune=prune,
        force=force,
        dry_run=dry_run,
        retry_rejected=retry_rejected,
        limits=limits or Limits(),
        stall_seconds=stall_seconds,
    )

    def attempt(change: Transaction) -> IngestReport:
        plan = _plan(change, options, _schemes(change, asked, key), execution)
        graph = partial(ingest_pipeline, plan)
        prefix = f"runs/{change.run}-"
        result = run_pipeline(
            graph, execution, store, result_prefix=prefix, progress=progress, key=key
        )
        if result is None:
            raise ConflictError(name_to_text(store.url))
        if key and not any(scheme.key_id for scheme in plan.schemes):
            result["warnings"].append("the key was not used: none of the schemes takes one")
        return IngestReport(**{**result, "warnings": tuple(result["warnings"])})

    if dry_run:
        return attempt(Transaction(store, "dry-run", "", current_snapshot(store, create=True)))
    with transaction(catalog, "ingest", create=True) as change:
        return rebasing(change, attempt)


def _schemes(
    change: Transaction, asked: Sequence[SchemeIdentity], key: Key | None
) -> tuple[SchemeIdentity, ...]:
    held = [index.identity for index in change.base.schemes]
    for scheme in held:
        restore_scheme(scheme, key, name_to_text(change.store.url))
    new = [scheme for scheme in asked if not change.base.index(scheme.name)]
    return (*held, *new) or (identity(load_scheme(DEFAULT_SCHEME, key)),)


def _plan(
    change: Transaction,
    options: IngestOptions,
    schemes: tuple[SchemeIdentity, ...],
    execution: Execution,
) -> IngestPlan:
    bits = _LOCAL_SLICE_BITS if execution.local else _CLUSTER_SLICE_BITS
    resuming = any(leftovers(change.store, work_prefix(options.source_name, schemes)))
    return IngestPlan(change, options, schemes, max(bits, change.base.partition_bits), resuming)
