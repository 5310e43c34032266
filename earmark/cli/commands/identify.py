"""`earmark identify`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from earmark.cli.options import (
    CatalogArgument,
    EffortOption,
    FalseMatchRateOption,
    JsonOption,
    KeyFileOption,
    SchemeOption,
    SnapshotOption,
)
from earmark.cli.output import clock, print_error, print_json, print_line, print_table, progress
from earmark.lookup.http_urls import is_http, public_name
from earmark.schemas.errors import AudioError, InputError, StoreError
from earmark.schemas.results import (
    DEFAULT_FALSE_MATCH_RATE,
    Effort,
    Identification,
    Match,
    place_label,
)

if TYPE_CHECKING:
    from earmark.hashing.audio.reader import AudioSource

MATCH_HEADERS = ("Track", "In the query", "In the track", "Tempo", "Pitch", "Score", "Confidence")


def identify(
    catalog: CatalogArgument,
    queries: Annotated[
        list[str],
        typer.Argument(
            metavar="QUERY...",
            help="Audio files, zip or tar archives, outputs of `hash`, folders, object or http "
            "URLs, or `-` for standard input.",
        ),
    ],
    scheme: SchemeOption = None,
    key_file: KeyFileOption = None,
    effort: EffortOption = Effort.NORMAL,
    false_match_rate: FalseMatchRateOption = DEFAULT_FALSE_MATCH_RATE,
    snapshot: SnapshotOption = None,
    json: JsonOption = False,
) -> None:
    """Name the catalog tracks in each query, and say where they are.

    No match is an answer. The exit code is 1 if a query was unreadable; the others still run.
    """
    from earmark.lookup.searcher import Catalog

    opened, failed = Catalog(catalog, scheme=scheme, key=key_file, snapshot=snapshot), False
    for name, source in each_query(queries, "Identifying"):
        try:
            result = opened.identify(
                source, name=name, effort=effort, false_match_rate=false_match_rate
            )
        except (AudioError, InputError, StoreError, OSError) as error:
            failed = True
            print_error(str(error))
            if json:
                print_json({"query": name, "matches": [], "error": str(error)})
        else:
            print_json(result.to_json()) if json else print_identification(result)
    raise typer.Exit(1 if failed else 0)


def each_query(queries: list[str], description: str) -> Iterator[tuple[str, AudioSource]]:
    """With progress, and a count at the end of the pictures and documents in folders."""
    from earmark.lookup.queries import is_passed_over, list_queries

    listed, skipped = list(list_queries(queries)), 0
    with progress(description, streaming=True) as report:
        for done, (name, source, below) in enumerate(listed):
            report(done, len(listed))
            with suppress(AudioError, StoreError, OSError):  # the search will meet and report it
                if below and is_passed_over(source, name):
                    skipped += 1
                    continue
            yield named_source(name, source)
    if skipped:
        what = "picture or document" if skipped == 1 else "pictures or documents"
        print_error(f"skipped {skipped:,} {what}", "note")
    if skipped == len(listed):
        raise InputError(f"{', '.join(queries)}: holds no audio")


def named_source(name: str, source: AudioSource) -> tuple[str, AudioSource]:
    """An http URL becomes its download, under a name without its password or query."""
    if not is_http(source):
        return name, source
    from earmark.lookup.monitor.web.download import download

    return public_name(name), download(str(source))


def print_warnings(result: Identification) -> None:
    for warning in result.warnings:
        print_error(f"{result.query}: {warning}", "warning")


def print_identification(result: Identification) -> None:
    print_warnings(result)
    if not result.matches:
        print_line(f"{result.query}: no match" + (f" ({result.note})" if result.note else ""))
        return
    print_line(f"{result.query}:")
    print_matches(result.matches)
    print_line("")


def print_matches(matches: Sequence[Match]) -> None:
    if any(places := [place_label(match.member, match.stream) for match in matches]):
        rows = zip(map(match_row, matches), places, strict=True)
        headers = (MATCH_HEADERS[0], "Found in", *MATCH_HEADERS[1:])
        print_table(headers, ((track, place, *rest) for (track, *rest), place in rows))
    else:
        print_table(MATCH_HEADERS, map(match_row, matches))


def match_row(match: Match) -> tuple[str, ...]:
    named = {name.lower(): value for name, value in match.metadata.items()}
    title = " - ".join(named[name] for name in ("artist", "title") if name in named)
    label = f"{match.track} ({title})" if title else match.track
    return (
        f"{label}, outdone by {match.outdone_by}" if match.outdone_by else label,
        f"{clock(match.query_start)}-{clock(match.query_end)}",
        f"{clock(match.track_start)}-{clock(match.track_end)}",
        f"{match.tempo:.2f}" + (" reversed" if match.reversed else ""),
        f"{match.pitch_cents:+d} c",
        f"{match.score:.1f}",
        f"{match.confidence:.6f}",
    )
