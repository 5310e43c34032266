"""Dan Ellis's landmark fingerprinter, through the command line of `audfprint2`."""

from __future__ import annotations

import re
import subprocess
import sys
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.material.clips import Clip
from benchmarks.material.scoring import Answer
from benchmarks.peers.tool import Answers

VERSION = "0.1.2"
TUNED = "--density 70 --fanout 8 --shifts 4 --bucketsize 500 --min-count 10"
# The smaller of its two formats.
_DATABASE = "table.pklz"
# With the default of 14 bits, positions wrap after six minutes.
_ALWAYS = "--maxtimebits 16 --verbose"
_OUTCOME = re.compile(
    r"(?:Matched|NOMATCH:) (.+) [\d.]+ sec \d+ raw hashes(?: as (.+) at +(\S+) s with)?"
)
# Parts that run side by side share one installation.
_INSTALLING = threading.Lock()


@dataclass(frozen=True)
class Audfprint:
    venv: Path
    options: str = ""

    def version(self) -> str:
        with _INSTALLING:
            if not (self.venv / "bin/audfprint").exists():
                subprocess.run([sys.executable, "-m", "venv", self.venv], check=True)
                pip = self.venv / "bin/pip"
                subprocess.run([pip, "install", "--quiet", f"audfprint2=={VERSION}"], check=True)
        return VERSION

    def index(self, audio: Path, tracks: Mapping[str, Path], folder: Path) -> int:
        self._call("new", folder, audio, tracks)
        return (folder / _DATABASE).stat().st_size

    def identify(self, folder: Path, queries: Path, clips: Sequence[Clip]) -> Answers:
        return answers_in(self._call("match", folder, queries, (clip.query for clip in clips)))

    def _call(self, verb: str, folder: Path, within: Path, files: Iterable[str]) -> str:
        command = [f"{self.venv}/bin/audfprint", verb, *files, "--dbase", f"{folder}/{_DATABASE}"]
        command += f"{_ALWAYS} {self.options}".split()
        done = subprocess.run(command, cwd=within, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"audfprint {verb} failed: {done.stderr[-2000:]}")
        return done.stderr


def answers_in(log: str) -> Answers:
    """It reports its matches only in its log."""
    return {
        query: Answer(track, float(seconds)) if track else None
        for query, track, seconds in _OUTCOME.findall(log)
    }
