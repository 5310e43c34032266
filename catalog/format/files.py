"""The immutable files of a catalog: how they are named, written and checked, and small tables."""

import hashlib
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from earmark.schemas.errors import DamagedCatalogError, NotFoundError, StoreError
from earmark.schemas.snapshot import FileRef, TableRef
from earmark.storage.cache import forget_verified, has_checksum, sha256_of
from earmark.storage.store import Store, name_to_text

DATA_FOLDERS = ("tracks", "rejects", "removals", "fingerprints", "shards", "tiers", "deletions")
WORK_FOLDER = "work"
_NAME = re.compile(r"(?:.*[/-])(?P<run>[0-9a-f]{16})-[0-9a-f]{16}\.(parquet|shard|ann|lsh|staged)")

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class FileWriter:
    """Adds one run's files to a catalog.

    A name holds the run, so that `gc` can tell whose it is, and the checksum, so that a retried
    write never puts other bytes under it.
    """

    store: Store
    run: str

    def put(self, prefix: str, suffix: str, content: bytes | Path) -> FileRef:
        file = self.named(prefix, suffix, content)
        self.store.write(file.name, content)
        return file

    def named(self, prefix: str, suffix: str, content: bytes | Path) -> FileRef:
        """What `put` would return."""
        if isinstance(content, Path):
            size, sha256 = content.stat().st_size, sha256_of(content)
        else:
            size, sha256 = len(content), hashlib.sha256(content).hexdigest()
        return FileRef(f"{prefix}{self.run}-{sha256[:16]}.{suffix}", size, sha256)


def run_of(name: str) -> str | None:
    """The run that wrote a file, or None if the file is not one of ours."""
    found = _NAME.fullmatch(name)
    return found["run"] if found else None


def read_checked(store: Store, ref: FileRef) -> bytes:
    with as_catalog_error(store, ref):
        content = store.read(ref.name)
    check_content(store, ref, content)
    return content


def check_content(store: Store, ref: FileRef, content: bytes | memoryview) -> None:
    _check_digest(store, ref, hashlib.sha256(content).hexdigest())


def check_in_place(store: Store, ref: FileRef, path: Path) -> None:
    """Reads the file only if it has changed since it last passed."""
    with as_catalog_error(store, ref):
        if not has_checksum(path, ref.size, ref.sha256):
            raise damaged(store, ref, "fails its checksum")


def fetch_checked(store: Store, ref: FileRef, scratch: Path) -> Path:
    """The file itself, or a download. It always reads the stored bytes, and not the cache."""
    with as_catalog_error(store, ref):
        if (path := store.local_path(ref.name)) is None:
            store.download(ref.name, path := scratch / Path(ref.name).name)
        _check_digest(store, ref, sha256_of(path))
    return path


def _check_digest(store: Store, ref: FileRef, sha256: str) -> None:
    if sha256 != ref.sha256:
        if path := store.local_path(ref.name):
            forget_verified(path, ref.sha256)
        raise damaged(store, ref, "fails its checksum")


def damaged(store: Store, ref: FileRef, problem: str) -> DamagedCatalogError:
    return DamagedCatalogError(f"{name_to_text(store.url_of(ref.name))}: {problem}")


@contextmanager
def scratch_folder() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="earmark-") as folder:
            yield Path(folder)
    except OSError as error:
        raise StoreError(
            f"{error.filename or tempfile.gettempdir()}: {error.strerror or error} "
            "(scratch files go to TMPDIR)"
        ) from error


@contextmanager
def as_catalog_error(store: Store, ref: FileRef) -> Iterator[None]:
    try:
        yield
    except (NotFoundError, FileNotFoundError):
        raise damaged(store, ref, "is missing") from None
    except OSError as error:
        shown = name_to_text(store.url_of(ref.name))
        raise StoreError(f"{shown}: cannot read: {error.strerror}") from error


def table_of(rows: Sequence[Sequence[Any]], schema: pa.Schema) -> pa.Table:
    """Rows may stop short of the last columns, which are then null."""
    columns = list(zip(*rows, strict=True))
    columns += [(None,) * len(rows)] * (len(schema) - len(columns))
    arrays = [pa.array(cells, field.type) for cells, field in zip(columns, schema, strict=True)]
    return pa.Table.from_arrays(arrays, schema=schema)


def rows_of(table: pa.Table | pa.RecordBatch) -> Iterator[tuple[Any, ...]]:
    for start in range(0, len(table), _ROWS_AT_ONCE):
        columns = table.slice(start, _ROWS_AT_ONCE).columns
        yield from zip(*(column.to_pylist() for column in columns), strict=True)


def to_parquet(table: pa.Table, **options: Any) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", **options)
    return bytes(sink.getvalue())


def from_parquet(content: bytes | memoryview, columns: Sequence[str] | None = None) -> pa.Table:
    file = pq.ParquetFile(pa.BufferReader(content))
    return file.read(columns, use_threads=False)


def write_table(writer: FileWriter, prefix: str, table: pa.Table) -> TableRef | None:
    if not len(table):
        return None
    ref = writer.put(prefix, "parquet", to_parquet(table))
    return TableRef(ref.name, ref.size, ref.sha256, len(table))


def read_table(store: Store, ref: TableRef | None, schema: pa.Schema) -> pa.Table:
    if ref is None:
        return schema.empty_table()
    return conformed(from_parquet(read_checked(store, ref), schema.names), schema)


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """With just the schema's columns. One that was added since the file was written is null."""
    for column in schema:
        if column.name not in table.column_names:
            table = table.append_column(column, pa.nulls(len(table), column.type))
    return table.select(schema.names).cast(schema)
