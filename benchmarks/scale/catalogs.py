"""Large catalogs: the real tracks among simulated ones, through the real writers and commit."""

from __future__ import annotations

import json
import pickle
import shutil
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from pathlib import Path

import numpy as np

from benchmarks.harness import Figures, Workspace, bytes_in, fresh_process, memory_mb
from benchmarks.material import corpus
from benchmarks.scale import realism
from benchmarks.scale.simulation import Pool
from earmark.catalog.commit import transaction
from earmark.catalog.format.files import FileWriter
from earmark.catalog.format.partitions import with_tracks
from earmark.catalog.format.segments import StoredFingerprint, read_fingerprints, write_segments
from earmark.catalog.format.shard import shard_capacity
from earmark.catalog.format.tier import MAX_TIER_FRAMES, first_frames, write_tier
from earmark.catalog.format.track_keys import new_track_key
from earmark.catalog.reader import CatalogReader
from earmark.hashing.schemes.contrast import AnchoredContrast
from earmark.hashing.schemes.registry import fingerprint_samples, identity
from earmark.schemas.fingerprint import Fingerprint
from earmark.schemas.snapshot import SchemeIndex, Segment, Tier
from earmark.schemas.tables import TrackRow

SCHEME = AnchoredContrast()
TRACK_FRAMES = round(240 / SCHEME.frame_seconds)
SIMULATED = "simulated/"


def run(space: Workspace) -> Figures:
    """Always builds, since the building is what is measured."""
    sizes = [_rebuilt(space, size) for size in space.sizes]
    others = corpus.files(corpus.STRANGER_PACKAGES).values()
    strangers = [fingerprint_samples(SCHEME, corpus.decoded(p, SCHEME.sample_rate)) for p in others]
    real = list(real_tracks(space).values())
    fillings = {
        "real": real,
        "simulated": [pool().mix(number, TRACK_FRAMES) for number in range(len(real))],
        "rekeyed": [pool().rekeyed(number, TRACK_FRAMES) for number in range(len(real))],
    }
    likeness = {name: realism.measure(tracks, strangers) for name, tracks in fillings.items()}
    pool.cache_clear()
    return {"real_tracks": len(real), "sizes": sizes, "realism": likeness}


def ready(space: Workspace, size: int | None) -> Path:
    """The catalog of that size, built only if there is none of today's scheme."""
    path = space.catalog(size)
    if not _is_current(path):
        if size:
            _rebuilt(space, size)
        else:
            # Imported here to keep Beam out of the builders whose memory is measured.
            from earmark.pipelines.ingest.pipeline import ingest

            shutil.rmtree(path, ignore_errors=True)
            ingest(space.audio, path)
    return path


def real_tracks(space: Workspace) -> dict[str, Fingerprint]:
    reader = CatalogReader.open(ready(space, None))
    [index] = reader.snapshot.schemes
    files = (
        read_fingerprints(reader.store, s.fingerprints, index.identity) for s in index.segments
    )
    return dict(sorted((row.id, row.fingerprint) for row in chain.from_iterable(files)))


def filled(
    real: dict[str, Fingerprint], source: Pool, size: int, frames: int = TRACK_FRAMES
) -> Iterator[tuple[str, Fingerprint]]:
    """`size` tracks, with the real ones spread evenly, so that hits fall in every shard."""
    simulated = ((f"{SIMULATED}{n:06}", source.mix(n, frames)) for n in range(size - len(real)))
    for track in real.items():
        yield track
        yield from islice(simulated, size // len(real) - 1)
    yield from simulated


def build(path: Path, tracks: Iterator[tuple[str, Fingerprint]]) -> Figures:
    """One worker builds full shards, then tiers. Making the fingerprints is not on the clock."""
    rows: list[TrackRow] = []
    segments: list[Segment] = []
    costs = []
    staging = path.with_suffix(".staged")
    with transaction(path, "ingest", create=True) as opened, fresh_process() as worker:
        for shardful in _shardfuls(tracks):
            with staging.open("wb") as file:
                for name, fingerprint in shardful:
                    key = new_track_key(name, name, "1", 0)
                    seconds = len(fingerprint) * SCHEME.frame_seconds
                    rows.append(
                        TrackRow(
                            key, name, "", name, 0, "1", (), [SCHEME.name], seconds, anchored=True
                        )
                    )
                    pickle.dump(StoredFingerprint(key, name, fingerprint), file)
            built, cost = worker.submit(_build_shard, opened.files, staging, len(shardful)).result()
            segments += built
            costs.append(cost)
        staging.unlink()
        tiers = []
        for tierful in _tierfuls(segments):
            tier, cost = worker.submit(_build_tier, opened.files, tierful).result()
            tiers.append(tier)
            costs.append(cost)
        started = _clocks()
        index = SchemeIndex(identity(SCHEME), tuple(segments), tiers=tuple(tiers))
        opened.commit(replace(with_tracks(opened.files, opened.base, rows), schemes=(index,)), {})
        costs.append((*(_clocks() - started).tolist(), 0))
    return {
        "tracks": len(rows),
        "hours": round(sum(row.seconds for row in rows) / 3600, 1),
        "shards": len(segments),
        "tiers": len(tiers),
        "cpu_seconds": round(sum(cost[0] for cost in costs), 2),
        "wall_seconds": round(sum(cost[1] for cost in costs), 2),
        "worker_peak_mb": max(cost[2] for cost in costs),
        "index_bytes": bytes_in(path / "shards") + bytes_in(path / "tiers"),
        "bytes": bytes_in(path),
    }


def _rebuilt(space: Workspace, size: int) -> Figures:
    tracks = filled(real_tracks(space), pool(), size)
    shutil.rmtree(space.catalog(size), ignore_errors=True)
    figures = build(space.catalog(size), tracks)
    print(json.dumps(figures), flush=True)
    return figures


def _is_current(path: Path) -> bool:
    if not any(path.glob("snapshots/*.json")):
        return False
    return CatalogReader.open(path).schemes[SCHEME.name].same_as(identity(SCHEME))


@cache
def pool() -> Pool:
    files = corpus.files(corpus.CATALOG_PACKAGES).values()
    return Pool.of(SCHEME, (corpus.decoded(path, SCHEME.sample_rate) for path in files))


def _shardfuls(
    tracks: Iterator[tuple[str, Fingerprint]],
) -> Iterator[Sequence[tuple[str, Fingerprint]]]:
    """Full shards and one remainder, as a first ingest or a compaction leaves them."""
    capacity, frames = shard_capacity(identity(SCHEME)), 0
    shardful: list[tuple[str, Fingerprint]] = []
    for name, fingerprint in tracks:
        if shardful and frames + len(fingerprint) > capacity:
            yield shardful
            shardful, frames = [], 0
        shardful.append((name, fingerprint))
        frames += len(fingerprint)
    yield shardful


def _tierfuls(segments: Sequence[Segment]) -> Iterator[Sequence[Segment]]:
    count = MAX_TIER_FRAMES // first_frames([shard_capacity(identity(SCHEME))])[-1]
    return (segments[start : start + count] for start in range(0, len(segments), count))


def _build_tier(
    writer: FileWriter, segments: Sequence[Segment]
) -> tuple[Tier, tuple[float, float, int]]:
    started = _clocks()
    tier = write_tier(writer, identity(SCHEME), segments)
    cpu, wall = (_clocks() - started).tolist()
    return tier, (cpu, wall, memory_mb())


def _clocks() -> np.ndarray:
    return np.array([time.process_time(), time.perf_counter()])


def _build_shard(
    writer: FileWriter, staging: Path, count: int
) -> tuple[list[Segment], tuple[float, float, int]]:
    started = _clocks()
    with staging.open("rb") as file:
        rows = (pickle.load(file) for _ in range(count))
        segments = write_segments(writer, identity(SCHEME), SCHEME.index_entries, rows)
    cpu, wall = (_clocks() - started).tolist()
    return segments, (cpu, wall, memory_mb())
