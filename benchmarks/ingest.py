"""What ingest costs, beside a bare decode and `fpcalc` on the same files.

    python -m benchmarks.ingest [CASE...] [--every N]

It prints one JSON object. Every ingest is the real command in a new process, from its start to the
commit. The wall-clock figures need a quiet machine with two cores. Linux only.
"""

from __future__ import annotations

import argparse
import itertools
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import av
import soundfile

from benchmarks.harness import Figures
from benchmarks.material import corpus
from benchmarks.processes import Cost, cost_of
from earmark.catalog.commit import transaction
from earmark.catalog.format.partitions import with_tracks
from earmark.catalog.format.shard import shard_capacity
from earmark.catalog.format.track_keys import new_track_key
from earmark.catalog.upkeep.status import status
from earmark.hashing.audio.reader import read_audio
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, identity, load_scheme
from earmark.schemas.snapshot import SchemeIndex
from earmark.schemas.tables import TrackRow
from earmark.storage.locations import open_store

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for its `support`

EARMARK = (sys.executable, "-m", "earmark")
LATENCY_SECONDS = 0.05
SHORT_FILES = 3000
SHORT_SECONDS = 3
LONG_FILE_COPIES = 16


def music(tracks: Sequence[Path], scratch: Path) -> Figures:
    """The whole of the music: the floor, fpcalc, and ingest with one worker and with two."""
    source = _linked(tracks, scratch / "music")
    floor, fpcalc = _floor_seconds(tracks), _fpcalc_seconds(tracks)
    one, two = (_ingest(source, scratch / f"{n}", n, added=len(tracks)) for n in (1, 2))
    held = status(scratch / "2")
    hours = held.audio_seconds / 3600
    return {
        "tracks": held.tracks,
        "audio_hours": round(hours, 2),
        "floor_cpu_seconds": round(floor, 2),
        "fpcalc_cpu_seconds": fpcalc and round(fpcalc, 2),
        "fpcalc_over_floor": fpcalc and round(fpcalc / floor, 2),
        "ingest_over_floor": round(one.cpu_seconds / floor, 2),
        "ingest_over_floor_two_workers": round(two.cpu_seconds / floor, 2),
        "times_real_time_a_core": round(held.audio_seconds / one.cpu_seconds),
        **_speed_up(one, two),
        "catalog_mb_an_hour": round(held.bytes / 1e6 / hours, 3),
        "index_mb_an_hour": round(held.schemes[0].index_bytes / 1e6 / hours, 3),
        "shards": held.shards,
    }


def skewed(tracks: Sequence[Path], scratch: Path) -> Figures:
    """Half of the music, and one MP3 of several hours whose name sorts last."""
    source = _linked(tracks[::2], scratch / "music")
    with (source / "zz long.mp3").open("wb") as long:
        for path in corpus.package_files("asc-music") * LONG_FILE_COPIES:
            long.write(path.read_bytes())
    sizes = [path.stat().st_size for path in source.iterdir()]
    one, two = (_ingest(source, scratch / f"{n}", n, added=len(sizes)) for n in (1, 2))
    return {"largest_share_of_bytes": round(max(sizes) / sum(sizes), 2), **_speed_up(one, two)}


def latency(tracks: Sequence[Path], scratch: Path) -> Figures:
    """Half of the music, with source and catalog in the Cloud Storage emulator."""
    from support.emulators import gcs_emulator

    walls = []
    with gcs_emulator() as service:
        bucket = open_store(service.new_bucket())
        for number, path in enumerate(chosen := tracks[::2]):
            bucket.write(f"music/{number}-{path.name}", path)
        for service.latency in (0.0, LATENCY_SECONDS):
            service.requests.clear()
            catalog = bucket.url_of(f"catalog-{service.latency}")
            walls.append(
                _ingest(bucket.url_of("music"), catalog, 2, added=len(chosen)).wall_seconds
            )
        return {
            "requests": len(service.requests),
            "wall_seconds": walls[0],
            "wall_seconds_at_50_ms": walls[1],
            "slowdown_percent": round(100 * (walls[1] / walls[0] - 1), 1),
        }


def short_files(tracks: Sequence[Path], scratch: Path) -> Figures:
    """Many MP3s of 3 s, of which a hundred differ. Ingest hashes each regardless."""
    rate, clips = 44_100, []
    for path in tracks[:10]:
        for start, clip in enumerate(
            read_audio(path, rate)[: 10 * SHORT_SECONDS * rate].reshape(10, -1)
        ):
            clips.append(scratch / f"{path.name}-{start}.mp3")
            soundfile.write(clips[-1], clip.repeat(2).reshape(-1, 2), rate)
    files = list(itertools.islice(itertools.cycle(clips), SHORT_FILES))
    floor = _floor_seconds(files)
    cost = _ingest(_linked(files, scratch / "short"), scratch / "catalog", 2, added=len(files))
    return {
        "files": len(files),
        "floor_cpu_seconds": round(floor, 2),
        **_shown(cost),
        "cpu_ms_a_file": round(1000 * cost.cpu_seconds / len(files), 2),
        "times_real_time_a_core": round(SHORT_SECONDS * len(files) / cost.cpu_seconds),
    }


def unchanged(objects: int, scratch: Path) -> Figures:
    """A night that finds nothing new. The files are empty, and their rows are written directly."""
    source, catalog = scratch / "source", scratch / "catalog"
    for album in range(objects // 10):
        folder = source / f"artist {album // 10}/album {album}"
        folder.mkdir(parents=True)
        for track in range(10):
            os.mknod(f"{folder}/{track:02} title.flac")
    root, rows = str(source), []
    for info in open_store(source).list():
        uri, held = f"{root}/{info.name}", (DEFAULT_SCHEME,)
        key = new_track_key(info.name, uri, info.version, 0)
        rows.append(
            TrackRow(key, info.name, root, uri, info.size, info.version, (), held, anchored=True)
        )
    with transaction(catalog, "ingest", create=True) as opened:
        index = SchemeIndex(identity(load_scheme(DEFAULT_SCHEME)))
        opened.commit(replace(with_tracks(opened.files, opened.base, rows), schemes=(index,)), {})
    return {"objects": objects, **_shown(_ingest(source, catalog, 2, unchanged=objects))}


def full_shard(scratch: Path) -> Figures:
    """`earmark reindex` of one full shard of simulated four-minute tracks."""
    from support.catalogs import add_simulated

    scheme = identity(load_scheme(DEFAULT_SCHEME))
    frames = round(240 / scheme.frame_seconds)
    count = shard_capacity(scheme) // frames
    add_simulated(scratch, map(str, range(count)), frames=frames)
    cost = cost_of([*EARMARK, "reindex", scratch, "--workers", 1, "--json"])
    return {"tracks": count, "shards": json.loads(cost.output)["shards_built"], **_shown(cost)}


CASES: dict[str, Callable[[Sequence[Path], Path], Figures]] = {
    "music": music,
    "skewed": skewed,
    "latency": latency,
    "short_files": short_files,
    "unchanged": lambda _, scratch: unchanged(100_000, scratch),
    "full_shard": lambda _, scratch: full_shard(scratch),
    "million": lambda _, scratch: unchanged(1_000_000, scratch),
}
DEFAULT_CASES = tuple(name for name in CASES if name != "million")


def measure(cases: Sequence[str] = DEFAULT_CASES, *, every: int = 1) -> dict[str, Figures]:
    """The figures of each case. `every` thins out the music, which fixed costs then weigh on."""
    tracks = list(corpus.track_files(corpus.CATALOG_PACKAGES).values())[::every]
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        # Fills numba's cache, which only the first run on a machine pays for.
        _ingest(min(tracks, key=lambda path: path.stat().st_size), folder, 1, added=1)
    for name in cases:
        with tempfile.TemporaryDirectory() as folder:
            figures[name] = CASES[name](tracks, Path(folder))
    return figures


def _ingest(source: object, catalog: object, workers: int, **expected: int) -> Cost:
    cost = cost_of([*EARMARK, "ingest", source, catalog, "--workers", workers, "--json"])
    if not expected.items() <= json.loads(cost.output).items():
        raise RuntimeError(f"expected {expected}, but ingest printed {cost.output}")
    return cost


def _shown(cost: Cost) -> Figures:
    return {
        "wall_seconds": cost.wall_seconds,
        "cpu_seconds": cost.cpu_seconds,
        "driver_peak_mb": cost.peak_mb,
        "worker_peak_mb": cost.child_peak_mb,
    }


def _speed_up(one: Cost, two: Cost) -> Figures:
    return {
        "one_worker": _shown(one),
        "two_workers": _shown(two),
        "speed_up": round(one.wall_seconds / two.wall_seconds, 2),
    }


def _linked(paths: Sequence[Path], folder: Path) -> Path:
    folder.mkdir()
    for number, path in enumerate(paths):
        (folder / f"{number:04}-{path.name}").symlink_to(path)
    return folder


def _floor_seconds(paths: Sequence[Path]) -> float:
    """The CPU time of PyAV alone, with the frames untouched."""
    started = time.process_time()
    for path in paths:
        with av.open(str(path)) as container:
            for _ in container.decode(audio=0):
                pass
    return time.process_time() - started


def _fpcalc_seconds(paths: Sequence[Path]) -> float | None:
    """One file a call, since it may stop with an error at the end of one. None if it is absent."""
    if not shutil.which("fpcalc"):
        return None
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    for path in paths:
        subprocess.run(["fpcalc", "-length", "0", path], capture_output=True, check=False)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure what ingest costs.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use every Nth track")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    print(json.dumps(measure(given.cases or DEFAULT_CASES, every=given.every), indent=2))


if __name__ == "__main__":
    main()
