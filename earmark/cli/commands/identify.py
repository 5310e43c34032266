"""`earmark identify`, `filter` and `hash`."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import typer

from earmark.cli import options
from earmark.cli.options import argument, option
from earmark.cli.output import (
    clock,
    print_error,
    print_json,
    print_line,
    print_table,
    printing_log,
    progress,
)
from earmark.schemas import results
from earmark.schemas.errors import AudioError, InputError, StoreError
from earmark.schemas.results import Effort
from earmark.storage.locations import is_http, public_name
from earmark.storage.store import name_to_text

if TYPE_CHECKING:
    from earmark.hashing.audio.source import AudioSource

MATCH_HEADERS = ("Track", "In the query", "In the track", "Tempo", "Pitch", "Score", "Confidence")

_SHOWN_FRAMES = 8


def identify(
    catalog: str = options.CATALOG,
    queries: list[str] = argument(
        "QUERY...",
        "Audio files, zip or tar archives, outputs of `hash`, folders, object or http "
        "URLs, or `-` for standard input.",
    ),
    scheme: str | None = options.SCHEME,
    key_file: str | None = options.KEY_FILE,
    effort: Effort = options.EFFORT,
    false_match_rate: float = options.FALSE_MATCH_RATE,
    snapshot: int | None = options.SNAPSHOT,
    json: bool = options.JSON,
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
    from earmark.lookup.monitor.web.stream import download

    return public_name(name), download(str(source))


def print_warnings(result: results.Identification) -> None:
    for warning in result.warnings:
        print_error(f"{result.query}: {warning}", "warning")


def print_identification(result: results.Identification) -> None:
    print_warnings(result)
    if not result.matches:
        print_line(f"{result.query}: no match" + (f" ({result.note})" if result.note else ""))
        return
    print_line(f"{result.query}:")
    print_matches(result.matches)
    print_line("")


def print_matches(matches: Sequence[results.Match]) -> None:
    if any(places := [results.place_label(match.member, match.stream) for match in matches]):
        rows = zip(map(match_row, matches), places, strict=True)
        headers = (MATCH_HEADERS[0], "Found in", *MATCH_HEADERS[1:])
        print_table(headers, ((track, place, *rest) for (track, *rest), place in rows))
    else:
        print_table(MATCH_HEADERS, map(match_row, matches))


def match_row(match: results.Match) -> tuple[str, ...]:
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


def filter_uploads(
    catalog: str = options.CATALOG,
    files: list[str] = argument(
        "FILE...", "Files, archives, outputs of `hash`, folders, object or http URLs, or `-`."
    ),
    policy_file: str | None = options.POLICY,
    scheme: str | None = options.SCHEME,
    key_file: str | None = options.KEY_FILE,
    context: list[str] | None = option(
        "NAME=VALUE",
        "What you know of the uploads, such as `territory=DE`, for the policy's rules. Repeat it.",
    ),
    snapshot: int | None = options.SNAPSHOT,
    json: bool = options.JSON,
) -> None:
    """Block, review or allow each upload, with the reason and the evidence.

    Any decision is an answer. An unreadable upload is never allowed, and makes the exit code 1.
    """
    from earmark.lookup.filter.policy import Policy, checked_context
    from earmark.lookup.filter.upload import filter_upload
    from earmark.lookup.searcher import Catalog

    given = checked_context(options.named_values("--context", context))
    policy = Policy() if policy_file is None else Policy.load(policy_file)
    opened = Catalog(catalog, scheme=scheme, key=key_file, snapshot=snapshot)
    failed = False
    for name, source in each_query(files, "Filtering"):
        with printing_log("earmark.policy", "warning"):
            verdict = filter_upload(opened, source, policy, name=name, context=given)
        if verdict.error:
            failed = True
            print_error(verdict.error)
        if json:
            print_json(verdict.to_json())
            continue
        if verdict.identification:
            print_warnings(verdict.identification)
        print_line(f"{name}: {verdict.decision.upper()} ({verdict.reason})")
        if verdict.matches:
            print_matches(verdict.matches)
            print_line("")
    raise typer.Exit(1 if failed else 0)


def hash_file(
    file: str = argument(
        "FILE", "An audio file, an object or http URL, or `-` for standard input."
    ),
    scheme: str = option("NAME", options.SCHEMES_HELP, default="contrast"),
    key_file: str | None = options.KEY_FILE,
    json: bool = options.JSON,
) -> None:
    """Print a file's fingerprint, which `identify`, `filter` and `serve` take in place of audio.

    A terminal gets a summary. With `--json`, or into a file or pipe, it is the whole fingerprint.
    """
    from earmark.lookup.hash_query import hash_audio

    name, source = named_source(name_to_text(file), sys.stdin.buffer if file == "-" else file)
    document = hash_audio(source, scheme=scheme, key=key_file, name=name)
    for warning in document.unread:
        print_error(f"{document.file}: {warning}", "warning")
    if json or not sys.stdout.isatty():
        print_json(document.to_json())
        return
    identity, values = document.scheme, document.fingerprint.values
    print_line(
        f"{document.file}: {clock(document.seconds)}, {len(values)} frames of {identity.name}, "
        f"{values.nbytes} bytes. --json prints them all."
    )
    shown = (
        row.tobytes().hex() if identity.kind == "bits" else " ".join(f"{x:.4g}" for x in row)
        for row in values[:_SHOWN_FRAMES]
    )
    print_table(
        ("Time", "Frame"), ((clock(i * identity.frame_seconds), row) for i, row in enumerate(shown))
    )
