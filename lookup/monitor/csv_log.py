"""A log of plays as CSV, safe to open in a spreadsheet."""

from __future__ import annotations

import codecs
import csv
import io
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

from earmark.lookup.monitor.airing import Airing
from earmark.schemas.errors import InputError

COLUMNS = (
    *("track", "title", "artist", "query_start", "query_end", "started_at", "ended_at"),
    *("track_start", "track_end", "tempo", "pitch_cents", "confidence", "score", "metadata"),
)
_HEADER = ",".join(COLUMNS).encode()
# Where the list separator is a semicolon, a spreadsheet starts a cell there, quoted or not.
_FORMULA_START = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


@contextmanager
def csv_log(target: str | os.PathLike[str] | BinaryIO) -> Iterator[Callable[[Airing], None]]:
    """Yields a function that writes one play as a CSV row, and flushes it.

    Args:
        target: A binary file, or a path. An existing log there is added to.

    Example:
        >>> with earmark.csv_log("plays.csv") as write:
        ...     for play in earmark.monitor(earmark.Catalog("catalog"), "radio.mp3"):
        ...         write(play)
    """
    if not isinstance(target, str | os.PathLike):
        _write(target, _HEADER + b"\r\n")
        yield lambda airing: _write(target, _row(airing))
        return
    with open(target, "ab") as file:
        if file.seekable() and file.tell():
            _write(file, _ending_needed(target))
        else:
            _write(file, codecs.BOM_UTF8 + _HEADER + b"\r\n")  # Excel needs the mark to see UTF-8.
        yield lambda airing: _write(file, _row(airing))


def _ending_needed(path: str | os.PathLike[str]) -> bytes:
    with open(path, "rb") as file:
        if file.readline(1024).removeprefix(codecs.BOM_UTF8).rstrip() != _HEADER:
            raise InputError(f"{path}: has other content than a log of plays; name another file")
        file.seek(-1, os.SEEK_END)
        return b"" if file.read() == b"\n" else b"\r\n"


def _write(file: BinaryIO, content: bytes) -> None:
    file.write(content)
    file.flush()


def _row(airing: Airing) -> bytes:
    named = {name.lower(): value for name, value in airing.metadata.items()}
    record = {
        **airing.to_json(),
        "title": named.get("title"),
        "artist": named.get("artist"),
        "metadata": json.dumps(airing.metadata, ensure_ascii=False),
    }
    return _line(record[column] for column in COLUMNS)


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(
        _FORMULA_START.sub("'", _CONTROL.sub(" ", cell)) if isinstance(cell, str) else cell
        for cell in cells
    )
    return text.getvalue().encode(errors="backslashreplace")
