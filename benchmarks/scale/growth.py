"""What further tiers and parts add to a miss, and how an index fares that memory cannot hold.

The nights of a year are planned by the real planner, and the tiers of the night that has most are
built. Holding back memory needs the right to make a cgroup.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.cold import bytes_read, evict
from benchmarks.harness import Figures, Workspace, bytes_in, isolated
from benchmarks.material.clips import read_truth
from benchmarks.scale import catalogs
from benchmarks.scale.catalogs import SCHEME, TRACK_FRAMES
from earmark.catalog.reader import CatalogReader, OpenIndex
from earmark.hashing.audio.reader import read_audio
from earmark.hashing.schemes.registry import identity
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.searcher import Catalog
from earmark.pipelines.index.rounds import dissolve_absorbed, new_tiers
from earmark.schemas.fingerprint import Floats
from earmark.schemas.snapshot import FileRef, SchemeIndex, Segment, TableRef, Tier
from earmark.storage.capacity import cgroup_folders

TRACKS, TRACKS_A_NIGHT, PARTS = 100_000, 100, 4
_MISSES = {"clear": ("speed+2%", "speed-5%"), "under_speech": ("speech-10dB", "speech-20dB")}
_WORKER_BYTES = 300 << 20
"""The private memory of a process that searches, which its limit has to allow for."""
_CLIPS_FROM_DISK = 3


def run(space: Workspace) -> Figures:
    large, nights = catalogs.ready(space, TRACKS), year_of_tiers()
    further = max(nights, key=len)
    others = [_simulated(space, size) for size in (*further, TRACKS // PARTS)]
    return {
        "tiers_a_night": {"mean": round(np.mean([1 + len(n) for n in nights]), 1)},
        "most_tiers": [TRACKS, *further],
        **isolated(_tiers_and_parts, space, large, others[:-1], others[-1]),
        "a_quarter_in_memory": _short_of_memory(space, large),
    }


def year_of_tiers() -> list[list[int]]:
    """After each night, the tracks in each tier but the largest."""

    def indexed(index: SchemeIndex, name: str, tracks: int) -> SchemeIndex:
        table, shard = TableRef(name, 0, "", tracks), FileRef(name, 0, "")
        segment = Segment(table, tracks * TRACK_FRAMES, shard, tiered=True)
        index = dissolve_absorbed(index, 0, segment.frames)
        index = replace(index, segments=(*index.segments, segment))
        built = (Tier(tuple(one.shard.name for one in group), ()) for group in new_tiers(index))
        return replace(index, tiers=(*index.tiers, *built))

    index, nights = indexed(SchemeIndex(identity(SCHEME)), "first", TRACKS), []
    for night in range(365):
        index = indexed(index, str(night), TRACKS_A_NIGHT)
        tracks = {one.shard.name: one.fingerprints.rows for one in index.segments}
        sizes = (sum(tracks[name] for name in tier.shards) for tier in index.tiers)
        nights.append(sorted(sizes, reverse=True)[1:])
    return nights


def _simulated(space: Workspace, size: int) -> Path:
    if not (path := space.work / "growth" / str(size)).joinpath("snapshots").exists():
        path.parent.mkdir(exist_ok=True)
        catalogs.build(path, catalogs.filled({}, catalogs.pool(), size))
    return path


def _clips(space: Workspace, conditions: Sequence[str], known: bool = False) -> list[Floats]:
    clips = (c for c in read_truth(space.clips) if c.condition in conditions)
    chosen = (c for c in clips if bool(c.track) == known)
    return [read_audio(space.clips / "queries" / c.query, SCHEME.sample_rate) for c in chosen]


def _tiers_and_parts(space: Workspace, large: Path, further: list[Path], part: Path) -> Figures:
    """CPU ms. The layouts take turns at each clip, so that a slow spell falls on all alike."""
    readers = [CatalogReader.open(path) for path in (large, *further, part)]
    *tiers, one_part = indexes = [reader.index(SCHEME.name) for reader in readers]
    for index in indexes:
        index.warm()
    layouts = {f"{n} tier{'s' * (n > 1)}": tiers[:n] for n in range(1, len(tiers) + 1)}
    layouts[f"one of {PARTS} parts"] = [one_part]
    engines = {name: _engine(some, tiers[0].catalog_frames) for name, some in layouts.items()}

    def cost(engine: ContrastEngine, clip: Floats) -> float:
        started, search = time.process_time(), engine.search(SearchOptions())
        search.feed(clip), search.finish()
        return 1000 * (time.process_time() - started)

    figures = {}
    for kind, conditions in _MISSES.items():
        costs = [[cost(e, clip) for e in engines.values()] for clip in _clips(space, conditions)]
        figures[kind] = dict(zip(engines, np.median(costs, axis=0).round().tolist(), strict=True))
    return {"miss_ms": figures}


def _engine(indexes: Sequence[OpenIndex], catalog_frames: float) -> ContrastEngine:
    shards = [shard for index in indexes for shard in index.shards]
    tiers = [tier for index in indexes for tier in index.tiers]
    return ContrastEngine(SCHEME, OpenIndex(shards, tiers, catalog_frames))


def _short_of_memory(space: Workspace, catalog: Path) -> Figures | None:
    index_bytes = bytes_in(catalog / "shards") + bytes_in(catalog / "tiers")
    evict(catalog)
    with _cgroup(index_bytes // 4 + _WORKER_BYTES) as group:
        return group and isolated(_from_disk, space, catalog, group)


@contextmanager
def _cgroup(limit: int) -> Iterator[Path | None]:
    """A group below this process's own, if one can be made."""
    for own in cgroup_folders("memory", Path("/")):
        for name in ("memory.max", "memory.limit_in_bytes"):
            if (own / name).exists() and os.access(own, os.W_OK):
                (group := own / f"earmark-{os.getpid()}").mkdir()
                try:
                    (group / name).write_text(str(limit))
                    yield group
                finally:
                    group.rmdir()
                return
    yield None


def _from_disk(space: Workspace, path: Path, group: Path) -> Figures:
    (group / "cgroup.procs").write_text(str(os.getpid()))
    catalog = Catalog(path)
    catalog.warm()

    def cost(search: Callable[[], object]) -> tuple[float, float]:
        started, before = time.perf_counter(), bytes_read()
        search()
        return 1000 * (time.perf_counter() - started), (bytes_read() - before) / 1e6

    kinds = {"match": _clips(space, ["clean"], known=True)}
    kinds |= {kind: _clips(space, conditions) for kind, conditions in _MISSES.items()}
    catalog.identify(kinds["match"].pop(), sample_rate=SCHEME.sample_rate)  # loads the code
    figures = {}
    for kind, clips in kinds.items():
        costs = [
            cost(lambda clip=clip: catalog.identify(clip, sample_rate=SCHEME.sample_rate))
            for clip in clips[:_CLIPS_FROM_DISK]
        ]
        figures[kind] = dict(zip(("ms", "mb"), np.median(costs, 0).round(1).tolist(), strict=True))
    return figures
