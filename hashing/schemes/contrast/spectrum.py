"""From samples to the amplitudes of narrow triangular bands."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.schemas.fingerprint import Floats

_BATCH_TICKS = 64  # Small enough for the windows and their spectra to stay in cache.
_LANES = 8


def band_centres(low_hz: float, high_hz: float, per_octave: int, min_step_hz: float) -> Floats:
    """Evenly spaced in the bass, where the FFT resolves no finer, and logarithmic above."""
    centres = [low_hz]
    while centres[-1] < high_hz:
        centres.append(max(centres[-1] * 2 ** (1 / per_octave), centres[-1] + min_step_hz))
    return np.array(centres, np.float32)


class BandAnalyser:
    """Tick i is the window centred on sample i * hop, with silence beyond either end."""

    def __init__(self, rate: int, window: int, hop: int, banks: Sequence[Floats]) -> None:
        self._hop = hop
        self._window, self._bins, self._bounds, self._weights = _filters(
            rate, window, tuple(bank.tobytes() for bank in banks)
        )
        self._waiting = np.zeros(window // 2, np.float32)

    def feed(self, samples: Floats, *, last: bool = False) -> Floats:
        """(ticks, bands of all banks side by side) for the windows that are now complete."""
        size = len(self._window)
        tail = np.zeros(size // 2 if last else 0, np.float32)
        signal = np.concatenate([self._waiting, samples, tail], dtype=np.float32)
        ticks = max((len(signal) - size) // self._hop + 1, 0)
        amplitudes = np.empty((ticks, len(self._bins)), np.float32)
        windows = np.empty((_BATCH_TICKS, size), np.float32)
        for start in range(0, ticks, _BATCH_TICKS):
            out = amplitudes[start : start + _BATCH_TICKS]
            _cut(signal[start * self._hop :], self._window, self._hop, windows[: len(out)])
            # Any other norm sends NumPy down its double-precision path, four times slower.
            spectra = np.fft.rfft(windows[: len(out)], norm="forward").view(np.float32)
            _pool(spectra, self._bins, self._bounds, self._weights, out)
        self._waiting = signal[ticks * self._hop :]
        return amplitudes


@lru_cache(maxsize=4)
def _filters(
    rate: int, window: int, banks: tuple[bytes, ...]
) -> tuple[Floats, NDArray[np.uint32], NDArray[np.uint32], Floats]:
    """The Hann window; then each band's first bin, and the bounds of its run of weights."""
    hann = 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(window) / window)
    bin_hz = np.fft.rfftfreq(window, 1 / rate)
    first_bins, runs = [], []
    for bank in banks:
        centres = np.frombuffer(bank, np.float32).astype(np.float64)
        half_widths = np.maximum(np.gradient(centres), bin_hz[1])
        for triangle in 1 - np.abs(bin_hz - centres[:, None]) / half_widths[:, None]:
            inside = np.flatnonzero(triangle > 0)
            first_bins.append(inside[0])
            runs.append(triangle[inside] / triangle[inside].sum())
    return (
        (hann / hann.mean()).astype(np.float32),
        np.array(first_bins, np.uint32),
        np.cumsum([0, *map(len, runs)]).astype(np.uint32),
        np.concatenate(runs).astype(np.float32),
    )


@compiled()
def _cut(signal: Floats, window: Floats, hop: int, out: Floats) -> None:
    for tick in range(len(out)):
        source, row = signal[tick * hop :], out[tick]
        for i in range(len(window)):
            row[i] = source[i] * window[i]


@compiled(error_model="numpy")
def _pool(
    spectra: Floats,
    bins: NDArray[np.uint32],
    bounds: NDArray[np.uint32],
    weights: Floats,
    out: Floats,
) -> None:
    """Bands are too narrow to vectorise over, so the power is transposed to loop over ticks."""
    ticks, used = len(out), spectra.shape[1] // 2
    power = np.zeros((used, -(-ticks // _LANES) * _LANES + 1), np.float32)
    for tick in range(ticks):
        row = spectra[tick]
        for k in range(used):
            power[k, tick] = row[2 * k] * row[2 * k] + row[2 * k + 1] * row[2 * k + 1]
    total = np.empty(ticks, np.float32)
    for band in range(len(bins)):
        total[:] = 0
        for step in range(bounds[band + 1] - bounds[band]):
            weight, source = weights[bounds[band] + step], power[bins[band] + step]
            for tick in range(ticks):
                total[tick] += weight * source[tick]
        for tick in range(ticks):
            total[tick] = np.sqrt(total[tick])
        for tick in range(ticks):
            out[tick, band] = total[tick]
