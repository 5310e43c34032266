"""`earmark tracks`."""

from collections.abc import Iterable
from typing import Annotated, Any

import typer

from earmark.cli.options import CatalogArgument, JsonOption, named_values
from earmark.cli.output import clock, print_error, print_json, print_line, print_table
from earmark.schemas.errors import UsageError
from earmark.schemas.snapshot import TIME_FORMAT


def tracks(
    catalog: CatalogArgument,
    texts: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[TEXT...]",
            help="Only tracks that have each of these in their id, source or metadata, in any "
            "case. For takedowns: in the id or the reason.",
        ),
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only the tracks that this source owns.")
    ] = None,
    metadata: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="Only tracks with this metadata, as a policy would select them. Repeat it.",
        ),
    ] = None,
    since: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="SNAPSHOT",
            help="Only the tracks whose audio is new or changed since this snapshot.",
        ),
    ] = None,
    removed: Annotated[
        bool, typer.Option("--removed", help="List the takedowns, with their time and reason.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """List or search the tracks of CATALOG."""
    from earmark.catalog.arrivals import Arrivals
    from earmark.catalog.reader import CatalogReader
    from earmark.lookup.track_search import find_takedowns, find_tracks

    if removed and (source or metadata or since is not None):
        raise UsageError("--removed takes only TEXT, which is looked for in ids and reasons")
    wanted = named_values("--metadata", metadata)
    reader = CatalogReader.open(catalog)
    if removed:
        found = find_takedowns(reader, texts or ())
        _print_takedowns(((i, at.strftime(TIME_FORMAT), why) for i, at, why in found), json)
    else:
        arrivals = None if since is None else Arrivals(reader.store, reader.snapshot, since)
        _print_tracks(find_tracks(reader, texts or (), source, wanted, arrivals), json)
        for warning in arrivals.warnings if arrivals else ():
            print_error(warning, "warning")


def _print_tracks(found: Iterable[tuple[Any, ...]], json: bool) -> None:
    if json:
        for track, seconds, source, metadata, arrived in found:
            record = {"track": track, "seconds": round(seconds, 3), "source": source}
            print_json({**record, "metadata": dict(metadata), "arrived": arrived})
    elif rows := [
        (track, clock(seconds), source, "; ".join(map("=".join, metadata)))
        for track, seconds, source, metadata, _ in found
    ]:
        print_table(("track", "length", "source", "metadata"), rows)
    else:
        print_line("No tracks.")


def _print_takedowns(found: Iterable[tuple[str, str, str | None]], json: bool) -> None:
    if json:
        for track, removed, reason in found:
            print_json({"track": track, "removed": removed, "reason": reason})
    elif rows := [(track, removed, reason or "") for track, removed, reason in found]:
        print_table(("track", "removed", "reason"), rows)
    else:
        print_line("No takedowns.")
