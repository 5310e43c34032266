"""The commands that run pipelines: `ingest`, `duplicates`, `match` and `rescan`."""

import gc
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, Literal

import typer

from earmark.cli import options
from earmark.cli.main import EXIT_INTERRUPTED, EXIT_UNREAD_FILES, parameters
from earmark.cli.options import SCHEMES_HELP, argument, flag, option
from earmark.cli.output import (
    clock,
    print_error,
    print_json,
    print_line,
    print_table,
    printing_log,
    progress,
)
from earmark.schemas import reports
from earmark.schemas.errors import UsageError
from earmark.schemas.reports import IngestReport, UnreadFilesError
from earmark.schemas.results import Effort

PARTS = option(
    "N",
    "Search the catalog in N parts, so that a worker holds one at a time. "
    "By default 1, or on a cluster as many as the index has.",
)
OVERWRITE = flag("--overwrite", "Replace the results that OUTPUT holds.")
DECIDING_POLICY = option(
    "FILE",
    "Fill in `decision` and `reason` by this policy, as `filter` would. It also sets "
    "the effort and the false-match rate.",
)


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


BEAM_OPTIONS = argument(
    "[-- BEAM_OPTIONS]",
    "Passed to Beam, such as `-- --runner=FlinkRunner`. Default: this machine.",
    default=None,
    callback=_refuse_further_paths,
)
WORKERS = option("N", "Processes to work in. Default: all cores; 1 a cluster worker.", min=1)
ENCODING = option("NAME", "Of a manifest that is not Unicode, such as `cp1252`.")
DRY_RUN = flag("--dry-run", "Say what would happen, and change nothing.")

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
    ctx: typer.Context,
    source: str = argument(
        "SOURCE",
        "A folder, a gs:// or s3:// prefix, one file or hash document, or a manifest "
        "(CSV, JSON Lines or Parquet; a file or a folder of parts) with the columns uri, id "
        "and any others. A text file of paths, one a line, is a manifest too.",
    ),
    catalog: str = options.CATALOG,
    beam_options: list[str] | None = BEAM_OPTIONS,
    scheme: list[str] | None = option(
        "NAME",
        "Add this scheme to the catalog's; repeat for several. "
        f"{SCHEMES_HELP} A new catalog's default: contrast.",
    ),
    workers: int | None = WORKERS,
    prune: bool = flag("--prune", "Drop the tracks that have left SOURCE."),
    force: bool = flag(
        "--force", "Commit even if most of SOURCE's tracks are pruned, or most files crash."
    ),
    dry_run: bool = DRY_RUN,
    retry_rejected: bool = flag("--retry-rejected", "Read rejected files again, changed or not."),
    upgrade: bool = flag(
        "--upgrade",
        "Move CATALOG to format 2, which earlier releases cannot open, and hash SOURCE's "
        "older tracks again for faster lookups.",
    ),
    reread: bool = flag(
        "--reread",
        "Only hash again the tracks whose files are in SOURCE, changed or not, and "
        "replace the fingerprints that differ. Adds nothing; ids and owners stay.",
    ),
    uploads: bool = flag(
        "--uploads",
        "SOURCE holds uploads, or what `serve --keep` wrote. Keep every stream and "
        "archive member of each, in a CATALOG that `rescan` searches.",
    ),
    key_file: str | None = option(
        "FILE", "The path or URL of the secret key; every worker reads it there."
    ),
    source_name: str | None = option(
        "NAME",
        "A lasting name for a source that moves, such as a dated manifest. Default: its location.",
    ),
    replaces: list[str] | None = option(
        "NAME",
        "An earlier name of SOURCE, as `status` lists it; repeat for several. Its tracks "
        "become SOURCE's own, to change and to prune.",
    ),
    id_prefix: str = option(
        "TEXT",
        "Put this before each id, such as `label-a/`, for sources whose names collide. "
        "Give the same every night.",
        default="",
    ),
    strict: bool = flag(
        "--strict",
        "Commit as usual, but exit with 3 while files are rejected or deferred, or "
        "another source overrules this one's changes.",
    ),
    encoding: str | None = ENCODING,
    stall_seconds: float = option("S", "How long a decoder may go without progress.", default=120),
    json: bool = options.JSON,
) -> None:
    """Fingerprint what is new or changed in SOURCE, and commit it to CATALOG.

    Safe to interrupt and to run again: finished work is reused, and the catalog changes in one
    step or not at all. A file that cannot be decoded is recorded (see `earmark rejects`) and the
    run goes on.
    """
    from earmark.pipelines.ingest.pipeline import ingest as run

    with printing_log("earmark.ingest", "note"), running("Hashing") as report_progress:
        report = run(
            schemes=scheme or (),
            progress=report_progress,
            **options.keywords(ctx, "scheme", "strict"),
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


def duplicates(
    ctx: typer.Context,
    catalog: str = options.CATALOG,
    beam_options: list[str] | None = BEAM_OPTIONS,
    min_share: float = option(
        "SHARE",
        "How much of each track's sound must be in the other for the two to be the same.",
        default=reports.DEFAULT_MIN_SHARE,
    ),
    overlaps: bool = flag(
        "--overlaps",
        "List the pairs of tracks that share a passage of 5 s or more, such as a sample.",
    ),
    since: int | None = option(
        "SNAPSHOT",
        "With `--overlaps`: only for the tracks that arrived after this snapshot.",
        min=0,
    ),
    scheme: str | None = options.SCHEME,
    key_file: str | None = options.KEY_FILE,
    workers: int | None = WORKERS,
    parts: int | None = PARTS,
    json: bool = options.JSON,
) -> None:
    """List the tracks that are the same recording, and those that contain others.

    It reads no audio and changes no track.
    """
    from earmark.pipelines.duplicates.pipeline import duplicates as run

    with printing_log("earmark", "warning"), progress("Searching") as report_progress:
        groups: list[Any] = run(progress=report_progress, **options.keywords(ctx))
    if json:
        for group in groups:
            print_json(group.to_json())
    elif groups and overlaps:
        print_table(("Track", "Passages", "Other track", "Passages", "Note"), map(_row, groups))
    elif groups:
        rows = (row for number, group in enumerate(groups, 1) for row in _rows(number, group))
        print_table(("Group", "Relation", "Track", "Length", "Starts at"), rows)
    else:
        print_line("No overlaps." if overlaps else "No duplicates.")


def _row(overlap: reports.Overlap) -> tuple[str, ...]:
    ours, theirs = (", ".join(f"{a:g}-{b:g} s" for a, b in side) for side in overlap.passages)
    note = "more tracks share it" if overlap.common else ""
    return overlap.tracks[0], ours, overlap.tracks[1], theirs, note


def _rows(number: int, group: reports.DuplicateGroup) -> list[tuple[object, ...]]:
    relation = "same" if group.relation == "same" else "contained"
    first, *others = zip(group.tracks, group.seconds, group.offsets, strict=True)
    return [(number, "", first[0], clock(first[1]), "")] + [
        ("", relation, track, clock(seconds), "-" * (offset <= -0.05) + clock(abs(offset)))
        for track, seconds, offset in others
    ]


def match(
    ctx: typer.Context,
    catalog: str = options.CATALOG,
    source: str = argument(
        "SOURCE", "The uploads: a folder, a gs:// or s3:// prefix, one file, or a manifest."
    ),
    output: str = argument("OUTPUT", "A folder or prefix for the Parquet files."),
    beam_options: list[str] | None = BEAM_OPTIONS,
    policy: str | None = DECIDING_POLICY,
    scheme: str | None = options.SCHEME,
    key_file: str | None = options.KEY_FILE,
    effort: Effort = options.EFFORT,
    false_match_rate: float = options.FALSE_MATCH_RATE,
    overwrite: bool = OVERWRITE,
    workers: int | None = WORKERS,
    parts: int | None = PARTS,
    encoding: str | None = ENCODING,
    stall_seconds: float = option(
        "S",
        "Give up on an upload that stalls this long, twice.",
        default=reports.MATCH_STALL_SECONDS,
    ),
    json: bool = options.JSON,
) -> None:
    """Identify every upload in SOURCE, and write the answers to OUTPUT as Parquet.

    Each upload gets a row for each match, or else one row, with the error if it is unreadable.
    Safe to interrupt and to run again: finished files are reused.
    """
    from earmark.pipelines.match.pipeline import match as run

    with printing_log("earmark.policy", "warning"), progress("Matching") as report_progress:
        report = run(progress=report_progress, **options.keywords(ctx))
    if not report.uploads:
        print_error(f"{source}: holds no audio", "warning")
    if report.unreadable:
        print_error(f"{report.unreadable:,} unreadable; the error column has the cause", "warning")
    if report.incomplete:
        cause = "not searched in full; the warnings column has the cause"
        print_error(f"{report.incomplete:,} {cause}", "warning")
    if json:
        print_json(report.to_json())
        return
    print_line(
        f"{output}: {report.matched:,} matched, {report.unmatched:,} unmatched, "
        f"{report.unreadable:,} unreadable, {report.skipped:,} skipped, "
        f"against snapshot {report.snapshot}."
    )
    _print_decisions(report)


def _print_decisions(report: reports.MatchReport | reports.RescanReport) -> None:
    if report.policy:
        counts = f"{report.blocked:,} blocked, {report.to_review:,} to review"
        print_line(f"{counts}, {report.allowed:,} allowed.")


def rescan(
    ctx: typer.Context,
    catalog: str = options.CATALOG,
    uploads: str = argument("UPLOADS", "A catalog that `ingest --uploads` made."),
    output: str = argument(
        "OUTPUT",
        "A folder or prefix for the Parquet files. The word date, in braces, stands for "
        "today's, in UTC.",
    ),
    beam_options: list[str] | None = BEAM_OPTIONS,
    since: str | None = option(
        "SNAPSHOT",
        "Search for the tracks that arrived after this snapshot of CATALOG, or with "
        "`last`, after the last rescan. Default: all tracks.",
    ),
    policy: str | None = DECIDING_POLICY,
    key_file: str | None = options.KEY_FILE,
    effort: Effort = options.EFFORT,
    false_match_rate: float = options.FALSE_MATCH_RATE,
    overwrite: bool = OVERWRITE,
    workers: int | None = WORKERS,
    parts: int | None = PARTS,
    stall_seconds: float = option(
        "S", "Give up on a track that stalls this long, twice.", default=reports.MATCH_STALL_SECONDS
    ),
    json: bool = options.JSON,
) -> None:
    """Find the uploads that hold CATALOG's new tracks, without the uploads' audio.

    OUTPUT gets the rows of `match`, for the uploads that match. Safe to interrupt and to run again.
    A track that cannot be read is named, and the next rescan takes it up.
    """
    from earmark.pipelines.rescan.pipeline import rescan as run

    if since not in (None, "last") and not re.fullmatch("[0-9]{1,18}", since):
        raise UsageError(f"--since takes a snapshot's number or `last`, not {since!r}")
    since_number: int | Literal["last"] = "last" if since == "last" else int(since or 0)
    # A scheduler's arguments are fixed, yet each night's rows need a folder of their own.
    output = output.replace("{date}", datetime.now(UTC).date().isoformat())
    with printing_log("earmark.policy", "warning"), running("Rescanning") as report_progress:
        report = run(
            output=output,
            since=since_number,
            progress=report_progress,
            **options.keywords(ctx, "output", "since"),
        )
    for warning in report.warnings:
        print_error(warning, "warning")
    if unread := len(report.unread_tracks):
        print_error(f"{unread:,} tracks were not read; the next rescan takes them up", "warning")
    if json:
        print_json(report.to_json())
        return
    print_line(
        f"{output}: {report.matched:,} of {report.uploads:,} uploads matched, in a search for "
        f"{report.tracks:,} tracks. Go on with --since {report.next_since}."
    )
    _print_decisions(report)
