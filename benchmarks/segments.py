"""Long queries and speech, on real recordings: `python -m benchmarks.segments`."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.material import corpus, memory_catalog, quick_clips, sharing
from benchmarks.material.quick_clips import RATE
from earmark.evaluation import attacks
from earmark.evaluation.attacks import rms
from earmark.lookup.engines.protocol import Play
from earmark.schemas.fingerprint import Floats

_TRIALS = 30
_SEED = 7
_LEVEL = 0.1
_SHORTEST_PROMPT_SECONDS = 1.5


class Piece(NamedTuple):
    """What a play should say."""

    track: int
    query_start: float
    query_end: float
    track_start: float
    track_end: float


Scene = tuple[Floats, list[Piece]]


def _tracks() -> list[Floats]:
    return list(memory_catalog.music(corpus.HELD_OUT_MUSIC).values())


def _cut(rng: Generator, seconds: float, at: float = 0) -> tuple[Floats, Piece]:
    """Part of a track that has sound at both ends, and its play if it is put at `at`."""
    while True:
        track = int(rng.integers(len(_tracks())))
        whole = _tracks()[track]
        spare = len(whole) - round(seconds * RATE)
        if spare <= 0:
            continue
        start = int(rng.integers(spare))
        clip = np.array(whole[start : start + round(seconds * RATE)])
        if min(rms(clip[: RATE // 2]), rms(clip[-RATE // 2 :])) > 0.01:
            piece = Piece(track, at, at + seconds, start / RATE, start / RATE + seconds)
            return clip * (_LEVEL / rms(clip)), piece


def _other(rng: Generator, seconds: float) -> Floats:
    pool = list(memory_catalog.music(corpus.HELD_OUT_STRANGERS).values())
    music = np.concatenate([pool[i] for i in rng.permutation(len(pool))])[: round(seconds * RATE)]
    return music * (_LEVEL / rms(music))


def _hidden(rng: Generator) -> Scene:
    at = rng.uniform(10, 585)
    clip, piece = _cut(rng, 5, at)
    return np.concatenate([_other(rng, at), clip, _other(rng, 595 - at)]), [piece]


def _warped_beside_plain(rng: Generator) -> Scene:
    (plain, first), (clip, second) = _cut(rng, 30), _cut(rng, 8, 70)
    effect = (attacks.speed, attacks.tempo)[rng.integers(2)]
    clip = effect(clip, RATE, factor=rng.uniform(0.75, 1.35))
    pieces = [first, second._replace(query_end=70 + len(clip) / RATE)]
    return np.concatenate([plain, _other(rng, 40), clip, _other(rng, 20)]), pieces


def _cross_fade(rng: Generator) -> Scene:
    (leaving, first), (entering, second) = _cut(rng, 20), _cut(rng, 20, 17)
    ramp = np.sin(np.linspace(0, np.pi / 2, 3 * RATE))
    overlap = leaving[-len(ramp) :] * ramp[::-1] + entering[: len(ramp)] * ramp
    return np.concatenate([leaving[: -len(ramp)], overlap, entering[len(ramp) :]]), [first, second]


def _two_at_once(rng: Generator) -> Scene:
    (one, first), (other, second) = _cut(rng, 15), _cut(rng, 15)
    return (one + other, [first, second]) if first.track != second.track else _two_at_once(rng)


def _back_to_back(rng: Generator) -> Scene:
    clip, piece = _cut(rng, 12)
    return np.tile(clip, 2), [piece, piece._replace(query_start=12, query_end=24)]


def _overhanging(rng: Generator) -> Scene:
    _, piece = _cut(rng, 10)
    opening = _tracks()[piece.track][: 10 * RATE]
    return np.concatenate([_other(rng, 5), opening]), [Piece(piece.track, 5, 15, 0, 10)]


_SCENES: dict[str, Callable[[Generator], Scene]] = {
    "5 s in 10 minutes": _hidden,
    "a warped piece beside a plain one": _warped_beside_plain,
    "a 3 s cross-fade": _cross_fade,
    "two tracks at once": _two_at_once,
    "one clip back to back": _back_to_back,
    "over a track's start": _overhanging,
}


def _tally(plays: Sequence[Play], pieces: Sequence[Piece]) -> tuple[int, int, int, int]:
    """The pieces; those found; those with all four ends within a second; and surplus plays."""
    errors = [
        [
            max(abs(getattr(play, end) - getattr(piece, end)) for end in Piece._fields[1:])
            for play in plays
            if play.track_key == piece.track
            and play.query_start < (piece.query_start + piece.query_end) / 2 < play.query_end
        ]
        for piece in pieces
    ]
    found = sum(map(bool, errors))
    return len(pieces), found, sum(min(e, default=9) <= 1 for e in errors), len(plays) - found


def _music(scratch: Path) -> dict[str, Any]:
    tier = memory_catalog.tier_of(scratch / "music", _tracks())
    rng, figures = np.random.default_rng(_SEED), {}
    for name, make in _SCENES.items():
        scenes = (make(rng) for _ in range(_TRIALS))
        counts = [_tally(memory_catalog.search(tier, query), pieces) for query, pieces in scenes]
        totals = np.sum(counts, axis=0).tolist()
        figures[name] = dict(zip(("pieces", "found", "placed", "surplus"), totals, strict=True))
    return figures


_SPEECH_DAMAGE: dict[str, Callable[[Floats, Generator], Floats]] = {
    "MP3 in light noise": lambda clip, rng: attacks.mp3(
        attacks.add_noise(clip, RATE, rng, snr_db=15), RATE, kbits=32
    ),
    "noise as loud": lambda clip, rng: quick_clips.pink(clip, rng, 0),
    "a room": quick_clips.room,
    "over music": lambda clip, rng: quick_clips.under(
        clip, np.resize(_cut(rng, 6)[0], len(clip)), 5
    ),
    "1.2 times the speed": lambda clip, _: attacks.speed(clip, RATE, factor=1.2),
}


def _speech(scratch: Path, package: str) -> dict[str, Any]:
    """Every second prompt is in the catalog, and all are asked for."""
    paths = corpus.prompts(package)
    paths = [p for p in paths if len(corpus.decoded(p, RATE)) >= _SHORTEST_PROMPT_SECONDS * RATE]
    prompts = [np.array(corpus.decoded(path, RATE)) for path in paths]
    tier, figures = memory_catalog.tier_of(scratch / package, prompts[::2]), {}
    for name, damage in _SPEECH_DAMAGE.items():
        rng = np.random.default_rng(_SEED)
        answers = (memory_catalog.search(tier, damage(x[: 5 * RATE], rng)) for x in prompts)
        best = [2 * plays[0].track_key if plays else None for plays in answers]
        figures[name] = {
            "known": len(best[::2]),
            "right": sum(found == number for number, found in enumerate(best)),
            "unknown": len(best[1::2]),
            "false": [
                f"{paths[number].stem} as {paths[found].stem}"
                + " (shared)" * sharing.shares_a_recording(prompts[number], prompts[found])
                for number, found in enumerate(best)
                if number % 2 and found is not None
            ],
        }
    return figures


def run() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        voices = corpus.HELD_OUT_SPEECH, corpus.SPEECH_PACKAGE
        speech = {package: _speech(Path(scratch), package) for package in voices}
        return {"speech": speech, "music": _music(Path(scratch))}


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
