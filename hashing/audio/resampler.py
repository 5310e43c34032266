"""Streaming change of sample rate. Its output is part of every stored hash.

Between everyday rates the filter's phases repeat after a few hundred samples, so they are tabled
once. That runs about three times as fast as soxr's lowest quality. Other ratios go to soxr.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from earmark.schemas.fingerprint import Floats

# A windowed sinc that is flat to 0.85 of the lower Nyquist frequency and 60 dB down from 1.15.
_ZERO_CROSSINGS = 13
_KAISER_BETA = 5.8
_TAPS_A_STEP = 16  # of the vectorised loop
_LONGEST_PERIOD = 6000
_NOTHING = np.zeros(0, np.float32)


class _Stream(Protocol):
    def resample_chunk(self, samples: Floats, /, last: bool = False) -> Floats: ...


class _Filter(NamedTuple):
    inputs: int
    """The weights repeat after so many inputs."""
    reach: int
    """The inputs before its own time that an output depends on."""
    firsts: NDArray[np.intp]
    weights: Floats
    """(phases,) and (phases, taps): each output's first input, and its weights."""


@lru_cache(maxsize=16)
def _design(rate: int, to_rate: int) -> _Filter | None:
    common = math.gcd(rate, to_rate)
    inputs, phases = rate // common, to_rate // common
    if max(inputs, phases) > _LONGEST_PERIOD:
        return None
    stretch = max(rate / to_rate, 1)
    reach = math.ceil(_ZERO_CROSSINGS * stretch) - 1
    taps = math.ceil(2 * (reach + 1) / _TAPS_A_STEP) * _TAPS_A_STEP
    firsts, remainders = np.divmod(np.arange(phases) * inputs, phases)
    distance = (np.arange(taps) - reach - remainders[:, None] / phases) / stretch
    inside = np.maximum(1 - (distance / _ZERO_CROSSINGS) ** 2, 0)
    weights = np.sinc(distance) * np.i0(_KAISER_BETA * np.sqrt(inside)) * (inside > 0)
    weights /= weights.sum(axis=1, keepdims=True)
    return _Filter(inputs, reach, firsts, weights.astype(np.float32))


class _Polyphase:
    def __init__(self, design: _Filter) -> None:
        from earmark.hashing.audio.kernels import polyphase

        self._run = polyphase
        self._filter = design
        self._held: Floats = np.zeros(design.reach, np.float32)

    def resample_chunk(self, samples: Floats, last: bool = False) -> Floats:
        inputs, reach, firsts, weights = self._filter
        phases, taps = weights.shape
        owed = round((len(self._held) + len(samples) - reach) * phases / inputs)
        padding = np.zeros(inputs + taps, np.float32) if last else _NOTHING
        signal = np.concatenate((self._held, samples, padding))
        periods = max((len(signal) - taps) // inputs, 0)
        self._held = signal[periods * inputs :].copy()
        result = np.empty((periods, phases), np.float32)
        self._run(signal, weights, firsts, inputs, result)
        return result.ravel()[:owed] if last else result.ravel()


class Resampler:
    """Brings consecutive blocks, whose own rate may change, to one rate, without delay."""

    def __init__(self, to_rate: int) -> None:
        self._to_rate = self._rate = to_rate
        self._stream: _Stream | None = None

    def feed(self, samples: Floats, rate: int, *, last: bool = False) -> Floats:
        before = _NOTHING
        if rate != self._rate:
            before = self.finish()
            self._rate, self._stream = rate, _stream(rate, self._to_rate)
        if self._stream:
            samples = self._stream.resample_chunk(samples, last)
        return np.concatenate((before, samples)) if len(before) else samples

    def finish(self) -> Floats:
        """The samples that were waiting for later ones."""
        return self.feed(_NOTHING, self._rate, last=True)


def resampled(blocks: Iterable[tuple[Floats, int]], rate: int) -> Iterator[Floats]:
    """Blocks that each come with their own rate, all at one."""
    resampler = Resampler(rate)
    for block, block_rate in blocks:
        if len(samples := resampler.feed(block, block_rate)):
            yield samples
    if len(samples := resampler.finish()):
        yield samples


def _stream(rate: int, to_rate: int) -> _Stream | None:
    if rate == to_rate:
        return None
    if design := _design(rate, to_rate):
        return _Polyphase(design)
    import soxr

    stream: _Stream = soxr.ResampleStream(rate, to_rate, 1, quality="HQ")
    return stream
