"""The decoder for nearly everything: FFmpeg, packet by packet, with damage mended on the way."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from typing import Any

import av
from av.stream import Discard

from earmark.hashing.audio.decoders.decoder import (
    SAMPLES_A_BLOCK,
    Decoder,
    Pcm,
    block_samples,
    to_pcm,
)
from earmark.hashing.audio.decoders.timeline import (
    Clock,
    Timeline,
    adts_frames_and_junk,
    count_bytes,
    frames_and_junk,
)
from earmark.hashing.audio.events import Gap, UndecodableError
from earmark.hashing.audio.formats import containers, flac, frames, ogg, streams
from earmark.hashing.audio.formats.demuxer import Demuxer, has_packets, raise_if_out_of_memory
from earmark.hashing.audio.formats.regions import BARE_FRAMES, SLACK_BYTES, Region
from earmark.hashing.audio.formats.tags import end_of_tags, start_of_last_tags
from earmark.hashing.audio.source import ByteSource, read_at

_UNTIMED = ("mp3", "aac", "ac3", "eac3")
_NO_STATED_LENGTH = ("ogg", "loas", "dts", "spdif", "mlp", "truehd", "wtv", *streams.WALKS)
_STATED_SIZE = ("mov", "matroska", "asf", "avi")
_MEASURED_WITH_VIDEO = ("mov", "matroska", "avi", "ogg", "mxf", *streams.WALKS)
# A smaller step in the timestamps is not a gap. Most containers round or estimate them.
_JITTER_SECONDS = {"flac": 0.001, "wv": 0.001, "mpegts": 0.04}
_USUAL_JITTER_SECONDS = 0.1
_ERRORS_IN_A_ROW = 200


class FFmpegDecoder(Decoder):
    def __init__(
        self, source: ByteSource, demuxer: Demuxer, clock: Clock, is_intact: Callable[[], bool]
    ) -> None:
        """It takes over the demuxer. `is_intact` is asked if the timestamps jump."""
        self._whole, self._demuxer, self._clock, self._is_intact = source, demuxer, clock, is_intact
        self._source, self._region, self._view = demuxer.source, demuxer.region, demuxer.view
        try:
            self._stream = demuxer.chosen_stream(self._region)
        except UndecodableError:
            demuxer.close()
            raise
        self._tick = float(self._stream.time_base or 0)
        self._last_packets: deque[av.Packet[Any]] = deque()
        self._gave_up = False
        self.codec = self._stream.codec_context.codec.canonical_name
        self.stated_seconds = self._stated_seconds()
        self.judged_by_size = self._region.demuxer in _STATED_SIZE and not self._has_own_length()

    def close(self) -> None:
        self._demuxer.close()

    def tags(self) -> dict[str, str]:
        if _with_last_tags(self._whole, self._region) is self._region:
            return self._demuxer.tags(self._stream)
        return read_tags(self._whole, self._region)

    @property
    def offset(self) -> int:
        return self._view.offset

    @property
    def read_to(self) -> int:
        region, view = self._region, self._view
        if region.limit is None and region.demuxer != "wv":
            return view.offset * view.stopped  # Only a chain's next link ends a live file.
        packets = [one for one in self._last_packets if one.pos is not None]
        ends = [(one.pos or 0) + one.size for one in packets]
        *others, last = [one.size for one in packets] or [0]
        if region.demuxer == "tak" and last > 2 * max(others, default=last) + SLACK_BYTES:
            ends.pop()  # Old encoders do not mark the last frame, so what follows is glued to it.
        return region.start - len(region.prefix) + max(ends) if ends else 0

    def late_seconds(self) -> float:
        if self._region.demuxer != "avi":
            return self._clock.late_seconds
        start, index = self._region.start, self._stream.index
        return containers.empty_avi_chunks(self._source, start, index) * self._tick

    def events(self) -> Iterator[Pcm | Gap]:
        region, view, decode = self._region, self._view, self._stream.codec_context.decode
        view.shorten_holes = region.demuxer in (*_UNTIMED, "flac", "ogg")
        packets = self._own_packets()
        if region.demuxer in _UNTIMED:
            split = adts_frames_and_junk if region.demuxer == "aac" else frames_and_junk
            start = end_of_tags(self._source, region.start)
            counted = cache(partial(frames.lost_frame_bytes, self._source, start))
            timeline = count_bytes(split(packets, decode, view), region.missing_bytes, counted)
        else:
            jitter = _JITTER_SECONDS.get(region.demuxer, _USUAL_JITTER_SECONDS)
            timeline = self._clock.follow(packets, decode, self._tick, jitter, self._is_intact)
        # A live stream's sound is passed on as soon as there is a second of it.
        for event in _joined(timeline, 0 if region.limit is None else SAMPLES_A_BLOCK):
            view.check()
            yield event
        view.check()
        is_truncated = region.demuxer == "ogg" and ogg.is_truncated(view.last_bytes())
        if (self._gave_up or is_truncated) and not view.stopped:
            yield Gap(0.0)

    def _stated_seconds(self) -> float | None:
        """FFmpeg's guesses from the bit rate do not count."""
        region, container = self._region, self._demuxer.container
        if region.limit is None or region.ignore_length or region.demuxer in _NO_STATED_LENGTH:
            return None
        if region.headless or region.demuxer in _UNTIMED:
            return stated_by_frames(self._source, region)
        if len(container.streams.audio) > 1 and region.demuxer != "mov":
            return None  # each is given the length of the longest
        if self._stream.duration and self._tick:
            return self._stream.duration * self._tick
        if container.duration and len(container.streams) == 1:
            return container.duration / av.time_base
        return None

    def _has_own_length(self) -> bool:
        """FFmpeg gives a stream without a length that of the longest, or else a guess."""
        region, container = self._region, self._demuxer.container
        if region.demuxer == "avi":
            return not containers.is_piped_avi(read_at(self._source, region.start, 8))
        if sum(map(has_packets, container.streams)) == 1:
            return True
        own, longest = (self._stream.duration or 0) * self._tick, container.duration or 0
        return region.demuxer == "mov" and abs(own - longest / av.time_base) > 2 * self._tick

    def _own_packets(self) -> Iterator[av.Packet[Any]]:
        region, stream = self._region, self._stream
        others = [one for one in self._demuxer.container.streams if one is not stream]
        if region.demuxer not in _MEASURED_WITH_VIDEO and any(map(has_packets, others)):
            # Only the last packet of all says where such a file ends.
            packets = self._packets([stream, *others])
            return (packet for packet in packets if packet.stream is stream)
        for other in others:
            other.discard = Discard.all
        packets = self._packets([stream])
        if region.demuxer == "flac" and region.limit is not None:
            start = end_of_tags(self._source, region.start)
            header = region.prefix or read_at(self._source, start, flac.STREAM_HEADER_BYTES)
            if flac.has_variable_blocks(header):
                return flac.retimed(packets, flac.stated_format(header))
        return packets

    def _packets(self, wanted: list[av.stream.Stream]) -> Iterator[av.Packet[Any]]:
        """Retries after an error, because most demuxers then resynchronise."""
        errors, furthest = 0, 0
        self._last_packets = deque(maxlen=3 + len(wanted))  # each stream ends with an empty one
        remember = self._last_packets.append
        while errors < _ERRORS_IN_A_ROW:
            try:
                for packet in self._demuxer.container.demux(wanted):
                    remember(packet)
                    yield packet
                return
            except IndexError:  # PyAV raises it at the end if a stream appeared mid-file
                return
            except av.FFmpegError as error:
                raise_if_out_of_memory(error)
                self._view.check()
            if self._region.demuxer == "wv":  # the WavPack demuxer never resynchronises
                return
            errors = errors + 1 if self._view.offset <= furthest else 0
            furthest = max(furthest, self._view.offset)
        self._gave_up = True


def stated_by_frames(source: ByteSource, region: Region) -> float | None:
    """The length in an MP3's Xing header."""
    xing = (
        None if region.headless else frames.xing_header(source, end_of_tags(source, region.start))
    )
    return xing.seconds if xing else None


def read_tags(source: ByteSource, region: Region) -> dict[str, str]:
    try:
        with closing(Demuxer(source, _with_last_tags(source, region))) as demuxer:
            return demuxer.tags(demuxer.chosen_stream(region))
    except UndecodableError:
        return {}


def _with_last_tags(source: ByteSource, region: Region) -> Region:
    """The tags after bare frames are kept from their decoder, which would take them for damage."""
    if region.demuxer not in BARE_FRAMES or region.limit in (None, source.size):
        return region
    is_last = end_of_tags(source, region.limit or 0) >= start_of_last_tags(source)
    return replace(region, limit=source.size) if is_last else region


def _joined(timeline: Timeline, most_samples: int) -> Iterator[Pcm | Gap]:
    """Join frames inside FFmpeg: an array for each would cost half as much again as decoding."""
    fifo, size = av.AudioFifo(), 0
    for item in timeline:
        if isinstance(item, Gap):
            if rest := fifo.read():
                yield to_pcm(rest)
            yield item
            continue
        item.pts = None  # or the queue insists on exact timestamps
        try:
            fifo.write(item)
        except ValueError:  # the rate, the channels or the sample format changed
            if rest := fifo.read():
                yield to_pcm(rest)
            fifo, size = av.AudioFifo(), 0
            fifo.write(item)
        if not size:
            size = block_samples(item.sample_rate, item.layout.nb_channels, most_samples)
        while fifo.samples >= size and (block := fifo.read(size)):
            yield to_pcm(block)
    if rest := fifo.read():
        yield to_pcm(rest)
