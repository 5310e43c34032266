"""The rows of a manifest as text: from CSV, JSON Lines, Parquet, a list of paths or Python."""

import codecs
import csv
import dataclasses
import io
import itertools
import json
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, BinaryIO, Protocol, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from earmark.schemas.errors import InputError, UsageError
from earmark.storage.store import name_to_text

Row = tuple[int, dict[str, str]]
"""A row's number as its editor shows it, and its cells that are not empty."""

_MAX_LINE_CHARACTERS = 1 << 20
_HEADER_WITHIN_LINES = 50
# Tab is first so that a lone `uri` column, which fits any delimiter, may hold bare commas.
_DELIMITERS = "\t,;|"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')
_ROUNDED_NUMBER = re.compile(r"\d[.,]\d+E\+\d\d")
_PATH = re.compile(r"[^\t]*\.\w{1,5}|[^\t,;|]*/[^\t,;|]*")
_TOTAL_LABELS = {"total", "totals", "subtotal", "grand total"}
_JSON_KEEPING_NUMBERS = json.JSONDecoder(parse_int=str, parse_float=str)


def csv_rows(file: BinaryIO, encoding: str | None, *, is_table: bool = True) -> Iterator[Row]:
    """Without a header it is a list of paths. If it `is_table`, a delimiter rules that out."""
    lines = _lines(file, encoding)
    opening = list(itertools.islice(lines, _HEADER_WITHIN_LINES))
    if (header := _find_header(opening)) is None:
        _require_path_first(opening, is_table)
        paths = enumerate(map(str.strip, itertools.chain(opening, lines)), 1)
        yield from ((number, {"uri": path}) for number, path in paths if path)
        return
    above, delimiter = header
    records = _records(itertools.chain(opening[above:], lines), delimiter, above + 1)
    columns = _columns(next(records)[1])
    for number, cells in records:
        if any(cells[len(columns) :]):
            raise InputError(
                f"row {number} has {len(cells)} cells and the header has {len(columns)}: "
                f"put quotes around a cell that holds {delimiter!r}"
            )
        row = {name: cell for name, cell in zip(columns, cells, strict=False) if name and cell}
        if _ROUNDED_NUMBER.fullmatch(row.get("id", "")):
            raise InputError(
                f"row {number}: the id {row['id']} is a long number that a spreadsheet has "
                "rounded: format the column as text and enter the ids again"
            )
        if row.get("uri", "").lower() in _TOTAL_LABELS:
            raise InputError(
                f"row {number} looks like a row of totals: delete it, "
                f"or write ./{row['uri']} if that is a file's name"
            )
        # Files that were joined repeat their header.
        if row and not (row.get("uri", "").lower() == "uri" and _columns(cells) == columns):
            yield number, row


def _find_header(lines: list[str]) -> tuple[int, str] | None:
    """How many lines stand above the header, and its delimiter."""
    for above, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
            if any(cell.strip().lower() == "uri" for cell in cells):
                return above, delimiter
    return None


def _require_path_first(lines: list[str], is_table: bool) -> None:
    first = next((line.strip() for line in lines if line.strip()), None)
    if first is None:
        raise InputError("the file is empty")
    if not _PATH.fullmatch(first) or (is_table and set(first) & set(_DELIMITERS)):
        raise InputError(f"no header has a column named uri; the file starts with {first[:100]!r}")


def _records(lines: Iterable[str], delimiter: str, number: int) -> Iterator[tuple[int, list[str]]]:
    try:
        # Unless it is strict, an unclosed quote silently swallows the rows after it.
        for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
            yield number, [_cell(cell) for cell in cells]
            number += 1
    except csv.Error as error:
        raise InputError(
            f"row {number}: {error}: close each quote, and double the quotes inside a cell"
        ) from None


def _cell(text: str) -> str:
    text = text.rstrip("\0").strip()
    # Exports write ="007" to stop a spreadsheet from dropping the zeros.
    formula = text.startswith("=") and _TEXT_FORMULA.fullmatch(text)
    return formula[1] if formula else text


def json_rows(file: BinaryIO, encoding: str | None) -> Iterator[Row]:
    keys: list[str] = []
    columns: list[str] = []
    for number, line in enumerate(_lines(file, encoding), 1):
        if line.isspace():
            continue
        try:
            fields = _json_object(line)
            if list(fields) != keys:
                keys, columns = list(fields), _columns(fields)
        except (ValueError, RecursionError, InputError) as error:
            raise InputError(f"row {number}: {error}") from None
        row = _row(number, columns, fields.values())
        if "\\ud" in line or "\\uD" in line:
            row = {_valid(name, number): _valid(text, number) for name, text in row.items()}
        yield number, row
    if not keys:
        raise InputError("the file is empty")


def _json_object(line: str) -> dict[str, Any]:
    try:
        fields = _JSON_KEEPING_NUMBERS.decode(line)
    except json.JSONDecodeError as error:
        raise InputError(
            f"expected one JSON object a line: {error.msg} at column {error.pos + 1}"
        ) from None
    if not isinstance(fields, dict):
        raise InputError('expected one JSON object a line, such as {"uri": "01.flac"}')
    if nested := [name for name, value in fields.items() if isinstance(value, list | dict)]:
        plain = json.loads(line)  # numbers inside them stay numbers
        fields.update({name: plain[name] for name in nested})
    return fields


def _valid(text: str, number: int) -> str:
    """Python's `json` writes a file name that is not UTF-8 with lone surrogates."""
    if _SURROGATE.search(text) and _SURROGATE.search(text := name_to_text(text)):
        raise InputError(f"row {number}: {text[:100]!r} holds half of a surrogate pair")
    return text


def parquet_rows(file: BinaryIO) -> Iterator[Row]:
    try:
        table = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        batches = table.iter_batches(batch_size=4096, use_threads=False)
        for number, cells in enumerate(arrow_records(table.schema_arrow, batches), 1):
            if row := _row(number, list(cells), cells.values()):
                yield number, row
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"not readable as Parquet: {error}") from None


def arrow_records(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[dict[str, Any]]:
    columns = _columns("" if name.startswith("__index_level_") else name for name in schema.names)
    if "uri" not in columns:
        raise InputError(f"no column is named uri; there are {', '.join(schema.names)}")
    for batch in batches:
        for values in zip(*map(_values, batch.columns), strict=True):
            yield dict(zip(columns, values, strict=True))


def text_row(number: int, cells: Mapping[Any, Any]) -> Row:
    """For cells that are Python's values, under names of any kind."""
    row = _row(number, _columns(map(cell_text, cells)), cells.values())
    return number, {_valid(name, number): _valid(text, number) for name, text in row.items()}


def _values(column: pa.Array) -> Any:
    # Python's datetime cannot hold all that Arrow's can.
    return (column.cast(pa.string()) if pa.types.is_temporal(column.type) else column).to_pylist()


def _row(number: int, columns: list[str], values: Iterable[object]) -> dict[str, str]:
    """A map in the column `metadata`, as Beam's rows and our own tables have, gives cells too."""
    cells = dict(zip(columns, values, strict=True))
    if (nested := _as_map(cells.get("metadata"))) is not None:
        if kept := [name for name in nested if name.strip().lower() in ("id", "uri")]:
            raise InputError(f"row {number}: metadata cannot be named {kept[0]}")
        del cells["metadata"]
        cells = nested | {name: value for name, value in cells.items() if cell_text(value)}
    return {name: text for name, value in cells.items() if name and (text := cell_text(value))}


def _as_map(value: object) -> dict[str, object] | None:
    """Arrow gives a map as a list of pairs."""
    if isinstance(value, list) and all(isinstance(one, tuple) and len(one) == 2 for one in value):
        value = dict(value)
    return (
        {cell_text(name): one for name, one in value.items()}
        if isinstance(value, Mapping)
        else None
    )


def cell_text(value: object) -> str:
    match value:
        case str():
            return value
        case os.PathLike():
            return cell_text(os.fspath(value))
        case None:
            return ""
        case bytes():
            return name_to_text(value.decode(errors="surrogateescape"))
        case float() if math.isnan(value):
            return ""
        case float() if value.is_integer():  # what pandas makes of whole numbers with gaps
            return str(int(value))
        case bool() | list() | tuple() | dict():
            return json.dumps(value, ensure_ascii=False, default=str)
    return str(value)


def _columns(header: Iterable[str]) -> list[str]:
    names = [name.strip() for name in header]
    names = [name.lower() if name.lower() in ("id", "uri") else name for name in names]
    for name, count in Counter(names).items():
        if name and count > 1:
            raise InputError(f"{count} columns are named {name!r}")
    return names


def _lines(file: BinaryIO, encoding: str | None) -> Iterator[str]:
    start = file.read(4)
    file.seek(0)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise InputError('this is a workbook or an archive: save the sheet as "CSV UTF-8"')
    codec = _marked_encoding(start) or encoding or "utf-8"
    try:
        text = io.TextIOWrapper(file, codec, errors="surrogateescape", newline="")
    except LookupError:
        raise UsageError(f"{encoding!r} is not a text encoding, such as cp1252") from None
    with text:
        for number in itertools.count(1):
            try:
                line = text.readline(_MAX_LINE_CHARACTERS + 1)
            except UnicodeError:
                raise InputError(f"the file is cut short, or is not {codec}") from None
            if not line:
                return
            if len(line) > _MAX_LINE_CHARACTERS:
                raise InputError(f"line {number} is over {_MAX_LINE_CHARACTERS:,} characters long")
            if not line.isascii() and (bad := _SURROGATE.search(line)):
                # Code pages cannot be told apart, and a wrong guess would change ids.
                near = name_to_text(line[max(0, bad.start() - 30) : bad.end() + 30].strip())
                raise InputError(
                    f'line {number} is not {codec.upper()}, near "{near}": save the file as '
                    'UTF-8 ("CSV UTF-8" in Excel), or name its code page, as in --encoding cp1252'
                )
            # Joined files have a mark at each join, and old DOS tools end a file with Ctrl-Z.
            yield line.lstrip("\ufeff").removesuffix("\x1a") or "\n"


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII letter.
    if start[1::2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if start[::2] == b"\0\0" else None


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
