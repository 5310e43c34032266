"""Decode one part of a source with FFmpeg."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.stream import Discard

from earmark.hashing.audio.decoders import fast_path
from earmark.hashing.audio.decoders.pcm import (
    Pcm,
    UndecodableError,
    block_samples,
    split_channels,
    to_floats,
)
from earmark.hashing.audio.formats import mp3, ogg, tags
from earmark.hashing.audio.formats.parts import Part
from earmark.hashing.audio.out_of_memory import raise_if_out_of_memory
from earmark.hashing.audio.repair import fragments
from earmark.hashing.audio.repair.timeline import (
    Clock,
    Timeline,
    adts_frames_and_junk,
    count_bytes,
    frames_and_junk,
)
from earmark.hashing.audio.source import Source, read_at
from earmark.hashing.audio.view import View

# Formats with no container, and the most bytes per second that each can take.
_RAW_STREAMS = {"mp3": 56_000, "aac": 300_000, "ac3": 80_000, "eac3": 768_000}
# These announce their streams only as they go, so FFmpeg has to read ahead.
_NO_STREAM_LIST = ("mpegts", "mpeg", "flv")
# A smaller step in the timestamps is not a gap. Most containers round or estimate them.
_JITTER_SECONDS = {"flac": 0.001, "wv": 0.001, "mpegts": 0.04}
_ERRORS_IN_A_ROW = 200
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


class FFmpegDecoder:
    def __init__(self, source: Source, part: Part, clock: Clock, *, live: bool) -> None:
        self._source, self._part, self._clock, self._live = source, part, clock, live
        self._audio_start = tags.end_of_tags(source, part.start)
        stop_at = None
        if part.demuxer == "ogg":  # each link of a chain is a part, with a codec of its own
            stop_at = ogg.FIRST_PAGE, ogg.end_of_first_pages(source, part.start)
            if not (live or part.headless) and ogg.first_audio_is_damaged(source, part.start):
                clock.next_seconds = 0.0
        if part.demuxer == "mov":
            source = fragments.with_holes_marked(source, part.start)
        self._view = View(source, part.start, prefix=part.prefix, stop_at=stop_at)
        self.resume_at: int | None = None
        """Where to look for more audio, once the blocks are exhausted."""
        self._gave_up = False
        self._container, as_latin1 = self._open()
        streams = self._container.streams
        stream = streams.best("audio") or next(iter(streams.audio), None)
        if not isinstance(stream, av.AudioStream) or stream.codec_context is None:
            has_audio = stream is not None
            self.close()
            raise UndecodableError("no decoder for its audio" if has_audio else "no audio stream")
        self._stream = stream
        self.codec: str = stream.codec_context.codec.canonical_name
        groups = [self._container.metadata, stream.metadata]
        if part.demuxer != "ogg" and len(streams.audio) > 1:
            groups.pop()  # a stream's title is then "Commentary" or the like
        self.tags = tags.normalise(map(tags.from_latin1, groups) if as_latin1 else groups)

    def close(self) -> None:
        self._container.close()

    def _open(self) -> tuple[InputContainer, bool]:
        try:
            try:
                return self._open_with(), False
            except UnicodeDecodeError:
                self._view.seek(0)
                return self._open_with(metadata_encoding="latin-1"), True
        except av.FFmpegError as error:
            raise_if_out_of_memory(error)
            cause = f"its {self._part.demuxer.upper()} header is damaged or cut short"
            if self._part.demuxer == "mov":
                cause = "its MP4 index is damaged or missing"
            raise UndecodableError(cause) from error
        finally:
            self._view.check()

    def _open_with(self, **arguments: Any) -> InputContainer:
        demuxer = self._part.demuxer
        options = {"protocol_whitelist": "none"}
        if demuxer == "aac":
            # Its search for the next frame ends at `probesize`, and a parser would hide the skip.
            options |= {"fflags": "+noparse+nofillin", "analyzeduration": "1"}
        elif demuxer not in _NO_STREAM_LIST:
            # No trial decoding: it costs more than a short clip does, above all with cover art.
            options |= {"probesize": "32", "codec_whitelist": "none", "fflags": "-genpts"}
        elif self._live:
            options["analyzeduration"] = "1000000"
        if demuxer == "ogg":  # one timestamp a page is all that the file holds anyway
            options["fflags"] += "+noparse+nofillin"
        if demuxer == "wav" and self._outgrows_its_header():
            options["ignore_length"] = "1"
        container: InputContainer = av.open(
            self._view, "r", format=demuxer, container_options=options, **arguments
        )
        return container

    def _outgrows_its_header(self) -> bool:
        """A plain WAV header cannot state the length of a live stream, or of more than 4 GB."""
        size = self._source.size
        is_riff = read_at(self._source, self._part.start, 4) == b"RIFF"
        return size is None or (size > 1 << 32 and is_riff)

    def stated_seconds(self) -> float | None:
        """The length that a header promises. FFmpeg's guesses from the bit rate do not count."""
        if self._source.size is None:
            return None
        if self._part.headless or self._part.demuxer in ("ogg", *_NO_STREAM_LIST):
            return None
        if self._part.demuxer in _RAW_STREAMS:
            return mp3.stated_seconds(self._source, self._audio_start)
        if self._stream.duration and self._stream.time_base:
            return float(self._stream.duration * self._stream.time_base)
        if self._container.duration and len(self._container.streams) == 1:
            return self._container.duration / av.time_base
        return None

    def surely_longer_than(self, seconds: float) -> bool:
        """Whether the headers or the file size prove it, without decoding."""
        size = (self._source.size or 0) - self._audio_start
        known = self.stated_seconds()
        if self._part.demuxer == "ogg" and size > 100 * seconds and self._stream.time_base:
            known = ogg.stated_seconds(self._source, self._part.start, 1 / self._tick)
        elif known is None and self._part.demuxer in _RAW_STREAMS:
            known = size / _RAW_STREAMS[self._part.demuxer]
        return known is not None and known > seconds + 1  # headers count the encoder's padding

    @property
    def _tick(self) -> float:
        return float(self._stream.time_base or 0)

    @property
    def offset(self) -> int:
        return self._view.offset

    def blocks(self) -> Iterator[Pcm | float]:
        """Blocks of samples, and between them the seconds that are missing."""
        done = 0
        try:
            for frame in self._fast_frames():
                done += frame.samples
                yield _to_pcm(frame)
        except fast_path.FallBackError:
            pass
        else:
            return
        yield from _skip_samples(self._repairing_blocks(), done)

    def _fast_frames(self) -> Iterator[av.AudioFrame]:
        starts_in_a_gap = self._clock.next_seconds is not None
        if self._live or starts_in_a_gap or len(self._container.streams.audio) > 1:
            raise fast_path.FallBackError
        return fast_path.frames(self._source, self._part, self._stream)

    def _repairing_blocks(self) -> Iterator[Pcm | float]:
        for other in self._container.streams:
            if other is not self._stream:
                other.discard = Discard.all
        demuxer, decode = self._part.demuxer, self._stream.codec_context.decode
        self._view.shorten_holes = demuxer in (*_RAW_STREAMS, "flac", "ogg")
        if demuxer in _RAW_STREAMS:
            split = adts_frames_and_junk if demuxer == "aac" else frames_and_junk
            pieces = split(self._packets(), decode, self._view)
            counted = cache(partial(mp3.lost_frame_bytes, self._source, self._audio_start))
            timeline = count_bytes(pieces, self._part.missing_bytes, counted)
        else:
            jitter = _JITTER_SECONDS.get(demuxer, 0.1)
            timeline = self._clock.follow(self._packets(), decode, self._tick, jitter)
        for block in _join_frames(timeline, live=self._live):
            self._view.check()
            yield block
        self._view.check()
        if self._view.stopped:
            self.resume_at = self._view.offset
        elif self._gave_up or (demuxer == "ogg" and ogg.is_truncated(self._view.last_bytes())):
            yield 0.0

    def _packets(self) -> Iterator[av.Packet[Any]]:
        """Retries after an error, because most demuxers then resynchronise."""
        errors, furthest, packet = 0, 0, None
        while errors < _ERRORS_IN_A_ROW:
            try:
                for packet in self._container.demux(self._stream):
                    yield packet
                return
            except IndexError:  # PyAV raises it at the end if a stream appeared mid-file
                return
            except av.FFmpegError as error:
                raise_if_out_of_memory(error)
                self._view.check()
            if self._part.demuxer == "wv":  # the WavPack demuxer never resynchronises
                self.resume_at = self._part.start + ((packet and packet.pos) or 0) + 1
                return
            errors = errors + 1 if self._view.offset <= furthest else 0
            furthest = max(furthest, self._view.offset)
        self._gave_up = True


def _skip_samples(blocks: Iterator[Pcm | float], samples: int) -> Iterator[Pcm | float]:
    for block in blocks:
        if samples <= 0:
            yield block
        elif isinstance(block, Pcm):
            if samples < len(block.channels[0]):
                yield Pcm([channel[samples:] for channel in block.channels], block.rate)
            samples -= len(block.channels[0])


def _join_frames(timeline: Timeline, *, live: bool) -> Iterator[Pcm | float]:
    """Join frames inside FFmpeg: an array for each would cost half as much again as decoding."""
    fifo, size = av.AudioFifo(), 0
    for item in timeline:
        if isinstance(item, float):
            if rest := fifo.read():
                yield _to_pcm(rest)
            yield item
            continue
        item.pts = None  # or the queue insists on exact timestamps
        try:
            fifo.write(item)
        except ValueError:  # the rate, the channels or the sample format changed
            if rest := fifo.read():
                yield _to_pcm(rest)
            fifo, size = av.AudioFifo(), 0
            fifo.write(item)
        if not size:
            size = block_samples(item.sample_rate, item.layout.nb_channels, live=live)
        while fifo.samples >= size and (block := fifo.read(size)):
            yield _to_pcm(block)
    if rest := fifo.read():
        yield _to_pcm(rest)


def _to_pcm(frame: av.AudioFrame) -> Pcm:
    sample_type = _SAMPLE_TYPES[frame.format.name.removesuffix("p")]
    count, channels = frame.samples, frame.layout.nb_channels
    buffers: Sequence[Any] = frame.planes  # PyAV's stubs do not say that these are buffers
    if frame.format.is_planar:
        planes = [np.frombuffer(plane, sample_type, count) for plane in buffers]
        return Pcm([to_floats(plane) for plane in planes], frame.sample_rate)
    interleaved = np.frombuffer(buffers[0], sample_type, count * channels)
    return Pcm(split_channels(interleaved, channels), frame.sample_rate)
