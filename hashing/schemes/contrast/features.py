"""From band amplitudes to a map of peaks that ignores level and equalisation.

Arrays are (ticks, bands). Near an edge, a mean is over the neighbours that exist.
"""

from __future__ import annotations

import numpy as np

from earmark.hashing.compiled import compiled
from earmark.schemas.fingerprint import Floats

_TINY = np.float32(1e-12)


@compiled(error_model="numpy")
def mean_over_ticks(values: Floats, span: int) -> Floats:
    ticks, bands = values.shape
    out = np.empty((ticks, bands), np.float32)
    # Doubles, so that a loud passage leaves nothing behind in the running sum.
    total = np.zeros(bands)
    half = span // 2
    for tick in range(-half, ticks):
        if tick + half < ticks:
            entering = values[tick + half]
            for band in range(bands):
                total[band] += entering[band]
        if tick - half > 0:
            leaving = values[tick - half - 1]
            for band in range(bands):
                total[band] -= leaving[band]
        if tick >= 0:
            share, row = 1 / (min(tick + half + 1, ticks) - max(tick - half, 0)), out[tick]
            for band in range(bands):
                row[band] = total[band] * share
    return out


@compiled(error_model="numpy")
def mean_over_bands(values: Floats, span: int) -> Floats:
    ticks, bands = values.shape
    half = span // 2
    shares = np.empty(bands, np.float32)
    for band in range(bands):
        shares[band] = 1 / (min(band + half + 1, bands) - max(band - half, 0))
    out = np.empty((ticks, bands), np.float32)
    sums = np.zeros(bands + span)
    for tick in range(ticks):
        row, total = values[tick], 0.0
        for band in range(bands):
            total += row[band]
            sums[half + 1 + band] = total
        sums[half + 1 + bands :] = total
        ahead, result = sums[span:], out[tick]
        for band in range(bands):
            result[band] = (ahead[band] - sums[band]) * shares[band]
    return out


@compiled(error_model="numpy")
def contrast(amplitudes: Floats, ticks: int, bands: int, floor: float) -> Floats:
    """The floor, a share of the tick's mean, keeps near-empty bands from counting as peaks."""
    out = mean_over_bands(mean_over_ticks(amplitudes, ticks), bands)
    for tick in range(len(out)):
        surround, row = out[tick], amplitudes[tick]
        total = np.float32(0)
        for band in range(len(row)):
            total += surround[band]
        least = np.float32(floor * abs(total) / len(row)) + _TINY
        for band in range(len(row)):
            surround[band] = row[band] / (abs(surround[band]) + least)
    return out


@compiled(error_model="numpy")
def novel_peaks(
    contrast_: Floats, knee: float, sustain_ticks: int, removed: float, smoothing_ticks: int
) -> Floats:
    """Sustained notes are most of what unrelated music shares, so most of them is taken out."""
    peaks = np.empty(contrast_.shape, np.float32)
    source, flat = contrast_.ravel(), peaks.ravel()
    bend, share, zero = np.float32(knee), np.float32(removed), np.float32(0)
    rest = np.sqrt(bend)
    for i in range(len(flat)):
        flat[i] = np.sqrt(max(source[i] - np.float32(1), zero) + bend) - rest
    sustained = mean_over_ticks(peaks, sustain_ticks).ravel()
    for i in range(len(flat)):
        flat[i] -= share * sustained[i]
    return mean_over_ticks(peaks, smoothing_ticks)
