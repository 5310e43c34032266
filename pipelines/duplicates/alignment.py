"""Laying one stored fingerprint over another at a single offset, and seeing where they agree.

One offset has to explain the whole: a piece that rearranges another's loops is not a copy of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.lookup.engines.protocol import Play
from earmark.schemas.fingerprint import Fingerprint

_WINDOW_FRAMES = 17
_DRIFT_FRAMES = 2
_MIN_LEVEL = 0.55
"""Copies at 32 kbit/s stay above this; another voice over the same backing falls below."""
_PLAY_TOLERANCE_SECONDS = 0.5


class Alignment(NamedTuple):
    lag: float
    """The frame of the whole at which the part starts."""
    agrees: NDArray[np.bool_]
    """For each active frame of the part."""


def align_frames(whole: Fingerprint, part: Fingerprint) -> Alignment:
    """For `contrast`. In looped music a search's plays hop between offsets, so it uses none."""
    lag, frames = _best_lag(whole, part), np.flatnonzero(part.active)
    lags = range(lag - _DRIFT_FRAMES, lag + _DRIFT_FRAMES + 2)
    alike = np.array([_similarity(part, frames, whole, frames + shift) for shift in lags])
    # A cut falls between two frames, and what is lost against one is gained against the other.
    # Their sum is held against what a perfect copy would reach.
    perfect = _smoothed(1 + _similarity(part, frames, part, frames + 1).clip(0))
    levels = np.array([_smoothed(pair) for pair in alike[:-1] + alike[1:]]) / perfect
    before, after = alike[_DRIFT_FRAMES : _DRIFT_FRAMES + 2].sum(axis=1).clip(1e-9)
    return Alignment(lag + float(after / (before + after)), levels.max(axis=0) >= _MIN_LEVEL)


def align_plays(plays: Sequence[Play], part: Fingerprint, frame_seconds: float) -> Alignment:
    """For any scheme, from the plays that a search with the part has found in the whole."""
    times = np.flatnonzero(part.active) * frame_seconds
    best = Alignment(0.0, np.zeros(len(times), np.bool_))
    for offset in (play.track_start - play.query_start for play in plays):
        agrees = np.zeros_like(best.agrees)
        for play in plays:
            if abs(play.track_start - play.query_start - offset) < _PLAY_TOLERANCE_SECONDS:
                agrees |= (times >= play.query_start) & (times <= play.query_end)
        if agrees.sum() > best.agrees.sum():
            best = Alignment(offset / frame_seconds, agrees)
    return best


def _best_lag(whole: Fingerprint, part: Fingerprint) -> int:
    """The first of the two neighbouring lags at which the bits correlate most."""
    size = 1 << (len(whole) + len(part)).bit_length()

    def spectra(track: Fingerprint, byte: int) -> NDArray[Any]:
        bits = np.unpackbits(track.values[None, :, byte], axis=0)
        return np.fft.rfft((bits * np.float32(2) - 1) * track.active, size)

    product = np.zeros(size // 2 + 1, np.complex64)
    for byte in range(part.values.shape[1]):
        product += (spectra(whole, byte) * spectra(part, byte).conj()).sum(axis=0)
    correlation = np.fft.irfft(product, size)
    lag = int((correlation + np.roll(correlation, -1)).argmax())
    return lag if lag < len(whole) else lag - size


def _similarity(
    one: Fingerprint, frames: NDArray[np.intp], other: Fingerprint, others: NDArray[np.intp]
) -> NDArray[np.float64]:
    """From -1 to 1 for each pair of frames; 0 beyond the ends of the other."""
    differing = np.bitwise_count(one.values[frames] ^ other.values.take(others, 0, mode="clip"))
    inside = (others >= 0) & (others < len(other))
    return np.where(inside, 1 - differing.mean(axis=1) / 4, 0)


def _smoothed(values: NDArray[np.float64]) -> NDArray[np.float64]:
    padded = np.pad(values, _WINDOW_FRAMES // 2, mode="reflect")
    return np.convolve(padded, np.ones(_WINDOW_FRAMES), "valid")
