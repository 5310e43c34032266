"""`earmark ingest`, and the options that other pipelines share with it."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from earmark.cli.help import parameters
from earmark.cli.main import EXIT_INTERRUPTED, EXIT_UNREAD_FILES
from earmark.cli.options import SCHEMES_HELP, CatalogArgument, JsonOption
from earmark.cli.output import clock, print_error, print_json, print_line, printing_log, progress
from earmark.schemas.errors import UsageError
from earmark.schemas.reports import IngestReport, UnreadFilesError


def _refuse_further_paths(ctx: typer.Context, given: list[str] | None) -> list[str] | None:
    """Whatever follows the command's own arguments would pass for Beam's."""
    if given and not given[0].startswith("-"):
        names = [argument.metavar for argument in parameters(ctx, "argument")[:-1]]
        hint = "; for several files, give their folder or a text file that lists them as SOURCE"
        raise UsageError(
            f"too many arguments: {ctx.info_name} takes {' '.join(names)}, but {given[0]!r} "
            f"follows those{hint if 'SOURCE' in names else ''}"
        )
    return given


BeamArguments = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[-- BEAM_OPTIONS]",
        help="Passed to Beam, such as `-- --runner=FlinkRunner`. Default: this machine.",
        callback=_refuse_further_paths,
    ),
]
WorkersOption = Annotated[
    int | None,
    typer.Option(
        min=1, metavar="N", help="Processes to work in. Default: all cores; 1 a cluster worker."
    ),
]
EncodingOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Of a manifest that is not Unicode, such as `cp1252`."),
]
DryRunOption = Annotated[
    bool, typer.Option("--dry-run", help="Say what would happen, and change nothing.")
]

_ALWAYS_SHOWN = ("added", "changed", "removed", "unchanged", "rejected")
_SHOWN_IF_ANY = (
    "still_rejected",
    "skipped",
    "backfilled",
    "taken_down",
    "missing",
    "deferred",
    "reused",
    "released",
    "revived",
    "warned",
    "overruled",
    "taken_over",
)


@contextmanager
def running(description: str) -> Iterator[Callable[[float, float], None]]:
    """Shows a pipeline's progress. Enter it once the pipeline is imported."""
    gc.freeze()  # or each full collection, and the exit, walks through all of Beam
    try:
        with progress(description) as report:
            yield report
    except KeyboardInterrupt:
        # All is cleaned up, and a normal exit would wait for requests that are being retried.
        os._exit(EXIT_INTERRUPTED)


def ingest(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="A folder, a gs:// or s3:// prefix, one file or hash document, or a manifest "
            "(CSV, JSON Lines or Parquet; a file or a folder of parts) with the columns uri, id "
            "and any others. A text file of paths, one a line, is a manifest too.",
        ),
    ],
    catalog: CatalogArgument,
    beam_options: BeamArguments = None,
    scheme: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Add this scheme to the catalog's; repeat for several. "
            f"{SCHEMES_HELP} A new catalog's default: contrast.",
        ),
    ] = None,
    workers: WorkersOption = None,
    prune: Annotated[
        bool, typer.Option("--prune", help="Drop the tracks that have left SOURCE.")
    ] = False,
    force: Annotated[
        bool,
        typer.Option(
            "--force",
            help="Commit even if most of SOURCE's tracks are pruned, or most files crash.",
        ),
    ] = False,
    dry_run: DryRunOption = False,
    retry_rejected: Annotated[
        bool, typer.Option("--retry-rejected", help="Read rejected files again, changed or not.")
    ] = False,
    upgrade: Annotated[
        bool,
        typer.Option(
            "--upgrade",
            help="Move CATALOG to format 2, which earlier releases cannot open, and hash SOURCE's "
            "older tracks again for faster lookups.",
        ),
    ] = False,
    reread: Annotated[
        bool,
        typer.Option(
            "--reread",
            help="Only hash again the tracks whose files are in SOURCE, changed or not, and "
            "replace the fingerprints that differ. Adds nothing; ids and owners stay.",
        ),
    ] = False,
    uploads: Annotated[
        bool,
        typer.Option(
            "--uploads",
            help="SOURCE holds uploads, or what `serve --keep` wrote. Keep every stream and "
            "archive member of each, in a CATALOG that `rescan` searches.",
        ),
    ] = False,
    key_file: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="The path or URL of the secret key; every worker reads it there."
        ),
    ] = None,
    source_name: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="A lasting name for a source that moves, such as a dated manifest. "
            "Default: its location.",
        ),
    ] = None,
    replaces: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="An earlier name of SOURCE, as `status` lists it; repeat for several. Its tracks "
            "become SOURCE's own, to change and to prune.",
        ),
    ] = None,
    id_prefix: Annotated[
        str,
        typer.Option(
            metavar="TEXT",
            help="Put this before each id, such as `label-a/`, for sources whose names collide. "
            "Give the same every night.",
        ),
    ] = "",
    strict: Annotated[
        bool,
        typer.Option(
            "--strict",
            help="Commit as usual, but exit with 3 while files are rejected or deferred, or "
            "another source overrules this one's changes.",
        ),
    ] = False,
    encoding: EncodingOption = None,
    stall_seconds: Annotated[
        float,
        typer.Option(metavar="S", help="How long a decoder may go without progress."),
    ] = 120,
    json: JsonOption = False,
) -> None:
    """Fingerprint what is new or changed in SOURCE, and commit it to CATALOG.

    Safe to interrupt and to run again: finished work is reused, and the catalog changes in one
    step or not at all. A file that cannot be decoded is recorded (see `earmark rejects`) and the
    run goes on.
    """
    from earmark.pipelines.ingest.command import ingest as run

    with printing_log("earmark.ingest", "note"), running("Hashing") as report_progress:
        report = run(
            source,
            catalog,
            schemes=scheme or (),
            workers=workers,
            prune=prune,
            force=force,
            dry_run=dry_run,
            retry_rejected=retry_rejected,
            upgrade=upgrade,
            reread=reread,
            uploads=uploads,
            key_file=key_file,
            source_name=source_name,
            replaces=replaces or (),
            id_prefix=id_prefix,
            encoding=encoding,
            stall_seconds=stall_seconds,
            beam_options=beam_options or (),
            progress=report_progress,
        )
    _print_report(report, json)
    try:
        if strict:
            report.require_all_read()
    except UnreadFilesError as error:
        print_error(str(error))
        raise typer.Exit(EXIT_UNREAD_FILES) from None


def _print_report(report: IngestReport, json: bool) -> None:
    for warning in report.warnings:
        print_error(warning, "warning")
    record = report.to_json()
    if json:
        print_json(record)
        return
    shown = [*_ALWAYS_SHOWN, *(name for name in _SHOWN_IF_ANY if record[name])]
    counts = ", ".join(f"{record[name]:,} {name.replace('_', ' ')}" for name in shown)
    print_line(f"{'Dry run' if report.dry_run else f'Snapshot {report.snapshot}'}: {counts}.")
    if report.audio_seconds:
        print_line(f"Hashed {clock(report.audio_seconds)} of audio.")
