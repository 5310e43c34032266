"""`earmark demo`."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from earmark.cli.output import clock, print_line, print_table, progress

if TYPE_CHECKING:
    from earmark.evaluation.demo import Trial

_HEADERS = ("Clip", "Cut from", "Found", "Tempo", "Pitch", "")


def demo(
    audio: Annotated[
        Path | None,
        typer.Argument(
            metavar="[AUDIO]",
            exists=True,
            file_okay=False,
            help="A folder of your own music. Default: six synthesised pieces.",
        ),
    ] = None,
) -> None:
    """Build a small catalog, then identify damaged clips against it. Nothing is left behind."""
    from earmark.evaluation.demo import trials, write_music
    from earmark.lookup.searcher import Catalog
    from earmark.pipelines.ingest.command import ingest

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


def _row(trial: Trial) -> tuple[str, ...]:
    truth = f"{trial.track} at {clock(trial.start)}" if trial.track else "not in the catalog"
    verdict = "right" if trial.right else "WRONG" if trial.found else "MISSED"
    if (match := trial.found) is None:
        return trial.damage, truth, "no match", "", "", verdict
    found = f"{match.track} at {clock(match.track_start - match.query_start * match.tempo)}"
    return trial.damage, truth, found, f"{match.tempo:.2f}", f"{match.pitch_cents:+d} c", verdict
