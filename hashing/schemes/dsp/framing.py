"""Cutting a stream into overlapping frames, and their spectra."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from earmark.schemas.fingerprint import Floats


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
