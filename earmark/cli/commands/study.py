"""`earmark demo`, `compare` and `evaluate`."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from earmark.cli import options
from earmark.cli.options import argument, option
from earmark.cli.output import clock, print_error, print_json, print_line, print_table, progress
from earmark.schemas.errors import UsageError
from earmark.schemas.results import Effort

if TYPE_CHECKING:
    from earmark.evaluation.demo import DemoClip
    from earmark.lookup.compare.align import Comparison

_HEADERS = ("Clip", "Cut from", "Found", "Tempo", "Pitch", "")

_MEANINGS = {
    "same": "B is the same recording as A",
    "excerpt": "the two agree where they overlap, and one has more",
    "edited": "B is an edited copy of A",
    "different": "B is not a copy of A",
}

_SKIPPED_SHOWN = 10


def demo(
    audio: Path | None = argument(
        "[AUDIO]",
        "A folder of your own music. Default: six synthesised pieces.",
        default=None,
        exists=True,
        file_okay=False,
    ),
) -> None:
    """Build a small catalog, then identify damaged clips against it. Nothing is left behind."""
    from earmark.evaluation.demo import trials, write_music
    from earmark.lookup.searcher import Catalog
    from earmark.pipelines.ingest.pipeline import ingest

    with tempfile.TemporaryDirectory(prefix="earmark-demo-") as scratch:
        source, location = audio or write_music(Path(scratch, "music")), Path(scratch, "catalog")
        print_line("Ingesting. The first run also compiles the inner loops, for some 20 seconds.")
        with progress("Hashing") as report_progress:
            report = ingest(source, location, progress=report_progress)
        print_line(f"{report.added} tracks, {clock(report.audio_seconds)} of audio.\n")
        done = list(trials(Catalog(location), str(source)))
    print_table(_HEADERS, map(_row, done))
    print_line(f"\n{sum(trial.right for trial in done)} of {len(done)} right. Next:")
    print_line("  earmark ingest MUSIC_FOLDER CATALOG\n  earmark identify CATALOG clip.mp3")


def _row(trial: DemoClip) -> tuple[str, ...]:
    truth = f"{trial.track} at {clock(trial.start)}" if trial.track else "not in the catalog"
    verdict = "right" if trial.right else "WRONG" if trial.found else "MISSED"
    if (match := trial.found) is None:
        return trial.damage, truth, "no match", "", "", verdict
    found = f"{match.track} at {clock(match.track_start - match.query_start * match.tempo)}"
    return trial.damage, truth, found, f"{match.tempo:.2f}", f"{match.pitch_cents:+d} c", verdict


def compare(
    a: str = argument("A", "The reference: a file, an object URL, or `-`."),
    b: str = argument("B", "The recording to verify against it."),
    scheme: str = option("NAME", "The scheme whose distance decides.", default="contrast"),
    key_file: str | None = options.KEY_FILE,
    plot: str | None = option("FILE", "Draw the alignment and the edits: .png, .svg or .pdf."),
    effort: Effort = options.EFFORT,
    false_match_rate: float = options.FALSE_MATCH_RATE,
    json: bool = options.JSON,
) -> None:
    """Say whether B is a copy of A, how they line up, and what was replaced, cut or inserted.

    Every verdict, `different` too, is an answer and exits 0.
    """
    from earmark.lookup.compare import comparison
    from earmark.lookup.compare.plot import plot_comparison, plot_format

    if a == b == "-":
        raise UsageError("only one of A and B can be standard input")
    if plot is not None:
        plot_format(plot)
    result = comparison.compare(
        *(sys.stdin.buffer if source == "-" else source for source in (a, b)),
        scheme=scheme,
        key=key_file,
        effort=effort,
        false_match_rate=false_match_rate,
    )
    print_json(result.to_json()) if json else _print(result)
    if plot is not None:
        plot_comparison(result, plot)


def _print(result: Comparison) -> None:
    for warning in result.warnings:
        print_error(warning, "warning")
    print_line(f"{result.verdict}: {result.note or _MEANINGS[result.verdict]}")
    if result.distance is not None:
        limit = "" if result.threshold is None else f", threshold {result.threshold:g}"
        print_line(
            f"{result.scheme} score {result.score:.2f} "
            f"({result.measure} {result.distance:.3f}{limit})"
        )
    if not result.segments:
        if result.distance is not None and result.distance < (result.threshold or 0):
            print_line("Nothing lines up, and unrelated audio can come under this threshold.")
        return
    print_line(
        f"offset {result.offset:+.3f} s, tempo {result.tempo:.2f}, pitch {result.pitch_cents:+d} c"
    )
    rows = [("agrees", part) for part in result.segments]
    rows += [(part.kind, part) for part in result.differences]
    print_table(
        ("Part", "In A", "In B"),
        (
            (kind, _span(part.a_start, part.a_end), _span(part.b_start, part.b_end))
            for kind, part in sorted(rows, key=lambda row: (row[1].b_start, row[1].b_end))
        ),
    )


def _span(start: float, end: float) -> str:
    return clock(start) if start == end else f"{clock(start)}-{clock(end)}"


def evaluate(
    audio: str = argument("AUDIO", "A folder, a gs:// or s3:// prefix, or one long file."),
    report: str = argument(
        "REPORT", "A folder for report.html and report.json, or a name that ends in .html or .json."
    ),
    scheme: list[str] | None = option(
        "NAME", "Repeat for several. Default: all, which takes minutes."
    ),
    speech: str | None = option("AUDIO", "Speech for half of the records, to mix with music."),
    takes: str | None = option("FOLDER", "Repeated sentences, as SPEAKER/SENTENCE/FILE."),
    key_file: str | None = options.KEY_FILE,
    records: int = option("N", "Clips to take from the audio.", default=100),
    seconds: float = option("S", "The length of a record.", default=16),
    attacked: int = option("N", "Records that get every attack.", default=12),
    tokens: int = option("N", "Short clips of each length to identify.", default=40),
    seed: int = option("N", "Decides the clips and the noise.", default=0),
    workers: int | None = option("N", "Threads. Default: all cores.", min=1),
    json: bool = options.JSON,
) -> None:
    """Run the papers' experiments on your own audio, and write JSON and an HTML page of plots."""
    from earmark.evaluation.report.evaluate import evaluate as run
    from earmark.evaluation.report.evaluate import report_paths
    from earmark.evaluation.report.page import counted, percent

    with progress("Evaluating") as advance:
        result = run(
            audio,
            report,
            schemes=scheme or (),
            speech=speech,
            takes=takes,
            key=key_file,
            records=records,
            seconds=seconds,
            attacked=attacked,
            tokens=tokens,
            seed=seed,
            workers=workers,
            progress=advance,
        )
    for line in result["skipped"][:_SKIPPED_SHOWN]:
        print_error(line, "skipped")
    data, page = report_paths(report)
    rows = [
        (name, entry, (entry["all_attacks"] or {}).get("equal_error_rate"))
        for name, entry in result["schemes"].items()
    ]
    if json:
        schemes = {
            name: {"identified": entry["identified"], "equal_error_rate": eer}
            for name, entry, eer in rows
        }
        counts = {name: len(result[name]) for name in ("records", "skipped")}
        print_json({"json": str(data), "html": str(page), **counts, "schemes": schemes})
        return
    print_table(
        ("Scheme", "Copies identified, % (count; 95% interval)", "Equal error rate, %"),
        ((name, counted(entry, "identified"), percent(eer)) for name, entry, eer in rows),
    )
    print_line(f"Wrote {page} and {data}")
