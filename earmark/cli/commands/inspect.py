"""`earmark status`, `rejects` and `verify`."""

from typing import Annotated

import typer

from earmark.cli.options import CatalogArgument, JsonOption
from earmark.cli.output import clock, print_error, print_json, print_line, print_table, progress


def status(
    catalog: CatalogArgument,
    history: Annotated[
        bool, typer.Option("--history", help="List the snapshots that are kept, a line each.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Show what CATALOG holds, and when each of its sources last ran."""
    from rich.filesize import decimal

    from earmark.catalog.upkeep.status import status as run

    if history:
        _print_history(catalog, json)
        return
    found = run(catalog)
    if json:
        print_json(found.to_json())
        return
    print_line(f"Snapshot {found.snapshot} of {found.created}, format {found.format_version}")
    print_line(
        f"{found.tracks:,} {'uploads' if found.uploads else 'tracks'}, "
        f"{clock(found.audio_seconds)} of audio, {decimal(found.bytes)}; "
        f"{found.rejected:,} rejected, {found.taken_down:,} taken down"
    )
    if found.awaiting_upgrade:
        print_line(f"{found.awaiting_upgrade:,} tracks await `earmark ingest --upgrade`")
    if found.running:
        print_line(f"Running now: {', '.join(found.running)}")
    print_line("")
    print_table(
        ["scheme", "key", "tracks", "deleted", "shards", "tiers", "parts", "fingerprints", "index"],
        (
            [
                scheme.name,
                "secret" if scheme.keyed else "none",
                *(f"{count:,}" for count in (scheme.tracks, scheme.deleted, scheme.shards)),
                *(f"{count:,}" for count in (scheme.tiers, scheme.parts)),
                decimal(scheme.fingerprint_bytes),
                decimal(scheme.index_bytes),
            ]
            for scheme in found.schemes
        ),
    )
    if found.sources:
        print_line("")
        rows = (
            [s.name, f"{s.tracks:,}", f"{s.claims:,}", s.last_run or "unknown"]
            for s in found.sources
        )
        print_table(["source", "tracks", "claims", "last run"], rows)


def _print_history(catalog: str, json: bool) -> None:
    from earmark.catalog.upkeep.status import history

    if json:
        for entry in history(catalog):
            print_json(entry.to_json())
        return
    rows = []
    for entry in history(catalog):
        what = ", ".join(f"{k.replace('_', ' ')} {v}" for k, v in entry.summary.items() if v)
        rows.append([entry.snapshot, entry.created, entry.operation, f"{entry.tracks:,}", what])
    print_table(["snapshot", "created", "by", "tracks", "change"], rows)


def rejects(catalog: CatalogArgument, json: JsonOption = False) -> None:
    """List the files that could not be ingested, and why."""
    from earmark.catalog.upkeep.status import each_reject

    found = each_reject(catalog)
    if json:
        for reject in found:
            print_json(reject.to_json())
    elif rows := sorted([r.id, r.reason, "kept" if r.kept else ""] for r in found):
        print_table(["file", "reason", "old fingerprint"], rows)
    else:
        print_line("No file is rejected.")


def verify(
    catalog: CatalogArgument,
    snapshot: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Default: the latest.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Check every checksum, and that the index and the Parquet agree. Exits 1 on damage."""
    from earmark.pipelines.index.check import verify as run

    with progress("Verifying") as report_progress:
        report = run(catalog, snapshot=snapshot, progress=report_progress)
    for problem in report.problems:
        print_error(problem)
    if json:
        print_json(report.to_json())
    else:
        verdict = "is whole" if report.ok else "is damaged"
        print_line(f"Snapshot {report.snapshot} {verdict}: {report.files:,} files checked.")
    if not report.ok:
        raise typer.Exit(1)
