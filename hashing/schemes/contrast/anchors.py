"""Anchors: hashes of the spectrum around its strongest peaks, which move with a change of pitch.

Maps here are (ticks, bands) on a purely logarithmic axis, where transposing is a shift.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled, inner
from earmark.hashing.schemes.contrast.features import mean_over_ticks
from earmark.hashing.schemes.contrast.scheme import (
    Contrast,
    FrameHasher,
    rotated,
    shipped_anchors,
    shipped_anchors_sha256,
)
from earmark.schemas.fingerprint import ANCHOR, Fingerprint, Floats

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


@compiled()
def interpolated(values: Floats, columns: NDArray[np.uint32], weights: Floats) -> Floats:
    """The last bands each lie one column further on, and so mix as whole rows, which is faster."""
    in_step = len(columns) - 1
    while in_step and columns[in_step - 1] + 1 == columns[in_step]:
        in_step -= 1
    out = np.empty((len(values), len(columns)), np.float32)
    below, above = weights[0], weights[1]
    last_below, last_above = below[in_step:], above[in_step:]
    for tick in range(len(values)):
        source, row = values[tick], out[tick]
        after = source[1:]
        for band in range(in_step):
            row[band] = below[band] * source[columns[band]] + above[band] * after[columns[band]]
        source, row = source[columns[in_step] :], row[in_step:]
        for i in range(len(row)):
            row[i] = last_below[i] * source[i] + last_above[i] * source[i + 1]
    return out


@inner(error_model="numpy", fastmath={"reassoc"})
def _row_means(values: Floats) -> Floats:
    means = np.empty((len(values), 1), np.float32)
    for tick in range(len(values)):
        row, total = values[tick], np.float32(0)
        for band in range(len(row)):
            total += row[band]
        means[tick, 0] = total / len(row)
    return means


@compiled(error_model="numpy")
def salience(features: Floats, amplitudes: Floats) -> Floats:
    """Features ignore level, but a loud peak outlasts noise: weigh them by its 3/8 power."""
    out = mean_over_ticks(amplitudes, _SMOOTHING_TICKS)
    levels = mean_over_ticks(_row_means(amplitudes), _LEVEL_TICKS)
    for tick in range(len(out)):
        row, feature = out[tick], features[tick]
        scale = np.float32(1 / (abs(levels[tick, 0]) + 1e-12))
        for band in range(len(row)):
            fourth = np.sqrt(np.sqrt(min(abs(row[band]) * scale, np.float32(_LOUDEST))))
            row[band] = feature[band] * fourth * np.sqrt(fourth)
    return out


@compiled()
def interleaved(first: Floats, second: Floats) -> Floats:
    """Two banks' bands in the order of their frequencies."""
    out = np.empty((len(first), 2 * first.shape[1]), np.float32)
    for tick in range(len(out)):
        row, even, odd = out[tick], first[tick], second[tick]
        for band in range(len(even)):
            row[2 * band], row[2 * band + 1] = even[band], odd[band]
    return out


def peaks(salience_: Floats, start: int, end: int, bands: tuple[int, int]) -> NDArray[Any]:
    """The local maxima from tick `start` up to `end`, in time order."""
    found = np.empty((end - start + _PEAK_TICKS) * (bands[1] - bands[0]) // 16 + 64, PEAK)
    return found[: _find_peaks(salience_, start, end, *bands, found)]


@compiled()
def _find_peaks(values: Floats, start: int, end: int, low: int, high: int, found: Any) -> int:
    count, width = 0, high - low
    tops, around = np.empty(width + 2 * _PEAK_BANDS, np.float32), np.empty(width, np.float32)
    for tick in range(start, end):
        tops[:] = 0
        for other in range(max(tick - _PEAK_TICKS, 0), min(tick + _PEAK_TICKS + 1, len(values))):
            near = values[other, low - _PEAK_BANDS :]
            for i in range(len(tops)):
                tops[i] = max(tops[i], near[i])
        # Maxima of whole rows, since a test of each band in turn is mostly mispredicted.
        for i in range(width):
            top = tops[i]
            for step in range(1, 2 * _PEAK_BANDS + 1):
                top = max(top, tops[i + step])
            around[i] = top
        row = values[tick, low:]
        for i in range(width):
            if row[i] >= around[i] and row[i] > 0 and count < len(found):
                peak = found[count]
                peak["tick"], peak["band"], peak["salience"] = tick, low + i, row[i]
                count += 1
    return count


def strongest(found: NDArray[Any], block_ticks: int, count: int) -> NDArray[np.intp]:
    """The positions, ascending, of the `count` most salient peaks in each block of ticks."""
    blocks = found["tick"] // block_ticks
    order = np.lexsort((-found["salience"], blocks))
    ranks = np.arange(len(order)) - np.searchsorted(blocks[order], blocks[order])
    return np.sort(order[ranks < count])


@compiled()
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


@dataclass(frozen=True)
class AnchoredContrast(Contrast):
    """Bands are those of `anchors`: 48 an octave."""

    version: ClassVar[int] = 2

    anchor_bands: tuple[int, int] = (74, 234)  # 180 Hz to 1.8 kHz
    anchor_block_ticks: int = 64
    anchors_a_block: int = 5
    anchor_patch_ticks: tuple[int, ...] = (-4, 0, 4, 8)
    anchor_patch_bands: tuple[int, int, int] = (-72, 97, 2)  # a range around the anchor's band
    anchor_bits: int = 64
    anchor_projection_sha256: str = field(default_factory=shipped_anchors_sha256)

    @cached_property
    def _log_axis(self) -> tuple[NDArray[np.uint32], Floats]:
        hz = LOWEST_HZ * 2 ** (np.arange(BANDS) / BANDS_PER_OCTAVE)
        return interpolation(self.fine_hz, hz.astype(np.float32))

    @cached_property
    def _anchor_basis(self) -> Floats:
        directions = shipped_anchors().directions
        return rotated(directions, self.key, "contrast anchor rotation")

    def on_log_axis(self, features: Floats, banks: list[Floats]) -> tuple[Floats, Floats]:
        """From features at `fine_hz` and both banks' amplitudes: features, and their salience."""
        features = interpolated(features, *self._log_axis)
        amplitudes = interpolated(interleaved(*banks), *self._log_axis)
        return features, salience(features, amplitudes)

    def anchor_maps(self, samples: Floats) -> tuple[Floats, Floats]:
        """`on_log_axis` for a whole recording."""
        both = self.analyser(*self.fine_banks).feed(samples, last=True)
        banks = [np.ascontiguousarray(bank) for bank in np.hsplit(both, 2)]
        features = (self.features(self.contrast(bank)) for bank in banks)
        return self.on_log_axis(interleaved(*features), banks)

    def anchor_patches(self, features: Floats, peaks: NDArray[Any], tempo: float = 1) -> Floats:
        """`features` are on the logarithmic axis, and `tempo` times as fast as the track."""
        taps = np.rint(np.array(self.anchor_patch_ticks) / tempo).astype(np.int64)
        return patches(features, peaks, taps, np.arange(*self.anchor_patch_bands))

    def anchor_values(self, patches: Floats) -> Floats:
        """(peaks, anchor_bits), whose signs are the bits."""
        return np.asarray((patches - shipped_anchors().mean) @ self._anchor_basis)

    def hasher(self) -> "_AnchorHasher":
        return _AnchorHasher(self)


class _AnchorHasher(FrameHasher):
    def __init__(self, scheme: AnchoredContrast) -> None:
        super().__init__(scheme, scheme.fine_banks)
        self._anchored = scheme
        self._ticks = 0
        self._peaks: list[NDArray[Any]] = []
        self._bits: list[NDArray[np.uint8]] = []

    def took(self, banks: list[Floats], features: Floats, start: int, end: int) -> None:
        scheme = self._anchored
        between = scheme.features(scheme.contrast(banks[1]))
        features, salience = scheme.on_log_axis(interleaved(features, between), banks)
        found = peaks(salience, start, end, scheme.anchor_bands)
        placed = found.copy()
        placed["tick"] += self._ticks - start
        # A block that two chunks share keeps enough of each for `finish` to choose from.
        chosen = strongest(placed, scheme.anchor_block_ticks, scheme.anchors_a_block)
        values = scheme.anchor_values(scheme.anchor_patches(features, found[chosen]))
        self._peaks.append(placed[chosen])
        self._bits.append(np.packbits(values > 0, axis=1, bitorder="little"))
        self._ticks += end - start

    def finish(self) -> Fingerprint:
        frames, scheme = super().finish(), self._anchored
        peaks, bits = np.concatenate(self._peaks), np.concatenate(self._bits)
        chosen = strongest(peaks, scheme.anchor_block_ticks, scheme.anchors_a_block)
        chosen = chosen[frames.active[peaks["tick"][chosen] // scheme.frame_ticks]]
        found = np.empty(len(chosen), ANCHOR)
        found["tick"], found["band"] = peaks["tick"][chosen], peaks["band"][chosen]
        found["words"] = bits[chosen].view("<u4")
        return replace(frames, anchors=found)
