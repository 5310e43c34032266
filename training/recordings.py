"""The recordings that training learns from, read from folders and from Debian's packages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.material import corpus
from benchmarks.material.field_damage import audio_files
from earmark.hashing.audio.reader import read_audio
from earmark.hashing.schemes.contrast import Contrast
from earmark.schemas.errors import UsageError
from earmark.schemas.fingerprint import Floats

RATE = Contrast.sample_rate
_SPEECH_PART_SECONDS = 100
_KEPT_BACK = 6
"""One file in so many is kept from the network, so that the score is fitted on new surroundings."""


class Recordings(NamedTuple):
    """Mono samples at `RATE`. Rooms and speakers are impulse responses."""

    music: Sequence[Floats]
    singing: Sequence[Floats]
    speech: Sequence[Floats]
    noise: Sequence[Floats]
    rooms: Sequence[Floats]
    speakers: Sequence[Floats]


def files_in(folders: Iterable[Path]) -> list[Path]:
    return [path for folder in folders for path in audio_files(folder)]


def kept_back(files: Sequence[Path]) -> list[Path]:
    return list(files[_KEPT_BACK // 2 :: _KEPT_BACK])


def for_the_network(folders: dict[str, list[Path]], *, debian: bool) -> Recordings:
    """`folders` has a list for each field of `Recordings`."""
    sounds = {}
    for kind in Recordings._fields:
        files = files_in(folders[kind])
        spared = () if kind in ("music", "singing") else kept_back(files)
        sounds[kind] = [read_audio(path, RATE) for path in files if path not in spared]
    if debian:
        sounds["music"] += corpus.tracks(corpus.TRAINING_MUSIC, RATE).values()
        # In parts of one length, so that each package is drawn as often as it is long.
        for whole in [*(corpus.speech(one, RATE) for one in corpus.TRAINING_SPEECH), *_captions()]:
            parts = max(len(whole) // (_SPEECH_PART_SECONDS * RATE), 1)
            sounds["speech"] += np.array_split(whole, parts)
    if missing := [kind for kind, found in sounds.items() if not found]:
        raise UsageError(f"training needs a folder for --{', --'.join(missing)}")
    return Recordings(**sounds)


def _captions() -> list[Floats]:
    """The spoken captions of Tux Paint's stamps, end to end for each language."""
    by_language = defaultdict(list)
    for path in corpus.package_files(corpus.TRAINING_CAPTIONS):
        if "_desc" in path.stem:
            by_language[path.stem.rpartition("_desc")[2]].append(path)
    return [
        np.concatenate([corpus.decoded(path, RATE) for path in paths[::3]])
        for paths in by_language.values()
        if len(paths) > 60
    ]
