"""Decode packets, and say how much time was lost wherever they are damaged."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import av
from av import AudioFrame, Packet

from earmark.hashing.audio.events import Gap
from earmark.hashing.audio.formats.demuxer import View, raise_if_out_of_memory
from earmark.hashing.audio.formats.frames import HEADER_BYTES, parse_frame
from earmark.hashing.audio.formats.regions import HOLE_BYTES
from earmark.hashing.audio.formats.tags import TAG_HEADER_BYTES, tag_size

Decode: TypeAlias = "Callable[[Packet[Any]], list[AudioFrame]]"
Timeline: TypeAlias = Iterator[AudioFrame | Gap]
Pieces: TypeAlias = Iterator[tuple[AudioFrame | None, int]]
"""Each frame with its size in bytes, and None with the size of what is neither frame nor tag."""

_FRAMES_TO_SWITCH = 4
_FRAMES_TO_MEASURE = 400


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
                known = lost_frame_bytes() if lost >= HOLE_BYTES else None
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
    elif lost >= HOLE_BYTES:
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
                if junk >= HOLE_BYTES:
                    junk, left_out = junk + view.bytes_left_out - left_out, view.bytes_left_out
                yield None, max(junk, 0)
            end = position + size
        try:
            for frame in decode(packet):
                yield frame, size or 1
        except av.FFmpegError as error:
            raise_if_out_of_memory(error)
            yield None, size
    if end is not None and view.last_bytes().endswith(bytes(HOLE_BYTES)):
        yield None, HOLE_BYTES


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
                if after_tag and junk < HOLE_BYTES:
                    junk = 0  # where two files join: the next one's own tag and Xing frame
                if size >= HOLE_BYTES:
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
