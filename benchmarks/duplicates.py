"""What `duplicates` finds, and what it costs, among real music with copies planted in it.

python -m benchmarks.duplicates FOLDER
"""

from __future__ import annotations

import json
import os
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import soundfile

from benchmarks import corpus
from earmark.evaluation import effects
from earmark.hashing.audio.reader import read_audio
from earmark.pipelines.duplicates.command import duplicates
from earmark.pipelines.ingest.command import ingest
from earmark.schemas.fingerprint import Floats

RATE = 22050
COPIED = 24
ALBUMS = 4
RELATIONS = {"padded": "same", "trimmed": "same", "excerpt": "contains", "album": "contains"}


def plant(folder: Path) -> list[tuple[str, str, str]]:
    """Fills a folder with the corpus and its copies. Returns (kind, original, copy) for each."""
    rng, originals, planted = np.random.default_rng(1), corpus.files(corpus.CATALOG_PACKAGES), []
    for name, path in originals.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).symlink_to(path)
    names = [name for name, path in originals.items() if 1e6 < path.stat().st_size < 4e6]
    names = [str(name) for name in rng.permutation(names)]

    def save(kind: str, sources: list[str], samples: Floats, kbits: int) -> None:
        name = f"{kind}-{len(planted)}.wav"
        soundfile.write(folder / name, effects.mp3(samples, RATE, kbits=kbits).clip(-1, 1), RATE)
        planted.extend((kind, source, name) for source in sources)

    for name in names[:COPIED]:
        samples = read_audio(originals[name], RATE)
        save("padded", [name], effects.delay(samples, RATE, seconds=rng.uniform(0, 5)), 32)
        head, tail = (rng.uniform(0.01, 0.08, 2) * len(samples)).astype(int)
        save("trimmed", [name], samples[head:-tail], 64)
        start = rng.integers(len(samples) // 2)
        save("excerpt", [name], samples[start : start + 15 * RATE], 64)
    for album in range(ALBUMS):
        tracks = names[COPIED + 3 * album :][:3]
        save("album", tracks, np.concatenate([read_audio(originals[n], RATE) for n in tracks]), 64)
    return planted


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def main(folder: Path) -> None:
    truth = folder / "planted.json"
    if not truth.exists():
        truth.write_text(json.dumps(plant(folder / "audio")))
    planted = json.loads(truth.read_text())
    report = ingest(folder / "audio", folder / "catalog")
    started = cpu_seconds()
    groups = duplicates(folder / "catalog")
    spent, tracks = cpu_seconds() - started, report.added + report.unchanged
    print(f"{tracks} tracks, {spent:.1f} CPU seconds, {1000 * spent / tracks:.0f} ms a track")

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
    for group in groups:
        if not set.intersection(*(origins.get(track, {track}) for track in group.tracks)):
            print("not planted:", json.dumps(group.to_json()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
