"""FLAC's frames, for what FFmpeg gets wrong: where they end, and how old encoders numbered them."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from earmark.hashing.audio.formats.regions import Region, Walk
from earmark.hashing.audio.formats.tags import start_of_last_tags
from earmark.hashing.audio.source import ByteSource, Window, read_at

if TYPE_CHECKING:
    from av import Packet

HEADER_BYTES = 16
STREAM_HEADER_BYTES = 42
_RATES = (0, 88200, 176400, 192000, 8000, 16000, 22050, 24000, 32000, 44100, 48000, 96000)
_BITS = (0, 8, 12, 0, 16, 20, 24, 32)
_SYNC = re.compile(rb"\xff[\xf8\xf9]")
_FIXED = b"\xf8"
_MOST_FALSE_SYNCS = 256
_MOST_METADATA_BLOCKS = 1024


class Format(NamedTuple):
    rate: int
    channels: int
    bits: int


_UNSTATED = Format(0, 0, 0)


class Frame(NamedTuple):
    number: int
    """Of the frame, or of its first sample."""
    samples: int
    format: Format
    spelt_out: bytes
    """The end of its header, for a block size or a rate that has no short code."""

    @property
    def verbatim_bytes(self) -> int:
        """Its size without compression, which an encoder has no reason to exceed."""
        return self.samples * self.format.channels * (self.format.bits + 1) // 8 + 64

    def precedes(self, other: Frame) -> bool:
        return other.number - self.number in (1, self.samples)


def stated_format(stream_header: bytes) -> Format:
    packed = int.from_bytes(stream_header[18:22])
    return Format(packed >> 12, (packed >> 9 & 7) + 1, (packed >> 4 & 31) + 1)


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


def has_frames(source: ByteSource, start: int) -> bool:
    """Whether frames follow the stream header, which other containers also keep a copy of."""
    return _SYNC.match(read_at(source, end_of_metadata(source, start), 2)) is not None


def header_for(source: ByteSource, offset: int) -> bytes | None:
    """A stream header that fits the FLAC frames at `offset`, if that is what they are."""
    first = parse_frame(header := read_at(source, offset, HEADER_BYTES))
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
        stated = stated_format(region.prefix or read_at(source, self.first, STREAM_HEADER_BYTES))
        if not region.prefix:
            self.first = end_of_metadata(source, self.first)
        frame = parse_frame(read_at(source, self.first, HEADER_BYTES), stated)
        self._format = frame.format if frame else stated

    def step(self, offset: int) -> int:
        if (frame := self._own_frame(offset)) is None:
            return 0
        data = read_at(self.source, offset, 2 * frame.verbatim_bytes)
        size, _ = _next_frame(data, frame, self._format)
        return size or _checked_size(data[: frame.verbatim_bytes]) or HEADER_BYTES

    def skim(self, offset: int) -> int:
        """While blocks keep one size, the next header is known but for two of its bytes."""
        if (frame := self._own_frame(offset)) is None or read_at(
            self.source, offset + 1, 1
        ) != _FIXED:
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
                if (
                    found > 0
                    and data.startswith(code, found + 4)
                    and data[found + 3] in fourth_bytes
                ):
                    break
            else:
                break
            at, size = found, found - at
            self.seconds += frame.samples / frame.format.rate
        return offset + at

    def _own_frame(self, offset: int) -> Frame | None:
        frame = parse_frame(read_at(self.source, offset, HEADER_BYTES), self._format)
        return frame if frame and frame.format == self._format else None


def _next_frame(data: bytes, frame: Frame, stated: Format) -> tuple[int, Frame | None]:
    for sync in islice(_SYNC.finditer(data, 2), _MOST_FALSE_SYNCS):
        other = parse_frame(data[sync.start() : sync.start() + HEADER_BYTES], stated)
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


def retimed(packets: Iterator[Packet[Any]], stated: Format) -> Iterator[Packet[Any]]:
    """For blocks of many sizes. Old encoders numbered them by sample without saying so, and FFmpeg
    then takes each number for that of a frame."""
    previous, by_sample, start = None, True, 0
    for packet in packets:
        frame = (
            parse_frame(bytes(memoryview(packet)[:HEADER_BYTES]), stated) if packet.size else None
        )
        if frame and previous:
            step = frame.number - previous.number
            by_sample = step != 1 if previous.precedes(frame) else by_sample
            start += step if by_sample else step * previous.samples
        elif frame:
            start = frame.number
        previous, packet.pts = frame or previous, start if frame else None
        yield packet


def parse_frame(header: bytes, stated: Format = _UNSTATED) -> Frame | None:
    """A frame may leave its rate and depth to the stream header."""
    if len(header) < 6 or not _SYNC.match(header):
        return None
    size_code, rate_code = divmod(header[2], 16)
    channel_code, bits_code = header[3] >> 4, header[3] >> 1 & 7
    bits = _BITS[bits_code] if bits_code else stated.bits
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
        rate = _RATES[rate_code] or stated.rate
    else:
        width, unit = ((1, 1000), (2, 1), (2, 10))[rate_code - 12]
        rate = int.from_bytes(header[at : at + width]) * unit
        at += width
    if not rate or samples > 65535 or header[at : at + 1] != bytes([crc(header[:at], 8, 0x07)]):
        return None
    channels = channel_code + 1 if channel_code < 8 else 2
    return Frame(number, samples, Format(rate, channels, bits), header[after_number:at])
