"""Audio of any kind, as blocks of mono samples. docs/audio-files.md says what is read and how."""

from __future__ import annotations

import errno
import io
import os
import tempfile
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import BinaryIO, Self, TypeAlias, cast

import numpy as np

from earmark.hashing.audio.decoders import libsndfile, wav
from earmark.hashing.audio.decoders.ffmpeg import FFmpegDecoder
from earmark.hashing.audio.decoders.pcm import Pcm, UndecodableError, block_samples
from earmark.hashing.audio.downmix import Downmixer
from earmark.hashing.audio.formats import parts
from earmark.hashing.audio.repair.timeline import Clock
from earmark.hashing.audio.resampler import Resampler
from earmark.hashing.audio.source import FileSource, LiveSource, Source, read_at
from earmark.schemas.errors import AudioError, AudioLimitError, UsageError
from earmark.schemas.fingerprint import Floats

AudioSource: TypeAlias = str | os.PathLike[str] | bytes | BinaryIO
"""A str is a local path, never a URL. A file object is read from its position, and left open."""
_Decoder: TypeAlias = FFmpegDecoder | libsndfile.LibsndfileDecoder | wav.PlainWavDecoder

_SPOOL_IN_MEMORY_BYTES = 16 << 20
_MAX_WARNINGS = 10
_MAX_FAILED_PARTS = 20
# A gap is filled only as far as the bytes read could account for it. A wild timestamp would
# otherwise turn a small file into days of silence.
_FREE_GAP_SECONDS = 60
_LEAST_BYTES_A_SECOND = 500
_BAD_PATH = (
    errno.ENOENT,
    errno.EISDIR,
    errno.ENOTDIR,
    errno.EACCES,
    errno.ELOOP,
    errno.ENAMETOOLONG,
)


@dataclass(frozen=True)
class Limits:
    """The largest recording to read; more is an `AudioLimitError`. None is no limit.

    Args:
        max_bytes: The size of the encoded file.
        max_seconds: The length of the decoded audio.

    Example:
        >>> limits = earmark.Limits(max_seconds=600)
    """

    max_bytes: int | None = 64 << 30
    max_seconds: float | None = 48 * 3600


DEFAULT_LIMITS = Limits()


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


class AudioReader:
    """One pass over a recording. Made by `open_audio`."""

    def __init__(self, source: AudioSource, name: str, limits: Limits, live: bool) -> None:
        self.name = name
        self._limits = Limits(None, None) if live else limits
        self._live = live
        self._seconds = self._gap_seconds = 0.0
        self._format = (0, 0, "")
        self._tags: dict[str, str] = {}
        self._warnings: list[str] = []
        self._more_warnings = 0
        self._failure: str | None = None
        self._started = False
        with ExitStack() as resources:
            self._source = self._open(source, resources)
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def info(self) -> AudioInfo:
        """Complete once the blocks are exhausted."""
        more = [f"and {self._more_warnings} more"] if self._more_warnings else []
        return AudioInfo(self._seconds, *self._format, self._tags, (*self._warnings, *more))

    def blocks(self) -> Iterator[tuple[Floats, int]]:
        """Mono samples and their rate, a second or a few at a time. What is damaged is silence."""
        if self._started:
            raise UsageError(f"{self.name}: a reader can be read only once")
        self._started = True
        mixer, mixing, gap = None, (0, 0), None
        for block, decoder in self._resources.enter_context(closing(self._decoded())):
            if not isinstance(block, Pcm):
                gap = (gap or 0) + block
                continue
            if not self._format[0]:
                self._format = block.rate, len(block.channels), decoder.codec
                self._tags = decoder.tags
            if gap is not None:
                yield from self._silence(gap, block.rate, decoder.offset)
                mixer = gap = None
            if mixer is None or mixing != (block.rate, len(block.channels)):
                mixer, mixing = Downmixer(block.rate), (block.rate, len(block.channels))
            self._advance(len(block.channels[0]) / block.rate)
            yield mixer.mix(block.channels), block.rate
        if not self._seconds:
            raise AudioError(self.name, self._failure or parts.why_not_audio(self._source))
        if gap is not None:
            self._warn(f"damaged or missing after {self._seconds:.1f} s")

    def samples(self, rate: int) -> Iterator[Floats]:
        """The blocks, all at one rate."""
        resampler = Resampler(rate)
        for block, block_rate in self.blocks():
            if len(samples := resampler.feed(block, block_rate)):
                yield samples
        if len(samples := resampler.finish()):
            yield samples

    def _open(self, source: AudioSource, resources: ExitStack) -> Source:
        if isinstance(source, str | os.PathLike):
            try:
                file: BinaryIO = resources.enter_context(open(source, "rb"))  # noqa: SIM115
            except OSError as error:
                if error.errno not in _BAD_PATH:
                    raise
                raise AudioError(self.name, os.strerror(error.errno).lower()) from error
        else:
            is_bytes = isinstance(source, bytes | bytearray | memoryview)
            file = io.BytesIO(cast(bytes, source)) if is_bytes else cast(BinaryIO, source)
        if not (hasattr(file, "seekable") and file.seekable()):
            if self._live:
                return LiveSource(file)
            # An index may come last, and the second decoder starts again from the top.
            spool = resources.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY_BYTES))  # noqa: SIM115
            while data := file.read(1 << 20):
                self._check_size(spool.tell() + len(data))
                spool.write(data)
            spool.seek(0)
            file = cast(BinaryIO, spool)
        opened = FileSource(file)
        self._check_size(opened.size)
        return opened

    def _decoded(self) -> Generator[tuple[Pcm | float, _Decoder], None, None]:
        """Every part in turn. Most sources are one part; chained and damaged ones are more."""
        part, clock, failures = parts.first_part(self._source), Clock(), 0
        if part and part.missing_bytes and part.headless:
            clock.next_seconds = 0.0
        while part and failures < _MAX_FAILED_PARTS:
            before = self._seconds
            resume_at = yield from self._decode_part(part, clock)
            failures = 0 if self._seconds > before else failures + 1
            if resume_at is None and failures and part.demuxer in parts.JOINABLE:
                resume_at = part.start + 1
            if resume_at is None:
                return
            part = parts.search(self._source, max(resume_at, part.start + 1))
            if part and not part.headless:
                clock = Clock()
            elif part and not self._seconds:
                clock.next_seconds = 0.0

    def _decode_part(
        self, part: parts.Part, clock: Clock
    ) -> Generator[tuple[Pcm | float, _Decoder], None, int | None]:
        """Returns where to look for another part."""
        openers: list[Callable[[], _Decoder]] = [lambda: self._preferred_decoder(part, clock)]
        if part.demuxer in libsndfile.FORMATS and not part.headless and self._source.size:
            openers.append(lambda: libsndfile.LibsndfileDecoder(self._source, part))
        before, resume_at = self._seconds, None
        for open_decoder in openers:
            try:
                with closing(open_decoder()) as decoder:
                    limit = self._limits.max_seconds
                    if limit is not None and decoder.surely_longer_than(limit):
                        raise self._too_long(limit)
                    for block in decoder.blocks():
                        yield block, decoder
                    resume_at = decoder.resume_at
                    if self._seconds == before:
                        raise UndecodableError(f"no {decoder.codec} audio in it could be decoded")
                    if resume_at is None:
                        self._check_complete(decoder.stated_seconds(), part)
            except UndecodableError as error:
                self._failure = self._failure or str(error)
                if self._seconds > before:
                    self._warn(f"stopped at {self._seconds:.1f} s: {error}")
            if self._seconds > before:
                break
        else:
            if before:
                self._warn(f"a part that cannot be decoded is left out at {before:.1f} s")
        return resume_at

    def _preferred_decoder(self, part: parts.Part, clock: Clock) -> _Decoder:
        may_be_plain = part.demuxer == "wav" and not self._live
        plain = wav.open_plain_wav(self._source, part.start) if may_be_plain else None
        return plain or FFmpegDecoder(self._source, part, clock, live=self._live)

    def _silence(self, seconds: float, rate: int, bytes_read: int) -> Iterator[tuple[Floats, int]]:
        plausible = _FREE_GAP_SECONDS + bytes_read / _LEAST_BYTES_A_SECOND - self._gap_seconds
        count = round(seconds * rate) if seconds <= plausible else 0
        start = self._seconds
        self._gap_seconds += count / rate
        self._advance(count / rate)
        if count:
            self._warn(f"damaged or missing from {start:.1f} s to {self._seconds:.1f} s")
        else:
            self._warn(f"damaged at {start:.1f} s")
        size = block_samples(rate, 1, live=self._live)
        for done in range(0, count, size):
            yield np.zeros(min(size, count - done), np.float32), rate

    def _check_complete(self, stated: float | None, part: parts.Part) -> None:
        if stated and stated > self._seconds + 0.5:
            self._warn(f"cut short: {self._seconds:.1f} s of the {stated:.1f} s in its header")
        elif part.demuxer == "wav" and self._source.size:
            # FFmpeg hides this. Programs that write to a pipe state 2 GB or more.
            size = int.from_bytes(read_at(self._source, part.start + 4, 4), "little")
            if self._source.size - part.start + parts.HOLE_BYTES < size < 0x7FFF0000:
                self._warn(f"cut short: it ends at {self._seconds:.1f} s, before its header says")

    def _advance(self, seconds: float) -> None:
        self._seconds += seconds
        if (limit := self._limits.max_seconds) is not None and self._seconds > limit + 1e-6:
            raise self._too_long(limit)

    def _too_long(self, limit: float) -> AudioLimitError:
        return AudioLimitError(self.name, f"longer than the limit of {limit:g} seconds")

    def _check_size(self, size: int) -> None:
        if (limit := self._limits.max_bytes) is not None and size > limit:
            raise AudioLimitError(self.name, f"larger than the limit of {limit:,} bytes")

    def _warn(self, warning: str) -> None:
        if len(self._warnings) < _MAX_WARNINGS:
            self._warnings.append(warning)
        else:
            self._more_warnings += 1


def open_audio(
    source: AudioSource,
    *,
    name: str | None = None,
    limits: Limits = DEFAULT_LIMITS,
    live: bool = False,
) -> AudioReader:
    """Open a recording, as a context manager. `name` is what errors call it.

    Bad audio raises `AudioError`, here or while it is read. An exception from the source's own
    `read` or `seek` comes out as itself. With `live`, blocks come a second at a time as the bytes
    arrive, a pipe is not spooled, and no limit applies.
    """
    if name is None:
        is_path = isinstance(source, str | os.PathLike)
        name = os.fspath(cast(str, source)) if is_path else "audio"
    return AudioReader(source, name, limits, live)


def read_audio(
    source: AudioSource, rate: int, *, name: str | None = None, limits: Limits = DEFAULT_LIMITS
) -> Floats:
    """A whole recording in memory, as mono samples at `rate`."""
    with open_audio(source, name=name, limits=limits) as reader:
        return np.concatenate([np.zeros(0, np.float32), *reader.samples(rate)])
