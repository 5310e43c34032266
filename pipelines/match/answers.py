"""From a batch of uploads to the rows that answer them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from earmark.catalog.format.parts import Part
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.filter.policy import Policy
from earmark.lookup.filter.verdict import decide, unreadable
from earmark.pipelines.match.pinned import PinnedCatalog, identify_upload, prepare
from earmark.pipelines.runtime.worker import Worker
from earmark.pipelines.sources.batches import ObjectBatch
from earmark.pipelines.sources.source import ReadOptions, SourceObject, cause_of, read_isolated
from earmark.schemas.errors import EarmarkError, StoreError
from earmark.schemas.results import Identification
from earmark.schemas.rows import MatchRow

_COUNTED_AS = {"block": "blocked", "review": "to_review", "allow": "allowed"}


@dataclass(frozen=True)
class Search:
    """All that decides the answer to an upload."""

    catalog: PinnedCatalog
    options: SearchOptions
    reading: ReadOptions
    skips_documents: bool = False
    """True for a folder, whose files nobody has named as uploads."""
    policy: Policy | None = field(default=None, repr=False)
    policy_digest: str | None = None
    """Stands for the policy in `repr`, where its sets would come in any order."""


class Failure(NamedTuple):
    cause: str
    lasting: bool
    """False if the upload could not be fetched, which may be different next time."""


Outcome: TypeAlias = Identification | Failure | None
"""None for a picture or a document that is skipped."""


@dataclass(frozen=True)
class Answers:
    batch: ObjectBatch
    rows: list[MatchRow]
    lasting: bool
    """Whether another run would give the same rows."""


def identify_batches(
    search: Search, part: Part, worker: Worker, batches: Sequence[ObjectBatch]
) -> Iterator[list[Outcome]]:
    """For each batch, what one part says of each upload; nothing if it was done before."""
    catalog, key, reading = search.catalog, worker.driver.key, search.reading
    if uploads := sum(batch.objects.count for batch in batches if not batch.done_before):
        worker.processes.call(prepare, catalog, part, key, uploads)

    def identify(item: SourceObject) -> Outcome:
        arguments = item.id, catalog, part, key, search.options, reading.limits
        skips = search.skips_documents
        answer = read_isolated(worker, item, reading, identify_upload, *arguments, skips)
        if isinstance(answer, EarmarkError):
            return Failure(cause_of(answer), not isinstance(answer, StoreError))
        return answer

    def identify_batch(batch: ObjectBatch) -> list[Outcome]:
        return [] if batch.done_before else worker.map(identify, batch.objects)

    return worker.run_tasks(identify_batch, batches)


def answers_of(search: Search, batch: ObjectBatch, outcomes: Sequence[Outcome]) -> Answers:
    pairs = zip(() if batch.done_before else batch.objects, outcomes, strict=True)
    rows = [row for pair in pairs for row in answer_rows(search, *pair)]
    return Answers(batch, rows, all(one.lasting for one in outcomes if isinstance(one, Failure)))


def answer_rows(search: Search, item: SourceObject, answer: Outcome) -> list[MatchRow]:
    if answer is None:
        return []
    row = MatchRow(item.id, item.uri, item.version, None, dict(item.metadata or ()))
    row = row._replace(snapshot=search.catalog.snapshot, scheme=search.catalog.scheme)
    by_track = {}
    if policy := search.policy:
        verdict = (
            unreadable(item.id, answer.cause, policy)
            if isinstance(answer, Failure)
            else decide(answer, policy, {"id": item.id, **dict(item.metadata or ())})
        )
        by_track = {(e.track, e.member, e.stream): str(e.decision) for e in verdict.evidence}
        row = row._replace(decision=str(verdict.decision), reason=verdict.reason)
    if isinstance(answer, Failure):
        return [row._replace(error=answer.cause)]
    row = row._replace(query_seconds=answer.seconds, note=answer.note, warnings=answer.warnings)
    row = row._replace(incomplete=answer.incomplete)
    seconds = {(sound.member, sound.stream): sound.seconds for sound in answer.sounds}
    return [
        row._replace(
            **match.to_json() | {"rank": rank},
            sound_seconds=seconds[match.member, match.stream],
            track_decision=by_track.get((match.track, match.member, match.stream)),
        )
        for rank, match in enumerate(answer.matches, 1)
    ] or [row]


def count_rows(rows: Iterable[MatchRow]) -> Counter[str]:
    """Under the names of `MatchReport`'s fields."""
    counts: Counter[str] = Counter()
    for row in rows:
        counts["matches"] += row.rank is not None
        if row.rank in (None, 1):
            counts["uploads"] += 1
            counts.update(["incomplete"] if row.incomplete else [])
            counts.update([_COUNTED_AS[row.decision]] if row.decision else [])
            counts["unreadable" if row.error else "matched" if row.rank else "unmatched"] += 1
    return counts
