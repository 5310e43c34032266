"""`earmark serve` and `monitor`, which run until they are stopped."""

from __future__ import annotations

import logging
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from earmark.cli import options
from earmark.cli.commands.identify import match_row
from earmark.cli.options import argument, option
from earmark.cli.output import print_json, print_line
from earmark.lookup.service.settings import ServiceLimits, default_workers
from earmark.schemas.errors import UsageError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort

if TYPE_CHECKING:
    from earmark.lookup.monitor.watch import Airing


def serve(
    catalog: str = options.CATALOG,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Any but loopback needs a token.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(help="0 takes a free one.")] = 8000,
    token_file: Path | None = option("FILE", "Holds the bearer token. Default: `EARMARK_TOKEN`."),
    policy_file: str | None = options.POLICY,
    scheme: str | None = options.SCHEME,
    key_file: str | None = options.KEY_FILE,
    effort: Effort = options.EFFORT,
    false_match_rate: float = options.FALSE_MATCH_RATE,
    workers: int | None = option(
        "N", "Processes that decode and search. Default: one a core, from 2 to 8."
    ),
    max_bytes: int = option("N", "A larger upload gets 413.", default=ServiceLimits.max_bytes),
    max_seconds: float = option("S", "Longer audio gets 422.", default=ServiceLimits.max_seconds),
    max_requests: int = option(
        "N", "With this many under way, the next gets 429.", default=ServiceLimits.max_requests
    ),
    timeout_seconds: float = option(
        "S", "How long a worker may spend on one upload.", default=ServiceLimits.timeout_seconds
    ),
    poll_seconds: float = option("S", "How often to look for a new snapshot or policy.", default=2),
    part: str | None = option("I/N", "Be a node that holds one of N parts. N/N is 0/N."),
    nodes: list[str] | None = option(
        "URL", "Be the front of these nodes. Repeat it.", name="--node"
    ),
    keep: str | None = option(
        "PREFIX",
        "Write each upload's fingerprints here, never its audio, for `ingest --uploads`. "
        "Its id is the request's `name`, or else the request's id.",
    ),
) -> None:
    """Answer identify and filter requests over HTTP, with a web page to try them.

    It moves to each new snapshot and policy by itself, and logs a JSON line a request on stderr.
    SIGHUP reads the policy at once. SIGTERM or Ctrl-C lets running requests finish.
    """
    from earmark.lookup.service import server

    logging.basicConfig(format="%(asctime)s earmark: %(message)s")
    logging.getLogger("earmark").setLevel(logging.INFO)
    server.serve(
        catalog,
        host=host,
        port=port,
        token=token_file.read_text("utf-8-sig", "replace") if token_file else None,
        policy=policy_file,
        scheme=scheme,
        key=key_file,
        effort=effort,
        false_match_rate=false_match_rate,
        limits=ServiceLimits(
            workers=default_workers() if workers is None else workers,
            max_bytes=max_bytes,
            max_seconds=max_seconds,
            max_requests=max_requests,
            timeout_seconds=timeout_seconds,
        ),
        poll_seconds=poll_seconds,
        part=part,
        nodes=nodes or (),
        keep=keep,
        on_listening=lambda url: print_line(f"Listening on {url}"),
    )


def monitor(
    catalog: str = options.CATALOG,
    stream: str = argument(
        "STREAM",
        "A file, an object URL, `-` for standard input, or the http(s) URL of a live "
        "stream or its playlist.",
    ),
    csv: str | None = option("FILE", "Also add each play to this CSV file; `-` prints CSV."),
    scheme: str | None = options.SCHEME,
    key_file: str | None = options.KEY_FILE,
    effort: Effort = options.EFFORT,
    false_match_rate: float = option(
        "RATE", "The accepted chance of a false play in an hour.", default=DEFAULT_FALSE_MATCH_RATE
    ),
    give_up_seconds: Annotated[
        float | None,
        typer.Option(help="Fail once a URL has been down this long. Default: keep trying."),
    ] = None,
    poll_seconds: Annotated[float, typer.Option(help="How often to look for a new snapshot.")] = 60,
    json: bool = options.JSON,
) -> None:
    """Report each play of a catalog track in a stream, seconds after it ends.

    A live stream is reconnected when cut. SIGTERM or Ctrl-C reports the plays under way, and stops.
    """
    from earmark.lookup.monitor import watch
    from earmark.lookup.monitor.watch import csv_log
    from earmark.lookup.searcher import Catalog

    if json and csv == "-":
        raise UsageError("--json and --csv - both want standard output; give --csv a file")
    logging.basicConfig(format="%(asctime)s earmark: %(message)s")
    logging.getLogger("earmark").setLevel(logging.INFO)
    with ExitStack() as stack:
        writers: list[Callable[[Airing], None]] = []
        if csv is not None:
            writers.append(stack.enter_context(csv_log(sys.stdout.buffer if csv == "-" else csv)))
        if csv != "-":
            writers.append(_print_record if json else _print_play)
        stopper = _Stopper()
        plays = watch.monitor(
            Catalog(catalog, scheme=scheme, key=key_file),  # Unnamed, so that it can be let go.
            # Unbuffered: Python aborts at exit if a thread is waiting inside a buffered stdin.
            open(0, "rb", buffering=0, closefd=False) if stream == "-" else stream,  # noqa: SIM115
            name="-" if stream == "-" else None,
            effort=effort,
            false_match_rate=false_match_rate,
            poll_seconds=poll_seconds,
            give_up_seconds=give_up_seconds,
            stop=stopper.stop,
        )
        for play in stack.enter_context(closing(plays)):
            for write in writers:
                write(play)
    if stopper.signal == signal.SIGINT:
        raise KeyboardInterrupt


class _Stopper:
    """The first signal asks for a clean stop, and a second one does not wait for it."""

    def __init__(self) -> None:
        self.stop, self.signal = threading.Event(), 0
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._handle)

    def _handle(self, number: int, _: object) -> None:
        if self.signal:
            raise KeyboardInterrupt
        self.signal = number
        self.stop.set()


def _print_record(play: Airing) -> None:
    print_json(play.to_json())


def _print_play(play: Airing) -> None:
    track, in_stream, in_track, tempo, pitch, *_ = match_row(play)
    when = f"{play.started_at.astimezone():%Y-%m-%d %H:%M:%S}  " if play.started_at else ""
    print_line(f"{when}{in_stream}  {track}  (at {in_track}, tempo {tempo}, pitch {pitch})")
