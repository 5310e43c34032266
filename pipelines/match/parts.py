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

from earmark.catalog.format.parquet import from_parquet, rows_of, table_of, to_parquet
from earmark.pipelines.match.answers import Search, count_rows
from earmark.pipelines.runtime.worker import Worker
from earmark.pipelines.sources.batches import ObjectBatch
from earmark.schemas.bulk import MatchReport
from earmark.schemas.errors import EarmarkError, NotFoundError, UsageError
from earmark.schemas.match_table import MATCHES
from earmark.schemas.rows import MatchRow
from earmark.storage.names import name_to_text
from earmark.storage.store import Store

MARKER = "_SUCCESS"
_PART = re.compile(r"matches-[0-9a-f]{32}\.parquet")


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


def has_part(output: Store, search: Search, batch: ObjectBatch) -> bool:
    with suppress(NotFoundError):
        return bool(output.stat(_name_for(search, batch)))
    return False


def read_part(output: Store, search: Search, batch: ObjectBatch) -> Part:
    table = from_parquet(output.read(name := _name_for(search, batch)))
    return _summed_up(name, [MatchRow(*row) for row in rows_of(table)], batch.objects.count)


def write_part(
    output: Store, search: Search, batch: ObjectBatch, rows: Sequence[MatchRow], reusable: bool
) -> Part:
    name = _name_for(search, batch) if reusable else _part_name(secrets.token_hex())
    output.write(name, to_parquet(table_of(rows, MATCHES)))
    return _summed_up(name, rows, 0)


def finish(output: Store, search: Search, parts: Sequence[Part], worker: Worker) -> MatchReport:
    """Leaves exactly this run's parts, then the marker."""
    names = {part.name for part in parts if part.name}
    if not names:  # so that readers still find the columns
        names.add(empty := _part_name(""))
        output.write(empty, to_parquet(MATCHES.empty_table()))
    present = set(filter(_PART.fullmatch, _names_in(output)))
    if names - present:
        raise EarmarkError(f"{name_to_text(output.url)}: lost parts; is another run writing there?")
    worker.map(output.delete, present - names)
    counts: Counter[str] = sum((part.counts for part in parts), Counter())
    seconds = round(sum(part.audio_seconds for part in parts), 3)
    catalog = search.catalog
    report = MatchReport(catalog.snapshot, catalog.scheme, audio_seconds=seconds, **counts)
    output.write(MARKER, json.dumps(report.to_json()).encode() + b"\n")
    return report


def _names_in(output: Store) -> Iterator[str]:
    with suppress(NotFoundError):
        yield from (info.name for info in output.list() if info.name)


def _name_for(search: Search, batch: ObjectBatch) -> str:
    """By all that decides the part's content, so that a retry replaces it and a rerun finds it."""
    return _part_name(repr((version("earmark"), search, list(batch.objects))))


def _part_name(recipe: str) -> str:
    return f"matches-{hashlib.sha256(recipe.encode()).hexdigest()[:32]}.parquet"


def _summed_up(name: str, rows: Sequence[MatchRow], reused: int) -> Part:
    seconds = sum(row.query_seconds or 0 for row in rows if row.rank in (None, 1))
    return Part(name, count_rows(rows) + Counter(reused=reused), seconds)
