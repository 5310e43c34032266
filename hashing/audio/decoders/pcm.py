"""Blocks of PCM samples, as every decoder yields them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.schemas.fingerprint import Floats

MIN_RATE, MAX_RATE = 1000, 1_536_000
MAX_CHANNELS = 64
_SAMPLES_A_BLOCK = 32_000


class Pcm(NamedTuple):
    """Whole seconds of each channel, except before a gap, a change of format or the end."""

    channels: Sequence[Floats]
    rate: int


class UndecodableError(Exception):
    """A decoder's reason for refusing a part."""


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


def split_channels(interleaved: NDArray[Any], channels: int) -> list[Floats]:
    return [to_floats(interleaved[channel::channels]) for channel in range(channels)]


def block_samples(rate: int, channels: int, *, live: bool) -> int:
    """Whole seconds, and few: a large block costs more in fresh memory than it saves in calls."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise UndecodableError(f"a sample rate of {rate} Hz, outside {MIN_RATE} to {MAX_RATE}")
    if not 0 < channels <= MAX_CHANNELS:
        raise UndecodableError(f"{channels} channels, where the limit is {MAX_CHANNELS}")
    return rate * (1 if live else max(_SAMPLES_A_BLOCK // (rate * channels), 1))
