"""Formats that are bare frames: MPEG audio, ADTS, AC-3, LOAS and DTS."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from earmark.hashing.audio.formats.regions import Extent, Region, Uniform, Walk
from earmark.hashing.audio.formats.tags import end_of_tags
from earmark.hashing.audio.source import ByteSource, read_at

HEADER_BYTES = 8
DTS_SYNCS = (
    rb"\x7f\xfe\x80\x01[\xfc-\xff]",
    rb"\xfe\x7f\x01\x80.[\xfc-\xff]",
    rb"\x1f\xff\xe8\x00\x07[\xf0-\xff]",
    rb"\xff\x1f\x00\xe8[\xf0-\xff]\x07",
)
"""In words of 16 and of 14 bits, each with its bytes either way round."""
DTS_SYNC = re.compile(b"|".join(DTS_SYNCS), re.DOTALL)
_SHORTEST_DTS_BYTES, _USUAL_DTS_BYTES, _LONGEST_DTS_BYTES = 96, 4100, 1 << 15

_MPEG1_KBITS = {
    1: (32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448),
    2: (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    3: (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
}
_MPEG2_KBITS = {
    1: (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    2: (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    3: (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_AC3_KBITS = (*_MPEG1_KBITS[3], 384, 448, 512, 576, 640)
_ADTS_RATES = (
    96000,
    88200,
    64000,
    48000,
    44100,
    32000,
    24000,
    22050,
    16000,
    12000,
    11025,
    8000,
    7350,
)

_XING = re.compile(rb"(?s)(?:Xing|Info)\0\0\0(.)(....)(....)")
_MP3_SYNC = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
_MONO_MODE = 3
_FRAMES_TO_CONFIRM = 3
_MOST_RUNS = 50_000
_MOST_KNOWN_HEADERS = 20_000
_LARGEST_COUNTED_BYTES = 1 << 27


class Frame(NamedTuple):
    demuxer: str
    size: int
    settings: int
    """The header bits that stay the same from frame to frame."""
    least_seconds: float = 0.0
    is_mono: bool = False
    """Known for MPEG audio only."""


class Run(NamedTuple):
    """Frames that follow each other with one rate and one number of channels."""

    first: Frame | None
    frames: int
    last: int
    end: int
    """Where the last frame starts, and where it ends."""


def parse_frame(header: bytes) -> Frame | None:
    """The MPEG audio, ADTS, AC-3 or LOAS frame that starts with these bytes."""
    if len(header) < HEADER_BYTES:
        return None
    if header[:2] == b"\x0b\x77":
        return _ac3_frame(header)
    if header[0] == 0x56 and header[1] >= 0xE0:
        return Frame("loas", 3 + (int.from_bytes(header[1:3]) & 0x1FFF), 0)
    if header[0] != 0xFF or header[1] < 0xE0:
        return None
    return _adts_frame(header) if header[1] & 0xF6 == 0xF0 else _mpeg_frame(header)


def _mpeg_frame(header: bytes) -> Frame | None:
    version, layer = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3)
    bit_rate_code, rate_code, padding = header[2] >> 4, header[2] >> 2 & 3, header[2] >> 1 & 1
    if version == 1 or layer == 4 or bit_rate_code in (0, 15) or rate_code == 3:
        return None
    rate = (44100, 48000, 32000)[rate_code] // (4, 0, 2, 1)[version]
    bit_rate = 1000 * (_MPEG1_KBITS if version == 3 else _MPEG2_KBITS)[layer][bit_rate_code - 1]
    if layer == 1:
        size = 4 * (12 * bit_rate // rate + padding)
    else:
        size = (72 if layer == 3 and version != 3 else 144) * bit_rate // rate + padding
    samples = 384 if layer == 1 else 576 if layer == 3 and version != 3 else 1152
    return Frame("mp3", size, rate << 2 | layer, samples / rate, header[3] >> 6 == _MONO_MODE)


def _adts_frame(header: bytes) -> Frame | None:
    size = int.from_bytes(header[3:6]) >> 5 & 0x1FFF
    if size <= 7 or (rate_code := header[2] >> 2 & 15) >= len(_ADTS_RATES):
        return None
    return Frame("aac", size, header[2], 1024 / _ADTS_RATES[rate_code])


def _ac3_frame(header: bytes) -> Frame | None:
    version, rate_code, size_code = header[5] >> 3, header[4] >> 6, header[4] & 63
    if 10 < version <= 16:
        return Frame("eac3", 2 * (int.from_bytes(header[2:4]) & 0x7FF) + 2, rate_code)
    if version > 10 or rate_code == 3 or size_code >= 2 * len(_AC3_KBITS):
        return None
    words = 96_000 * _AC3_KBITS[size_code // 2] // (48000, 44100, 32000)[rate_code]
    size = 2 * (words + (size_code & 1 if rate_code == 1 else 0))
    return Frame("ac3", size, rate_code, 1536 / 48000)


def frame_run(source: ByteSource, offset: int, count: int) -> str | None:
    """The demuxer for what is at `offset`, if `count` uniform frames follow each other there."""
    first = frame = parse_frame(read_at(source, offset, HEADER_BYTES))
    for _ in range(count - 1):
        if first is None or frame is None:
            return None
        offset += frame.size
        frame = parse_frame(read_at(source, offset, HEADER_BYTES))
        # E-AC-3 may wrap an AC-3 core, so the two alternate.
        if frame and (frame.demuxer[-3:], frame.settings) != (first.demuxer[-3:], first.settings):
            return None
    return frame.demuxer if frame else None


def dts_frame_size(source: ByteSource, offset: int) -> int:
    """0 if none is there. It is taken to the next sync word, to count extensions and padding."""
    if not DTS_SYNC.match(header := read_at(source, offset, HEADER_BYTES)):
        return 0
    for size in (_USUAL_DTS_BYTES, _LONGEST_DTS_BYTES):
        if (found := read_at(source, offset, size).find(header[:4], _SHORTEST_DTS_BYTES)) > 0:
            return found
    return (
        (int.from_bytes(header[5:8]) >> 4 & 0x3FFF) + 1
        if header[0] == 0x7F
        else _USUAL_DTS_BYTES // 2
    )


def uniform_frames(data: bytes, offset: int, sizes: dict[bytes, int] | None = None) -> Run:
    """The run at `offset`. `sizes` remembers the headers of earlier runs of the same kind."""
    first = parse_frame(data[offset : offset + HEADER_BYTES])
    if first is None:
        return Run(None, 0, offset, offset)
    sizes = {} if sizes is None else sizes
    # The bytes of a header that settle the frame's size, less ADTS's ever-changing last bits.
    width, count, last = {"mp3": 4, "loas": 3}.get(first.demuxer, 6), 0, offset
    kind = first.demuxer, first.settings, first.is_mono
    while True:
        if not (size := sizes.get(data[offset : offset + width])):
            frame = parse_frame(data[offset : offset + HEADER_BYTES])
            if frame is None or (frame.demuxer, frame.settings, frame.is_mono) != kind:
                return Run(first, count, last, offset)
            size = sizes[data[offset : offset + width]] = frame.size
        last, offset, count = offset, offset + size, count + 1


class FrameWalk(Walk):
    def __init__(self, source: ByteSource, region: Region) -> None:
        super().__init__(source, region)
        self._sizes: dict[tuple[str, int, bool], dict[bytes, int]] = {}
        """The headers that were seen, by the kind of frame."""

    def step(self, offset: int) -> int:
        frame = self._own_frame(offset)
        return frame.size if frame else 0

    def skim(self, offset: int) -> int:
        if (frame := self._own_frame(offset)) is None:
            return offset
        sizes = self._sizes.setdefault((frame.demuxer, frame.settings, frame.is_mono), {})
        if len(sizes) > _MOST_KNOWN_HEADERS:
            sizes.clear()
        run = uniform_frames(read_at(self.source, offset, self._bytes_to_skim(offset)), 0, sizes)
        self.seconds += run.frames * frame.least_seconds
        return offset + run.last

    def regions(self, extent: Extent) -> Sequence[Sequence[Region]]:
        region = replace(self.region, limit=extent.limit)
        if len(self._sizes) == 1 and extent.is_unbroken and not extent.is_cut_short:
            [(demuxer, settings, _)] = self._sizes
            if demuxer == "mp3" and settings & 3 == 3 and extent.limit <= extent.end:
                region = replace(region, uniform=Uniform("mp3", settings >> 2, 2, None))
        return [[region]]

    def _own_frame(self, offset: int) -> Frame | None:
        frame = parse_frame(read_at(self.source, offset, HEADER_BYTES))
        # E-AC-3 may wrap an AC-3 core.
        return frame if frame and frame.demuxer[-3:] == self.region.demuxer[-3:] else None


class DtsWalk(Walk):
    def step(self, offset: int) -> int:
        return dts_frame_size(self.source, offset)


class Xing(NamedTuple):
    """What the first frame of an MP3 says about the whole file."""

    frames: int
    size: int | None
    seconds: float


def xing_header(source: ByteSource, start: int) -> Xing | None:
    head = read_at(source, start, 64)
    found, frame = _XING.search(head), parse_frame(head)
    if not (found and found[1][0] & 1 and frame and frame.demuxer == "mp3"):
        return None
    frames, size = int.from_bytes(found[2]), int.from_bytes(found[3])
    return Xing(frames, size if found[1][0] & 2 else None, frames * frame.least_seconds)


def lost_frame_bytes(source: ByteSource, start: int) -> float | None:
    """The mean size of the frames that were overwritten: those in the Xing count but not found."""
    stated = xing_header(source, start) if source.size else None
    if not (stated and stated.size and stated.size <= _LARGEST_COUNTED_BYTES):
        return None
    if end_of_tags(source, start + stated.size) != source.size:  # cut short, or joined to another
        return None
    data = read_at(source, start, stated.size)
    lost_frames, lost_bytes, offset = stated.frames + 1, stated.size, 0  # with the Xing frame
    for _ in range(_MOST_RUNS):
        if (sync := _MP3_SYNC.search(data, offset)) is None:
            return lost_bytes / lost_frames if min(lost_frames, lost_bytes) > 0 else None
        run, offset = uniform_frames(data, sync.start()), sync.end()
        if run.frames >= _FRAMES_TO_CONFIRM or sync.start() == 0:
            lost_frames -= run.frames
            lost_bytes -= run.end - sync.start()
            offset = max(offset, run.end)
    return None
