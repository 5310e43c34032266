"""The commands that show what a catalog holds, and those that keep it."""

import codecs
import re
import sys
from collections.abc import Iterable, Iterator
from json import loads
from typing import Any

import typer

from earmark.cli import options
from earmark.cli.commands.bulk import BEAM_OPTIONS, DRY_RUN, WORKERS, running
from earmark.cli.options import argument, flag, named_values, option
from earmark.cli.output import clock, print_error, print_json, print_line, print_table, progress
from earmark.schemas.errors import UsageError
from earmark.schemas.reports import IndexReport, Report
from earmark.schemas.snapshot import TIME_FORMAT


def status(
    catalog: str = options.CATALOG,
    history: bool = flag("--history", "List the snapshots that are kept, a line each."),
    json: bool = options.JSON,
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


def rejects(catalog: str = options.CATALOG, json: bool = options.JSON) -> None:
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
    catalog: str = options.CATALOG,
    snapshot: int | None = option("N", "Default: the latest.", min=1),
    json: bool = options.JSON,
) -> None:
    """Check every checksum, and that the index and the Parquet agree. Exits 1 on damage."""
    from earmark.pipelines.index.build import verify as run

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


def tracks(
    catalog: str = options.CATALOG,
    texts: list[str] | None = argument(
        "[TEXT...]",
        "Only tracks that have each of these in their id, source or metadata, in any "
        "case. For takedowns: in the id or the reason.",
        default=None,
    ),
    source: str | None = option("NAME", "Only the tracks that this source owns."),
    metadata: list[str] | None = option(
        "NAME=VALUE", "Only tracks with this metadata, as a policy would select them. Repeat it."
    ),
    since: int | None = option(
        "SNAPSHOT", "Only the tracks whose audio is new or changed since this snapshot.", min=0
    ),
    removed: bool = flag("--removed", "List the takedowns, with their time and reason."),
    json: bool = options.JSON,
) -> None:
    """List or search the tracks of CATALOG."""
    from earmark.catalog.listing import Arrivals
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
    catalog: str = options.CATALOG,
    ids: list[str] | None = argument(
        "[ID...]",
        "Track ids, as in matches. `-` reads them from standard input: one a line, or "
        "the output of `earmark tracks --json`.",
        default=None,
    ),
    prefix: str | None = option("TEXT", "Also every track whose id starts with this."),
    reason: str | None = option("TEXT", "Why. `earmark tracks --removed` shows it."),
    restore: bool = flag("--restore", "Undo the removals; the next ingest adds the tracks."),
    json: bool = options.JSON,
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
    catalog: str = options.CATALOG,
    beam_options: list[str] | None = BEAM_OPTIONS,
    parts: int | None = option(
        "N", "Deal the tracks evenly to N parts, for `serve --part`. Default: as they are."
    ),
    workers: int | None = WORKERS,
    json: bool = options.JSON,
) -> None:
    """Rebuild every shard and tier from the fingerprint Parquet. Needs no audio and no key."""
    from earmark.pipelines.index.pipeline import reindex as run

    with running("Indexing") as shown:
        report = run(
            catalog, parts=parts, workers=workers, beam_options=beam_options or (), progress=shown
        )
    _show_index(report, json)


def compact(
    catalog: str = options.CATALOG,
    beam_options: list[str] | None = BEAM_OPTIONS,
    workers: int | None = WORKERS,
    json: bool = options.JSON,
) -> None:
    """Merge small shards and tiers, and drop deleted tracks. Needs no audio and no key."""
    from earmark.pipelines.index.pipeline import compact as run

    with running("Compacting") as shown:
        report = run(catalog, workers=workers, beam_options=beam_options or (), progress=shown)
    _show_index(report, json)


def rollback(
    catalog: str = options.CATALOG,
    snapshot: int | None = argument(
        "[SNAPSHOT]",
        "A number from `earmark status --history`. Default: the one before the latest.",
        default=None,
        min=1,
    ),
    keep_takedowns: bool = flag("--keep-takedowns", "Keep the takedowns that were made since."),
    json: bool = options.JSON,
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
    catalog: str = options.CATALOG,
    keep: int | None = option("N", "Snapshots to keep. Default: 7.", min=1),
    keep_days: float | None = option(
        "DAYS",
        "Also keep all that were the latest in this time. Default: 7, or 0 with `--keep`.",
        min=0,
    ),
    dry_run: bool = DRY_RUN,
    json: bool = options.JSON,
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
