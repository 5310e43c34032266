"""A manifest that a program holds in memory: paths, rows or an Arrow table."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Protocol, TypeAlias

import pyarrow as pa

from earmark.pipelines.sources.manifest_formats import Row, arrow_records, text_row
from earmark.schemas.errors import InputError, UsageError


class ArrowStream(Protocol):
    """A table of Arrow, pandas, Polars or DuckDB."""

    def __arrow_c_stream__(self) -> object: ...


Rows: TypeAlias = ArrowStream | Iterable[Any]


def python_rows(source: Rows) -> Iterator[Row]:
    records: Iterable[Any]
    if isinstance(source, pa.Array | pa.ChunkedArray):
        records = source.to_pylist()
    elif hasattr(source, "__arrow_c_stream__"):
        table = pa.table(source)
        records = arrow_records(table.schema, table.to_batches(4096))
    elif isinstance(source, Iterable) and not isinstance(source, Mapping | bytes):
        records = source
    else:
        raise UsageError(f"a source is a location, rows or a table, not {type(source).__name__}")
    for number, record in enumerate(records, 1):
        yield text_row(number, cells_of(record, f"row {number}"))


def cells_of(record: Any, label: str) -> Mapping[Any, Any]:
    """Of a path, a dict, a named tuple, a data class or a Beam row."""
    if isinstance(record, str | os.PathLike):
        return {"uri": record}
    if hasattr(record, "_asdict"):
        record = record._asdict()
    elif dataclasses.is_dataclass(record) and not isinstance(record, type):
        record = dataclasses.asdict(record)
    elif hasattr(record, "uri"):
        record = {name: getattr(record, name, None) for name in ("uri", "id", "metadata")}
    if not isinstance(record, Mapping):
        raise InputError(f"{label} is neither a path nor a row with a uri: {record!r:.100}")
    if isinstance(pairs := record.get("metadata"), list | tuple):
        try:
            return {**record, "metadata": dict(pairs)}
        except (TypeError, ValueError):
            raise InputError(f"{label}: metadata is a map of names to values") from None
    return record
