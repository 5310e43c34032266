"""`earmark serve`."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Annotated

import typer

from earmark.cli.options import (
    CatalogArgument,
    EffortOption,
    FalseMatchRateOption,
    KeyFileOption,
    PolicyOption,
    SchemeOption,
)
from earmark.cli.output import print_line
from earmark.lookup.service.settings import ServiceLimits, default_workers
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort


def serve(
    catalog: CatalogArgument,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Any but loopback needs a token.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(help="0 takes a free one.")] = 8000,
    token_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Holds the bearer token. Default: `EARMARK_TOKEN`."),
    ] = None,
    policy_file: PolicyOption = None,
    scheme: SchemeOption = None,
    key_file: KeyFileOption = None,
    effort: EffortOption = Effort.NORMAL,
    false_match_rate: FalseMatchRateOption = DEFAULT_FALSE_MATCH_RATE,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Processes that decode and search. Default: one a core, from 2 to 8."
        ),
    ] = None,
    max_bytes: Annotated[
        int, typer.Option(metavar="N", help="A larger upload gets 413.")
    ] = ServiceLimits.max_bytes,
    max_seconds: Annotated[
        float, typer.Option(metavar="S", help="Longer audio gets 422.")
    ] = ServiceLimits.max_seconds,
    max_requests: Annotated[
        int, typer.Option(metavar="N", help="With this many under way, the next gets 429.")
    ] = ServiceLimits.max_requests,
    timeout_seconds: Annotated[
        float, typer.Option(metavar="S", help="How long a worker may spend on one upload.")
    ] = ServiceLimits.timeout_seconds,
    poll_seconds: Annotated[
        float, typer.Option(metavar="S", help="How often to look for a new snapshot or policy.")
    ] = 2,
    part: Annotated[
        str | None,
        typer.Option(metavar="I/N", help="Be a node that holds one of N parts. N/N is 0/N."),
    ] = None,
    nodes: Annotated[
        list[str] | None,
        typer.Option("--node", metavar="URL", help="Be the front of these nodes. Repeat it."),
    ] = None,
    keep: Annotated[
        str | None,
        typer.Option(
            metavar="PREFIX",
            help="Write each upload's fingerprints here, never its audio, for `ingest --uploads`. "
            "Its id is the request's `name`, or else the request's id.",
        ),
    ] = None,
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
