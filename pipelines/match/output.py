"""The output of `match` and `rescan`: Parquet files, one a task, and a marker written last."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from earmark.catalog.format.files import from_parquet, rows_of, table_of, to_parquet
from earmark.pipelines.match.answers import BulkSearch, count_rows
from earmark.pipelines.runtime.worker import Worker
from earmark.pipelines.sources.source import ObjectBatch
from earmark.schemas.errors import EarmarkError, NotFoundError, StoreError, UsageError
from earmark.schemas.release import version
from earmark.schemas.reports import MatchReport, Report
from earmark.schemas.tables import MATCHES, MatchRow
from earmark.storage.store import Store, name_to_text

MARKER = "_SUCCESS"
_FILE_NAME = re.compile(r"matches-[0-9a-f]{32}\.parquet")
_TO_RETRY = b"earmark.retry"
"""In the metadata of a file that has an upload which could not be fetched."""
_RIVAL = "is another run writing there?"


@dataclass(frozen=True)
class OutputFile:
    name: str | None
    counts: Counter[str]
    """Under the names of `MatchReport`'s fields."""
    audio_seconds: float = 0.0


def claim(output: Store, *, overwrite: bool) -> None:
    """Refuses an output that holds something to lose, or that readers would mix with its files."""
    where, path = name_to_text(output.url), output.local_path("")
    if path and path.exists() and not path.is_dir():
        raise UsageError(f"{where}: is a file; the output is a folder of Parquet files")
    finished = False
    for name in _names_in(output):
        finished |= name == MARKER
        if not _FILE_NAME.fullmatch(name) and not name.startswith(("_", ".")):
            raise EarmarkError(
                f"{where}: holds {name_to_text(name)}; the output needs a folder of its own"
            )
    if finished and not overwrite:
        raise EarmarkError(f"{where}: holds the results of another run; --overwrite replaces them")
    if finished:
        output.delete(MARKER)


def has_file(output: Store, search: BulkSearch, batch: ObjectBatch) -> bool:
    """Whether it has one that can be reused."""
    with suppress(NotFoundError):
        empty = from_parquet(output.read(_name_for(search, batch)), [])
        return _TO_RETRY not in (empty.schema.metadata or {})
    return False


def read_file(output: Store, search: BulkSearch, batch: ObjectBatch) -> OutputFile:
    file = _stored(output, _name_for(search, batch), batch)
    return replace(file, counts=file.counts + Counter(reused=file.counts["uploads"]))


def _stored(output: Store, name: str, batch: ObjectBatch) -> OutputFile:
    rows = rows_of(from_parquet(output.read(name)))
    return _summed_up(name, batch, [MatchRow(*row) for row in rows])


def write_file(
    output: Store, search: BulkSearch, batch: ObjectBatch, rows: Sequence[MatchRow], reusable: bool
) -> OutputFile:
    """A batch has one name whatever its outcome, so no copy of this step can double its rows."""
    name, table = _name_for(search, batch), table_of(rows, MATCHES)
    if marked_report(output):  # This is a late copy, and the output is in its readers' hands.
        return _summed_up(name, batch, rows)
    if not reusable:
        if has_file(output, search, batch):  # Another copy could fetch what this one could not.
            return _stored(output, name, batch)
        table = table.replace_schema_metadata({**MATCHES.metadata, _TO_RETRY: b"1"})
    output.write(name, to_parquet(table))
    return _summed_up(name, batch, rows)


def finish(
    output: Store, search: BulkSearch, files: Sequence[OutputFile], worker: Worker
) -> MatchReport:
    counts: Counter[str] = sum((file.counts for file in files), Counter())
    seconds = round(sum(file.audio_seconds for file in files), 3)
    catalog = search.catalog
    totals: dict[str, Any] = {**counts, "audio_seconds": seconds, "policy": search.policy_digest}
    report = MatchReport(catalog.snapshot, catalog.scheme, **totals)
    complete(output, {file.name for file in files if file.name}, report, worker)
    return report


def complete(output: Store, names: set[str], report: Report, worker: Worker) -> None:
    """Leaves exactly these files, then the marker."""
    if not names:  # so that readers still find the columns
        names = {empty := file_name("")}
        output.write(empty, to_parquet(MATCHES.empty_table()))
    present = set(filter(_FILE_NAME.fullmatch, _names_in(output)))
    if names - present:
        raise EarmarkError(f"{name_to_text(output.url)}: lost files; {_RIVAL}")
    worker.map(output.delete, present - names)
    output.write(MARKER, json.dumps(report.to_json()).encode() + b"\n")


def landed_report(output: Store, search: BulkSearch, failure: Exception) -> dict[str, Any] | None:
    """That of a job which wrote the marker and then failed. `claim` left no earlier marker."""
    ours = {"snapshot": search.catalog.snapshot, "policy": search.policy_digest}
    with suppress(StoreError):
        if _RIVAL not in str(failure) and (report := marked_report(output)):
            is_our_scheme = report.get("scheme", search.catalog.scheme) == search.catalog.scheme
            return report if is_our_scheme and ours.items() <= report.items() else None
    return None


def marked_report(output: Store) -> dict[str, Any] | None:
    with suppress(NotFoundError, ValueError, TypeError):  # none, or another program's
        return dict(json.loads(output.read(MARKER)))
    return None


def _names_in(output: Store) -> Iterator[str]:
    with suppress(NotFoundError):
        yield from (info.name for info in output.list() if info.name)


def _name_for(search: BulkSearch, batch: ObjectBatch) -> str:
    """By all that decides the file's content, so that a retry replaces it and a rerun finds it."""
    return file_name(search, list(batch.objects))


def file_name(*recipe: object) -> str:
    text = repr((version(), MATCHES.names, *recipe))
    return f"matches-{hashlib.sha256(text.encode()).hexdigest()[:32]}.parquet"


def _summed_up(name: str, batch: ObjectBatch, rows: Sequence[MatchRow]) -> OutputFile:
    seconds = sum(row.query_seconds or 0 for row in rows if row.rank in (None, 1))
    counts = count_rows(rows)
    skipped = batch.objects.count - counts["uploads"]
    return OutputFile(name, counts + Counter(skipped=skipped), seconds)
