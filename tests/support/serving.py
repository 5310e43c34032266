"""A small catalog of music, and the real service in front of it."""

import csv
import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
import numpy as np

from support.command import EARMARK
from support.encoding import encode
from support.music import RATE, excerpt, piece, write_wav

MARKUP = '<img src=x onerror="window.hacked=1"> & <b>Bold</b>'
FORMULA = "=HYPERLINK(1);+2"
ODD_ID = "odd/100% #1?.wav"
# id: (seed, seconds, manifest columns). One recording is there twice.
TRACKS = {
    "one.wav": (101, 30, {"Title": MARKUP, "Artist": "Zoë"}),
    ODD_ID: (102, 30, {"Title": FORMULA, "Licence": "CC0"}),
    "promo/three.wav": (103, 30, {"Title": "Promo"}),
    "album/three.wav": (103, 30, {"Title": "Album"}),
    "jingle.wav": (104, 8, {"Title": "Jingle"}),
}


def build_catalog(folder):
    from earmark.pipelines.ingest.pipeline import ingest

    with (folder / "tracks.csv").open("w", newline="", encoding="utf-8") as file:
        rows = csv.DictWriter(file, ["id", "uri", "Title", "Artist", "Licence"])
        rows.writeheader()
        for number, (track, (seed, seconds, columns)) in enumerate(TRACKS.items()):
            path = write_wav(folder / f"{number}.wav", piece(seed, seconds))
            rows.writerow({"id": track, "uri": path, **columns})
    ingest(folder / "tracks.csv", folder / "catalog", workers=1)
    return folder / "catalog"


def music(track, start=0, seconds=30):
    seed, length, _ = TRACKS[track]
    return excerpt(seed, start, seconds, length)


def stranger(seconds, start=0):
    return excerpt(199, start, seconds)


def file_of(*parts, kind="wav"):
    return encode(kind, np.concatenate(parts), RATE)


def damage_newest(catalog, folder):
    """Commits a snapshot, and flips a byte in the file that it adds to `folder`."""
    from support.catalogs import add_simulated

    before = {path for path in catalog.rglob("*") if path.is_file()}
    hidden = shutil.copytree(catalog, catalog.with_name(f"next-{folder}"))
    add_simulated(hidden, ["simulated"])
    added = [catalog / path.relative_to(hidden) for path in hidden.rglob("*") if path.is_file()]
    repairs = {}
    # The snapshot goes last, so that nobody can open it while it is sound.
    for path in sorted(set(added) - before, key=lambda path: "snapshots" in path.parts):
        source = hidden / path.relative_to(catalog)
        if path.relative_to(catalog).parts[0] == folder:
            content = repairs[path] = source.read_bytes()
            source.write_bytes(content[:-20] + bytes([content[-20] ^ 1]) + content[-19:])
        path.parent.mkdir(parents=True, exist_ok=True)
        source.rename(path)
    assert repairs
    return repairs


def library_part(answer):
    """An answer of the service, without what only the service knows."""
    return {k: v for k, v in answer.items() if k not in ("request_id", "catalog", "policy", "code")}


def eventually(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.05)
    return result


@dataclass
class Service:
    process: subprocess.Popen
    client: httpx.Client
    url: str
    log: Path

    def workers(self):
        listing = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid="], text=True)
        pairs = (map(int, line.split()) for line in listing.splitlines())
        return sorted(pid for pid, parent in pairs if parent == self.process.pid)

    def metric(self, name):
        lines = self.client.get("/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"{name} "))

    def wait_for_workers(self, count):
        eventually(lambda: self.client.get("/readyz").json()["workers"] == count)


@contextmanager
def serving(catalog, *options, workers=1, token="", port=0):
    log = catalog.with_name(f"serve-{time.monotonic_ns()}.log")
    arguments = ["serve", catalog, "--port", port, "--workers", workers, "--poll-seconds", 0.1]
    with log.open("w") as errors:
        process = subprocess.Popen(
            [*EARMARK, *map(str, (*arguments, *options))],
            stdout=subprocess.PIPE,
            stderr=errors,
            env={**os.environ, "EARMARK_TOKEN": token},
            text=True,
        )
    with process:
        try:
            announcement = process.stdout.readline()
            assert announcement.startswith("Listening on http://127.0.0.1:"), log.read_text()
            url = announcement.split()[-1]
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            with httpx.Client(
                base_url=url, headers=headers, timeout=300, trust_env=False
            ) as client:
                service = Service(process, client, url, log)
                service.wait_for_workers(workers)
                yield service
        finally:
            process.terminate()
    assert "Traceback" not in log.read_text(), log.read_text()
