"""Just enough of MPEG audio, ADTS, AC-3 and FLAC to tell real frames from false syncs."""

from __future__ import annotations

import re
from itertools import islice
from typing import NamedTuple

from earmark.hashing.audio.source import Source, read_at

HEADER_BYTES = 8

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
_FLAC_RATES = (0, 88200, 176400, 192000, 8000, 16000, 22050, 24000, 32000, 44100, 48000, 96000)
_FLAC_BITS = (0, 8, 12, 0, 16, 20, 24, 32)
_LONGEST_FLAC_FRAME = 1 << 17
_MOST_FLAC_SYNCS = 32


class Frame(NamedTuple):
    demuxer: str
    size: int
    settings: int
    """The header bits that stay the same from frame to frame."""


def parse_frame(header: bytes) -> Frame | None:
    """The MPEG audio, ADTS or AC-3 frame that starts with these bytes."""
    if len(header) < HEADER_BYTES:
        return None
    if header[:2] == b"\x0b\x77":
        return _ac3_frame(header)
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
    return Frame("mp3", size, rate << 2 | layer)


def _adts_frame(header: bytes) -> Frame | None:
    size = int.from_bytes(header[3:6]) >> 5 & 0x1FFF
    valid = size > 7 and header[2] >> 2 & 15 < 13
    return Frame("aac", size, header[2]) if valid else None


def _ac3_frame(header: bytes) -> Frame | None:
    version, rate_code, size_code = header[5] >> 3, header[4] >> 6, header[4] & 63
    if 10 < version <= 16:
        return Frame("eac3", 2 * (int.from_bytes(header[2:4]) & 0x7FF) + 2, rate_code)
    if version > 10 or rate_code == 3 or size_code >= 2 * len(_AC3_KBITS):
        return None
    words = 96_000 * _AC3_KBITS[size_code // 2] // (48000, 44100, 32000)[rate_code]
    return Frame("ac3", 2 * (words + (size_code & 1 if rate_code == 1 else 0)), rate_code)


def frame_run(source: Source, offset: int, count: int) -> str | None:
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


class _FlacFrame(NamedTuple):
    number: int
    samples: int
    rate: int
    channels: int
    bits: int


def flac_header_for(source: Source, offset: int) -> bytes | None:
    """A stream header that fits the FLAC frames at `offset`, if that is what they are."""
    first = _flac_frame(read_at(source, offset, 16))
    if first is None:
        return None
    data = read_at(source, offset, _LONGEST_FLAC_FRAME)
    fixed_size = data[1] == 0xF8
    expected = first.number + (1 if fixed_size else first.samples)
    for sync in islice(re.finditer(re.escape(data[:2]), data), 1, _MOST_FLAC_SYNCS):
        second = _flac_frame(data[sync.start() : sync.start() + 16])
        if second and second.number == expected and second[2:] == first[2:]:
            block_sizes = (first.samples, first.samples) if fixed_size else (16, 65535)
            layout = first.rate << 44 | (first.channels - 1) << 41 | (first.bits - 1) << 36
            sizes = b"".join(size.to_bytes(2) for size in block_sizes)
            return b"fLaC\x80\0\0\x22" + sizes + bytes(6) + layout.to_bytes(8) + bytes(16)
    return None


def _flac_frame(header: bytes) -> _FlacFrame | None:
    if len(header) < 16 or header[0] != 0xFF or header[1] & 0xFE != 0xF8:
        return None
    size_code, rate_code = divmod(header[2], 16)
    channel_code, bits = header[3] >> 4, _FLAC_BITS[header[3] >> 1 & 7]
    ones = 8 - (header[4] ^ 0xFF).bit_length()  # the number is coded as in UTF-8
    if not (size_code and 0 < rate_code < 15 and channel_code < 11 and bits) or ones in (1, 8):
        return None
    number, at = header[4] & 0x7F >> ones, 4 + max(ones, 1)
    for byte in header[5:at]:
        number = number << 6 | byte & 63
    if size_code in (6, 7):
        samples = int.from_bytes(header[at : at + size_code - 5]) + 1
        at += size_code - 5
    else:
        samples = 192 if size_code == 1 else (144 if size_code < 6 else 1) << size_code
    if rate_code < 12:
        rate = _FLAC_RATES[rate_code]
    else:
        width, unit = ((1, 1000), (2, 1), (2, 10))[rate_code - 12]
        rate = int.from_bytes(header[at : at + width]) * unit
        at += width
    if crc(header[:at], 8, 0x07) != header[at] or samples > 65535:
        return None
    return _FlacFrame(number, samples, rate, channel_code + 1 if channel_code < 8 else 2, bits)


def crc(data: bytes, width: int, polynomial: int) -> int:
    """The unreflected, zero-seeded check of FLAC and Ogg. Slow, so only for headers."""
    value = 0
    for byte in data:
        value ^= byte << width - 8
        for _ in range(8):
            value <<= 1
            if value >> width:
                value ^= 1 << width | polynomial
    return value
