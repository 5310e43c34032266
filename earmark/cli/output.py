"""What commands print: JSON Lines or tables on stdout, errors and progress on stderr.

Users' text goes through `printable`, so a name can carry neither markup nor terminal codes.
"""

import json
import logging
import re
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_LOG_INTERVAL_SECONDS = 30
_GAP = "  "
_INDENT = "  "


def printable(text: object) -> str:
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def print_json(record: Mapping[str, Any]) -> None:
    print(json.dumps(record, allow_nan=False), flush=True)


def wrapped(text: str, width: int, indent: str = "") -> str:
    """Breaks only at spaces, so that ids, times and options stay whole."""
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, text.split("\n")))


def _terminal_width(stream: TextIO) -> int | None:
    return shutil.get_terminal_size().columns if stream.isatty() else None


def _print_text(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    text = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    if (width := _terminal_width(stream)) and len(text) > width:
        text = wrapped(text, width, 2 * _INDENT)
    print(text, file=stream, flush=True)


def print_line(text: str) -> None:
    _print_text(text, sys.stdout)


def print_error(message: str, label: str = "error") -> None:
    _print_text(f"earmark: {label}: {message}", sys.stderr)


class _Labelled(logging.Handler):
    def __init__(self, label: str) -> None:
        super().__init__()
        self._label = label

    def emit(self, record: logging.LogRecord) -> None:
        print_error(record.getMessage(), self._label)


@contextmanager
def printing_log(name: str, label: str) -> Iterator[None]:
    log, handler = logging.getLogger(name), _Labelled(label)
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    log.propagate = False  # Beam gives the root logger a handler, which would repeat them.
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
        log.propagate = True


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In columns; or, on a terminal that is too narrow for them, as a paragraph a row."""
    from rich.cells import cell_len, set_cell_size

    table = [[printable(cell).replace("\n", "\\n") for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(headers, *table, strict=True)]
    room = _terminal_width(sys.stdout)
    if room is None or sum(widths) + len(_GAP) * (len(widths) - 1) <= room:
        for row in (headers, ["-" * width for width in widths], *table):
            print_line(_GAP.join(map(set_cell_size, row, widths)).rstrip())
        return
    for first, *others in table:
        lines = [first]
        for field in (f"{h}: {cell}" for h, cell in zip(headers[1:], others, strict=True) if cell):
            if len(lines) > 1 and cell_len(longer := f"{lines[-1]} {_GAP}{field}") <= room:
                lines[-1] = longer
            else:
                lines.append(_INDENT + field)
        for line in filter(None, lines):
            print_line(line)


def clock(seconds: float) -> str:
    """61.3 as "1:01.3"; hours only when there are some."""
    minutes, tenths = divmod(round(max(seconds, 0) * 10), 600)
    hours, minutes = divmod(minutes, 60)
    start = f"{hours}:{minutes:02}" if hours else str(minutes)
    return f"{start}:{tenths / 10:04.1f}"


@contextmanager
def progress(
    description: str, *, streaming: bool = False
) -> Iterator[Callable[[float, float], None]]:
    """Yields `report(done, total)`: a bar on a terminal, a line now and then in a log.

    `streaming` work prints results as it goes, which a bar on the same terminal would garble.
    """
    if not sys.stderr.isatty() or (streaming and sys.stdout.isatty()):
        yield _log_reporter(description)
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _log_reporter(description: str) -> Callable[[float, float], None]:
    started = logged = time.monotonic()

    def report(done: float, total: float) -> None:
        nonlocal logged
        now = time.monotonic()
        if 0 < done < total and now - logged >= _LOG_INTERVAL_SECONDS:
            logged = now
            left = clock((now - started) * (total - done) / done)
            print(f"{description}: {done / total:.0%}, {left} left", file=sys.stderr, flush=True)

    return report
