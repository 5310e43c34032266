"""Hashing speed, and searches through the real index and thresholds."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.material import corpus
from benchmarks.papers import material
from benchmarks.papers.material import RATE
from earmark.catalog.reader import OpenIndex
from earmark.evaluation import attacks
from earmark.evaluation.attacks import BY_NAME
from earmark.hashing.audio.samples import resample
from earmark.hashing.schemes.papers.base import PaperScheme, QueryHash
from earmark.hashing.schemes.registry import fingerprint_samples, load_scheme
from earmark.lookup.compare.comparison import exact_offset
from earmark.lookup.engines.papers.engine import PaperEngine
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.schemas.fingerprint import Fingerprint, Floats
from earmark.schemas.results import Effort

CLIP_SECONDS = 16
SHORT_SECONDS = 5
_CATALOG_SECONDS = 30
_QUIET_RMS = 0.003
SHORT_ATTACKS = ("tempo +6%", "vocoder tempo -4%")


@dataclass(frozen=True)
class Clip:
    group: str
    recording: str
    start: int

    def source(self) -> Floats:
        return np.array(recordings()[self.recording][self.start :][: CLIP_SECONDS * RATE])

    def samples(self) -> Floats:
        name = f"mp3-{self.recording}-{self.start}"
        return material.stored(name, lambda: attacks.mp3(self.source(), RATE, kbits=32))


@cache
def groups() -> dict[str, dict[str, Floats]]:
    speech = list(material.speech(corpus.HELD_OUT_SPEECH).items())
    music = material.music(corpus.HELD_OUT_MUSIC)
    return {
        "music": {name: x[: _CATALOG_SECONDS * RATE] for name, x in music.items()},
        "speech": dict(speech[::2]),
        "other music": material.music(corpus.HELD_OUT_STRANGERS),
        "other speech": dict(speech[1::2]),
    }


@cache
def recordings() -> dict[str, Floats]:
    return {name: x for group in groups().values() for name, x in group.items()}


def catalog() -> dict[str, Floats]:
    return groups()["music"] | groups()["speech"]


@cache
def draw(seed: int) -> list[Clip]:
    """Clips that start at any sample: one from each piece of music, three from each of speech."""
    rng, clips = np.random.default_rng(seed), []
    for group, tracks in groups().items():
        for name, x in tracks.items():
            starts = rng.integers(len(x) - CLIP_SECONDS * RATE, size=20)
            audible = [s for s in starts if x[s : s + SHORT_SECONDS * RATE].std() > _QUIET_RMS]
            count = 1 if "music" in group else 3
            clips += [Clip(group, name, int(start)) for start in audible[:count]]
    return clips


def hashed(scheme: PaperScheme, seed: int) -> tuple[list[Fingerprint], list[Fingerprint]]:
    """The catalog's stored hashes, and those of the clips."""
    clips = (clip.samples() for clip in draw(seed))
    return _tracks(scheme), material.hashes(scheme, f"held-out-clips{seed}", clips)


def _tracks(scheme: PaperScheme) -> list[Fingerprint]:
    return material.hashes(scheme, "held-out", catalog().values())


@contextmanager
def _index(scheme: PaperScheme) -> Iterator[OpenIndex]:
    with tempfile.TemporaryDirectory() as folder:
        yield OpenIndex.of_shards(
            [material.shard_of(scheme, _tracks(scheme), Path(folder, "shard"))]
        )


def _frames(scheme: PaperScheme, samples: Floats) -> Fingerprint:
    return QueryHash.of_samples(scheme, resample(samples, RATE, scheme.sample_rate)).frames


def _outcome(clip: Clip, plays: list[Play]) -> bool:
    """For a clip of the catalog, whether its track is named; for another, whether any is."""
    named = {list(catalog())[play.track_key] for play in plays}
    return clip.recording in named if clip.recording in catalog() else bool(named)


def _row(label: str, outcomes: dict[str, list[bool]]) -> str:
    return f"| {label} | {' | '.join(f'{sum(one)}/{len(one)}' for one in outcomes.values())} |"


def search(scheme: PaperScheme, seed: int) -> str:
    """MP3 clips of 16 s. Last, the unknown clips that pass the paper's threshold alone."""
    outcomes: dict[str, list[bool]] = {group: [] for group in (*groups(), "uncalibrated")}
    with _index(scheme) as index:
        engine, lenient = (PaperEngine(scheme, index, calibrated=on) for on in (True, False))
        for clip in draw(seed):
            frames = _frames(scheme, clip.samples())
            plays = engine.search_frames(frames, SearchOptions())
            outcomes[clip.group].append(_outcome(clip, plays))
            _print_wrong_tracks(scheme, clip, plays)
            if clip.recording not in catalog():
                passed = lenient.search_frames(frames, SearchOptions(Effort.PLAIN))
                outcomes["uncalibrated"].append(bool(passed))
    return _row(f"`{scheme.name}`", outcomes)


def _print_wrong_tracks(scheme: PaperScheme, clip: Clip, plays: list[Play]) -> None:
    """Not those with the same waveform, for some tracks share a passage."""
    for play in plays:
        track = list(catalog())[play.track_key]
        middle = round((play.query_start + play.query_end) / 2 * RATE)
        offset = round((play.track_start - play.query_start) * RATE)
        if track != clip.recording and (
            exact_offset(catalog()[track], clip.source(), middle, offset, RATE) is None
        ):
            print(f"  {scheme.name}: {clip.recording} matches {track}, tempo {play.tempo:.3f}")


def short_clips(seed: int) -> Iterator[tuple[str, Clip, Floats]]:
    """Every clip's first 5 s as they are, and every second one of the catalog's at other tempos."""
    for number, clip in enumerate(draw(seed)):
        samples = clip.source()[: SHORT_SECONDS * RATE]
        known = clip.recording in catalog()
        yield "clean" if known else "unknown", clip, samples
        for name in SHORT_ATTACKS if known and number % 2 else ():
            yield name, clip, BY_NAME[name](samples, RATE, np.random.default_rng(seed))


def short(scheme: PaperScheme, seed: int) -> str:
    outcomes: dict[str, list[bool]] = {name: [] for name in ("clean", *SHORT_ATTACKS, "unknown")}
    with _index(scheme) as index:
        engine = PaperEngine(scheme, index)
        for name, clip, samples in short_clips(seed):
            plays = engine.search_frames(_frames(scheme, samples), SearchOptions())
            outcomes[name].append(_outcome(clip, plays))
            _print_wrong_tracks(scheme, clip, plays if name in ("clean", "unknown") else [])
    return _row(f"`{scheme.name}`", outcomes)


def speed(name: str) -> str:
    """Times real time on one core, from samples at 16 kHz to index entries."""
    scheme, tracks = load_scheme(name), [np.array(x) for x in list(catalog().values())[:120:20]]
    fingerprint_samples(scheme, tracks[0][:RATE])
    started = time.process_time()
    for x in tracks:
        scheme.index_entries(fingerprint_samples(scheme, resample(x, RATE, scheme.sample_rate)))
    return f"| `{name}` | {sum(map(len, tracks)) / RATE / (time.process_time() - started):.0f} |"


def noise(scheme: PaperScheme, seed: int) -> str:
    """The distance between two independent white noises of 16 s."""
    shape = 2, CLIP_SECONDS * scheme.sample_rate
    noises = np.random.default_rng(seed).standard_normal(shape, np.float32) / 10
    first, second = (fingerprint_samples(scheme, samples) for samples in noises)
    distance = scheme.distance(first.values[first.active], second.values[first.active])
    return f"| `{scheme.name}` | {distance:.4f} |"
