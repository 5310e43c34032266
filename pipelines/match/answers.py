"""From a batch of uploads to the rows that answer them, by the snapshot that the driver names."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import BinaryIO, NamedTuple, TypeAlias

from earmark.catalog.commit import hold_lease
from earmark.catalog.format.track_keys import WHOLE, Part
from earmark.catalog.reader import CatalogReader
from earmark.hashing.audio.source import Limits
from earmark.hashing.keys import Key
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, restore_scheme
from earmark.isolation.child import heartbeat
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.filter.policy import Policy, PolicySource, Selection, identified
from earmark.lookup.filter.upload import warn_of_unknown_names
from earmark.lookup.filter.verdict import decide, unreadable
from earmark.lookup.queries import is_passed_over
from earmark.lookup.searcher import Catalog, CatalogPart, UploadsPart, missing_scheme
from earmark.pipelines.runtime.worker import Worker
from earmark.pipelines.sources.source import (
    ObjectBatch,
    ReadOptions,
    SourceObject,
    cause_of,
    read_isolated,
)
from earmark.schemas.errors import CatalogError, EarmarkError, StoreError, UsageError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort, Identification
from earmark.schemas.snapshot import SchemeIndex, Snapshot, SnapshotId
from earmark.schemas.tables import MatchRow
from earmark.storage.store import Store, name_to_text

log = logging.getLogger("earmark")

_MAX_PARTS = 4096
_COLD_SEARCH_BYTES = 64 << 20
"""About what a disk reads in order while it serves the scattered reads of one cold search."""

_COUNTED_AS = {"block": "blocked", "review": "to_review", "allow": "allowed"}


@dataclass(frozen=True)
class PinnedCatalog:
    location: str
    snapshot: int
    committed_by: str
    """Tells this snapshot from one of the same number in a catalog that was made anew."""
    scheme: str
    key_file: str | None
    """A path or URL. The key itself never enters the graph."""
    uploads: bool = False

    @property
    def id(self) -> SnapshotId:
        return SnapshotId(self.snapshot, self.committed_by)


def chosen_index(store: Store, snapshot: Snapshot, scheme: str | None) -> SchemeIndex:
    names = [index.identity.name for index in snapshot.schemes]
    name = scheme or (DEFAULT_SCHEME if DEFAULT_SCHEME in names else names[0])
    if (index := snapshot.index(name)) is None:
        raise missing_scheme(name_to_text(store.url), name, names)
    return index


def pin(
    store: Store,
    snapshot: Snapshot,
    scheme: str | None,
    key_file: str | None,
    key: Key | None,
    *,
    uploads: bool = False,
) -> PinnedCatalog:
    """Checks the kind of catalog, the scheme and the key, and fetches no shard."""
    snapshot.require_kind(name_to_text(store.url), uploads=uploads)
    stored = chosen_index(store, snapshot, scheme).identity
    restore_scheme(stored, key, name_to_text(store.url))
    return PinnedCatalog(store.url, snapshot.number, snapshot.run, stored.name, key_file, uploads)


def checked_parts(parts: int | None) -> int | None:
    if parts is not None and not (isinstance(parts, int) and 1 <= parts <= _MAX_PARTS):
        raise UsageError(f"parts is {parts!r}: expected a whole number from 1 to {_MAX_PARTS}")
    return parts


def chosen_parts(index: SchemeIndex, parts: int | None, *, local: bool) -> int:
    """One machine holds all the files anyway, and each part costs another search."""
    parts = parts or (1 if local else index.parts)
    if not Part(0, parts).is_efficient(index):
        log.warning(
            "the index is not laid out for %d parts, so workers hold more than their own; "
            "`earmark reindex --parts %d` mends that",
            parts,
            parts,
        )
    return parts


def part_bytes(index: SchemeIndex, parts: int) -> int:
    """Roughly what a worker fetches to hold one of so many parts."""
    total = sum(file.size for file in index.files())
    return (total - sum(s.fingerprints.size for s in index.segments)) // min(parts, index.parts)


@contextmanager
def spared_by_gc(
    store: Store, operation: str, snapshot: int, *, must_write: bool = False
) -> Iterator[str | None]:
    """Yields the run that leases the snapshot, or None if the catalog may only be read."""
    with ExitStack() as stack:
        try:
            run = stack.enter_context(hold_lease(store, operation, snapshot))
        except StoreError:
            if must_write:
                raise
            run = None
        yield run


@dataclass
class _Held:
    catalog: Catalog
    searches: int = 0
    warm: bool = False


_held: dict[tuple[PinnedCatalog, Part, Key | None], _Held] = {}
"""The one part that this process holds."""


def opened(pinned: PinnedCatalog, part: Part, key: Key | None) -> Catalog:
    """`key` is the driver's on one machine, where its file may have been a pipe; else None."""
    if (pinned, part, key) not in _held:
        _held.clear()  # first, so that the cache may evict the last part to make room
        _held[pinned, part, key] = _Held(_open(pinned, part, key))
    return _held[pinned, part, key].catalog


def _open(pinned: PinnedCatalog, part: Part, key: Key | None) -> Catalog:
    of_part = partial(UploadsPart if pinned.uploads else CatalogPart, part=part)
    kind = Catalog if part == WHOLE and not pinned.uploads else of_part
    try:
        return kind(
            pinned.location, scheme=pinned.scheme, key=key or pinned.key_file, snapshot=pinned.id
        )
    except StoreError as error:  # else it would pass for the fault of the upload at hand
        raise CatalogError(str(error)) from None


def prepare(pinned: PinnedCatalog, part: Part, key: Key | None, searches: int) -> None:
    """Fills this machine's cache, which can take far longer than any one upload may.

    It also reads the part into memory, once the searches that it has been told of repay that.
    """
    catalog, held = opened(pinned, part, key), _held[pinned, part, key]
    held.searches += searches
    index = chosen_index(catalog.reader.store, catalog.reader.snapshot, pinned.scheme)
    if not held.warm and held.searches * _COLD_SEARCH_BYTES >= part_bytes(index, part.of):
        catalog.warm()
        held.warm = True


def identify_upload(
    file: BinaryIO,
    name: str,
    pinned: PinnedCatalog,
    part: Part,
    key: Key | None,
    options: SearchOptions,
    limits: Limits,
    skips_documents: bool,
) -> Identification | None:
    if skips_documents and is_passed_over(file, name, limits):
        return None
    catalog = opened(pinned, part, key)
    catalog._on_block = heartbeat  # An expanded member is searched without reading the upload.
    return catalog.identify(
        file,
        name=name,
        effort=options.effort,
        false_match_rate=options.false_match_rate,
        limits=limits,
    )


@dataclass(frozen=True)
class BulkSearch:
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


UploadOutcome: TypeAlias = Identification | Failure | None
"""None for a picture or a document that is skipped."""


@dataclass(frozen=True)
class Answers:
    batch: ObjectBatch
    rows: list[MatchRow]
    lasting: bool
    """Whether another run would give the same rows."""


def identify_batches(
    search: BulkSearch, part: Part, worker: Worker, batches: Sequence[ObjectBatch]
) -> Iterator[list[UploadOutcome]]:
    """For each batch, what one part says of each upload; nothing if it was done before."""
    catalog, key, reading = search.catalog, worker.driver.key, search.reading
    if uploads := sum(batch.objects.count for batch in batches if not batch.done_before):
        worker.processes.call(prepare, catalog, part, key, uploads)

    def identify(item: SourceObject) -> UploadOutcome:
        arguments = item.id, catalog, part, key, search.options, reading.limits
        skips = search.skips_documents
        answer = read_isolated(worker, item, reading, identify_upload, *arguments, skips)
        if isinstance(answer, EarmarkError):
            return Failure(cause_of(answer), not isinstance(answer, StoreError))
        return answer

    def identify_batch(batch: ObjectBatch) -> list[UploadOutcome]:
        return [] if batch.done_before else worker.map(identify, batch.objects)

    return worker.run_tasks(identify_batch, batches)


def answers_of(
    search: BulkSearch, batch: ObjectBatch, outcomes: Sequence[UploadOutcome]
) -> Answers:
    pairs = zip(() if batch.done_before else batch.objects, outcomes, strict=True)
    rows = [row for pair in pairs for row in answer_rows(search, *pair)]
    return Answers(batch, rows, all(one.lasting for one in outcomes if isinstance(one, Failure)))


def answer_rows(search: BulkSearch, item: SourceObject, answer: UploadOutcome) -> list[MatchRow]:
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


def deciding(search: BulkSearch, source: PolicySource | None) -> BulkSearch:
    """The policy is read once, here, so that every worker applies the same."""
    if source is None:
        return search
    policy, digest = identified(source)
    options = SearchOptions.checked(policy.effort, policy.false_match_rate)
    given = search.options
    if given.effort not in (Effort.NORMAL, options.effort) or given.false_match_rate not in (
        DEFAULT_FALSE_MATCH_RATE,
        options.false_match_rate,
    ):
        raise UsageError("a policy sets the effort and the false-match rate: change them there")
    if policy.rules or policy.allow != Selection():  # Else the driver needs no track table.
        pinned = search.catalog
        warn_of_unknown_names(policy, CatalogReader.open(pinned.location, pinned.id))
    return replace(search, options=options, policy=policy, policy_digest=digest)
