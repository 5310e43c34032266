"""A recording of any kind, as blocks of mono samples. docs/audio.md says what is read and how."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from earmark.hashing.audio import events
from earmark.hashing.audio.reading import Archive, Streams, read_source
from earmark.hashing.audio.samples import resampled
from earmark.hashing.audio.source import (
    DEFAULT_LIMITS,
    Allowance,
    AudioSource,
    ByteSource,
    Limits,
    open_source,
)
from earmark.schemas.errors import AudioError, UsageError
from earmark.schemas.fingerprint import Floats

_MAX_WARNINGS = 10


@dataclass(frozen=True)
class AudioInfo:
    seconds: float
    """As decoded, with the gaps that were filled."""
    sample_rate: int
    channels: int
    codec: str
    """The rate, the channels and the codec are those at the start."""
    tags: dict[str, str]
    warnings: tuple[str, ...]
    incomplete: bool = False
    """Whether the warnings amount to more than a glitch."""


class AudioReader:
    """One pass over a recording: one audio stream of each file in a source, end to end."""

    def __init__(self, source: ByteSource, allowance: Allowance, resources: ExitStack) -> None:
        self.name = allowance.name
        self._events = resources.enter_context(closing(read_source(source, allowance)))
        self._resources, self._findings = resources, events.Findings(_MAX_WARNINGS)
        self._format = (0, 0, "")
        self._tags: dict[str, str] = {}
        self._seconds, self._started = 0.0, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def info(self) -> AudioInfo:
        """Complete once the blocks are exhausted."""
        findings = self._findings
        return AudioInfo(
            self._seconds, *self._format, self._tags, findings.warnings, findings.incomplete
        )

    def blocks(self) -> Iterator[events.Samples]:
        """A second or a few at a time. What is damaged is silence."""
        if self._started:
            raise UsageError(f"{self.name}: a reader can be read only once")
        self._started = True
        streams: list[Streams] = []
        for event in events.with_silence(self._events):
            match event:
                case events.Samples():
                    self._seconds += event.seconds
                    yield event
                case events.SoundFormat(codec, rate, channels, read_tags):
                    self._format, self._tags = (rate, channels, codec), read_tags()
                case events.Gap() | events.Unread():
                    self._findings.add(event)
                case Streams():
                    streams.append(event)
                case Archive(region):
                    self._findings.add(events.Unread(events.Why.ARCHIVE, region.start))
                case events.NoSound(cause):
                    raise AudioError(self.name, cause)
        if streams:
            total = sum(1 + len(one.others) for one in streams)
            self._findings.add(events.Unread(events.Why.OTHER_STREAMS, streams[0].chosen, total))

    def samples(self, rate: int) -> Iterator[Floats]:
        """The blocks, all at one rate."""
        return resampled(self.blocks(), rate)


def open_audio(
    source: AudioSource, *, name: str | None = None, limits: Limits = DEFAULT_LIMITS
) -> AudioReader:
    """Open a recording, as a context manager. `name` is what errors call it.

    Bad audio raises `AudioError`, here or while it is read. An exception from the source's own
    `read` or `seek` comes out as itself.
    """
    if name is None:
        is_path = isinstance(source, str | os.PathLike)
        name = os.fspath(cast(str, source)) if is_path else "audio"
    with ExitStack() as resources:
        opened = open_source(source, name, limits, resources)
        return AudioReader(opened, Allowance(name, limits), resources.pop_all())


def read_audio(
    source: AudioSource, rate: int, *, name: str | None = None, limits: Limits = DEFAULT_LIMITS
) -> Floats:
    """A whole recording in memory, as mono samples at `rate`."""
    with open_audio(source, name=name, limits=limits) as reader:
        return np.concatenate([np.zeros(0, np.float32), *reader.samples(rate)])
