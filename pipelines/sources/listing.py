"""Listing a source on many workers."""

import itertools
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, TypeAlias

from earmark.hashing.audio import file_kinds
from earmark.pipelines.runtime.beam_import import beam
from earmark.pipelines.runtime.runner import Shuffled, Start, WorkerDoFn, add_to_counters
from earmark.pipelines.runtime.worker import Job, Packed, Worker
from earmark.pipelines.sources import source as sources
from earmark.pipelines.sources.manifest import read_manifest
from earmark.schemas.errors import NotFoundError, StoreError
from earmark.storage.locations import locate, open_store
from earmark.storage.store import ObjectInfo, Store, name_to_text, text_to_name

CHUNK_OBJECTS = 8192
_FEW_FOLDERS = 32
_MAX_TASKS = 256
# A page of a listing tells of a thousand objects for the price of asking about a few.
_LISTED_FOR_A_ROW = 20
_ROWS_WORTH_LISTING = 16

_BATCH_BYTES = 256 << 20
_BATCH_OBJECTS = 256


@dataclass(frozen=True)
class Listed:
    """Some of a source's objects. Each listing yields exactly one that is `first`, and empty."""

    objects: Packed[sources.SourceObject]
    skipped: int = 0
    first: bool = False

    @property
    def digest(self) -> int:
        """The same whenever the chunk starts with the same object."""
        return next((zlib.crc32(item.uri.encode()) for item in self.objects), 0)


@dataclass(frozen=True)
class _Folders:
    """Prefixes that are yet to be listed."""

    prefixes: Sequence[str]
    split: bool = False
    """Whether to list one level and hand on the rest."""
    depth: int = 0
    """Objects with fewer slashes than this in their names have been listed already."""


@dataclass(frozen=True)
class _Rows:
    """Rows of a manifest whose objects' versions are yet to be found."""

    rows: Packed[sources.SourceObject]


_Task: TypeAlias = sources.Source | _Folders | _Rows | Listed


class ListSource(beam.PTransform):  # type: ignore[type-arg]
    """From the start of a pipeline to chunks of `Listed`: every object once, or an error."""

    def __init__(self, job: Job, source: sources.Source) -> None:
        super().__init__()
        self._job, self._source = job, source

    def expand(self, start: Any) -> Any:
        tasks = start | Start(self._job, self._source)
        without_rows = replace(self._source, rows=())  # They need to be in the graph only once.
        for level in ("Top", "Below", "Rest"):
            tasks = tasks | level >> Shuffled(ListLevel(self._job, without_rows))
        listed = tasks | "Count" >> beam.Map(_counted)
        if prefix := self._source.id_prefix:
            return listed | "Prefix" >> beam.Map(_prefixed, prefix)
        return listed


class ListLevel(WorkerDoFn):
    """Lists one level further down. What is listed already is passed on."""

    def __init__(self, job: Job, source: sources.Source) -> None:
        super().__init__(job)
        self._source = source

    def process(self, group: tuple[int, Iterable[_Task]]) -> Iterator[tuple[int, _Task]]:
        tasks, source = list(group[1]), self._source
        with self.working() as worker:
            advance = partial(_advance, source, worker)
            results: Iterable[Iterable[_Task]] = map(advance, tasks)
            # Threads that make a system call for each file spend their time passing the GIL around.
            if len(tasks) > 1 and not (source.kind == "folder" and source.url.startswith("/")):
                results = worker.run_tasks(list, results)
            yield from self.deal(group[0], itertools.chain.from_iterable(results))


def _counted(pair: tuple[int, Any]) -> Listed:
    listed: Listed = pair[1]
    add_to_counters({"listed": listed.objects.count + listed.skipped})
    return listed


def _prefixed(listed: Listed, prefix: str) -> Listed:
    objects = [item._replace(id=prefix + item.id) for item in listed.objects]
    return replace(listed, objects=Packed.of(objects))


def _advance(source: sources.Source, worker: Worker, task: _Task) -> Iterator[_Task]:
    if isinstance(task, sources.Source):
        yield Listed(Packed.of(), first=True)
        yield from _start(task, worker)
    elif isinstance(task, _Folders):
        yield from _list_folders(source, task, worker)
    elif isinstance(task, _Rows):
        yield look_up(list(task.rows), worker)
    else:
        yield task


def _start(source: sources.Source, worker: Worker) -> Iterator[_Task]:
    if source.kind == "folder":
        yield from _list_folders(source, _Folders([""], split=True), worker)
    elif source.kind == "file":
        store, name = locate(source.url)
        info = store.stat(name)
        track_id, uri = source.id_of(name.rpartition("/")[2]), name_to_text(source.url)
        yield Listed(Packed.of([sources.SourceObject(track_id, uri, info.size, info.version)]))
    elif source.kind == "rows":
        yield from map(_Rows, source.rows)
    else:
        for batch in read_manifest(source.url, encoding=source.encoding, parts=source.parts):
            rows = sources.objects_in(batch)
            while chunk := list(itertools.islice(rows, CHUNK_OBJECTS)):
                yield _Rows(Packed.of(chunk))


def _list_folders(source: sources.Source, task: _Folders, worker: Worker) -> Iterator[_Task]:
    store = open_store(source.url)
    below: list[str] = []

    def objects() -> Iterator[ObjectInfo]:
        for prefix in task.prefixes:
            for entry in store.list_level(prefix) if task.split else store.list(prefix):
                name = entry if isinstance(entry, str) else entry.name
                if source.excluded and name.startswith(source.excluded):
                    continue
                if isinstance(entry, str):
                    below.append(entry)
                elif name.count("/") >= task.depth:
                    yield entry

    yield from _chunks(store, objects(), worker, source)
    yield from _divide(store, sorted(below), at_top=task.prefixes == [""])


def _chunks(
    store: Store, objects: Iterator[ObjectInfo], worker: Worker, source: sources.Source
) -> Iterator[Listed]:
    root, skips = (
        store.url_of(""),
        file_kinds.is_skipped if source.trusts_names else file_kinds.is_marker,
    )
    while chunk := list(itertools.islice(objects, CHUNK_OBJECTS)):
        worker.check_cancelled()
        skipped = {info.name for info in chunk if skips(info.name)}
        if any(name.lower().endswith(".json") for name in skipped):
            skipped -= file_kinds.may_be_documents([info.name for info in chunk])
        if any(name.lower().endswith(".cue") for name in skipped):  # Ingest warns of these.
            skipped -= file_kinds.whole_album_sheets([info.name for info in chunk])
        audio = [
            sources.SourceObject(
                source.id_of(i.name), name_to_text(root + i.name), i.size, i.version
            )
            for i in chunk
            if i.name not in skipped
        ]
        yield Listed(Packed.of(audio), skipped=len(chunk) - len(audio))


def _divide(store: Store, folders: list[str], *, at_top: bool) -> Iterable[_Folders]:
    if len(folders) <= _FEW_FOLDERS:
        return [_Folders([folder], split=at_top) for folder in folders]
    if store.local_path(""):
        tasks = min(len(folders), _MAX_TASKS)
        return [_Folders(folders[start::tasks]) for start in range(tasks)]
    # A request for each folder would cost far more than full pages, so go by the next character.
    length = len(os.path.commonprefix(folders)) + 1  # noqa: RUF071
    starts = sorted({folder[:length] for folder in folders})
    return [_Folders([start], depth=folders[0].count("/")) for start in starts]


def look_up(rows: list[sources.SourceObject], worker: Worker) -> Listed:
    """Finds the sizes and versions of objects that are known by name."""
    places = {row.uri: locate(text_to_name(row.uri)) for row in rows if not row.problem}
    in_buckets = defaultdict(set)
    for store, name in places.values():
        if not store.url.startswith("/"):
            in_buckets[store].add(name)
    known = {store: _from_listing(store, names) for store, names in in_buckets.items()}

    def found(row: sources.SourceObject) -> sources.SourceObject:
        if row.problem:
            return row
        store, name = places[row.uri]
        try:
            info = known.get(store, {}).get(name) or store.stat(name)
        except StoreError as error:
            if not isinstance(error, NotFoundError) and not sources.is_denied(error):
                raise
            return row._replace(
                problem=sources.DENIED if sources.is_denied(error) else sources.ABSENT
            )
        return sources.SourceObject(row.id, row.uri, info.size, info.version, row.metadata)

    unknown = sum(len(names) - len(known[store]) for store, names in in_buckets.items())
    return Listed(Packed.of(worker.map(found, rows) if unknown else list(map(found, rows))))


def _from_listing(store: Store, names: set[str]) -> dict[str, ObjectInfo]:
    """Those of the objects that a short listing around them comes across."""
    found: dict[str, ObjectInfo] = {}
    if len(names) >= _ROWS_WORTH_LISTING:
        with suppress(StoreError):  # a manifest needs no right to list
            listing = store.list(os.path.commonprefix(list(names)))  # noqa: RUF071
            for info in itertools.islice(listing, _LISTED_FOR_A_ROW * len(names)):
                if info.name in names:
                    found[info.name] = info
                    if len(found) == len(names):
                        break
    return found


class BatchObjects(WorkerDoFn):
    def process(self, listed: Listed) -> Iterator[tuple[int, sources.ObjectBatch]]:
        yield from self.deal(listed.digest, self._batches(listed))

    def _batches(self, listed: Listed) -> Iterator[sources.ObjectBatch]:
        """In the order of the ids, so that a second run forms the same batches."""
        if listed.first or listed.skipped:
            yield sources.ObjectBatch(Packed.of(), skipped=listed.skipped)
        batch: list[sources.SourceObject] = []
        cost = 0
        for number, item in enumerate(sorted(listed.objects, key=attrgetter("id")), 1):
            batch.append(item)
            cost += sources.cost_of(item.size)
            full = cost >= _BATCH_BYTES or len(batch) == _BATCH_OBJECTS
            if full or number == listed.objects.count:
                self.job.driver.advance(expected=cost)
                yield sources.ObjectBatch(Packed.of(batch), cost)
                batch, cost = [], 0
