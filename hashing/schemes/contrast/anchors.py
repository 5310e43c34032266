"""Anchors: hashes of the spectrum around its strongest peaks, which move with a change of pitch.

Maps here are (ticks, bands) on a purely logarithmic axis, where transposing is a shift.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from earmark.hashing.schemes.contrast.features import mean_over_ticks
from earmark.schemas.fingerprint import Floats

BANDS_PER_OCTAVE = 48
LOWEST_HZ = 175 / 2**1.5
"""Band 0. From 175 Hz up, the bands are then those of the scheme and those halfway between."""
BANDS = 281

PEAK = np.dtype([("tick", "i8"), ("band", "i8"), ("salience", "f8")])

_PEAK_TICKS, _PEAK_BANDS = 3, 4  # on either side
_SMOOTHING_TICKS = 5
_LEVEL_TICKS = 31
_LOUDEST = 8.0


def interpolation(column_hz: Floats, wanted_hz: Floats) -> tuple[NDArray[np.uint32], Floats]:
    """For each wanted frequency, the first of the two columns to mix, and the weights of both."""
    places = np.interp(wanted_hz, column_hz, np.arange(len(column_hz)))
    columns = np.minimum(places.astype(np.uint32), len(column_hz) - 2)
    heard = (wanted_hz >= column_hz[0]) & (wanted_hz <= column_hz[-1])
    weights = np.stack([columns + 1 - places, places - columns]) * heard
    return columns, weights.astype(np.float32)


@njit(cache=True, nogil=True)
def interpolated(values: Floats, columns: NDArray[np.uint32], weights: Floats) -> Floats:
    out = np.empty((len(values), len(columns)), np.float32)
    below, above = weights[0], weights[1]
    for tick in range(len(values)):
        source, row = values[tick], out[tick]
        after = source[1:]
        for band in range(len(columns)):
            row[band] = below[band] * source[columns[band]] + above[band] * after[columns[band]]
    return out


@njit(cache=True, nogil=True, error_model="numpy")
def salience(features: Floats, amplitudes: Floats) -> Floats:
    """Features ignore level, but a loud peak outlasts noise: weigh them by its 3/8 power."""
    out = mean_over_ticks(amplitudes, _SMOOTHING_TICKS)
    means = np.empty((len(out), 1), np.float32)
    for tick in range(len(out)):
        means[tick, 0] = amplitudes[tick].mean()
    levels = mean_over_ticks(means, _LEVEL_TICKS)
    for tick in range(len(out)):
        row, feature = out[tick], features[tick]
        scale = np.float32(1 / (abs(levels[tick, 0]) + 1e-12))
        for band in range(len(row)):
            fourth = np.sqrt(np.sqrt(min(abs(row[band]) * scale, np.float32(_LOUDEST))))
            row[band] = feature[band] * fourth * np.sqrt(fourth)
    return out


def peaks(salience_: Floats, start: int, end: int, bands: tuple[int, int]) -> NDArray[Any]:
    """The local maxima from tick `start` up to `end`, in time order."""
    found = np.empty((end - start + _PEAK_TICKS) * (bands[1] - bands[0]) // 16 + 64, PEAK)
    return found[: _find_peaks(salience_, start, end, *bands, found)]


@njit(cache=True, nogil=True)
def _find_peaks(values: Floats, start: int, end: int, low: int, high: int, found: Any) -> int:
    count, tops = 0, np.empty(values.shape[1], np.float32)
    for tick in range(start, end):
        row = values[tick]
        tops[:] = 0
        for other in range(max(tick - _PEAK_TICKS, 0), min(tick + _PEAK_TICKS + 1, len(values))):
            near = values[other]
            for band in range(len(tops)):
                tops[band] = max(tops[band], near[band])
        for band in range(low, high):
            if row[band] < tops[band] or row[band] <= 0 or count == len(found):
                continue
            highest = True
            for other in range(band - _PEAK_BANDS, band + _PEAK_BANDS + 1):
                highest &= tops[other] <= row[band]
            if highest:
                peak = found[count]
                peak["tick"], peak["band"], peak["salience"] = tick, band, row[band]
                count += 1
    return count


def strongest(found: NDArray[Any], block_ticks: int, count: int) -> NDArray[np.intp]:
    """The positions, ascending, of the `count` most salient peaks in each block of ticks."""
    blocks = found["tick"] // block_ticks
    order = np.lexsort((-found["salience"], blocks))
    ranks = np.arange(len(order)) - np.searchsorted(blocks[order], blocks[order])
    return np.sort(order[ranks < count])


@njit(cache=True, nogil=True)
def patches(
    features: Floats, found: NDArray[Any], taps: NDArray[np.int64], shifts: NDArray[np.int64]
) -> Floats:
    """(peaks, taps * shifts): the features around each peak, and zero beyond the map's edges."""
    out = np.zeros((len(found), len(taps), len(shifts)), np.float32)
    for peak in range(len(found)):
        for tap in range(len(taps)):
            tick = found[peak]["tick"] + taps[tap]
            for shift in range(len(shifts) if 0 <= tick < len(features) else 0):
                band = found[peak]["band"] + shifts[shift]
                if 0 <= band < features.shape[1]:
                    out[peak, tap, shift] = features[tick, band]
    return out.reshape(len(found), len(taps) * len(shifts))
