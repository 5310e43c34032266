"""Manifests: tables that name the audio to ingest, with its ids and metadata."""

import functools
import gzip
import itertools
import os
import posixpath
import re
import zlib
from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, MutableSequence, Sequence
from contextlib import contextmanager
from typing import BinaryIO, cast
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from earmark.hashing.audio.file_kinds import is_skipped
from earmark.pipelines.sources.manifest_formats import Row, csv_rows, json_rows, parquet_rows
from earmark.schemas.errors import InputError, UsageError
from earmark.storage.locations import locate, open_store
from earmark.storage.store import Store, name_to_text, text_to_name

_SHARD = re.compile(r"(?P<stem>.*)-(?P<number>\d{5})-of-(?P<count>\d{5})(?:\.[^/]*)?")
_TEXT_SUFFIX = r"\.(?:csv|tsv|txt|json|jsonl|ndjson)(?:\.gz)?"
# Text counts only under a writer's own names, since a folder of audio often has a list in it.
_PART = re.compile(
    rf".*\.parquet|part-\d{{5}}.*{_TEXT_SUFFIX}|(?:part-\d{{5}}|.*-\d{{5}}-of-\d{{5}})"
    rf"(?:{_TEXT_SUFFIX})?",
    re.IGNORECASE,
)
_WRITERS_OWN = re.compile(
    r"(?:.*/)?(?:_SUCCESS|_metadata|_common_metadata|_(?:started|committed)_\w+|\.[^/]*\.crc"
    r"|(?:beam-temp-|\.temp)[^/]*/.*)"
)
_UNFIT = {
    "_temporary": "Spark has not finished writing it; if no job is running, write it again",
    "_delta_log": "a Delta table keeps outdated files too; export it as plain Parquet",
}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"

MANIFEST_SCHEMA = pa.schema(
    [("id", pa.string()), ("uri", pa.string()), ("metadata", pa.map_(pa.string(), pa.string()))]
)
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_LIST_SUFFIXES = (".txt", ".lst", ".list")
# Workbooks count as manifests only so that the error can say how to save them.
_SUFFIXES = (".csv", ".tsv", ".parquet", *_LIST_SUFFIXES, *_JSON_SUFFIXES, ".xlsx", ".xls", ".ods")
_BATCH_ROWS = 8192
_REPEATS_SHOWN = 5


def parts_in(folder: Store, excluded: str | None = None) -> tuple[str, ...]:
    """The names of a folder's parts. It has none if anything in it may be audio.

    A manifest that lacks a part is refused, since `--prune` would drop that part's tracks.
    """
    parts, names, unfit = [], [], None
    for info in folder.list():
        if (excluded and info.name.startswith(excluded)) or _WRITERS_OWN.fullmatch(info.name):
            continue
        *above, file = info.name.split("/")
        if reason := next((_UNFIT[name] for name in above if name in _UNFIT), None):
            unfit = reason
        if _PART.fullmatch(file) and not file.startswith("._"):
            names.append(info.name)
            # A writer with no rows for a part leaves text empty, but never Parquet.
            if info.size or file.lower().endswith(".parquet"):
                parts.append(info.name)
        elif not is_skipped(info.name) and "_delta_log" not in above:
            return ()
    if names and (problem := unfit or _missing_shard(names)):
        raise InputError(f"{name_to_text(folder.url)}: {problem}")
    return tuple(sorted(parts))


def _missing_shard(names: Iterable[str]) -> str | None:
    found = defaultdict(set)
    for shard in filter(None, map(_SHARD.fullmatch, names)):
        found[shard["stem"], int(shard["count"])].add(int(shard["number"]))
    for (stem, count), numbers in found.items():
        if len(numbers) < count:
            first = min(set(range(count)) - numbers)
            return f"the part {name_to_text(stem)}-{first:05}-of-{count:05} is missing"
    return None


def partition_cells(part: str) -> dict[str, str]:
    """The columns that a partitioned table keeps in its folders' names, as in `label=Blue/`."""
    pairs = (name_to_text(folder).partition("=") for folder in part.split("/")[:-1])
    cells = {unquote(name): unquote(value) for name, _, value in pairs}
    return {
        name.lower() if name.lower() == "id" else name: value
        for name, value in cells.items()
        if name and value not in ("", _HIVE_NULL)
    }


def is_manifest(location: str | os.PathLike[str]) -> bool:
    """Whether a source names a manifest and not a folder, going by its extension."""
    return _plain_name(os.fspath(location)).endswith(_SUFFIXES) and not os.path.isdir(location)


def read_manifest(
    location: str | os.PathLike[str], *, encoding: str | None = None, parts: Sequence[str] = ()
) -> Iterator[pa.RecordBatch]:
    """Batches of `MANIFEST_SCHEMA`. Each uri is absolute, in the form of `name_to_text`.

    `encoding` is for text that has no byte-order mark and is not UTF-8. With `parts`, the manifest
    is those files of the folder `location`. An `InputError` can follow good batches, so read to
    the end before acting on any.
    """
    store, name = (open_store(location), "") if parts else locate(location)
    url = name_to_text(store.url_of(name)).rstrip("/")
    # The root of a bucket has no folder above it.
    folder = url + "/" if url.rpartition("/")[0].endswith(":/") else url[: url.rindex("/") + 1]
    all_ids, numbers, starts = [], array("q"), array("q")

    def row_at(place: int) -> str:
        part = f" of {name_to_text(parts[bisect_right(starts, place) - 1])}" if parts else ""
        return f"{numbers[place]}{part}"

    for part in parts or [name]:
        starts.append(len(numbers))
        with _naming(name_to_text(store.url_of(part))), store.open(part) as file:
            rows = _rows(file, _plain_name(part), encoding)
            for batch in _batches(rows, partition_cells(part) if parts else {}, folder, numbers):
                all_ids.append(batch["id"])
                yield batch
    with _naming(url):
        _refuse_repeats(pa.chunked_array(all_ids, pa.string()), row_at)


def read_rows(rows: Iterator[Row], name: str) -> list[pa.RecordBatch]:
    """As `read_manifest`, for rows in memory. A relative uri starts at the working folder."""
    folder, numbers = name_to_text(os.path.join(os.getcwd(), "")), array("q")
    with _naming(name):
        batches = list(_batches(rows, {}, folder, numbers))
        ids = pa.chunked_array([batch["id"] for batch in batches], pa.string())
        _refuse_repeats(ids, lambda place: str(numbers[place]))
    return batches


@contextmanager
def _naming(url: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{url}: {error}") from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"{url}: damaged gzip data: {error}") from None


def _plain_name(name: str) -> str:
    return name.lower().removesuffix(".gz")


def _rows(file: BinaryIO, name: str, encoding: str | None) -> Iterator[Row]:
    # By content, since a bucket can hold gzip data under a plain name.
    start = file.read(4)
    file.seek(0)
    if start.startswith(b"\x1f\x8b"):
        file = cast(BinaryIO, gzip.GzipFile(fileobj=file, mode="rb"))
    if name.endswith(".parquet") or (start == b"PAR1" and not name.endswith(_SUFFIXES)):
        return parquet_rows(file)
    if name.endswith(_JSON_SUFFIXES):
        return json_rows(file, encoding)
    return csv_rows(file, encoding, is_table=not name.endswith(_LIST_SUFFIXES))


def _batches(
    rows: Iterator[Row], shared: dict[str, str], folder: str, numbers: MutableSequence[int]
) -> Iterator[pa.RecordBatch]:
    """Each row gains the `shared` cells, and its number is appended to `numbers`."""
    while True:
        ids, uris, metadata = [], [], []
        for number, own in itertools.islice(rows, _BATCH_ROWS):
            cells = shared | own
            if (uri := cells.pop("uri", None)) is None:
                raise InputError(f"row {number} has no uri")
            try:
                uris.append(absolute_uri(uri, folder))
            except UsageError as error:
                raise InputError(f"row {number}: {error}") from None
            ids.append(cells.pop("id", uri))
            metadata.append(list(cells.items()))
            numbers.append(number)
        if not ids:
            return
        yield pa.record_batch([ids, uris, metadata], schema=MANIFEST_SCHEMA)


def _refuse_repeats(ids: pa.ChunkedArray, row_at: Callable[[int], str]) -> None:
    """Sorts in Arrow, which takes a fraction of the memory of a set of strings."""
    if len(ids) < 2:
        return
    ordered = ids.take(pc.sort_indices(ids))
    distinct = pc.unique(ordered[1:].filter(pc.equal(ordered[1:], ordered[:-1])))
    if not len(distinct):
        return
    reports = []
    for track_id in distinct[:_REPEATS_SHOWN].to_pylist():
        places = pc.indices_nonzero(pc.equal(ids, track_id))
        rows = [row_at(place) for place in places[:_REPEATS_SHOWN].to_pylist()]
        if len(places) > len(rows):
            rows.append(f"{len(places) - len(rows)} more")
        reports.append(f"the id {track_id!r} is on rows {', '.join(rows[:-1])} and {rows[-1]}")
    if len(distinct) > len(reports):
        reports.append(f"{len(distinct) - len(reports)} more ids repeat")
    raise InputError("each track needs an id of its own, but " + "; ".join(reports))


def absolute_uri(uri: str, base: str) -> str:
    """A manifest's uri made absolute against `base`, which ends in `/`."""
    folder, slash, name = uri.rpartition("/")
    if "\0" in uri:
        raise UsageError(f"{uri!r} holds a NUL character")
    if name in ("", ".", "..") or folder.endswith(":/"):
        raise UsageError(f"{uri} names a folder, not one object")
    if uri[:7].lower() == "file://":  # the one form whose last part is quoted
        return _absolute(uri)
    return _resolve_folder(base, folder + slash) + name


@functools.lru_cache(maxsize=256)
def _resolve_folder(base: str, folder: str) -> str:
    """`folder` made absolute against `base`. Each ends in `/`, unless it is empty."""
    if not folder.startswith("/") and "://" not in folder:
        if base.startswith("/"):
            folder = base + folder
        else:
            scheme, _, bucket, below = base.split("/", 3)
            below = posixpath.normpath(below + folder + "_")[:-1]
            if below.startswith("../"):
                raise UsageError(f"{folder} leads out of the bucket")
            folder = f"{scheme}//{bucket}/{below}"
    return _absolute(folder + "_")[:-1]


def _absolute(uri: str) -> str:
    store, name = locate(text_to_name(uri))
    return name_to_text(store.url_of(name))
