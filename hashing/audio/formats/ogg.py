"""Ogg pages, for what FFmpeg does not do: chains of unlike streams, and pieces without a header."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from earmark.hashing.audio.formats.regions import Extent, Region, Uniform, Walk
from earmark.hashing.audio.formats.tags import start_of_last_tags
from earmark.hashing.audio.source import ByteSource, FileSource, read_at

FIRST_PAGE = b"OggS\0\x02"
_PAGE = b"OggS\0"
_HEADER = struct.Struct("<5sBqIIIB")
_LEAST_BYTES_A_SECOND = 100
_CONTINUED, _FIRST = 1, 2
_CHECKSUM = slice(22, 26)
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
# Samples at 48 kHz in one Opus frame, by the configuration in a packet's first byte.
_OPUS_FRAME = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4


class _Page(NamedTuple):
    flags: int
    granule: int
    serial: int
    number: int
    lacing: bytes
    body: int
    end: int


def _page_at(source: ByteSource, offset: int) -> _Page | None:
    header = read_at(source, offset, _HEADER.size)
    if len(header) < _HEADER.size or not header.startswith(_PAGE):
        return None
    _, flags, granule, serial, number, _, segments = _HEADER.unpack(header)
    lacing = read_at(source, offset + _HEADER.size, segments)
    body = offset + _HEADER.size + segments
    return _Page(flags, granule, serial, number, lacing, body, body + sum(lacing))


class OggWalk(Walk):
    """Through one link of a chain. The next has a codec of its own, and so is another file."""

    def __init__(self, source: ByteSource, region: Region) -> None:
        super().__init__(source, region)
        self._links_from = end_of_first_pages(source, self.first)
        self._serials: set[int] = set()
        self._first_granule = self._granule = self._end = 0

    def step(self, offset: int) -> int:
        page = _page_at(self.source, offset)
        if page is None or (page.flags & _FIRST and offset >= self._links_from):
            return 0
        if len(self._serials) < 2:
            self._serials.add(page.serial)
        self._granule, self._end = page.granule, page.end
        self._first_granule = self._first_granule or max(page.granule, 0)
        return page.end - offset

    def regions(self, extent: Extent) -> Sequence[Sequence[Region]]:
        region = replace(self.region, limit=extent.limit)
        if region.headless:
            return [[region]]
        region = replace(region, starts_damaged=_first_audio_is_damaged(self.source, region.start))
        if len(self._serials) == 1 and (uniform := self._identified()):
            # A recording of a broadcast does not start from zero, and one wild page proves nothing.
            seconds = (self._granule - self._first_granule) / uniform.rate
            least = min(seconds, (extent.end - region.start) / _LEAST_BYTES_A_SECOND)
            is_whole = extent.is_unbroken and self._end == extent.limit and self._granule
            is_uniform = is_whole and not region.starts_damaged
            region = replace(region, least_seconds=least, uniform=uniform if is_uniform else None)
        return [[region]]

    def _identified(self) -> Uniform | None:
        page = _page_at(self.source, self.first)
        head = read_at(self.source, page.body, 16).ljust(16, b"\0") if page else b""
        if head.startswith(b"OpusHead"):
            return Uniform("opus", 48000, head[9], self._granule / 48000)
        if head.startswith(b"\x01vorbis") and (rate := int.from_bytes(head[12:], "little")):
            return Uniform("vorbis", rate, head[11], self._granule / rate)
        return None


def is_intact(source: ByteSource, offset: int) -> bool:
    """Whether every page is there and passes its check, as far as the file goes."""
    numbers: dict[int, int] = {}
    while (page := _page_at(source, offset)) and page.end <= (source.size or 0):
        if page.number != numbers.get(page.serial, page.number) or not _is_sound(
            source, offset, page
        ):
            return False
        numbers[page.serial], offset = page.number + 1, page.end
    return page is not None or offset >= start_of_last_tags(source)


def _is_sound(source: ByteSource, offset: int, page: _Page) -> bool:
    data = read_at(source, offset, page.end - offset)
    return data == _with_checksum(data)


def end_of_first_pages(source: ByteSource, offset: int) -> int:
    """Past this, a first page starts the next link of a chain, not a parallel stream."""
    for _ in range(64):
        page = _page_at(source, offset)
        if page is None or not page.flags & _FIRST:
            break
        offset = page.end
    return offset + 1 if page is None else offset


def _first_audio_is_damaged(source: ByteSource, offset: int) -> bool:
    for _ in range(1000):
        if (page := _page_at(source, offset)) is None:
            return True
        if page.granule > 0:
            return not _is_sound(source, offset, page)
        offset = page.end
    return False


def is_truncated(tail: bytes) -> bool:
    """Whether a stream stops in the middle of a page, or in a hole."""
    at = tail.rfind(_PAGE)
    if at < 0:
        return tail.endswith(bytes(4096))
    page = _page_at(FileSource(io.BytesIO(tail)), at)
    return page is None or page.end > len(tail) or bytes(4096) in tail[page.end :]


def opus_header_for(source: ByteSource, offset: int) -> tuple[bytes, int] | None:
    """For mono or stereo Opus pages: a header, and the offset to go on from.

    They are Opus if the durations that their packets state add up to the step in granule position.
    """
    before = _page_at(source, offset)
    page = _page_at(source, before.end) if before else None
    if before is None or page is None or before.serial != page.serial:
        return None
    body = read_at(source, page.body, page.end - page.body)
    durations, start, end = [], 0, 0
    for size in page.lacing:
        end += size
        if size < 255:
            durations.append(_opus_samples(body[start:end]))
            start = end
    if page.flags & _CONTINUED and len(durations) > 1:
        durations[0] = durations[1]  # its first byte is on the page before
    if not 0 < sum(durations) == page.granule - before.granule:
        return None
    identification = b"OpusHead" + struct.pack("<BBHIhB", 1, 2, 0, 48000, 0, 0)
    header = _page(page.serial, 0, identification) + _page(page.serial, 1, b"OpusTags" + bytes(8))
    return header, before.end


def _opus_samples(packet: bytes) -> int:
    if not packet:
        return 0
    frames = (1, 2, 2, int.from_bytes(packet[1:2]) & 63)[packet[0] & 3]
    return frames * _OPUS_FRAME[packet[0] >> 3]


def _page(serial: int, number: int, packet: bytes) -> bytes:
    header = _HEADER.pack(_PAGE, 0 if number else _FIRST, 0, serial, number, 0, 1)
    return _with_checksum(header + bytes([len(packet)]) + packet)


def _with_checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with the bits mirrored and nothing inverted."""
    before, after = page[: _CHECKSUM.start], page[_CHECKSUM.stop :]
    mirrored = ~zlib.crc32((before + bytes(4) + after).translate(_MIRRORED), 0xFFFFFFFF)
    return before + (mirrored & 0xFFFFFFFF).to_bytes(4).translate(_MIRRORED) + after
