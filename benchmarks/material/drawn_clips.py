"""Clip sets under any conditions, from any music: those of the field part and the recall check.

Each clip has a random stream of its own, so adding a condition or a clip changes no other.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from numpy.random import Generator

from benchmarks.material.clips import SEED, Clip, Condition
from benchmarks.material.damage import RATE
from earmark.schemas.fingerprint import Floats

_AUDIBLE_RMS = 0.005
_MOST_DRAWS = 100


class Music(NamedTuple):
    known: Mapping[str, Path]
    """By the id that each track has in the catalog."""
    unknown: Mapping[str, Path]
    read: Callable[[Path, int], Floats]
    """Gives a file's mono samples at a rate."""


class Counts(NamedTuple):
    """The clips in each condition of a group."""

    known: int
    unknown: int


def write_clips(
    folder: Path,
    music: Music,
    conditions: Mapping[str, Condition],
    counts: Mapping[str, Counts],
    every: int = 1,
) -> list[Clip]:
    """`counts` is by group. `every` thins the clips, for a quick look."""
    wanted = [
        (name, is_known, number)
        for name, condition in conditions.items()
        for is_known, count in zip((True, False), counts[condition.group], strict=True)
        for number in range(count)
    ]
    clips: list[Clip] = []
    for name, is_known, number in wanted[::every]:
        rng = np.random.default_rng([SEED, zlib.crc32(name.encode()), is_known, number])
        condition = conditions[name]
        length = round(condition.seconds * condition.tempo * RATE)
        track, samples, start = _excerpt(music, is_known, length, rng)
        clip = Clip(f"{len(clips):05}.wav", name, track if is_known else None, start / RATE)
        soundfile.write(folder / clip.query, condition.applied(samples, start, rng), RATE, "PCM_16")
        clips.append(clip)
    return clips


def _excerpt(music: Music, is_known: bool, length: int, rng: Generator) -> tuple[str, Floats, int]:
    """A track's name and samples, and a start from which both halves of `length` are audible."""
    tracks = music.known if is_known else music.unknown
    for _ in range(_MOST_DRAWS):
        name = sorted(tracks)[rng.integers(len(tracks))]
        samples = music.read(tracks[name], RATE)
        if len(samples) >= length:
            start = int(rng.integers(len(samples) - length + 1))
            halves = np.array_split(samples[start : start + length], 2)
            if min(half.std() for half in halves) >= _AUDIBLE_RMS:
                return name, samples, start
    kind = "catalog" if is_known else "unknown"
    raise ValueError(f"too few of the {kind} tracks have {length / RATE:.0f} s of audible music")
