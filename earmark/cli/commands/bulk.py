"""`earmark duplicates`, `match` and `rescan`."""

import re
from datetime import UTC, datetime
from typing import Annotated

import typer

from earmark.cli.commands.ingest import BeamArguments, EncodingOption, WorkersOption, running
from earmark.cli.options import (
    CatalogArgument,
    EffortOption,
    FalseMatchRateOption,
    JsonOption,
    KeyFileOption,
    SchemeOption,
)
from earmark.cli.output import (
    clock,
    print_error,
    print_json,
    print_line,
    print_table,
    printing_log,
    progress,
)
from earmark.schemas.bulk import (
    DEFAULT_MIN_SHARE,
    MATCH_STALL_SECONDS,
    DuplicateGroup,
    MatchReport,
    Overlap,
    RescanReport,
)
from earmark.schemas.errors import UsageError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort

PartsOption = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Search the catalog in N parts, so that a worker holds one at a time. "
        "By default 1, or on a cluster as many as the index has.",
    ),
]
OverwriteOption = Annotated[
    bool, typer.Option("--overwrite", help="Replace the results that OUTPUT holds.")
]
DecidingOption = Annotated[
    str | None,
    typer.Option(
        metavar="FILE",
        help="Fill in `decision` and `reason` by this policy, as `filter` would. It also sets "
        "the effort and the false-match rate.",
    ),
]


def duplicates(
    catalog: CatalogArgument,
    beam_options: BeamArguments = None,
    min_share: Annotated[
        float,
        typer.Option(
            metavar="SHARE",
            help="How much of each track's sound must be in the other for the two to be the same.",
        ),
    ] = DEFAULT_MIN_SHARE,
    overlaps: Annotated[
        bool,
        typer.Option(
            "--overlaps",
            help="List the pairs of tracks that share a passage of 5 s or more, such as a sample.",
        ),
    ] = False,
    since: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="SNAPSHOT",
            help="With `--overlaps`: only for the tracks that arrived after this snapshot.",
        ),
    ] = None,
    scheme: SchemeOption = None,
    key_file: KeyFileOption = None,
    workers: WorkersOption = None,
    parts: PartsOption = None,
    json: JsonOption = False,
) -> None:
    """List the tracks that are the same recording, and those that contain others.

    It reads no audio and changes no track.
    """
    from earmark.pipelines.duplicates.command import duplicates as run

    with printing_log("earmark", "warning"), progress("Searching") as report_progress:
        groups = run(
            catalog,
            scheme=scheme,
            key_file=key_file,
            min_share=min_share,
            overlaps=overlaps,
            since=since,
            workers=workers,
            parts=parts,
            beam_options=beam_options or (),
            progress=report_progress,
        )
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


def _row(overlap: Overlap) -> tuple[str, ...]:
    ours, theirs = (", ".join(f"{a:g}-{b:g} s" for a, b in side) for side in overlap.passages)
    note = "more tracks share it" if overlap.common else ""
    return overlap.tracks[0], ours, overlap.tracks[1], theirs, note


def _rows(number: int, group: DuplicateGroup) -> list[tuple[object, ...]]:
    relation = "same" if group.relation == "same" else "contained"
    first, *others = zip(group.tracks, group.seconds, group.offsets, strict=True)
    return [(number, "", first[0], clock(first[1]), "")] + [
        ("", relation, track, clock(seconds), "-" * (offset <= -0.05) + clock(abs(offset)))
        for track, seconds, offset in others
    ]


def match(
    catalog: CatalogArgument,
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="The uploads: a folder, a gs:// or s3:// prefix, one file, or a manifest.",
        ),
    ],
    output: Annotated[
        str, typer.Argument(metavar="OUTPUT", help="A folder or prefix for the Parquet files.")
    ],
    beam_options: BeamArguments = None,
    policy: DecidingOption = None,
    scheme: SchemeOption = None,
    key_file: KeyFileOption = None,
    effort: EffortOption = Effort.NORMAL,
    false_match_rate: FalseMatchRateOption = DEFAULT_FALSE_MATCH_RATE,
    overwrite: OverwriteOption = False,
    workers: WorkersOption = None,
    parts: PartsOption = None,
    encoding: EncodingOption = None,
    stall_seconds: Annotated[
        float, typer.Option(metavar="S", help="Give up on an upload that stalls this long, twice.")
    ] = MATCH_STALL_SECONDS,
    json: JsonOption = False,
) -> None:
    """Identify every upload in SOURCE, and write the answers to OUTPUT as Parquet.

    Each upload gets a row for each match, or else one row, with the error if it is unreadable.
    Safe to interrupt and to run again: finished files are reused.
    """
    from earmark.pipelines.match.command import match as run

    with printing_log("earmark.policy", "warning"), progress("Matching") as report_progress:
        report = run(
            catalog,
            source,
            output,
            policy=policy,
            scheme=scheme,
            key_file=key_file,
            effort=effort,
            false_match_rate=false_match_rate,
            overwrite=overwrite,
            workers=workers,
            parts=parts,
            encoding=encoding,
            stall_seconds=stall_seconds,
            beam_options=beam_options or (),
            progress=report_progress,
        )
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


def _print_decisions(report: MatchReport | RescanReport) -> None:
    if report.policy:
        counts = f"{report.blocked:,} blocked, {report.to_review:,} to review"
        print_line(f"{counts}, {report.allowed:,} allowed.")


def rescan(
    catalog: CatalogArgument,
    uploads: Annotated[
        str, typer.Argument(metavar="UPLOADS", help="A catalog that `ingest --uploads` made.")
    ],
    output: Annotated[
        str,
        typer.Argument(
            metavar="OUTPUT",
            help="A folder or prefix for the Parquet files. The word date, in braces, stands for "
            "today's, in UTC.",
        ),
    ],
    beam_options: BeamArguments = None,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="SNAPSHOT",
            help="Search for the tracks that arrived after this snapshot of CATALOG, or with "
            "`last`, after the last rescan. Default: all tracks.",
        ),
    ] = None,
    policy: DecidingOption = None,
    key_file: KeyFileOption = None,
    effort: EffortOption = Effort.NORMAL,
    false_match_rate: FalseMatchRateOption = DEFAULT_FALSE_MATCH_RATE,
    overwrite: OverwriteOption = False,
    workers: WorkersOption = None,
    parts: PartsOption = None,
    stall_seconds: Annotated[
        float, typer.Option(metavar="S", help="Give up on a track that stalls this long, twice.")
    ] = MATCH_STALL_SECONDS,
    json: JsonOption = False,
) -> None:
    """Find the uploads that hold CATALOG's new tracks, without the uploads' audio.

    OUTPUT gets the rows of `match`, for the uploads that match. Safe to interrupt and to run again.
    A track that cannot be read is named, and the next rescan takes it up.
    """
    from earmark.pipelines.rescan.command import rescan as run

    if since not in (None, "last") and not re.fullmatch("[0-9]{1,18}", since):
        raise UsageError(f"--since takes a snapshot's number or `last`, not {since!r}")
    # A scheduler's arguments are fixed, yet each night's rows need a folder of their own.
    output = output.replace("{date}", datetime.now(UTC).date().isoformat())
    with printing_log("earmark.policy", "warning"), running("Rescanning") as report_progress:
        report = run(
            catalog,
            uploads,
            output,
            since="last" if since == "last" else int(since or 0),
            policy=policy,
            key_file=key_file,
            effort=effort,
            false_match_rate=false_match_rate,
            overwrite=overwrite,
            workers=workers,
            parts=parts,
            stall_seconds=stall_seconds,
            beam_options=beam_options or (),
            progress=report_progress,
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
