"""From samples to band amplitudes, and on to a map of peaks that ignores level and equalisation."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.schemas.fingerprint import Floats

_BATCH_TICKS = 64  # Small enough for the windows and their spectra to stay in cache.
_LANES = 8

_TINY = np.float32(1e-12)


class WithContext:
    """Hands out each row once, in a window with up to `reach` rows on either side."""

    def __init__(self, reach: int, multiple: int = 1) -> None:
        """Windows, and the rows due in them, start at multiples of `multiple`."""
        self._reach = -(-reach // multiple) * multiple
        self._multiple = multiple
        self._kept: Floats | None = None
        self._start = 0

    def push(self, rows: Floats, last: bool) -> tuple[Floats, int, int]:
        """A window, and the start and end of the rows in it that are now due."""
        window = rows if self._kept is None else np.concatenate([self._kept, rows])
        start = self._start
        ready = (len(window) - self._reach) // self._multiple * self._multiple
        end = len(window) if last else max(ready, start)
        dropped = max(end - self._reach, 0)
        self._kept, self._start = window[dropped:], end - dropped
        return window, start, end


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
