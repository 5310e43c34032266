"""What the schemes share: overlapping frames, their spectra, and distances between hashes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from earmark.schemas.fingerprint import Floats

_LAST_TWO = (-2, -1)


@dataclass(frozen=True)
class Framing:
    """Frames of `span` rows, `hop` apart, over a stream with rows of zeros `before` and `after`."""

    span: int
    hop: int
    before: int = 0
    after: int = 0

    def cut(self, rows: NDArray[Any]) -> NDArray[Any]:
        """A view of the whole frames, with the position inside a frame as the last axis."""
        return sliding_window_view(rows, self.span, axis=0)[:: self.hop]

    def starts(self, rows: int) -> NDArray[np.intp]:
        return np.arange(0, rows - self.span + 1, self.hop)


class Batcher:
    """Regroups a stream into runs of `frames` whole frames.

    The runs start at fixed places, so that rounding cannot depend on how the stream arrived.
    """

    def __init__(self, framing: Framing, frames: int) -> None:
        self._framing = framing
        self._run = (frames - 1) * framing.hop + framing.span
        self._step = frames * framing.hop
        self._parts: list[Floats] = []
        self._held = 0

    def push(self, rows: Floats) -> list[Floats]:
        if not self._parts:
            self._hold(np.zeros((self._framing.before, *rows.shape[1:]), np.float32))
        self._hold(rows)
        if self._held < self._run:
            return []
        held = np.concatenate(self._parts)
        starts = range(0, len(held) - self._run + 1, self._step)
        rest = held[len(starts) * self._step :].copy()
        self._parts, self._held = [rest], len(rest)
        return [held[start : start + self._run] for start in starts]

    def rest(self) -> Floats | None:
        """What is left at the end of the stream, which may be less than a frame."""
        if not self._parts:
            return None
        padding = np.zeros((self._framing.after, *self._parts[0].shape[1:]), np.float32)
        return np.concatenate([*self._parts, padding])

    def _hold(self, rows: Floats) -> None:
        self._parts.append(np.array(rows, np.float32))
        self._held += len(rows)


def frame_variances(samples: Floats, framing: Framing) -> Floats:
    """The power of each frame, without its DC offset."""
    wide = samples.astype(np.float64)
    starts = framing.starts(len(samples))
    mean, square = (
        (sums[starts + framing.span] - sums[starts]) / framing.span
        for sums in (running_sums(wide), running_sums(wide * wide))
    )
    return np.asarray(square - mean * mean, np.float32)


def running_sums(values: NDArray[Any], axis: int = 0) -> NDArray[Any]:
    """Cumulative sums from 0, so that `sums[end] - sums[start]` totals a slice."""
    shape = list(values.shape)
    shape[axis] += 1
    sums = np.zeros(shape, np.result_type(values, np.int32))
    np.cumsum(values, axis, out=sums[(slice(None),) * axis + (slice(1, None),)])
    return sums


def without_offset(frames: Floats) -> Floats:
    return np.asarray(frames - frames.mean(axis=-1, keepdims=True))


def power_spectra(frames: Floats, bins: slice, size: int | None = None) -> Floats:
    # NumPy stays in single precision, at four times the speed, only with this `norm`.
    power = np.abs(np.fft.rfft(frames, size, norm="forward")[:, bins])
    return np.asarray(np.square(power, out=power), np.float32)


def hamming(size: int) -> Floats:
    return np.hamming(size).astype(np.float32)


def hann(size: int) -> Floats:
    return np.hanning(size).astype(np.float32)


def bit_error_rate(first: NDArray[np.uint8], second: NDArray[np.uint8]) -> NDArray[np.float64]:
    return np.asarray(np.bitwise_count(first ^ second).mean(axis=_LAST_TWO) / 8)


def false_positive_rate(error_rate: float, bits: int = 8192, spread: float = 3) -> float:
    """The chance that unrelated audio's bit error rate is under `error_rate`.

    It takes the bits for fair coins, with `spread` times their standard deviation.
    """
    return math.erfc((1 - 2 * error_rate) * math.sqrt(bits) / (spread * math.sqrt(2))) / 2


def standardised_block(values: NDArray[Any]) -> NDArray[Any]:
    """Zero mean and unit variance over the whole block."""
    return _unit_variance(values, values.mean(_LAST_TWO, keepdims=True))


def standardised_columns(values: NDArray[Any]) -> NDArray[Any]:
    """Each column about its own mean, and unit variance over the whole block."""
    return _unit_variance(values, values.mean(-2, keepdims=True))


def _unit_variance(values: NDArray[Any], mean: NDArray[Any]) -> NDArray[Any]:
    """Zeros where the only variation is rounding error."""
    centred = values - mean
    spread = np.sqrt(np.square(centred).mean(_LAST_TWO, keepdims=True))
    varies = spread > 1e-4 * np.abs(mean).max(_LAST_TWO, keepdims=True) + 1e-12
    return np.asarray(centred * (varies / np.where(varies, spread, 1)).astype(centred.dtype))


def correlation(first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
    """The absolute normalised correlation."""
    products = standardised_columns(first) * standardised_columns(second)
    return np.asarray(np.minimum(np.abs(products.mean(_LAST_TWO, np.float64)), 1))


def l2_distance(first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
    """The Euclidean distance over the number of values."""
    squares = np.square(first - second)
    count = squares.shape[-2] * squares.shape[-1]
    return np.asarray(np.sqrt(squares.sum(_LAST_TWO, np.float64)) / count)
