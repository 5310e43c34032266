"""The output of `match`: Parquet parts, each written by one task, and a marker written last."""

from __future__ import annotations

import hashlib
import json
import re
import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import pyarrow as pa

from earmark.catalog.format.parquet import from_parquet, to_parquet
from earmark.hashing.audio.reader import Limits
from earmark.lookup.engines.protocol import SearchOptions
from earmark.pipelines.match.pinned import PinnedCatalog, fetch, identify_upload
from earmark.pipelines.runtime.worker import Packed, Worker
from earmark.pipelines.sources.source import SourceObject, cost_of, is_unreadable, read_isolated
from earmark.schemas.bulk import MatchReport
from earmark.schemas.errors import (
    AudioError,
    EarmarkError,
    InputError,
    NotFoundError,
    StoreError,
    UsageError,
)
from earmark.schemas.match_table import MATCHES
from earmark.schemas.results import Identification
from earmark.storage.names import name_to_text
from earmark.storage.store import Store

MARKER = "_SUCCESS"
_PART = re.compile(r"matches-[0-9a-f]{32}\.parquet")


@dataclass(frozen=True)
class MatchPlan:
    catalog: PinnedCatalog
    output: Store
    options: SearchOptions
    limits: Limits
    stall_seconds: float


@dataclass(frozen=True)
class Uploads:
    """The work that ends in one part."""

    objects: Packed[SourceObject]
    size: int = 0
    skipped: int = 0


@dataclass(frozen=True)
class Part:
    name: str | None
    counts: Counter[str]
    """Under the names of `MatchReport`'s fields."""
    audio_seconds: float = 0.0


def claim(output: Store, *, overwrite: bool) -> None:
    """Refuses an output that holds something to lose, or that readers would mix with the parts."""
    where, path = name_to_text(output.url), output.local_path("")
    if path and path.exists() and not path.is_dir():
        raise UsageError(f"{where}: is a file; the output is a folder of Parquet files")
    finished = False
    for name in _names_in(output):
        finished |= name == MARKER
        if not _PART.fullmatch(name) and not name.startswith(("_", ".")):
            raise EarmarkError(
                f"{where}: holds {name_to_text(name)}; the output needs a folder of its own"
            )
    if finished and not overwrite:
        raise EarmarkError(f"{where}: holds the results of another run; --overwrite replaces them")
    if finished:
        output.delete(MARKER)


def write_part(plan: MatchPlan, uploads: Uploads, worker: Worker) -> Iterator[Part]:
    if not (items := list(uploads.objects)):
        yield Part(None, Counter(skipped=uploads.skipped))
        return
    # Named by all that decides its content, so a retry replaces it and a rerun finds it.
    settings = (plan.catalog, plan.options, plan.limits, plan.stall_seconds)
    recipe = repr((version("earmark"), settings, items))
    name, reused = _part_name(recipe), 0
    try:
        table, reused = from_parquet(plan.output.read(name)), len(items)
        worker.advance(expected=-sum(cost_of(item.size) for item in items))
    except NotFoundError:
        worker.helpers.call(fetch, plan.catalog, worker.run.key)
        answers = worker.map(lambda item: _answer(plan, item, worker), items)
        if any(isinstance(answer, StoreError) for answer in answers):
            name = _part_name(secrets.token_hex())  # the next run may have better luck
        rows = (_rows(plan, item, answer) for item, answer in zip(items, answers, strict=True))
        table = pa.Table.from_pylist([row for some in rows for row in some], MATCHES)
        plan.output.write(name, to_parquet(table))
    part = _summed_up(name, table, reused)
    for counter, amount in part.counts.items():
        worker.count(counter, amount)
    yield part


def finish(plan: MatchPlan, parts: Sequence[Part], worker: Worker) -> Iterator[dict[str, Any]]:
    """Leaves exactly this run's parts, then the marker."""
    output, names = plan.output, {part.name for part in parts if part.name}
    if not names:  # so that readers still find the columns
        names.add(empty := _part_name(""))
        output.write(empty, to_parquet(MATCHES.empty_table()))
    present = set(filter(_PART.fullmatch, _names_in(output)))
    if names - present:
        raise EarmarkError(f"{name_to_text(output.url)}: lost parts; is another run writing there?")
    worker.map(output.delete, present - names)
    counts: Counter[str] = sum((part.counts for part in parts), Counter())
    seconds = round(sum(part.audio_seconds for part in parts), 3)
    report = MatchReport(
        plan.catalog.snapshot, plan.catalog.scheme, audio_seconds=seconds, **counts
    ).to_json()
    output.write(MARKER, json.dumps(report).encode() + b"\n")
    yield report


def _names_in(output: Store) -> Iterator[str]:
    with suppress(NotFoundError):
        yield from (info.name for info in output.list() if info.name)


def _part_name(recipe: str) -> str:
    return f"matches-{hashlib.sha256(recipe.encode()).hexdigest()[:32]}.parquet"


def _answer(plan: MatchPlan, item: SourceObject, worker: Worker) -> Identification | EarmarkError:
    if not item.version:
        worker.advance(cost_of(item.size))
        return StoreError("permission denied" if item.denied else "no such file")
    try:
        return read_isolated(
            worker,
            item,
            identify_upload,
            *(item.id, plan.catalog, worker.run.key, plan.options, plan.limits),
            stall_seconds=plan.stall_seconds,
        )
    except (AudioError, InputError) as error:
        return error
    except StoreError as error:
        if not isinstance(error, NotFoundError) and not is_unreadable(error):
            raise  # the store's failure, not this upload's
        return error


def _rows(
    plan: MatchPlan, item: SourceObject, answer: Identification | EarmarkError
) -> list[dict[str, Any]]:
    upload = {
        "query": item.id,
        "query_uri": item.uri,
        "query_version": item.version,
        "query_metadata": item.metadata or (),
        "snapshot": plan.catalog.snapshot,
        "scheme": plan.catalog.scheme,
    }
    if isinstance(answer, EarmarkError):
        cause = answer.cause if isinstance(answer, AudioError) else str(answer)
        return [{**upload, "error": name_to_text(cause)}]
    upload.update(query_seconds=answer.seconds, note=answer.note, warnings=answer.warnings)
    ranked = enumerate(answer.matches, 1)
    return [{**upload, **match.to_json(), "rank": rank} for rank, match in ranked] or [upload]


def _summed_up(name: str, table: pa.Table, reused: int) -> Part:
    counts, seconds = Counter(reused=reused), 0.0
    for row in table.select(["rank", "error", "query_seconds"]).to_pylist():
        counts["matches"] += row["rank"] is not None
        if row["rank"] in (None, 1):
            outcome = "unreadable" if row["error"] else "matched" if row["rank"] else "unmatched"
            counts.update(("uploads", outcome))
            seconds += row["query_seconds"] or 0
    return Part(name, counts, seconds)
