"""Check the false matches and likenesses of `contrast`: `python -m benchmarks.strangers`.

Each query is a damaged clip whose own recording is hidden from the catalog. What the rest of its
package matches counts as `same composer`; what the other packages match counts as `unrelated`.
"""

from __future__ import annotations

import argparse
import json
import math
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from benchmarks.material import memory_catalog, quick_clips, sharing
from benchmarks.material.quick_clips import MATERIALS, RATE, Material
from earmark.lookup.engines.contrast.tuning import LEAST_CATALOG_HOURS
from earmark.lookup.engines.protocol import Play
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE
from earmark.storage.capacity import usable_cores

SEED = 2
RATES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-10)


class FalseMatch(NamedTuple):
    recording: str
    track: str
    chance: float
    warped: bool
    shared: bool
    """Whether the two tracks' waveforms show one recorded sound there."""

    @property
    def kindred(self) -> bool:
        return _package(self.recording) == _package(self.track)


class Answer(NamedTuple):
    other_hours: float
    """Of the packages that are not the query's."""
    matches: list[FalseMatch]


def run(material: str, queries: int, seed: int, workers: int | None) -> dict[str, Any]:
    chosen = MATERIALS[material]
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "shard")
        memory_catalog.tier_of(path, memory_catalog.music(chosen.catalog).values())
        with ProcessPoolExecutor(workers, initializer=threadpool_limits, initargs=(1,)) as pool:
            ask = partial(_ask, path, chosen, seed)
            answers = list(pool.map(ask, range(queries), chunksize=50))
    at_default = [
        min(passed, key=lambda match: match.chance)
        for one in answers
        if (passed := [m for m in one.matches if m.chance <= DEFAULT_FALSE_MATCH_RATE])
    ]
    return {
        "material": material,
        "queries": queries,
        "seed": seed,
        "rates": [_counts(answers, rate) for rate in RATES],
        "pairs_at_the_default": Counter(
            " and ".join(sorted((match.recording, match.track))) + " (shared)" * match.shared
            for match in at_default
        ).most_common(),
    }


def _package(name: str) -> str:
    return name.split("/")[0]


def _ask(path: Path, material: Material, seed: int, number: int) -> Answer:
    clip, music = (
        quick_clips.draw(material, seed, number),
        memory_catalog.music(material.catalog),
    )
    names, hidden = list(music), memory_catalog.versions_of(clip.recording)
    tier = memory_catalog.open_tier(path, [key for key, name in enumerate(names) if name in hidden])
    source = quick_clips.recordings(material)[clip.recording]

    def described(play: Play) -> FalseMatch:
        track, chance = names[play.track_key], 1 - play.confidence
        warped = play.pitch_cents != 0 or abs(play.tempo - 1) > 1e-9 or play.reversed
        shared = chance <= RATES[1] and sharing.shares_a_recording(
            source[round(clip.start * RATE) :][: len(clip.samples)], music[track]
        )
        return FalseMatch(clip.recording, track, chance, warped, shared)

    others = (len(x) for name, x in music.items() if _package(name) != _package(clip.recording))
    plays = memory_catalog.search(tier, clip.samples, RATES[0])
    return Answer(sum(others) / RATE / 3600, list(map(described, plays)))


def _counts(answers: list[Answer], rate: float) -> dict[str, float]:
    def queries(*, kindred: bool, shared: bool = False, warped: bool | None = None) -> int:
        return sum(
            any(
                m.chance <= rate
                and (m.kindred, m.shared) == (kindred, shared)
                and warped in (None, m.warped)
                for m in answer.matches
            )
            for answer in answers
        )

    hours = sum(answer.other_hours for answer in answers)
    return {
        "rate": rate,
        "allowed": rate * len(answers),
        "predicted": round(-math.log1p(-rate) * hours / LEAST_CATALOG_HOURS, 3),
        "unrelated": queries(kindred=False),
        "unrelated_and_warped": queries(kindred=False, warped=True),
        "same_composer": queries(kindred=True),
        "sharing_a_recording": queries(kindred=True, shared=True)
        + queries(kindred=False, shared=True),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--material", choices=MATERIALS, default="held-out")
    parser.add_argument("--queries", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--workers", type=int, default=usable_cores())
    print(json.dumps(run(**vars(parser.parse_args())), indent=1))
