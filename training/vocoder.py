"""More voices from a few: a talker's words on a made-up pitch, spoken or sung."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage, signal

from earmark.schemas.fingerprint import Floats

_WINDOW, _HOP = 256, 64
_ENVELOPE_BINS = 4
_VOICED_BELOW_HZ = 1200
_SCALE = np.array([-5, -3, -1, 0, 2, 4, 5, 7, 9, 11, 12])


def spoken(speech: Floats, rate: int, rng: Generator) -> Floats:
    """As long as `speech`, in a voice between a low man's and a child's, flat or lively."""
    count, liveliness = len(speech), rng.uniform(0.8, 3.5)
    phrases, syllables = _wander(count, 0.25 * rate, rng), _wander(count, 0.05 * rate, rng)
    semitones = liveliness * (phrases + 0.5 * syllables) + 0.15 * _wander(count, rate / 200, rng)
    pitch_hz = np.exp(rng.uniform(*np.log([80, 300]))) * 2 ** (semitones / 12)
    return _revoiced(speech, rate, pitch_hz, 0, rng)


def sung(speech: Floats, rate: int, rng: Generator) -> Floats:
    """As long as `speech`: its first words, with the vowels held on the notes of a tune."""
    count, times = len(speech), np.arange(len(speech)) / rate
    ends = np.cumsum(rng.choice([1, 1, 1, 2, 2, 3, 4], count // (rate // 8)))
    degrees = np.cumsum(rng.integers(-2, 3, len(ends))) % (2 * len(_SCALE) - 2)
    tune = _SCALE[np.abs(degrees - len(_SCALE) + 1)].astype(np.float64)
    notes = tune[np.searchsorted(ends * rng.uniform(0.16, 0.4), times)]
    semitones = ndimage.uniform_filter1d(notes, round(rng.uniform(0.03, 0.14) * rate))
    depth = rng.uniform(0, 0.7) * (0.6 + 0.4 * _wander(count, rate / 3, rng)).clip(0)
    semitones += depth * np.sin(2 * np.pi * rng.uniform(4.5, 7) * times)
    semitones += rng.uniform(0.05, 0.35) * _wander(count, rate / 15, rng)
    pitch_hz = np.exp(rng.uniform(*np.log([130, 420]))) * 2 ** (semitones / 12)
    return _revoiced(speech, rate, pitch_hz, rng.uniform(1, 5), rng)


def envelope_of(spectra: NDArray[np.complex64]) -> Floats:
    """(bins, windows): the amplitudes without their harmonics."""
    power = ndimage.gaussian_filter1d(np.square(np.abs(spectra)), _ENVELOPE_BINS, axis=0)
    return np.asarray(np.sqrt(power))


def short_spectra(samples: NDArray[np.floating]) -> NDArray[np.complex64]:
    spectra = signal.stft(samples.astype(np.float32), nperseg=_WINDOW, noverlap=_WINDOW - _HOP)[2]
    return np.asarray(spectra)


def samples_of(spectra: NDArray[np.complex64], count: int) -> Floats:
    samples = signal.istft(spectra, nperseg=_WINDOW, noverlap=_WINDOW - _HOP)[1]
    return np.asarray(samples[:count], np.float32)


def _wander(count: int, samples_a_turn: float, rng: Generator) -> NDArray[np.float64]:
    """A smooth random curve of unit spread."""
    points = ndimage.gaussian_filter1d(rng.standard_normal(int(4 * count / samples_a_turn) + 9), 4)
    places = 4 * np.arange(count) / samples_a_turn
    return np.asarray(np.interp(places, np.arange(len(points)), 3.8 * points))


def _revoiced(
    speech: Floats, rate: int, pitch_hz: NDArray[np.float64], hold: float, rng: Generator
) -> Floats:
    """`hold` is how much longer than the rest the loudest vowels last."""
    envelope = envelope_of(short_spectra(speech))
    power = np.square(envelope).sum(axis=0) + 1e-20
    voiced = np.square(envelope[: _VOICED_BELOW_HZ * _WINDOW // rate]).sum(axis=0) / power
    dwell = 1 + hold * voiced * np.minimum(np.sqrt(power / power.mean()), 1)
    windows = np.searchsorted(np.cumsum(dwell), np.arange(len(power)) + 0.5)
    envelope, voiced = envelope[:, windows], np.sqrt(voiced[windows]) * rng.uniform(0.96, 1)
    # All the harmonics below half the rate, summed in closed form.
    harmonics, phase = 0.49 * rate // pitch_hz, np.pi * np.cumsum(pitch_hz) / rate
    pulses = (np.sin((2 * harmonics + 1) * phase) / np.sin(phase) - 1) / np.sqrt(2 * harmonics)
    breath = short_spectra(rng.standard_normal(len(speech)))
    source = short_spectra(pulses) * np.sqrt(voiced) + breath * np.sqrt(1 - voiced)
    return samples_of(source * envelope, len(speech))
