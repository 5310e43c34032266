"""Samples as the hashes take them: mixed to mono, without an offset, and at one rate.

Both steps are part of every stored hash. Nearly always the mix is the plain mean, which is what a
mono copy of the recording holds. Each second is judged on its own, so a clip is treated like the
same stretch of the whole track.

Between everyday rates the resampling filter's phases repeat after a few hundred samples, so they
are tabled once. That is three times as fast as soxr's lowest quality. Other ratios go to soxr.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from earmark.schemas.errors import UsageError
from earmark.schemas.fingerprint import Floats

# The power of the channels' sum over the sum of their powers: for stereo, 1 plus the correlation.
# Wide stereo stays near 1. Between these two, cancelling channels are gradually inverted.
_PLAIN_ABOVE = 0.4
_ALIGNED_BELOW = 0.2
_OFFSET_POWER = 0.01
"""A DC offset is removed when it has this share of the power."""
_RAMPS_A_WINDOW = 20
_LOUD_POWER = 4.0
_ROUNDING = 1e-3
"""A variance below this share of the power is lost in float32 sums."""
_LARGEST_SAMPLE = 2.0**32
"""Some programs write floats on the scale of 32-bit integers."""

MIN_RATE, MAX_RATE = 1000, 1_536_000
MAX_CHANNELS = 64

# A windowed sinc that is flat to 0.85 of the lower Nyquist frequency and 60 dB down from 1.15.
_ZERO_CROSSINGS = 13
_KAISER_BETA = 5.8
_TAPS_A_STEP = 16  # of the vectorised loop
_LONGEST_PERIOD = 6000
_NOTHING = np.zeros(0, np.float32)


class Downmixer:
    """Mixes consecutive blocks, each but the last a whole number of windows long."""

    def __init__(self, window: int) -> None:
        from earmark.hashing.audio.kernels import mix_pair, moments

        self._mix_pair, self._moments = mix_pair, moments
        self._window = window
        self._weights: Floats | None = None
        """Those of the last window, when they were not the plain mean's."""
        self._offset = 0.0
        self._started = False

    def mix(self, channels: Sequence[Floats]) -> Floats:
        mixed = np.empty(len(channels[0]), np.float32)
        for start in range(0, len(mixed), self._window):
            span = slice(start, start + self._window)
            self._mix_window([channel[span] for channel in channels], mixed[span])
            self._started = True
        return mixed

    def _mix_window(self, channels: list[Floats], mixed: Floats) -> None:
        offset, power, channel_variance, channel_power = self._plain_mean(channels, mixed)
        is_plain = channel_power <= _LOUD_POWER and (  # false for NaN
            len(channels) == 1
            or not channel_power
            or (
                channel_variance > _ROUNDING * channel_power
                and (power - offset**2) * len(channels) >= _PLAIN_ABOVE * channel_variance
            )
        )
        if self._weights is not None or not is_plain:
            mixed[:] = self._realigned(_without_outliers(np.stack(channels)))
            offset, power = self._moments(mixed)
        if self._is_short_tail(len(mixed)):
            offset = self._offset
        elif offset**2 <= _OFFSET_POWER * power:
            offset = 0.0
        if offset:
            mixed -= offset
        if self._started and offset != self._offset:
            ramp = _ramp(self._window)[: len(mixed)]
            mixed[: len(ramp)] += ramp * (offset - self._offset)
        self._offset = offset

    def _plain_mean(self, channels: list[Floats], out: Floats) -> tuple[float, float, float, float]:
        """Write the mean. Returns its offset and power, and a channel's variance and power."""
        if len(channels) == 2:
            left, right = channels
            offset, power, side_offset, side_power = self._mix_pair(left, right, out)
            both = power + side_power
            return offset, power, both - offset * offset - side_offset * side_offset, both
        out[:] = channels[0]
        if len(channels) == 1:
            offset, power = self._moments(out)
            return offset, power, power - offset * offset, power
        with np.errstate(over="ignore", invalid="ignore"):
            for channel in channels[1:]:
                out += channel
            out /= len(channels)
            offsets, powers = np.transpose([self._moments(channel) for channel in channels])
            return *self._moments(out), float(np.mean(powers - offsets**2)), float(powers.mean())

    def _realigned(self, channels: Floats) -> Floats:
        plain = np.full(len(channels), 1 / len(channels), np.float32)
        weights = old_weights = plain if self._weights is None else self._weights
        if not self._is_short_tail(channels.shape[1]):
            centred = channels - channels.mean(axis=1, keepdims=True)
            weights = plain * _polarities(centred @ centred.T)
        mixed: Floats = weights @ channels
        if self._started:
            ramp = _ramp(self._window)[: len(mixed)]
            mixed[: len(ramp)] += ramp * ((old_weights - weights) @ channels[:, : len(ramp)])
        self._weights = None if (weights == plain).all() else weights
        return mixed

    def _is_short_tail(self, size: int) -> bool:
        """The end of a recording may be too short to judge, and then keeps the last settings."""
        return self._started and size < self._window // 4


@lru_cache(maxsize=8)
def _ramp(window: int) -> Floats:
    return np.linspace(1, 0, window // _RAMPS_A_WINDOW, dtype=np.float32)


def _polarities(covariance: Floats) -> Floats:
    """1 for a channel to keep, down to -1 for one that cancels the first that carries sound."""
    powers = np.diag(covariance)
    kept = covariance.sum() / powers.sum() if powers.any() else 1.0
    turned = np.interp(kept, (_ALIGNED_BELOW, _PLAIN_ABOVE), (-1, 1))
    # Not the loudest, which would change from one window to the next and flip the output.
    reference = np.argmax(powers >= 0.1 * powers.max())
    cancels = covariance[reference] < -0.01 * powers[reference]
    return np.where(cancels, turned, 1).astype(np.float32)


def _without_outliers(channels: Floats) -> Floats:
    """Silence for NaN, infinity, and spikes far above both full scale and their surroundings."""
    sizes = np.abs(channels)
    if sizes.max() <= 16:
        return channels
    sane = sizes[(sizes > 0) & (sizes <= _LARGEST_SAMPLE)]
    typical = float(np.median(sane)) if len(sane) > sizes.size // 100 else 0.0
    return np.where(sizes <= np.clip(1000 * typical, 16, _LARGEST_SAMPLE), channels, np.float32(0))


def to_floats(samples: NDArray[Any]) -> Floats:
    """Contiguous float32, with the full range of an integer type as -1 to 1."""
    if samples.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(samples, np.float32)
    floats = samples.astype(np.float32)
    floats *= 2.0 ** (1 - 8 * samples.itemsize)
    if samples.dtype.kind == "u":
        floats -= 1
    return floats


def to_mono(samples: ArrayLike, rate: int = 44100) -> Floats:
    """Mono float32 from ints or floats shaped (n,), (n, channels) or (channels, n).

    Phase and offset are judged a second at a time, which is all that `rate` is for.
    """
    array = np.asarray(samples)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2):
        raise UsageError(
            f"samples must be real numbers in one or two dimensions, not {array.dtype} "
            f"shaped {array.shape}"
        )
    if not array.size:
        return np.zeros(0, np.float32)
    if array.dtype == np.int64:
        array = _narrowed(array)
    channels = np.atleast_2d(array)
    if len(channels) > channels.shape[1]:
        channels = channels.T
    if len(channels) > MAX_CHANNELS:
        raise UsageError(f"samples shaped {array.shape} have more than {MAX_CHANNELS} channels")
    return Downmixer(_checked(rate)).mix([to_floats(channel) for channel in channels])


def resample(samples: Floats, rate: int, to_rate: int) -> Floats:
    """Mono samples at another rate, lined up in time with the input."""
    floats = np.ascontiguousarray(samples, np.float32)
    return Resampler(_checked(to_rate)).feed(floats, _checked(rate), last=True)


def _narrowed(array: np.ndarray) -> np.ndarray:
    """Python's ints become int64 whatever their scale, which would make them all but silent."""
    for narrow in (np.int16, np.int32):
        if np.iinfo(narrow).min <= array.min() and array.max() <= np.iinfo(narrow).max:
            return array.astype(narrow)
    return array


def _checked(rate: float) -> int:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise UsageError(f"a sample rate must be from {MIN_RATE} to {MAX_RATE} Hz, not {rate}")
    return round(rate)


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
