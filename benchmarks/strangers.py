"""Fit and check the null model of `contrast`: `python -m benchmarks.strangers`.

Each query is a damaged clip whose own recording is hidden from the catalog. What the rest of its
package matches counts as `same composer`; what the other packages match counts as `unrelated`.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import memory_catalog, stranger_clips
from earmark.lookup.engines.contrast.null import LEAST_HOURS, NullModel
from earmark.lookup.engines.contrast.plan import PLANS
from earmark.schemas.results import Effort

FIT_SEED, CHECK_SEED = 1, 2
RATES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-10)
_SECONDS, _EXPOSURE, _HOURS = 13.7, 16.0, 9.0
"""A query of the clips' mean exposure, and the mean hours of the packages that are not its own."""


class FalseMatch(NamedTuple):
    number: int
    recording: str
    track: str
    chance: float
    warped: bool

    @property
    def kindred(self) -> bool:
        return _package(self.recording) == _package(self.track)


def run(
    queries: int = 20_000, seed: int = CHECK_SEED, workers: int | None = None
) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "shard")
        memory_catalog.music_tier(path)
        with ProcessPoolExecutor(workers, initializer=threadpool_limits, initargs=(1,)) as pool:
            answers = pool.map(partial(_ask, path, seed), range(queries), chunksize=50)
            found = [match for matches in answers for match in matches]
    unrelated = [match for match in found if not match.kindred]
    kindred = [match for match in found if match.kindred]
    at_default = {match.number: match for match in kindred if match.chance <= 1e-4}.values()
    return {
        "queries": queries,
        "seed": seed,
        "rates": [
            {
                "rate": rate,
                "allowed": rate * queries,
                "predicted": rate * queries * _HOURS / LEAST_HOURS,
                "unrelated": _queries_within(unrelated, rate),
                "same_composer": _queries_within(kindred, rate),
            }
            for rate in RATES
        ],
        "same_composer_by_package": dict(Counter(_package(match.track) for match in at_default)),
        "same_composer_pairs": Counter(
            " and ".join(sorted((match.recording, match.track))) for match in at_default
        ).most_common(8),
        "fitted": {
            "plain": _fit(unrelated, queries, warped=False),
            "warped": _fit(unrelated, queries, warped=True),
        },
    }


def _package(name: str) -> str:
    return name.split("/")[0]


def _ask(path: Path, seed: int, number: int) -> list[FalseMatch]:
    clip = stranger_clips.draw(seed, number)
    names, hidden = memory_catalog.music_names(), memory_catalog.versions_of(clip.recording)
    tier = memory_catalog.open_tier(path, np.flatnonzero(np.isin(names, list(hidden))).tolist())
    return [
        FalseMatch(
            number,
            clip.recording,
            names[play.track_key],
            1 - play.confidence,
            play.pitch_cents != 0 or abs(play.tempo - 1) > 1e-9,
        )
        for play in memory_catalog.search(tier, clip.samples, RATES[0])
    ]


def _queries_within(matches: list[FalseMatch], rate: float) -> int:
    return len({match.number for match in matches if match.chance <= rate})


def _fit(matches: list[FalseMatch], queries: int, *, warped: bool) -> dict[str, Any]:
    """The tail by maximum likelihood, from how far each query's best match passed the threshold."""
    best: dict[int, float] = {}
    for match in matches:
        if match.warped == warped:
            best[match.number] = min(match.chance, best.get(match.number, 1))
    if not best:
        return {"matches": 0}
    typical = NullModel(_SECONDS, _HOURS, PLANS[Effort.NORMAL].warps)
    threshold = typical.threshold(RATES[0], warped=warped)
    excess = [typical.threshold(max(c, 1e-16), warped=warped) - threshold for c in best.values()]
    scale = float(np.mean(excess))
    trials = queries * _EXPOSURE * _HOURS * (typical.warps if warped else 1)
    location = threshold - scale * math.log(trials / len(best))
    return {"matches": len(best), "location": round(location, 2), "scale": round(scale, 2)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=CHECK_SEED, help=f"{FIT_SEED} fitted the model")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    print(json.dumps(run(**vars(parser.parse_args())), indent=1))
