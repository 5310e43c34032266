"""Formats that are bare frames: MPEG audio, ADTS, AC-3, LOAS, DTS and FLAC."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from earmark.hashing.audio.formats.regions import Extent, Region, Uniform, Walk
from earmark.hashing.audio.formats.tags import end_of_tags, start_of_last_tags
from earmark.hashing.audio.source import ByteSource, Window, read_at

if TYPE_CHECKING:
    from av import Packet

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

FLAC_HEADER_BYTES = 16
STREAMINFO_BYTES = 42
_FLAC_RATES = (0, 88200, 176400, 192000, 8000, 16000, 22050, 24000, 32000, 44100, 48000, 96000)
_FLAC_BITS = (0, 8, 12, 0, 16, 20, 24, 32)
_FLAC_SYNC = re.compile(rb"\xff[\xf8\xf9]")
_FIXED = b"\xf8"
_MOST_FALSE_SYNCS = 256
_MOST_METADATA_BLOCKS = 1024


class Frame(NamedTuple):
    demuxer: str
    size: int
    settings: int
    """The header bits that stay the same from frame to frame."""
    least_seconds: float = 0.0
    is_mono: bool = False
    """Known for MPEG audio only."""


class FrameRun(NamedTuple):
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
    stated = (int.from_bytes(header[5:8]) >> 4 & 0x3FFF) + 1
    return stated if header[0] == 0x7F else _USUAL_DTS_BYTES // 2


def uniform_frames(data: bytes, offset: int, sizes: dict[bytes, int] | None = None) -> FrameRun:
    """The run at `offset`. `sizes` remembers the headers of earlier runs of the same kind."""
    first = parse_frame(data[offset : offset + HEADER_BYTES])
    if first is None:
        return FrameRun(None, 0, offset, offset)
    sizes = {} if sizes is None else sizes
    # The bytes of a header that settle the frame's size, less ADTS's ever-changing last bits.
    width, count, last = {"mp3": 4, "loas": 3}.get(first.demuxer, 6), 0, offset
    kind = first.demuxer, first.settings, first.is_mono
    while True:
        if not (size := sizes.get(data[offset : offset + width])):
            frame = parse_frame(data[offset : offset + HEADER_BYTES])
            if frame is None or (frame.demuxer, frame.settings, frame.is_mono) != kind:
                return FrameRun(first, count, last, offset)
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


class FlacFormat(NamedTuple):
    rate: int
    channels: int
    bits: int


_UNSTATED = FlacFormat(0, 0, 0)


class FlacFrame(NamedTuple):
    number: int
    """Of the frame, or of its first sample."""
    samples: int
    format: FlacFormat
    spelt_out: bytes
    """The end of its header, for a block size or a rate that has no short code."""

    @property
    def verbatim_bytes(self) -> int:
        """Its size without compression, which an encoder has no reason to exceed."""
        return self.samples * self.format.channels * (self.format.bits + 1) // 8 + 64

    def precedes(self, other: FlacFrame) -> bool:
        return other.number - self.number in (1, self.samples)


def stated_format(stream_header: bytes) -> FlacFormat:
    packed = int.from_bytes(stream_header[18:22])
    return FlacFormat(packed >> 12, (packed >> 9 & 7) + 1, (packed >> 4 & 31) + 1)


def has_variable_blocks(stream_header: bytes) -> bool:
    return stream_header[8:10] != stream_header[10:12]


def end_of_metadata(source: ByteSource, start: int) -> int:
    offset = start + 4
    for _ in range(_MOST_METADATA_BLOCKS):
        if len(header := read_at(source, offset, 4)) < 4:
            break
        offset += 4 + int.from_bytes(header[1:])
        if header[0] & 0x80:
            break
    return offset


def has_flac_frames(source: ByteSource, start: int) -> bool:
    """Whether frames follow the stream header, which other containers also keep a copy of."""
    return _FLAC_SYNC.match(read_at(source, end_of_metadata(source, start), 2)) is not None


def flac_header_for(source: ByteSource, offset: int) -> bytes | None:
    """A stream header that fits the FLAC frames at `offset`, if that is what they are."""
    first = parse_flac_frame(header := read_at(source, offset, FLAC_HEADER_BYTES))
    if first is None:
        return None
    _, second = _next_frame(read_at(source, offset, 2 * first.verbatim_bytes), first, _UNSTATED)
    if second is None or second.format != first.format:
        return None
    is_fixed = header[1] == 0xF8 and second.number == first.number + 1
    sizes = (first.samples, first.samples) if is_fixed else (16, 65535)
    rate, channels, bits = first.format
    packed = rate << 44 | (channels - 1) << 41 | (bits - 1) << 36
    block_sizes = b"".join(size.to_bytes(2) for size in sizes)
    return b"fLaC\x80\0\0\x22" + block_sizes + bytes(6) + packed.to_bytes(8) + bytes(16)


class FlacWalk(Walk):
    """No field holds a frame's size, so each step searches for the next frame's header."""

    def __init__(self, source: ByteSource, region: Region) -> None:
        super().__init__(Window(source, 0, start_of_last_tags(source)), region)
        stated = stated_format(region.prefix or read_at(source, self.first, STREAMINFO_BYTES))
        if not region.prefix:
            self.first = end_of_metadata(source, self.first)
        frame = parse_flac_frame(read_at(source, self.first, FLAC_HEADER_BYTES), stated)
        self._format = frame.format if frame else stated

    def step(self, offset: int) -> int:
        if (frame := self._own_frame(offset)) is None:
            return 0
        data = read_at(self.source, offset, 2 * frame.verbatim_bytes)
        size, _ = _next_frame(data, frame, self._format)
        return size or _checked_size(data[: frame.verbatim_bytes]) or FLAC_HEADER_BYTES

    def skim(self, offset: int) -> int:
        """While blocks keep one size, the next header is known but for two of its bytes."""
        frame = self._own_frame(offset)
        if frame is None or read_at(self.source, offset + 1, 1) != _FIXED:
            return offset
        data = read_at(self.source, offset, self._bytes_to_skim(offset))
        head, most, at, size = data[:3], frame.verbatim_bytes, 0, 0
        layouts = (0x10, 0x80, 0x90, 0xA0) if frame.format.channels == 2 else (data[3] & 0xF0,)
        fourth_bytes = bytes(layout | data[3] & 15 for layout in layouts)
        for number in range(frame.number + 1, sys.maxunicode):
            code = chr(number).encode(errors="surrogatepass") + frame.spelt_out
            # Most frames are about as large as the one before, which spares most of the search.
            for least in (size - size // 8, 0):
                found = data.find(head, at + max(least, 2), at + most)
                is_numbered = found > 0 and data.startswith(code, found + 4)
                if is_numbered and data[found + 3] in fourth_bytes:
                    break
            else:
                break
            at, size = found, found - at
            self.seconds += frame.samples / frame.format.rate
        return offset + at

    def _own_frame(self, offset: int) -> FlacFrame | None:
        frame = parse_flac_frame(read_at(self.source, offset, FLAC_HEADER_BYTES), self._format)
        return frame if frame and frame.format == self._format else None


def _next_frame(data: bytes, frame: FlacFrame, stated: FlacFormat) -> tuple[int, FlacFrame | None]:
    for sync in islice(_FLAC_SYNC.finditer(data, 2), _MOST_FALSE_SYNCS):
        other = parse_flac_frame(data[sync.start() : sync.start() + FLAC_HEADER_BYTES], stated)
        if other and frame.precedes(other):
            return sync.start(), other
    return 0, None


def _checked_size(data: bytes) -> int:
    """The longest start of `data` that ends with its own checksum, but for zeros after that."""
    if data[-1] and _ends_with_checksum(data):  # as the last frame of nearly every file does
        return len(data)
    table, value, size = _crc16_table(), 0, 0
    for count, byte in enumerate(data, 1):
        before, value = value, (value << 8 & 0xFFFF) ^ table[value >> 8 ^ byte]
        if before and not value:
            size = count
    return size


def _ends_with_checksum(data: bytes) -> bool:
    """Whether its bits, as a polynomial, divide by that of the CRC: (x + 1)(x^15 + x + 1).

    Modulo the second, x^15k equals x^k + 1 for any power of two k. That halves the bits at each
    turn, which takes a fiftieth of the time of a loop over the bytes.
    """
    value = int.from_bytes(data)
    is_even = value.bit_count() % 2 == 0
    while value >> 15:
        k = 1 << ((value.bit_length() - 1) // 15).bit_length() - 1
        high = value >> 15 * k
        value ^= high << 15 * k ^ high << k ^ high
    return is_even and not value


@cache
def _crc16_table() -> list[int]:
    return [crc(bytes([byte]), 16, 0x8005) for byte in range(256)]


def crc(data: bytes, width: int, polynomial: int) -> int:
    """The unreflected, zero-seeded check. Slow, so only for headers."""
    value = 0
    for byte in data:
        value ^= byte << width - 8
        for _ in range(8):
            value <<= 1
            if value >> width:
                value ^= 1 << width | polynomial
    return value


def retimed_flac(packets: Iterator[Packet[Any]], stated: FlacFormat) -> Iterator[Packet[Any]]:
    """For blocks of many sizes. Old encoders numbered them by sample without saying so, and FFmpeg
    then takes each number for that of a frame."""
    previous, by_sample, start = None, True, 0
    for packet in packets:
        header = bytes(memoryview(packet)[:FLAC_HEADER_BYTES]) if packet.size else b""
        frame = parse_flac_frame(header, stated)
        if frame and previous:
            step = frame.number - previous.number
            by_sample = step != 1 if previous.precedes(frame) else by_sample
            start += step if by_sample else step * previous.samples
        elif frame:
            start = frame.number
        previous, packet.pts = frame or previous, start if frame else None
        yield packet


def parse_flac_frame(header: bytes, stated: FlacFormat = _UNSTATED) -> FlacFrame | None:
    """A frame may leave its rate and depth to the stream header."""
    if len(header) < 6 or not _FLAC_SYNC.match(header):
        return None
    size_code, rate_code = divmod(header[2], 16)
    channel_code, bits_code = header[3] >> 4, header[3] >> 1 & 7
    bits = _FLAC_BITS[bits_code] if bits_code else stated.bits
    ones = 8 - (header[4] ^ 0xFF).bit_length()  # the number is coded as in UTF-8
    if not (size_code and rate_code < 15 and channel_code < 11 and bits) or ones in (1, 8):
        return None
    number, at = header[4] & 0x7F >> ones, 4 + max(ones, 1)
    for byte in header[5:at]:
        number = number << 6 | byte & 63
    after_number = at
    if size_code in (6, 7):
        samples = int.from_bytes(header[at : at + size_code - 5]) + 1
        at += size_code - 5
    else:
        samples = 192 if size_code == 1 else (144 if size_code < 6 else 1) << size_code
    if rate_code < 12:
        rate = _FLAC_RATES[rate_code] or stated.rate
    else:
        width, unit = ((1, 1000), (2, 1), (2, 10))[rate_code - 12]
        rate = int.from_bytes(header[at : at + width]) * unit
        at += width
    if not rate or samples > 65535 or header[at : at + 1] != bytes([crc(header[:at], 8, 0x07)]):
        return None
    channels = channel_code + 1 if channel_code < 8 else 2
    return FlacFrame(number, samples, FlacFormat(rate, channels, bits), header[after_number:at])
