"""`earmark remove`, `reindex`, `compact`, `rollback` and `gc`."""

import codecs
import re
import sys
from collections.abc import Iterator
from json import loads
from typing import Annotated

import typer

from earmark.cli.commands.ingest import BeamArguments, DryRunOption, WorkersOption, running
from earmark.cli.options import CatalogArgument, JsonOption
from earmark.cli.output import print_error, print_json, print_line
from earmark.schemas.errors import UsageError
from earmark.schemas.reports import IndexReport, Report


def _show(report: Report, json: bool, text: str) -> None:
    if json:
        print_json(report.to_json())
    else:
        print_line(text)


def _show_index(report: IndexReport, json: bool) -> None:
    shards = f"{report.shards_built} built, {report.shards} now, {report.shards_before} before"
    tiers = f" Tiers: {report.tiers_built} built." if report.tiers_built else ""
    _show(report, json, f"Snapshot {report.snapshot}. Shards: {shards}.{tiers}")


def remove(
    catalog: CatalogArgument,
    ids: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[ID...]",
            help="Track ids, as in matches. `-` reads them from standard input: one a line, or "
            "the output of `earmark tracks --json`.",
        ),
    ] = None,
    prefix: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="Also every track whose id starts with this."),
    ] = None,
    reason: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="Why. `earmark tracks --removed` shows it."),
    ] = None,
    restore: Annotated[
        bool,
        typer.Option("--restore", help="Undo the removals; the next ingest adds the tracks."),
    ] = False,
    json: JsonOption = False,
) -> None:
    """Stop protecting tracks: uploads of them are then allowed.

    This takes no upload down. The tracks stay out of the catalog, even while their files are in the
    source. In a catalog of uploads, it forgets those uploads.
    """
    from earmark.catalog.upkeep import takedowns

    if restore and reason:
        raise UsageError("--reason is kept with a removal, and --restore undoes that")
    ids = [track for one in ids or () for track in (_piped_ids() if one == "-" else [one])]
    if restore:
        report = takedowns.restore(catalog, ids, prefix=prefix)
        text = f"{report.restored:,} restored; the next ingest adds them again"
    else:
        report = takedowns.remove(catalog, ids, prefix=prefix, reason=reason)
        text = f"{report.removed:,} removed, and no longer matched"
    _show(report, json, f"Snapshot {report.snapshot}: {text}.")


def _piped_ids() -> Iterator[str]:
    content = sys.stdin.buffer.read()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as from PowerShell
    text = content.decode(*(("utf-16", "replace") if is_wide else ("utf-8-sig", "surrogateescape")))
    for line in filter(str.strip, re.split("[\r\n]+", text)):
        try:
            yield str(loads(line)["track"])
        except (ValueError, KeyError, TypeError):
            yield line


def reindex(
    catalog: CatalogArgument,
    beam_options: BeamArguments = None,
    parts: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Deal the tracks evenly to N parts, for `serve --part`. Default: as they are.",
        ),
    ] = None,
    workers: WorkersOption = None,
    json: JsonOption = False,
) -> None:
    """Rebuild every shard and tier from the fingerprint Parquet. Needs no audio and no key."""
    from earmark.pipelines.index.command import reindex as run

    with running("Indexing") as shown:
        report = run(
            catalog, parts=parts, workers=workers, beam_options=beam_options or (), progress=shown
        )
    _show_index(report, json)


def compact(
    catalog: CatalogArgument,
    beam_options: BeamArguments = None,
    workers: WorkersOption = None,
    json: JsonOption = False,
) -> None:
    """Merge small shards and tiers, and drop deleted tracks. Needs no audio and no key."""
    from earmark.pipelines.index.command import compact as run

    with running("Compacting") as shown:
        report = run(catalog, workers=workers, beam_options=beam_options or (), progress=shown)
    _show_index(report, json)


def rollback(
    catalog: CatalogArgument,
    snapshot: Annotated[
        int | None,
        typer.Argument(
            min=1,
            metavar="[SNAPSHOT]",
            help="A number from `earmark status --history`. Default: the one before the latest.",
        ),
    ] = None,
    keep_takedowns: Annotated[
        bool, typer.Option("--keep-takedowns", help="Keep the takedowns that were made since.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Go back to an earlier snapshot, by committing a copy of it."""
    from earmark.catalog.upkeep.rollback import rollback as run

    report = run(catalog, snapshot, keep_takedowns=keep_takedowns)
    for track in report.takedowns_undone:
        print_error(f"{track}: its takedown is undone", "warning")
    if damaged := ", ".join(map(str, report.unreadable_snapshots)):
        unknown = "takedowns that were made or lifted there cannot be known"
        print_error(f"snapshot {damaged}: damaged, so {unknown}; check your own records", "warning")
    for track in report.takedowns_possibly_undone:
        print_error(f"{track}: a damaged snapshot may have taken it down; it is not now", "warning")
    text = f"Snapshot {report.snapshot}: as {report.rolled_back_to}, with {report.tracks:,} tracks."
    if keep_takedowns:
        text += f" Takedowns kept: {len(report.takedowns_kept):,}."
    _show(report, json, text)


def gc(
    catalog: CatalogArgument,
    keep: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Snapshots to keep. Default: 7.")
    ] = None,
    keep_days: Annotated[
        float | None,
        typer.Option(
            min=0,
            metavar="DAYS",
            help="Also keep all that were the latest in this time. Default: 7, or 0 with `--keep`.",
        ),
    ] = None,
    dry_run: DryRunOption = False,
    json: JsonOption = False,
) -> None:
    """Delete old snapshots, and the files that no kept snapshot or running job needs."""
    from rich.filesize import decimal

    from earmark.catalog.upkeep.gc import gc as run

    report = run(catalog, keep=keep, keep_days=keep_days, dry_run=dry_run)
    text = (
        f"{'Would delete' if dry_run else 'Deleted'} {report.snapshots_deleted:,} snapshots and "
        f"{report.files_deleted:,} files ({decimal(report.bytes_deleted)}); "
        f"{report.snapshots_kept:,} snapshots kept."
    )
    _show(report, json, text)
