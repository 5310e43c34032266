"""What a decoder gives, and what else the reader asks of one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from earmark.hashing.audio.events import Gap, UndecodableError
from earmark.hashing.audio.samples import MAX_CHANNELS, MAX_RATE, MIN_RATE, to_floats
from earmark.schemas.fingerprint import Floats

SAMPLES_A_BLOCK = 32_000
"""Few, since a large block costs more in fresh memory than it saves in calls."""
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


class Pcm(NamedTuple):
    """Whole seconds of each channel, except before a gap, a change of format or the end."""

    channels: Sequence[Floats]
    rate: int


class Decoder(ABC):
    """Reads one audio stream of one region."""

    codec: str
    stated_seconds: float | None = None
    """The length that a header promises."""
    judged_by_size = False
    """Whether that length may be its picture's, or a guess, so that sizes must tell."""

    @abstractmethod
    def events(self) -> Iterator[Pcm | Gap]:
        """Raises `UndecodableError` where it cannot go on."""

    @abstractmethod
    def tags(self) -> dict[str, str]: ...

    @property
    @abstractmethod
    def offset(self) -> int:
        """How far into the source it has got."""

    @property
    def read_to(self) -> int:
        """Where its last packet ended, once the events are exhausted, or 0 if that is unknown."""
        return 0

    def late_seconds(self) -> float:
        """How long after the file's start its sound began. A stated length may include that."""
        return 0.0

    def close(self) -> None:  # noqa: B027
        """Releases what it holds, if anything."""


def block_samples(rate: int, channels: int, most: int = SAMPLES_A_BLOCK) -> int:
    """Whole seconds, and at least one."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise UndecodableError(f"a sample rate of {rate} Hz, outside {MIN_RATE} to {MAX_RATE}")
    if not 0 < channels <= MAX_CHANNELS:
        raise UndecodableError(f"{channels} channels, where the limit is {MAX_CHANNELS}")
    return rate * max(most // (rate * channels), 1)


def split_channels(interleaved: NDArray[Any], channels: int) -> list[Floats]:
    return [to_floats(interleaved[channel::channels]) for channel in range(channels)]


def to_pcm(frame: av.AudioFrame) -> Pcm:
    sample_type = _SAMPLE_TYPES[frame.format.name.removesuffix("p")]
    count, channels = frame.samples, frame.layout.nb_channels
    buffers: Sequence[Any] = frame.planes  # PyAV's stubs do not say that these are buffers
    if frame.format.is_planar:
        planes = [np.frombuffer(plane, sample_type, count) for plane in buffers]
        return Pcm([to_floats(plane) for plane in planes], frame.sample_rate)
    interleaved = np.frombuffer(buffers[0], sample_type, count * channels)
    return Pcm(split_channels(interleaved, channels), frame.sample_rate)
