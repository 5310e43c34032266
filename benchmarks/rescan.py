"""A rescan beside the filter, among many uploads, and for a hit that was uploaded many times.

The clips are those of `field`, from the same folder, and undamaged ones beside them.
"""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import repeat
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import soundfile

import earmark
from benchmarks import field
from benchmarks.harness import Figures, Workspace, cpu_seconds, emptied
from benchmarks.material.clips import Clip, Condition
from benchmarks.material.drawn_clips import Counts, write_clips
from benchmarks.scale import catalogs
from earmark.catalog.commit import transaction
from earmark.catalog.format.files import read_table
from earmark.catalog.format.partitions import PartitionTables, write_partition
from earmark.hashing.audio.reader import read_audio
from earmark.schemas.tables import REJECTS, REMOVALS, TRACKS

UPLOADS, NEW_TRACKS, COPIES = (10_000, 100_000), 100, (500, 5000)
_COUNTS = {**field.COUNTS, "clear": Counts(40, 10)}
_RATE = 16_000


def run(space: Workspace, folder: Path) -> Figures:
    work, (music, conditions) = emptied(space.work / "rescan"), field.material(folder)
    conditions = {**conditions, "clear": Condition("clear", 10)}
    clips = write_clips(emptied(work / "clips"), music, conditions, _COUNTS, 1)
    earmark.ingest(folder / "catalog", work / "tracks")
    tonight = list(music.known.values())[:NEW_TRACKS]
    earmark.ingest(tonight, work / "tonight")
    return {
        **_beside_the_filter(work, clips, conditions),
        "seconds": {
            n: _timed(work / "tonight", _simulated(space, work, n), work)[0] for n in UPLOADS
        },
        "copies": {count: _of_a_hit(tonight[0], count, work) for count in COPIES},
    }


def _pairs(output: Path) -> set[tuple[str, str]]:
    rows = pq.read_table(output, columns=["query", "track"]).to_pylist()
    return {(row["query"], row["track"]) for row in rows if row["track"]}


def _beside_the_filter(
    work: Path, clips: Sequence[Clip], conditions: Mapping[str, Condition]
) -> Figures:
    earmark.match(work / "tracks", work / "clips", work / "filtered", policy=earmark.Policy())
    earmark.ingest(work / "clips", work / "kept", uploads=True)
    shutil.rmtree(work / "clips")
    earmark.rescan(work / "tracks", work / "kept", work / "rescanned", policy=earmark.Policy())
    filtered, rescanned, kept = _pairs(work / "filtered"), _pairs(work / "rescanned"), {}
    for group in _COUNTS:
        true = {
            (clip.query, clip.track) for clip in clips if conditions[clip.condition].group == group
        }
        kept[group] = {"filter": len(true & filtered), "both": len(true & filtered & rescanned)}
    unknown, status = (
        {clip.query for clip in clips if not clip.track},
        earmark.status(work / "kept"),
    )
    return {
        "found": kept,
        "strangers": len(unknown),
        "false": len(unknown & {query for query, _ in rescanned}),
        "mb_an_hour": round(status.bytes / 1e6 / (status.audio_seconds / 3600), 2),
    }


def _simulated(space: Workspace, work: Path, size: int) -> Path:
    """The large catalog of tracks, with each track made an upload of one sound."""
    copy = shutil.copytree(catalogs.ready(space, size), work / str(size), copy_function=os.link)

    def record(seconds: float) -> Figures:
        frames = round(seconds / catalogs.SCHEME.frame_seconds)
        sound = {"seconds": seconds, "lost_seconds": 0, "frames": frames, "hidden": []}
        return {"sounds": [sound], "incomplete": False, "unopened": []}

    with transaction(copy, "ingest") as opened:
        partitions, empty = [], (REJECTS.empty_table(), REMOVALS.empty_table())
        for part in opened.base.partitions:
            rows = read_table(opened.store, part.tracks, TRACKS).to_pylist()
            rows = [row | {"arrived": 1, "upload": record(row["seconds"])} for row in rows]
            tables = PartitionTables(pa.Table.from_pylist(rows, TRACKS), *empty)
            partitions.append(write_partition(opened.files, tables))
        opened.commit(replace(opened.base, partitions=tuple(partitions), uploads=True), {})
    earmark.rescan(_one_track(work), copy, work / "out", overwrite=True)  # Reads it from the disk.
    return copy


def _one_track(work: Path) -> Path:
    first = earmark.Catalog(work / "tonight").tracks()["uri"][0].as_py()
    earmark.ingest(first, work / "one")
    return work / "one"


def _timed(tracks: Path, uploads: Path, work: Path) -> tuple[Figures, int]:
    started, cpu = time.perf_counter(), cpu_seconds()
    report = earmark.rescan(tracks, uploads, work / "out", overwrite=True)
    seconds = {"wall": time.perf_counter() - started, "cpu": cpu_seconds() - cpu}
    return {name: round(value, 1) for name, value in seconds.items()}, report.matched


def _of_a_hit(track: Path, count: int, work: Path) -> Figures:
    """The copies of a smaller count are among those of a larger one."""
    (folder := work / "copies").mkdir(exist_ok=True)
    numbers, samples = range(len(os.listdir(folder)), count), read_audio(track, _RATE)
    with ProcessPoolExecutor() as pool:
        list(pool.map(_encode, repeat(samples), repeat(folder), numbers, chunksize=100))
    earmark.ingest(track, emptied(work / "hit"))
    earmark.ingest(folder, work / "hit-uploads", uploads=True)
    seconds, found = _timed(work / "hit", work / "hit-uploads", work)
    return {"found": found, **seconds}


def _encode(samples: np.ndarray, folder: Path, number: int) -> None:
    """10 s as MP3, from within one second of the track, so that all copies crowd the same words."""
    rng = np.random.default_rng(number)
    start, level = 8 * _RATE + rng.integers(_RATE), rng.uniform(0.5, 0.95)
    copy, options = samples[start : start + 10 * _RATE], {"bitrate_mode": "CONSTANT"}
    soundfile.write(folder / f"{number}.mp3", copy, _RATE, compression_level=level, **options)
