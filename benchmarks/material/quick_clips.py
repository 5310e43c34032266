"""Seeded clips of real recordings, damaged in memory so that tens of thousands stay affordable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import fftconvolve

from benchmarks.material import corpus
from earmark.evaluation import attacks
from earmark.evaluation.attacks import rms
from earmark.schemas.fingerprint import Floats

RATE = 8000
_SPEECH = "speech/prompts"
_LENGTHS = (1, 2, 3, 5, 5, 5, 10, 10, 10, 20)
_QUIET_RMS = 0.005
_LONGEST_STRETCH = 1.35


@dataclass(frozen=True)
class Clip:
    recording: str
    start: float
    damage: str
    samples: Floats


class Material(NamedTuple):
    """Packages: the catalog's, those that clips are cut from, and the voice over some of them."""

    catalog: tuple[str, ...]
    queries: tuple[str, ...]
    speech: str


_HELD_OUT = corpus.HELD_OUT_MUSIC + corpus.HELD_OUT_STRANGERS
MATERIALS = {
    "tuning": Material(
        corpus.CATALOG_PACKAGES + corpus.TUNING_MUSIC, corpus.TUNING_MUSIC, corpus.TUNING_SPEECH
    ),
    "held-out": Material(_HELD_OUT, _HELD_OUT, corpus.HELD_OUT_SPEECH),
    # Its composers reuse loops and samples most.
    "training": Material(
        corpus.CATALOG_PACKAGES,
        corpus.CATALOG_PACKAGES + corpus.STRANGER_PACKAGES,
        corpus.SPEECH_PACKAGE,
    ),
}


@cache
def recordings(material: Material) -> dict[str, Floats]:
    """The music that clips are cut from, and last one speaker's prompts end to end."""
    prompts = [corpus.decoded(path, RATE) for path in corpus.prompts(material.speech)]
    return corpus.tracks(material.queries, RATE) | {_SPEECH: np.concatenate(prompts)}


def draw(material: Material, seed: int, number: int) -> Clip:
    rng, pool = np.random.default_rng([seed, number]), recordings(material)
    length = int(rng.choice(_LENGTHS)) * RATE
    while True:
        name = list(pool)[rng.integers(len(pool))]
        start = int(rng.integers(len(pool[name]) - round(length * _LONGEST_STRETCH)))
        source = np.array(pool[name][start : start + round(length * _LONGEST_STRETCH)])
        if rms(source[: min(length, 2 * RATE)]) > _QUIET_RMS:
            break
    damage, samples = damaged(source, pool[_SPEECH], rng)
    return Clip(name, start / RATE, damage, samples[:length])


def damaged(source: Floats, speech: Floats, rng: Generator) -> tuple[str, Floats]:
    """One kind of damage at random: its name, and what it leaves."""
    steps = _damage(speech)
    damage = list(steps)[rng.integers(len(steps))]
    return damage, steps[damage](source, rng).astype("f4")


def under(clip: Floats, other: Floats, snr_db: float) -> Floats:
    return np.asarray(clip + other * rms(clip) / rms(other) * 10 ** (-snr_db / 20))


def pink(clip: Floats, rng: Generator, snr_db: float) -> Floats:
    size = 1 << len(clip).bit_length()
    slope = np.sqrt(np.maximum(np.fft.rfftfreq(size, 1 / RATE), 40))
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(size, np.float32)) / slope)
    return under(clip, noise[: len(clip)], snr_db)


def _voice(clip: Floats, rng: Generator, speech: Floats) -> Floats:
    start = rng.integers(len(speech) - len(clip))
    return under(clip, speech[start : start + len(clip)], rng.uniform(-10, 0))


def _telephone(clip: Floats) -> Floats:
    return attacks.band_pass(clip, RATE, low_hz=300, high_hz=3400)


def room(clip: Floats, rng: Generator) -> Floats:
    decay = np.logspace(0, -3, round(0.6 * RATE))
    response = rng.standard_normal(len(decay)) * decay
    response[0] = np.linalg.norm(response)
    return pink(fftconvolve(_telephone(clip), response)[: len(clip)], rng, 5)


def _damage(speech: Floats) -> dict[str, Callable[[Floats, Generator], Floats]]:
    return {
        "clean": lambda clip, _: clip,
        "telephone": lambda clip, _: _telephone(clip),
        "noise": lambda clip, rng: pink(clip, rng, rng.uniform(0, 10)),
        "loud noise": lambda clip, rng: pink(clip, rng, -5),
        "room": room,
        "voice": lambda clip, rng: _voice(clip, rng, speech),
        "speed": lambda clip, rng: attacks.speed(clip, RATE, factor=rng.uniform(0.75, 1.35)),
        "tempo": lambda clip, rng: attacks.tempo(clip, RATE, factor=rng.uniform(0.75, 1.35)),
        "pitch": lambda clip, rng: attacks.pitch(clip, RATE, factor=2 ** (rng.uniform(-4, 4) / 12)),
    }
