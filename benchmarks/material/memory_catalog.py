"""One tier of decoded recordings, searched by the engine alone. A track's key is its position."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.material import corpus
from earmark.catalog.format.shard import ShardTrack, map_arrays, open_shard, write_shard
from earmark.catalog.format.tier import OpenTier, postings_of, write_range
from earmark.catalog.reader import OpenIndex
from earmark.hashing.schemes.contrast import AnchoredContrast
from earmark.hashing.schemes.registry import fingerprint_samples
from earmark.lookup.engines.contrast.engine import ContrastEngine
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.schemas.fingerprint import Floats
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE

_SCHEME = AnchoredContrast()
# One recording in two mixes or stems. Drascula's pair is model-labelled; titles give the others.
_VERSIONS = (
    {"warzone2100-music/000-menu_enhanced.opus", "warzone2100-music/029-menu.opus"},
    {"warzone2100-music/012-track3_enhanced.opus", "warzone2100-music/028-track3.opus"},
    {"drascula-music/000-track1.ogg", "drascula-music/023-track30.ogg"},
    *(
        {
            f"fretsonfire-songs-sectoid/{n:03}-guitar.ogg",
            f"fretsonfire-songs-sectoid/{n + 1:03}-song.ogg",
        }
        for n in range(0, 8, 2)
    ),
)


def versions_of(name: str) -> set[str]:
    return next((pair for pair in _VERSIONS if name in pair), {name})


@cache
def music(packages: tuple[str, ...]) -> dict[str, Floats]:
    return corpus.tracks(packages, _SCHEME.sample_rate)


def tier_of(path: Path, tracks: Iterable[Floats]) -> OpenTier:
    made = [fingerprint_samples(_SCHEME, np.asarray(samples)) for samples in tracks]
    write_shard(path, (ShardTrack(key, one, None) for key, one in enumerate(made)))
    write_range(path.with_suffix(".lsh"), [postings_of(made)], [sum(map(len, made))], 0)
    return open_tier(path)


def open_tier(path: Path, hidden: Collection[int] = ()) -> OpenTier:
    return OpenTier((open_shard(path, deleted=hidden),), (map_arrays(path.with_suffix(".lsh")),))


def search(
    tier: OpenTier,
    samples: Floats,
    rate: float = DEFAULT_FALSE_MATCH_RATE,
    *,
    as_document: bool = False,
) -> list[Play]:
    """A hash document has only the samples' stored bits."""
    index = replace(OpenIndex.of_shards(tier.shards), tiers=[tier])
    engine, options = ContrastEngine(_SCHEME, index), SearchOptions(false_match_rate=rate)
    if as_document:
        return engine.search_fingerprint(fingerprint_samples(_SCHEME, samples), options)
    running = engine.search(options)
    return running.feed(samples.astype(np.float32)) + running.finish()
