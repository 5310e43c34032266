"""`earmark identify`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated

import typer

from earmark.cli.options import (
    CatalogArgument,
    EffortOption,
    FalseMatchRateOption,
    JsonOption,
    KeyFileOption,
    SchemeOption,
)
from earmark.cli.output import clock, print_error, print_json, print_line, print_table, progress
from earmark.schemas.errors import AudioError, InputError, StoreError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort, Identification, Match

MATCH_HEADERS = ("Track", "In the query", "In the track", "Tempo", "Pitch", "Score", "Confidence")


def identify(
    catalog: CatalogArgument,
    queries: Annotated[
        list[str],
        typer.Argument(
            metavar="QUERY...",
            help="Audio files, outputs of `hash`, folders, object URLs, or `-` for standard input.",
        ),
    ],
    scheme: SchemeOption = None,
    key_file: KeyFileOption = None,
    effort: EffortOption = Effort.NORMAL,
    false_match_rate: FalseMatchRateOption = DEFAULT_FALSE_MATCH_RATE,
    json: JsonOption = False,
) -> None:
    """Name the catalog tracks in each query, and say where they are.

    No match is an answer. The exit code is 1 if a query was unreadable; the others still run.
    """
    from earmark.lookup.queries import expand
    from earmark.lookup.searcher import Catalog

    opened = Catalog(catalog, scheme=scheme, key=key_file)
    sources, failed = list(expand(queries)), 0
    with progress("Identifying", streaming=True) as report:
        for done, (name, source) in enumerate(sources):
            report(done, len(sources))
            try:
                result = opened.identify(
                    source, name=name, effort=effort, false_match_rate=false_match_rate
                )
            except (AudioError, InputError, StoreError, OSError) as error:
                failed += 1
                print_error(str(error))
                if json:
                    print_json({"query": name, "matches": [], "error": str(error)})
            else:
                print_json(result.to_json()) if json else print_identification(result)
    raise typer.Exit(1 if failed else 0)


def print_identification(result: Identification) -> None:
    for warning in result.warnings:
        print_error(f"{result.query}: {warning}", "warning")
    if not result.matches:
        print_line(f"{result.query}: no match" + (f" ({result.note})" if result.note else ""))
        return
    print_line(f"{result.query}:")
    print_matches(result.matches)
    print_line("")


def print_matches(matches: Iterable[Match]) -> None:
    print_table(MATCH_HEADERS, map(match_row, matches))


def match_row(match: Match) -> tuple[str, ...]:
    named = {name.lower(): value for name, value in match.metadata.items()}
    title = " - ".join(named[name] for name in ("artist", "title") if name in named)
    return (
        f"{match.track} ({title})" if title else match.track,
        f"{clock(match.query_start)}-{clock(match.query_end)}",
        f"{clock(match.track_start)}-{clock(match.track_end)}",
        f"{match.tempo:.2f}",
        f"{match.pitch_cents:+d} c",
        f"{match.score:.1f}",
        f"{match.confidence:.6f}",
    )
