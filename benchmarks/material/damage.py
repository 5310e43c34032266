"""Steps that damage a clip of mono samples at `RATE`. Filters and codecs need the ffmpeg binary."""

from __future__ import annotations

import subprocess
from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.signal import fftconvolve

from benchmarks.material import corpus
from earmark.evaluation import attacks
from earmark.hashing.audio.reader import read_audio
from earmark.schemas.fingerprint import Floats

Step: TypeAlias = Callable[[Floats, Generator], Floats]
Sound: TypeAlias = Callable[[int, Generator], Floats]
"""Makes so many samples."""

RATE = 22050
_SAMPLES = f"-f f32le -ar {RATE} -ac 1"
_PINK_FLAT_BELOW_HZ = 40
_CROWD = 4
_PROMPTS = 30
_LONG_PROMPT_BYTES = 80_000


def white(count: int, rng: Generator) -> Floats:
    return rng.standard_normal(count, np.float32)


def pink(count: int, rng: Generator) -> Floats:
    gains = np.fft.rfftfreq(count, 1 / RATE).clip(min=_PINK_FLAT_BELOW_HZ) ** -0.5
    return np.fft.irfft(gains * np.fft.rfft(white(count, rng)), count).astype(np.float32)


def voice(count: int, rng: Generator) -> Floats:
    return _speech()[rng.integers(len(_speech()) - count) :][:count]


def crowd(count: int, rng: Generator) -> Floats:
    return np.sum([voice(count, rng) for _ in range(_CROWD)], axis=0)


def under(sound: Sound, snr_db: float) -> Step:
    def step(clip: Floats, rng: Generator) -> Floats:
        other = sound(len(clip), rng)
        gain = np.linalg.norm(clip) / np.linalg.norm(other) / 10 ** (snr_db / 20)
        return np.asarray(clip + gain * other, np.float32)

    return step


def reverb(seconds: float) -> Step:
    """A tail that falls by 60 dB in that time, and holds as much energy as the direct sound."""

    def step(clip: Floats, rng: Generator) -> Floats:
        fall = np.geomspace(1, 1e-3, round(seconds * RATE))
        tail = fall * white(len(fall), rng)
        wet = fftconvolve(clip, tail / np.linalg.norm(tail))[: len(clip)]
        return np.asarray(clip + wet, np.float32)

    return step


def speed(factor: float) -> Step:
    return lambda clip, _: attacks.speed(clip, RATE, factor=factor)


def swing(depth: float, seconds: float) -> Step:
    """A speed that rises and falls by that share, once in so many seconds."""

    def step(clip: Floats, _: Generator) -> Floats:
        times = np.arange(len(clip))
        places = np.cumsum(1 + depth * np.cos(times * (2 * np.pi / (seconds * RATE))))
        return np.asarray(np.interp(places, times, clip), np.float32)

    return step


def filtered(graph: str) -> Step:
    return lambda clip, _: _samples_of(clip.tobytes(), _SAMPLES, f"-af {graph}")


def pitch(semitones: float, tempo: float = 1) -> Step:
    return filtered(f"rubberband=pitch={2 ** (semitones / 12)}:tempo={tempo}")


def coded(container: str, options: str) -> Step:
    def step(clip: Floats, _: Generator) -> Floats:
        encoded = _ffmpeg(levelled(clip).tobytes(), _SAMPLES, f"{options} -f {container}")
        return _samples_of(encoded, f"-f {container}")

    return step


def levelled(clip: Floats) -> Floats:
    """With its peak 3 dB under full scale."""
    return np.asarray(clip * (0.7 / np.abs(clip).max()), np.float32)


@cache
def _speech() -> Floats:
    files = corpus.prompts(corpus.HELD_OUT_SPEECH)
    long = [path for path in files if path.stat().st_size > _LONG_PROMPT_BYTES]
    return np.concatenate([read_audio(path, RATE) for path in long[:_PROMPTS]])


def _samples_of(content: bytes, reading: str, options: str = "") -> Floats:
    return np.frombuffer(_ffmpeg(content, reading, f"{options} {_SAMPLES}"), np.float32)


def _ffmpeg(content: bytes, reading: str, writing: str) -> bytes:
    command = f"ffmpeg -loglevel error {reading} -i pipe: {writing} pipe:".split()
    return subprocess.run(command, input=content, stdout=subprocess.PIPE, check=True).stdout
