"""Made-up music for the demo and the tests: each seed is a different piece."""

import numpy as np
from numpy.random import Generator

from earmark.schemas.fingerprint import Floats

_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 2, 3, 5, 7, 9, 10), (0, 3, 5, 7, 10))
_HARMONICS = 6


def compose(seed: int, seconds: float, rate: int = 22050) -> Floats:
    """A mono piece for bass, two inner voices, melody and drums, which never repeats itself."""
    rng = np.random.default_rng([seed, 0x6D75])
    piece = np.zeros(round(seconds * rate), np.float32)
    beat_seconds = 60 / rng.uniform(80, 150)
    root_hz = 55 * 2 ** rng.uniform(0, 1)
    scale = _SCALES[rng.integers(len(_SCALES))]
    voices = ((0, (1, 1, 2), 0.8), (1, (1, 2, 3), 0.4), (2, (0.5, 1, 2), 0.4), (3, (0.5, 1), 0.6))
    for voice, (octave, beats, level) in enumerate(voices):
        pitches = root_hz * 2 ** (octave + np.array([*scale, 12]) / 12)
        lengths = np.array(beats) * beat_seconds
        _add_voice(piece, rate, pitches, lengths, level, np.random.default_rng([seed, voice, 1]))
    _add_drums(piece, rate, beat_seconds, rng)
    piece *= 0.2
    return np.tanh(piece)


def _add_voice(
    piece: Floats, rate: int, pitches: np.ndarray, lengths: np.ndarray, level: float, rng: Generator
) -> None:
    time = np.arange(round(lengths.max() * rate)) / rate
    timbre = rng.uniform(0.2, 1, _HARMONICS) / np.arange(1, _HARMONICS + 1)
    envelope = np.minimum(time / 0.01, 1) * np.exp(-time * rng.uniform(1.5, 4))
    notes = [
        envelope
        * sum(
            weight * np.sin(2 * np.pi * hz * harmonic * time)
            for harmonic, weight in enumerate(timbre, 1)
            if hz * harmonic < rate / 2
        )
        for hz in pitches
    ]
    start = 0
    while start < len(piece):
        length = min(round(rng.choice(lengths) * rate), len(piece) - start)
        release = np.minimum(np.arange(length, 0, -1) / (0.02 * rate), 1)
        note = notes[rng.integers(len(notes))][:length]
        piece[start : start + length] += level * rng.uniform(0.6, 1) * note * release
        start += length


def _add_drums(piece: Floats, rate: int, beat_seconds: float, rng: Generator) -> None:
    time = np.arange(round(0.15 * rate)) / rate
    kick = np.sin(2 * np.pi * rng.uniform(50, 80) * time) * np.exp(-30 * time)
    for start in np.arange(0, len(piece), beat_seconds * rate / 2).astype(int):
        hat = rng.standard_normal(len(time)) * np.exp(-rng.uniform(30, 90) * time)
        hit = kick if rng.random() < 0.3 else rng.uniform(0, 0.3) * hat
        piece[start : start + len(hit)] += hit[: len(piece) - start]
