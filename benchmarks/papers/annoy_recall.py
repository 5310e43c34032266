"""Annoy shards against exact search, at 110 hours: `python -m benchmarks annoy`.

The fill is simulated: stretches of the real hashes, played backwards or forwards at other speeds
and blended in pairs. It has the real ones' smoothness and repetition, and is no copy of any.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.random import Generator

from benchmarks.papers import material, searches
from earmark.catalog.format.shard import (
    AnnoyForest,
    Shard,
    ShardTrack,
    open_shard,
    shard_capacity,
    write_shard,
)
from earmark.catalog.reader import OpenIndex
from earmark.hashing.schemes.papers.base import PaperScheme
from earmark.hashing.schemes.registry import SCHEME_NAMES, identity, load_scheme
from earmark.lookup.engines.papers.alignment import NEIGHBOURS, SEARCHED
from earmark.lookup.engines.papers.engine import PaperEngine
from earmark.lookup.engines.protocol import SearchOptions
from earmark.schemas.fingerprint import Fingerprint, Floats

HOURS = 110
_SEED = 2


def simulated(real: list[Fingerprint], rng: Generator) -> Fingerprint:
    def warped(values: Floats) -> Floats:
        step = rng.choice((-1, 1)) * 2 ** (rng.choice((-1, 1)) * rng.uniform(0.15, 0.5))
        return values[np.round(step * np.arange(len(real[0]))).astype(int) % len(values)]

    first, second = (warped(real[number].values) for number in rng.integers(len(real), size=2))
    return Fingerprint(np.float32(0.7) * first + np.float32(0.3) * second, real[0].active)


def build(
    scheme: PaperScheme, real: list[Fingerprint], hours: float, folder: Path
) -> Iterator[tuple[Shard, Floats]]:
    """Shards of the size that ingest builds, each with its items."""
    rng, tracks = np.random.default_rng(_SEED), list(real)
    missing = hours * 3600 / scheme.frame_seconds - sum(map(len, real))
    tracks += [simulated(real, rng) for _ in range(int(missing / len(real[0])))]
    count = -(-sum(map(len, tracks)) // shard_capacity(identity(scheme)))
    for part in range(count):
        chosen = [
            ShardTrack(key, tracks[key], scheme.index_entries(tracks[key]))
            for key in range(part, len(tracks), count)
        ]
        write_shard(folder / f"{scheme.name}-{part}", chosen)
        items = np.concatenate([track.entries.words for track in chosen])
        yield open_shard(folder / f"{scheme.name}-{part}"), items


def recall(shard: Shard, items: Floats, probes: Floats) -> tuple[float, float, float, float]:
    """Of the nearest and of all the neighbours asked for; then CPU ms a probe, Annoy and exact."""
    forest, squares = cast(AnnoyForest, shard.index), np.vecdot(items, items)
    started = time.process_time()
    found = [forest.nearest_frames(probe, NEIGHBOURS, SEARCHED) for probe in probes]
    middle, exact = time.process_time(), []
    for probe in probes:
        distances = squares - 2 * (items @ probe)
        nearest = np.argpartition(distances, NEIGHBOURS)[:NEIGHBOURS]
        exact.append(forest.item_frames[nearest[distances[nearest].argsort()]])
    milliseconds = 1000 * np.diff([started, middle, time.process_time()]) / len(probes)
    hits = np.array([np.isin(true, ours) for true, ours in zip(exact, found, strict=True)])
    return hits[:, 0].mean(), hits.mean(), milliseconds[0], milliseconds[1]


def measure(scheme: PaperScheme, hours: float, folder: Path) -> dict[str, Any]:
    names, clips = list(searches.catalog()), searches.draw(_SEED)
    real, queries = searches.hashed(scheme, _SEED)
    started = time.process_time()
    shards, items = zip(*build(scheme, real, hours, folder), strict=True)
    build_seconds, engine = (
        time.process_time() - started,
        PaperEngine(scheme, OpenIndex.of_shards(shards)),
    )
    right, false, times, probes = [], [], [], []
    for clip, query in list(zip(clips, queries, strict=True))[::2]:
        started = time.process_time()
        plays = engine.search_fingerprint(query, SearchOptions())
        times.append(1000 * (time.process_time() - started))
        if clip.recording not in names:
            false.append(bool(plays))
            continue
        key = names.index(clip.recording)
        right.append(any(play.track_key == key for play in plays))
        ours = scheme.probes(query)
        if key % len(shards) == 0 and len(ours.words):
            # The probe that lines up with an item: the one that the search depends on.
            places = ours.frames + clip.start / material.RATE / scheme.frame_seconds
            gaps = np.abs(places[:, None] - scheme.index_entries(real[key]).frames).min(axis=1)
            probes += list(ours.words[gaps.argsort()[:5]])
    first, listed, annoy_ms, exact_ms = recall(shards[0], items[0], np.array(probes))
    p50, p95 = np.percentile(times, (50, 95))
    return {
        "Scheme": scheme.name,
        "Shards": len(shards),
        "Items": f"{sum(map(len, items)):,}",
        "Build, s": round(build_seconds),
        "Nearest found": f"{first:.0%}",
        f"{NEIGHBOURS} nearest found": f"{listed:.0%}",
        "A probe, ms: Annoy / exact": f"{annoy_ms:.2f} / {exact_ms:.1f}",
        "A search, ms: p50 / p95": f"{p50:.0f} / {p95:.0f}",
        "Identified": f"{np.mean(right):.1%}",
        "Strangers matched": f"{sum(false)} of {len(false)}",
    }


def run(_: object = None) -> dict[str, Any]:
    table = []
    for scheme in map(load_scheme, SCHEME_NAMES):
        if isinstance(scheme, PaperScheme) and scheme.kind == "vectors":
            with tempfile.TemporaryDirectory() as folder:
                table.append(measure(scheme, HOURS, Path(folder)))
            print(table[-1], flush=True)
    return {"hours": HOURS, "table": table}
