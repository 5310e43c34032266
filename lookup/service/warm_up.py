"""Making a snapshot ready in a worker, so that no request waits for the disk or the compiler."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from earmark.catalog.format.shard import Shard
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.contrast.fit import Line, fit
from earmark.lookup.engines.contrast.probe import Sweep, seed_at
from earmark.lookup.engines.contrast.query import PLAIN, AudioQuery
from earmark.lookup.engines.contrast.trace import track_frames
from earmark.lookup.searcher import Catalog
from earmark.schemas.fingerprint import Fingerprint, Floats

_SECONDS = 4
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_rehearsed: set[tuple[object, ...]] = set()


def warm_up(catalog: Catalog) -> list[str]:
    """Reads the index into memory and loads the compiled code. Returns warnings."""
    index = catalog.reader.index(catalog.scheme.name, catalog.part)
    shards = [shard for shard in index.shards if shard.live.any()]
    # A later snapshot runs other code only if it has another kind of index.
    kind = catalog.scheme.name, bool(shards), bool(index.tiers)
    if kind not in _rehearsed:
        _rehearse(catalog, shards[0] if shards else None)
        _rehearsed.add(kind)
    if _index_bytes(catalog) > (memory := _memory_bytes()):
        # Reading it all would only push out what searches are using, at every snapshot.
        warning = (
            f"the index is larger than the {memory / 1e9:.3g} GB of memory, so searches will wait "
            "for the disk; `earmark serve --part` spreads it over machines"
        )
        return [warning]
    catalog.warm()
    return []


def _rehearse(catalog: Catalog, shard: Shard | None) -> None:
    """Searches for a miss, and for a hit that is played twice, as a loop is."""
    rate = catalog.scheme.sample_rate
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, _SECONDS * rate).astype(np.float32)
    catalog.identify(noise, sample_rate=rate)
    if shard is None:
        return
    track = int(np.argmax(np.diff(shard.track_starts) * shard.live))
    once = shard.fingerprint(track, 0, round(_SECONDS / catalog.scheme.frame_seconds))
    twice = Fingerprint(np.tile(once.values, (2, 1)), np.tile(once.active, 2))
    catalog.identify_fingerprint(twice, name="warm-up")
    if isinstance(catalog.engine, ContrastEngine):
        _rehearse_warped_hit(catalog.engine, noise, shard, track)


def _rehearse_warped_hit(engine: ContrastEngine, noise: Floats, shard: Shard, track: int) -> None:
    """Only a track's audio would reach these steps of the anchor search, and there is none."""
    query = AudioQuery(engine.scheme, pitched=True)
    query.feed(noise, last=True)
    sweep = Sweep(np.ones(1), 1, 0.0, 0.0, 0.0, -1)
    seed_at(engine.targets[0], query.codes(np.arange(query.end), PLAIN), 0, 0, sweep)
    fit(query, track_frames(shard, track), Line(0, 0.0, PLAIN, engine.scheme.frame_ticks))


def _index_bytes(catalog: Catalog) -> int:
    index = catalog.reader.snapshot.index(catalog.scheme.name)
    assert index
    ours = [segment for segment in index.segments if catalog.part.track_keys(index, segment)]
    names = {segment.shard.name for segment in ours}
    files = [file for tier in index.tiers if tier.shards[0] in names for file in tier.ranges]
    files += [file for segment in ours for file in (segment.shard, segment.annoy) if file]
    return sum(file.size for file in files)


def _memory_bytes() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # "max" stands for no limit.
            limits.append(int(Path(path).read_text()))
    return min(limits)
