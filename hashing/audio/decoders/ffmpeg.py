"""FFmpeg's decoders, run in two ways that give the same samples.

`FFmpegDecoder` takes any format packet by packet, and mends damage on the way. The frames of Ogg
and MP3 are so short that handing each to Python adds a third to the cost. So `FastDecoder` decodes
those wholly inside FFmpeg, and falls back to the other at any sign of damage.
"""

from __future__ import annotations

import gc
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeAlias

import av
from av import AudioFrame, Packet
from av.filter import Graph
from av.stream import Discard

from earmark.hashing.audio.decoders import decoder
from earmark.hashing.audio.events import Gap, UndecodableError
from earmark.hashing.audio.formats import containers, frames, regions, streams
from earmark.hashing.audio.formats.demuxer import Demuxer, View, has_packets, raise_if_out_of_memory
from earmark.hashing.audio.formats.frames import HEADER_BYTES, parse_frame
from earmark.hashing.audio.formats.tags import (
    TAG_HEADER_BYTES,
    end_of_tags,
    start_of_last_tags,
    tag_size,
)
from earmark.hashing.audio.source import ByteSource, read_at

Decode: TypeAlias = "Callable[[Packet[Any]], list[AudioFrame]]"
Timeline: TypeAlias = Iterator[AudioFrame | Gap]
Pieces: TypeAlias = Iterator[tuple[AudioFrame | None, int]]
"""Each frame with its size in bytes, and None with the size of what is neither frame nor tag."""

_FRAMES_TO_SWITCH = 4
_FRAMES_TO_MEASURE = 400

_UNTIMED = ("mp3", "aac", "ac3", "eac3")
_NO_STATED_LENGTH = ("ogg", "loas", "dts", "spdif", "mlp", "truehd", "wtv", *streams.WALKS)
_STATED_SIZE = ("mov", "matroska", "asf", "avi")
_MEASURED_WITH_VIDEO = ("mov", "matroska", "avi", "ogg", "mxf", *streams.WALKS)
# A smaller step in the timestamps is not a gap. Most containers round or estimate them.
_JITTER_SECONDS = {"flac": 0.001, "wv": 0.001, "mpegts": 0.04}
_USUAL_JITTER_SECONDS = 0.1
_ERRORS_IN_A_ROW = 200

FAST_SIZES = range(1 << 15, 1 << 26)
"""In bytes. A smaller file is not worth the setting up, and a copy is held in memory."""
_DECODERS = {"vorbis": "vorbis", "opus": "opus", "mp3": "mp3float"}
_FAST_JITTER_SECONDS = 0.05
_FIRST_STEP_SAMPLES = 4096


class Clock:
    """Follows a container's timestamps. It outlives a demuxer that has to be restarted."""

    def __init__(self, next_seconds: float | None = None) -> None:
        self.next_seconds = next_seconds
        """When the next frame is due. None accepts any time."""
        self.late_seconds = 0.0
        """The time of the first frame, if it was accepted so."""

    def follow(
        self,
        packets: Iterator[Packet[Any]],
        decode: Decode,
        tick: float,
        jitter_seconds: float,
        is_intact: Callable[[], bool],
    ) -> Timeline:
        """`tick` is a timestamp's unit in seconds. `is_intact` tells a pause from lost packets."""
        expected = math.inf if self.next_seconds is None else self.next_seconds
        damaged = False
        for packet in packets:
            try:
                frames = decode(packet)
            except av.FFmpegError as error:
                raise_if_out_of_memory(error)
                if not packet.size:  # some muxers store an empty one at the end
                    continue
                damaged = True
                if expected == math.inf and packet.pts is not None:
                    expected = max(packet.pts * tick, 0)
                continue
            for frame in frames:
                if (pts := frame.pts) is not None:
                    seconds = pts * tick
                    if seconds - expected > jitter_seconds or damaged:
                        yield Gap(max(seconds - expected, 0.0), not damaged and is_intact())
                        damaged = False
                    if expected == math.inf:
                        self.late_seconds = max(seconds, 0.0)
                    expected = seconds
                expected += frame.samples / (frame.sample_rate or 1)
                yield frame
        self.next_seconds = None if expected == math.inf else expected
        if damaged:
            yield Gap(0.0)


def count_bytes(
    pieces: Pieces, lost: int, lost_frame_bytes: Callable[[], float | None]
) -> Timeline:
    """For raw streams of frames, which have no timestamps: lost bytes stand for lost time.

    Junk can decode as a frame or two by chance, so a new rate or channel count is accepted only
    once it lasts. `lost` is what is missing before the first packet. Lost frames are taken to
    be as large as those so far, unless `lost_frame_bytes` knows better.
    """
    settings: tuple[int, int] | None = None
    unconfirmed: list[tuple[AudioFrame, int]] = []
    needed = _FRAMES_TO_MEASURE if lost else _FRAMES_TO_SWITCH
    good_bytes = good_frames = 0
    for frame, size in pieces:
        if frame is None:
            lost += size
            continue
        if (seen := _settings(frame)) == settings:
            if unconfirmed:
                lost += sum(size for _, size in unconfirmed)
                unconfirmed.clear()
            good_bytes += size
            good_frames += 1
            if lost:
                known = lost_frame_bytes() if lost >= regions.HOLE_BYTES else None
                yield from _gap(lost / (known or good_bytes / good_frames), frame)
                lost = 0
            yield frame
            continue
        if unconfirmed and seen != _settings(unconfirmed[0][0]):
            if len(unconfirmed) >= _FRAMES_TO_SWITCH:
                yield from _accept(unconfirmed, lost)
                lost, settings, needed = 0, None, _FRAMES_TO_SWITCH
                unconfirmed.clear()
            elif (
                len(unconfirmed) == 1
                and settings
                and _settings(unconfirmed[0][0]) == (settings[0], seen[1])
            ):
                unconfirmed[0][0].sample_rate = seen[0]  # FFmpeg's MP3 decoder notices a frame late
            else:
                lost += sum(size for _, size in unconfirmed)
                unconfirmed.clear()
        unconfirmed.append((frame, size))
        if len(unconfirmed) >= needed:
            yield from _accept(unconfirmed, lost)
            good_bytes, good_frames = sum(size for _, size in unconfirmed), len(unconfirmed)
            lost, settings, needed = 0, seen, _FRAMES_TO_SWITCH
            unconfirmed.clear()
    if settings is None and unconfirmed:
        yield from _accept(unconfirmed, lost)
    elif lost >= regions.HOLE_BYTES:
        yield Gap(0.0)


def _settings(frame: AudioFrame) -> tuple[int, int]:
    return frame.sample_rate, frame.layout.nb_channels


def _accept(frames: list[tuple[AudioFrame, int]], lost: int) -> Timeline:
    yield from _gap(lost * len(frames) / sum(size for _, size in frames), frames[-1][0])
    yield from (frame for frame, _ in frames)


def _gap(frames: float, like: AudioFrame) -> Timeline:
    if count := round(frames):
        yield Gap(count * like.samples / like.sample_rate)


def adts_frames_and_junk(packets: Iterator[Packet[Any]], decode: Decode, view: View) -> Pieces:
    """The ADTS demuxer steps over junk and tags, which shows in the packets' positions."""
    end, left_out = None, 0
    for packet in packets:
        size, position = packet.size, packet.pos
        if position is not None:
            if end is not None and position > end:
                junk = position - end - view.tag_bytes_at(end + left_out)
                if junk >= regions.HOLE_BYTES:
                    junk, left_out = junk + view.bytes_left_out - left_out, view.bytes_left_out
                yield None, max(junk, 0)
            end = position + size
        try:
            for frame in decode(packet):
                yield frame, size or 1
        except av.FFmpegError as error:
            raise_if_out_of_memory(error)
            yield None, size
    if end is not None and view.last_bytes().endswith(bytes(regions.HOLE_BYTES)):
        yield None, regions.HOLE_BYTES


def frames_and_junk(packets: Iterator[Packet[Any]], decode: Decode, view: View) -> Pieces:
    """The MP3 and AC-3 parsers hand junk over glued to a frame, so it shows as an unusual size."""
    usual = tag_left = 0
    after_tag = False
    for packet in packets:
        size = packet.size
        if tag_left >= size > 0:
            tag_left -= size
            continue
        try:
            frames = None if tag_left else decode(packet)
        except av.FFmpegError as error:
            raise_if_out_of_memory(error)
            frames = None
        if size and (not frames or not 0 <= usual - size <= 1):
            data = memoryview(packet)
            if tag_left or _whole_frames(data) != size or frames is None:
                in_tags = _end_of_tags(data, tag_left)
                tag_left = max(in_tags - size, 0)
                junk = size - in_tags
                after_tag = after_tag or in_tags > 0
                if after_tag and junk < regions.HOLE_BYTES:
                    junk = 0  # where two files join: the next one's own tag and Xing frame
                if size >= regions.HOLE_BYTES:
                    junk, view.bytes_left_out = junk + view.bytes_left_out, 0
                size = min(_whole_frames(data) or usual or size, size) if frames else 0
                yield None, max(junk - size, 0)
            else:
                usual, after_tag = size, False
        for frame in frames or ():
            yield frame, size or usual or 1


def _whole_frames(data: memoryview) -> int:
    end = 0
    while frame := parse_frame(bytes(data[end : end + HEADER_BYTES])):
        end += frame.size
    return end


def _end_of_tags(data: memoryview, end: int) -> int:
    while size := tag_size(bytes(data[end : end + TAG_HEADER_BYTES])):
        end += size
    return end


class FFmpegDecoder(decoder.Decoder):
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
        if region.demuxer == "tak" and last > 2 * max(others, default=last) + regions.SLACK_BYTES:
            ends.pop()  # Old encoders do not mark the last frame, so what follows is glued to it.
        return region.start - len(region.prefix) + max(ends) if ends else 0

    def late_seconds(self) -> float:
        if self._region.demuxer != "avi":
            return self._clock.late_seconds
        start, index = self._region.start, self._stream.index
        return containers.empty_avi_chunks(self._source, start, index) * self._tick

    def events(self) -> Iterator[decoder.Pcm | Gap]:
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
        for event in _joined(timeline, 0 if region.limit is None else decoder.SAMPLES_A_BLOCK):
            view.check()
            yield event
        view.check()
        is_truncated = region.demuxer == "ogg" and containers.ogg_is_truncated(view.last_bytes())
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
            header = region.prefix or read_at(self._source, start, frames.STREAMINFO_BYTES)
            if frames.has_variable_blocks(header):
                return frames.retimed_flac(packets, frames.stated_format(header))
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


def stated_by_frames(source: ByteSource, region: regions.Region) -> float | None:
    """The length in an MP3's Xing header."""
    xing = frames.xing_header(source, end_of_tags(source, region.start))
    return xing.seconds if xing and not region.headless else None


def read_tags(source: ByteSource, region: regions.Region) -> dict[str, str]:
    try:
        with closing(Demuxer(source, _with_last_tags(source, region))) as demuxer:
            return demuxer.tags(demuxer.chosen_stream(region))
    except UndecodableError:
        return {}


def _with_last_tags(source: ByteSource, region: regions.Region) -> regions.Region:
    """The tags after bare frames are kept from their decoder, which would take them for damage."""
    if region.demuxer not in regions.BARE_FRAMES or region.limit in (None, source.size):
        return region
    is_last = end_of_tags(source, region.limit or 0) >= start_of_last_tags(source)
    return replace(region, limit=source.size) if is_last else region


def _joined(timeline: Timeline, most_samples: int) -> Iterator[decoder.Pcm | Gap]:
    """Join frames inside FFmpeg: an array for each would cost half as much again as decoding."""
    fifo, size = av.AudioFifo(), 0
    for item in timeline:
        if isinstance(item, Gap):
            if rest := fifo.read():
                yield decoder.to_pcm(rest)
            yield item
            continue
        item.pts = None  # or the queue insists on exact timestamps
        try:
            fifo.write(item)
        except ValueError:  # the rate, the channels or the sample format changed
            if rest := fifo.read():
                yield decoder.to_pcm(rest)
            fifo, size = av.AudioFifo(), 0
            fifo.write(item)
        if not size:
            size = decoder.block_samples(item.sample_rate, item.layout.nb_channels, most_samples)
        while fifo.samples >= size and (block := fifo.read(size)):
            yield decoder.to_pcm(block)
    if rest := fifo.read():
        yield decoder.to_pcm(rest)


class FallBackError(Exception):
    """The samples so far are valid, but the rest needs the repairing decoder."""


def suits_fast_decoder(region: regions.Region) -> bool:
    is_whole = not (region.start or region.headless or region.prefix)
    return is_whole and (region.limit or 0) in FAST_SIZES and hasattr(os, "memfd_create")


class FastDecoder(decoder.Decoder):
    def __init__(
        self, source: ByteSource, region: regions.Region, uniform: regions.Uniform
    ) -> None:
        self._source, self._region, self._uniform = source, region, uniform
        self.codec, self.stated_seconds = uniform.codec, stated_by_frames(source, region)

    def tags(self) -> dict[str, str]:
        return read_tags(self._source, self._region)

    def events(self) -> Iterator[decoder.Pcm | Gap]:
        region, (codec, rate, channels, seconds) = self._region, self._uniform
        size = decoder.block_samples(rate, max(channels, 2))
        data = read_at(self._source, 0, region.limit or 0)
        try:
            with _in_memory(data) as descriptor, _graph() as graph:
                del data
                frames = _decode(graph, descriptor, region.demuxer, _DECODERS[codec], size)
                yield from map(decoder.to_pcm, _without_gaps(frames, seconds))
        except (av.FFmpegError, OSError, ValueError) as error:
            raise FallBackError from error


@contextmanager
def _in_memory(data: bytes) -> Iterator[int]:
    """A filter cannot read from Python. With a copy it needs no path, and storage cannot fail."""
    with open(os.memfd_create("audio"), "w+b") as file:
        file.write(data)
        del data
        file.seek(0)
        yield file.fileno()


@contextmanager
def _graph() -> Iterator[Graph]:
    graph = Graph()
    graph.threads = 1
    try:
        yield graph
    finally:
        # A graph has no `close`, and it and its filters refer to each other. Left so, it would
        # keep the file's copy open until the next full collection, thousands of files later.
        for filters in gc.get_referents(graph):
            if isinstance(filters, dict | list):
                filters.clear()


def _decode(
    graph: Graph, descriptor: int, demuxer: str, codec: str, size: int
) -> Iterator[av.AudioFrame]:
    # The headers say all that the decoder needs, so FFmpeg need not decode some frames on trial.
    options = f"fd={descriptor}:protocol_whitelist=fd:codec_whitelist={codec}:probesize=32"
    movie = graph.add(
        "amovie", filename="fd:", format_name=demuxer, format_opts=options, dec_threads="1"
    )
    # In two steps, because seconds of small frames left waiting would each need fresh memory.
    gatherers = [graph.add("asetnsamples", n=str(n), pad="0") for n in (_FIRST_STEP_SAMPLES, size)]
    sink = graph.add("abuffersink")
    graph.link_nodes(movie, *gatherers, sink).configure()
    while True:
        try:
            frame = sink.pull()
        except EOFError:
            return
        if isinstance(frame, av.AudioFrame):
            yield frame


def _without_gaps(decoded: Iterator[av.AudioFrame], end: float | None) -> Iterator[av.AudioFrame]:
    """Falls back at a timestamp gap. Holds two frames, since a loss can show two frames late."""
    held: deque[av.AudioFrame] = deque()
    expected = 0.0
    for frame in decoded:
        if frame.time is None or (held and abs(frame.time - expected) > _FAST_JITTER_SECONDS):
            raise FallBackError
        if len(held) == 2:
            yield held.popleft()
        held.append(frame)
        expected = frame.time + frame.samples / frame.sample_rate
    if not held or (end is not None and abs(end - expected) > _FAST_JITTER_SECONDS):
        raise FallBackError
    yield from held
