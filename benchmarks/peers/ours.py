"""Earmark through its command line, as the peers are run."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import Figures, bytes_in
from benchmarks.material.clips import Clip
from benchmarks.material.scoring import best_answer
from benchmarks.peers.tool import Answers


class Earmark:
    def version(self) -> str:
        return version("earmark")

    def index(self, audio: Path, tracks: Mapping[str, Path], folder: Path) -> int:
        earmark("ingest", audio, folder, "--workers", "1")
        return bytes_in(folder)

    def identify(self, folder: Path, queries: Path, clips: Sequence[Clip]) -> Answers:
        rows = _rows("identify", folder, queries, clips)
        return {query: best_answer(row) for query, row in rows.items()}

    def blocked(self, folder: Path, queries: Path, clips: Sequence[Clip]) -> dict[str, set[str]]:
        """The clips that the default policy blocks, each with the tracks that it matched."""
        return {
            query: {match["track"] for match in row["matches"]}
            for query, row in _rows("filter", folder, queries, clips).items()
            if row["decision"] == "block"
        }


def _rows(command: str, folder: Path, queries: Path, clips: Sequence[Clip]) -> dict[str, Figures]:
    lines = earmark(command, folder, *(queries / clip.query for clip in clips)).splitlines()
    return {Path(row["query"]).name: row for row in map(json.loads, lines)}


def earmark(*arguments: str | Path) -> str:
    command = [sys.executable, "-m", "earmark", *arguments, "--json"]
    return subprocess.check_output(command, text=True)
