"""From a batch of uploads to the rows that answer them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from earmark.lookup.engines.protocol import SearchOptions
from earmark.pipelines.match.pinned import PinnedCatalog, fetch, identify_upload
from earmark.pipelines.runtime.worker import Worker
from earmark.pipelines.sources.batches import ObjectBatch
from earmark.pipelines.sources.source import ReadOptions, SourceObject, cause_of, read_isolated
from earmark.schemas.errors import EarmarkError, StoreError
from earmark.schemas.results import Identification
from earmark.schemas.rows import MatchRow


@dataclass(frozen=True)
class Search:
    """All that decides the answer to an upload."""

    catalog: PinnedCatalog
    options: SearchOptions
    reading: ReadOptions


def identify_batch(
    search: Search, worker: Worker, batch: ObjectBatch
) -> tuple[list[MatchRow], bool]:
    """The rows, and whether every upload could be fetched."""
    if batch.done_before or not (items := list(batch.objects)):
        return [], True
    key, reading = worker.driver.key, search.reading
    worker.processes.call(fetch, search.catalog, key)

    def identify(item: SourceObject) -> Identification | EarmarkError:
        arguments = item.id, search.catalog, key, search.options, reading.limits
        return read_isolated(worker, item, reading, identify_upload, *arguments)

    answers = worker.map(identify, items)
    rows = [row for pair in zip(items, answers, strict=True) for row in _rows(search, *pair)]
    return rows, not any(isinstance(answer, StoreError) for answer in answers)


def _rows(
    search: Search, item: SourceObject, answer: Identification | EarmarkError
) -> list[MatchRow]:
    row = MatchRow(item.id, item.uri, item.version, None, dict(item.metadata or ()))
    row = row._replace(snapshot=search.catalog.snapshot, scheme=search.catalog.scheme)
    if isinstance(answer, EarmarkError):
        return [row._replace(error=cause_of(answer))]
    row = row._replace(query_seconds=answer.seconds, note=answer.note, warnings=answer.warnings)
    ranked = enumerate(answer.matches, 1)
    return [row._replace(**match.to_json() | {"rank": rank}) for rank, match in ranked] or [row]


def count_rows(rows: Iterable[MatchRow]) -> Counter[str]:
    """Under the names of `MatchReport`'s fields."""
    counts: Counter[str] = Counter()
    for row in rows:
        counts["matches"] += row.rank is not None
        if row.rank in (None, 1):
            counts["uploads"] += 1
            counts["unreadable" if row.error else "matched" if row.rank else "unmatched"] += 1
    return counts
