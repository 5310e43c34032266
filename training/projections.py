"""Training of the projections that `contrast` ships.

It keeps the directions in which music varies most, compared with what damage does to it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.linalg
import scipy.signal
from numpy.random import Generator

from earmark.evaluation.attacks import rms, speed
from earmark.hashing.schemes.contrast import AnchoredContrast, Contrast, anchors
from earmark.hashing.schemes.contrast.scheme import (
    AnchorProjection,
    Projection,
    changes,
    smoothed_frames,
)
from earmark.schemas.errors import UsageError
from earmark.schemas.fingerprint import Floats

CLIP_SECONDS = 8
CLIPS_A_TRACK = 20
_RIDGE = 0.15
_MAX_DETUNE_CENTS = 15
_QUIET_RMS = 0.003
_EDGE_TICKS = 12
_ANCHOR_SPEEDS = (0.8, 1.25)
_ANCHOR_TEMPO_ERROR = 0.1
_ANCHOR_QUIETER_DB = 12


def train_projection(music: Iterable[Floats], speech: Floats | None, seed: int) -> Projection:
    """Learn from mono recordings at the scheme's rate. `speech` is mixed over some clips."""
    scheme = Contrast(projection_sha256="")
    rng = np.random.default_rng(seed)
    size = len(scheme.patch_ticks) * len(scheme.band_hz)
    signal, damage, mean, count = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size), 0
    for clip in _clips(music, CLIP_SECONDS * scheme.sample_rate, rng):
        detune = np.float32(2 ** (rng.uniform(-1, 1) * _MAX_DETUNE_CENTS / 1200))
        clean = _patches(scheme, clip, scheme.band_hz)
        error = clean - _patches(
            scheme, _damaged(clip, speech, scheme, rng), scheme.band_hz * detune
        )
        signal += clean.T @ clean
        damage += error.T @ error
        mean += clean.sum(axis=0)
        count += len(clean)
    # Directions blind to the mean patch give balanced bits, and leave silence at zero.
    blind = 1e4 * (_RIDGE * np.trace(damage) / size) * np.outer(mean, mean) / (mean @ mean or 1)
    directions = _steadiest(signal, damage, blind, scheme.bits, count)
    return Projection(directions, _noise_spread(scheme, rng))


def train_anchor_projection(music: Iterable[Floats], seed: int) -> AnchorProjection:
    """The same for anchors, against milder noise and a change of speed that is known roughly."""
    scheme, rng = AnchoredContrast(anchor_projection_sha256=""), np.random.default_rng(seed)
    clean, errors = [], []
    for clip in _clips(music, CLIP_SECONDS * scheme.sample_rate, rng):
        features, salience = scheme.anchor_maps(clip)
        peaks = anchors.peaks(
            salience, _EDGE_TICKS, len(salience) - _EDGE_TICKS, scheme.anchor_bands
        )
        peaks = peaks[
            anchors.strongest(peaks, scheme.anchor_block_ticks, 2 * scheme.anchors_a_block)
        ]
        factor = np.exp(rng.uniform(*np.log(_ANCHOR_SPEEDS)))
        moved = peaks.copy()
        moved["tick"] = np.rint(peaks["tick"] / factor + rng.normal(0, 0.5, len(peaks)))
        moved["band"] += round(anchors.BANDS_PER_OCTAVE * np.log2(factor))
        sped = speed(clip, scheme.sample_rate, factor=factor)
        heard, _ = scheme.anchor_maps(_damaged(sped, None, scheme, rng, _ANCHOR_QUIETER_DB))
        guess = factor * (1 + rng.uniform(-1, 1) * _ANCHOR_TEMPO_ERROR)
        clean.append(scheme.anchor_patches(features, peaks))
        errors.append(scheme.anchor_patches(heard, moved, guess) - clean[-1])
    signal, damage = (np.concatenate(rows, dtype=np.float64) for rows in (clean, errors))
    signal -= (mean := signal.mean(axis=0))
    directions = _steadiest(
        signal.T @ signal, damage.T @ damage, 0, scheme.anchor_bits, len(signal)
    )
    return AnchorProjection(directions, mean.astype(np.float32))


def _steadiest(
    signal: np.ndarray, damage: np.ndarray, penalty: np.ndarray | float, bits: int, count: int
) -> Floats:
    """From the summed outer products of `count` patches and of their errors."""
    if count < 4 * (size := len(signal)):
        raise UsageError("training needs at least five minutes of music, in files of 8 s or more")
    ridge = _RIDGE * np.trace(damage) / size
    gains, directions = scipy.linalg.eigh(
        signal, damage + ridge * np.eye(size) + penalty, subset_by_index=[size - bits, size - 1]
    )
    directions *= np.sign(directions[np.abs(directions).argmax(axis=0), np.arange(bits)])
    return np.asarray(directions * np.sqrt(count / gains), np.float32)


def _clips(music: Iterable[Floats], length: int, rng: Generator) -> Iterator[Floats]:
    for track in music:
        for _ in range(min(CLIPS_A_TRACK, len(track) // length)):
            start = rng.integers(len(track) - length + 1)
            if rms(clip := np.asarray(track[start : start + length])) > _QUIET_RMS:
                yield clip


def _patches(scheme: Contrast, samples: Floats, band_hz: Floats) -> Floats:
    amplitudes = scheme.analyser(band_hz).feed(samples, last=True)
    features = scheme.features(scheme.contrast(amplitudes))
    return scheme.patches(features, _EDGE_TICKS, len(features) - _EDGE_TICKS)


def _damaged(
    clip: Floats, speech: Floats | None, scheme: Contrast, rng: Generator, quieter_db: float = 0
) -> Floats:
    rate = scheme.sample_rate
    damaged: np.ndarray = np.roll(
        clip, rng.integers(-scheme.hop_samples // 2, scheme.hop_samples // 2)
    )
    if rng.random() < 0.3:
        telephone = scipy.signal.butter(2, [300, 3400], "bandpass", fs=rate, output="sos")
        damaged = scipy.signal.sosfilt(telephone, damaged)
    if rng.random() < 0.3:
        decay = np.logspace(0, -3, round(rng.uniform(0.2, 1) * rate))
        room = rng.standard_normal(len(decay)) * decay
        room[0] = 0.6 * np.linalg.norm(room)
        damaged = scipy.signal.fftconvolve(damaged, room)[: len(clip)]
    noise: np.ndarray
    if speech is not None and len(speech) >= len(clip) and rng.random() < 0.4:
        start = rng.integers(len(speech) - len(clip) + 1)
        noise, snr_db = speech[start : start + len(clip)], rng.uniform(-9, 6)
    else:
        hz = np.maximum(np.fft.rfftfreq(len(clip), 1 / rate), 40)
        spectrum = np.fft.rfft(rng.standard_normal(len(clip))) / np.sqrt(hz)
        noise = np.fft.irfft(spectrum, len(clip))
        snr_db = rng.uniform(-4, 11)
    mixed = damaged / rms(damaged) + noise / rms(noise) * 10 ** (-(snr_db + quieter_db) / 20)
    return np.asarray(mixed, np.float32)


def _noise_spread(scheme: Contrast, rng: Generator) -> Floats:
    noise = rng.standard_normal(600 * scheme.sample_rate, np.float32)
    contrast = scheme.contrast(scheme.analyser().feed(noise, last=True))
    spread: Floats = changes(smoothed_frames(contrast, scheme.frame_ticks)).std(0)
    return spread
