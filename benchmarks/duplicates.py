"""What `duplicates` finds, and what it costs, among real music with copies planted in it.

python -m benchmarks.duplicates FOLDER [--among CATALOG]
"""

from __future__ import annotations

import argparse
import json
import os
import resource
import shutil
import time
from collections import Counter
from pathlib import Path
from typing import TypeAlias

import numpy as np
import soundfile

from benchmarks.harness import cpu_seconds, isolated, memory_mb
from benchmarks.material import corpus
from benchmarks.scale.catalogs import SIMULATED
from earmark.catalog.reader import CatalogReader
from earmark.evaluation import attacks
from earmark.hashing.audio.reader import read_audio
from earmark.pipelines.duplicates.pipeline import duplicates
from earmark.pipelines.ingest.pipeline import ingest
from earmark.schemas.fingerprint import Floats
from earmark.schemas.reports import DuplicateGroup

Planted: TypeAlias = list[tuple[str, str, str]]
"""The kind, the original and the copy."""

RATE = 22050
COPIED = 24
ALBUMS = 4
RELATIONS = {"padded": "same", "trimmed": "same", "excerpt": "contains", "album": "contains"}


def plant(folder: Path) -> Planted:
    """Fills a folder with the held-out music and its copies."""
    rng, planted = np.random.default_rng(1), []
    originals = corpus.track_files(corpus.HELD_OUT_MUSIC)
    for name, path in originals.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).symlink_to(path)
    names = [name for name, path in originals.items() if 1e6 < path.stat().st_size < 4e6]
    names = [str(name) for name in rng.permutation(names)]

    def save(kind: str, sources: list[str], samples: Floats, kbits: int) -> None:
        name = f"{kind}-{len(planted)}.wav"
        soundfile.write(folder / name, attacks.mp3(samples, RATE, kbits=kbits).clip(-1, 1), RATE)
        planted.extend((kind, source, name) for source in sources)

    for name in names[:COPIED]:
        samples = read_audio(originals[name], RATE)
        save("padded", [name], attacks.delay(samples, RATE, seconds=rng.uniform(0, 5)), 32)
        head, tail = (rng.uniform(0.01, 0.08, 2) * len(samples)).astype(int)
        save("trimmed", [name], samples[head:-tail], 64)
        start = rng.integers(len(samples) // 2)
        save("excerpt", [name], samples[start : start + 15 * RATE], 64)
    for album in range(ALBUMS):
        tracks = names[COPIED + 3 * album :][:3]
        save("album", tracks, np.concatenate([read_audio(originals[n], RATE) for n in tracks]), 64)
    return planted


def among(ready: Path, folder: Path, planted: Planted) -> Path:
    """A copy of a catalog that has the corpus, made of hard links, with the copies added."""
    catalog, copies = folder / f"among-{ready.name}", folder / "copies.csv"
    if not catalog.exists():
        reader = CatalogReader.open(ready)
        if missing := [name for _, name, _ in planted if not reader.track(name)]:
            raise SystemExit(
                f"{ready}: lacks {missing[0]}; `python -m benchmarks scale` builds one"
            )
        shutil.rmtree(partial := folder / "partial", ignore_errors=True)
        shutil.copytree(ready, partial, copy_function=os.link)
        partial.rename(catalog)
    names = sorted({copy for _, _, copy in planted})
    copies.write_text("uri,id\n" + "".join(f"audio/{name},{name}\n" for name in names))
    ingest(copies, catalog)
    return catalog


def measured(
    catalog: Path, workers: int | None, parts: int | None
) -> tuple[list[DuplicateGroup], str]:
    """The groups, and a line on their cost."""
    tracks = CatalogReader.open(catalog).snapshot.rows("tracks")
    cpu, wall = cpu_seconds(), time.perf_counter()
    groups = duplicates(catalog, workers=workers, parts=parts)
    cpu, wall = cpu_seconds() - cpu, time.perf_counter() - wall
    worker_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    return groups, (
        f"{tracks} tracks, {cpu:.1f} s of CPU, {1000 * cpu / tracks:.1f} ms a track, "
        f"{wall:.1f} s of wall time; peak memory {memory_mb()} MB in the driver and "
        f"{worker_mb:.0f} MB in a worker, with the mapped index that workers share"
    )


def report(groups: list[DuplicateGroup], planted: Planted) -> None:
    copies = {t: set(g.tracks) for g in groups if g.relation == "same" for t in g.tracks}
    found: Counter[str] = Counter()
    for kind, original, copy in planted:
        found[kind] += any(
            g.relation == RELATIONS[kind]
            and copy in g.tracks
            and copies.get(original, {original}) & set(g.tracks) - {copy}
            for g in groups
        )
    for kind, count in Counter(kind for kind, _, _ in planted).items():
        print(f"{kind}: {found[kind]} of {count}")
    origins = {copy: {o for _, o, c in planted if c == copy} for _, _, copy in planted}
    others: Counter[tuple[str, str]] = Counter()
    for group in groups:
        if not set.intersection(*(origins.get(track, {track}) for track in group.tracks)):
            simulated = [track.startswith(SIMULATED) for track in group.tracks]
            kind = "simulated" if all(simulated) else "mixed" if any(simulated) else "real"
            others[kind, group.relation] += 1
            if kind != "simulated":
                print("not planted:", json.dumps(group.to_json()))
    for kind in ("real", "mixed", "simulated"):
        same, contains = others[kind, "same"], others[kind, "contains"]
        print(f"other groups of {kind} tracks: {same} same, {contains} contains")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for audio and catalogs, which are reused")
    parser.add_argument("--among", type=Path, help="a large catalog, on the same file system")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--parts", type=int)
    arguments = parser.parse_args()
    folder = arguments.folder
    if not (truth := folder / "planted.json").exists():
        truth.write_text(json.dumps(plant(folder / "audio")))
    planted = json.loads(truth.read_text())
    if arguments.among:
        catalog = among(arguments.among, folder, planted)
    else:
        ingest(folder / "audio", catalog := folder / "catalog")
    groups, cost = isolated(measured, catalog, arguments.workers, arguments.parts)
    print(cost)
    report(groups, planted)


if __name__ == "__main__":
    main()
