"""Check that damaged clips of real music are still found, in a small catalog and in a large tier.

The exit code is 1 if a group of clips falls below its floor, or if unknown music gets a match. It
needs `ffmpeg` with librubberband, 3 GB of temporary disk, and at first an `apt-get update`.
"""

from __future__ import annotations

import argparse
import os
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from numpy.random import Generator

from benchmarks.harness import Workspace, emptied
from benchmarks.material import corpus, damage, field_damage
from benchmarks.material.clips import CONDITIONS, Clip, Condition
from benchmarks.material.drawn_clips import Counts, Music, write_clips
from benchmarks.material.scoring import right_answers
from benchmarks.peers.ours import Earmark
from benchmarks.peers.tool import Answers
from benchmarks.scale import catalogs, padding
from earmark.schemas.fingerprint import Floats
from earmark.storage.capacity import usable_cores

# With the voice of `damage`, these are 145 MB to download.
KNOWN_MUSIC = ("colobot-common-sounds",)
UNKNOWN_MUSIC = ("hyperrogue-music",)
RESPONSES = "jconvolver-config-files"
"""Its only measured impulse responses are two of a street."""

COUNTS = {
    "everyday": Counts(5, 1),
    "short": Counts(12, 2),
    "noisy": Counts(8, 1),
    "warped": Counts(5, 1),
    "background": Counts(8, 1),
    "far": Counts(5, 1),
    "room": Counts(8, 1),
    "talk": Counts(10, 1),
    "edited": Counts(2, 1),
}
"""The groups have different numbers of conditions, and each comes to 35 to 50 known clips."""

CATALOGS = "small catalog", "large tier"
# The fewest clips that must be found in each of CATALOGS. A floor is the measured count less 2, or
# less 3 for all the groups together, which catches a small loss in many of them. The clips are
# seeded, so the margin is only for those near the threshold, which another processor or FFmpeg may
# tip. When the search gets better, raise the floors by the same rule.
FLOORS = {
    "everyday": (32, 32),
    "short": (32, 32),
    "noisy": (34, 33),
    "warped": (38, 38),
    "background": (43, 44),
    "far": (38, 37),
    "room": (36, 35),
    "talk": (42, 38),
    "edited": (38, 37),
    "all": (348, 340),
}


def main() -> int:
    argparse.ArgumentParser(prog="python -m benchmarks.recall", description=__doc__).parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    conditions = _conditions()
    with tempfile.TemporaryDirectory(prefix="earmark-recall-") as scratch:
        clips, answers = _answered(Workspace(Path(scratch), Path(scratch)), conditions)
    lines, failures = judged(clips, conditions, answers)
    print("\n".join([*lines, "", *(failures or ["Recall is at or above every floor."])]))
    return int(bool(failures))


def judged(
    clips: Sequence[Clip], conditions: Mapping[str, Condition], answers: Sequence[Answers]
) -> tuple[list[str], list[str]]:
    """The table, and a line for each failure. `answers` are those of each of `CATALOGS`."""
    rows: list[list[object]] = [["Found", "of", *(h for c in CATALOGS for h in (c, "floor"))]]
    failures = []
    for group, floors in FLOORS.items():
        known = [c for c in clips if c.track and group in ("all", conditions[c.condition].group)]
        rows.append([group, len(known)])
        for catalog, given, floor in zip(CATALOGS, answers, floors, strict=True):
            found = len(right_answers(known, given))
            rows[-1] += [found, floor]
            if found < floor:
                failures.append(f"FAILED: {catalog}, {group}: {found} found, the floor is {floor}")
    unknown = [clip for clip in clips if not clip.track]
    rows.append(["false matches", len(unknown)])
    for catalog, given in zip(CATALOGS, answers, strict=True):
        false = [f"{c.condition} matched {a.track}" for c in unknown if (a := given[c.query])]
        rows[-1] += [len(false), ""]
        failures += [f"FAILED: {catalog}: unknown music under {one}" for one in false]
    return ["{:<14}{:>4}{:>16}{:>7}{:>13}{:>7}".format(*row).rstrip() for row in rows], failures


def _conditions() -> dict[str, Condition]:
    """The main clip set's, and the field's with what Debian has in place of its recordings."""
    responses = [path for path in corpus.package_files(RESPONSES) if "street" in path.name]
    rooms = field_damage.convolved(responses), damage.reverb(0.4), damage.reverb(1.2)

    def room(clip: Floats, rng: Generator) -> Floats:
        return rooms[rng.integers(len(rooms))](clip, rng)

    around = field_damage.Surroundings(
        speaker=field_damage.high_pass(300),
        room=room,
        noise=damage.pink,
        talk=damage.voice,
        music=field_damage.looped(list(_tracks(UNKNOWN_MUSIC).values())[:3]),
    )
    every = CONDITIONS | field_damage.conditions(around)
    return {name: condition for name, condition in every.items() if condition.group in COUNTS}


def _tracks(packages: tuple[str, ...]) -> dict[str, Path]:
    """Unlike `corpus.track_files`, it decodes them only at the rate that the clips need anyway."""
    paths = corpus.files(packages)
    return {name: paths[name] for name in corpus.tracks(packages, damage.RATE)}


def _answered(
    space: Workspace, conditions: Mapping[str, Condition]
) -> tuple[list[Clip], list[Answers]]:
    """The catalogs are built while the clips are made, and then searched side by side."""
    music = Music(_tracks(KNOWN_MUSIC), _tracks(UNKNOWN_MUSIC), corpus.decoded)
    queries = emptied(space.clips / "queries")
    with ThreadPoolExecutor(usable_cores()) as pool:
        building = pool.submit(_built, space, music.known)
        clips = pool.submit(write_clips, queries, music, conditions, COUNTS).result()
        answers = pool.map(lambda path: Earmark().identify(path, queries, clips), building.result())
        return clips, list(answers)


def _built(space: Workspace, tracks: Mapping[str, Path]) -> tuple[Path, Path]:
    for name, path in tracks.items():
        (space.audio / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, space.audio / name)
    small, large = space.catalog(), space.catalog(padding.LIKE_TRACKS)
    Earmark().index(space.audio, tracks, small)
    padding.build(large, catalogs.real_tracks(space))
    return small, large


if __name__ == "__main__":
    sys.exit(main())
