"""Containers whose units state their own sizes: MP4, Matroska, Ogg, AVI, ASF, MXF and others."""

import io
import re
import struct
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from earmark.hashing.audio.formats import regions as layout
from earmark.hashing.audio.formats.tags import start_of_last_tags
from earmark.hashing.audio.source import ByteSource, FileSource, find_all, read_at

MP4_FRAGMENT = rb"\0...moof\0\0\0\x10mfhd"
EBML_HEADER = b"\x1a\x45\xdf\xa3"
CLUSTER = b"\x1f\x43\xb6\x75"
KLV = b"\x06\x0e\x2b\x34"

_HEAD_BYTES = 64
_MOST_PATCHES = 100_000
_BOX_TYPE = re.compile(rb"[ -~\xa9]{4}")
_OPENINGS = {"iff": b"FRM8", "rm": b".RMF"}
"""These demuxers also read older formats, which have other units."""
_RM_CHUNKS = (b"PROP", b"MDPR", b"CONT", b"DATA", b"INDX", b"RMMD", b"RMJE")
_SEGMENT = b"\x18\x53\x80\x67"
_MXF_HEADER = KLV + b"\x02\x05\x01\x01\x0d\x01\x02\x01\x01\x02"
# The header, the data, and the four kinds of index.
_ASF_OBJECTS = tuple(
    map(bytes.fromhex, ("3026b275", "3626b275", "90080033", "d329e2d6", "f803b1fe", "d03fb73c"))
)
_EBML_ID = re.compile(
    rb"\x1a\x45\xdf\xa3|\x18\x53\x80\x67|\x11\x4d\x9b\x74|\x15\x49\xa9\x66|\x16\x54\xae\x6b"
    rb"|\x1f\x43\xb6\x75|\x1c\x53\xbb\x6b|\x19\x41\xa4\x69|\x10\x43\xa7\x70|\x12\x54\xc3\x67"
    rb"|[\xa0\xa3\xa7\xab\xbf\xe7\xec]"
)

OGG_FIRST_PAGE = b"OggS\0\x02"
_PAGE = b"OggS\0"
_PAGE_HEADER = struct.Struct("<5sBqIIIB")
_LEAST_BYTES_A_SECOND = 100
_CONTINUED, _FIRST = 1, 2
_CHECKSUM = slice(22, 26)
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
# Samples at 48 kHz in one Opus frame, by the configuration in a packet's first byte.
_OPUS_FRAME = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4


def parse_box(head: bytes) -> tuple[bytes, int] | None:
    """The type and size of the MP4 box that starts with these 16 bytes."""
    size, kind = int.from_bytes(head[:4]), head[4:8]
    size = int.from_bytes(head[8:16]) if size == 1 else size or layout.TO_THE_END
    return (kind, size) if size >= 8 and _BOX_TYPE.match(kind) else None


class BoxWalk(layout.Walk):
    """FFmpeg stops for good at a box that it cannot read, so damage is marked as free space."""

    def __init__(self, source: ByteSource, region: layout.Region) -> None:
        super().__init__(source, region)
        self._has_index = False
        self._expected = self._whole_to = self.first
        self._patches: list[tuple[int, bytes]] = []

    def step(self, offset: int) -> int:
        if (box := parse_box(read_at(self.source, offset, 16))) is None:
            return 0
        kind, size = box
        if kind in (b"ftyp", b"moov") and self._has_index:
            return 0
        self._has_index |= kind == b"moov"
        is_needed = kind in (b"mdat", b"moov", b"moof")
        is_other = kind == b"ftyp" and offset > self.region.start + layout.SLACK_BYTES
        if is_other or not (is_needed or offset + size <= (self.source.size or 0)):
            return 0
        if size > layout.SLACK_BYTES and not is_needed:
            self.asides.append((kind, range(offset + 8, offset + size)))
        lost = offset - self._whole_to
        if offset > self._expected and 8 <= lost < 1 << 32 and len(self._patches) < _MOST_PATCHES:
            self._patches.append((self._whole_to, lost.to_bytes(4) + b"free"))
        self._expected = offset + size
        # A fragment's index is of no use without the samples that follow it.
        self._whole_to = offset if kind == b"moof" else offset + size
        return size

    def regions(self, extent: layout.Extent) -> Sequence[Sequence[layout.Region]]:
        patches = tuple(patch for patch in self._patches if patch[0] < extent.end)
        return [[replace(self.region, limit=extent.limit, patches=patches)]]


class UnitWalk(layout.Walk):
    """For the formats in `_UNITS`, in which the first bytes of a unit are enough."""

    @staticmethod
    def suits(source: ByteSource, region: layout.Region) -> bool:
        head = read_at(source, region.start, 6)
        if region.demuxer == "ape" and head.startswith(b"MAC "):
            return int.from_bytes(head[4:], "little") >= 3980  # Older versions state no sizes.
        return region.demuxer in _UNITS and head.startswith(_OPENINGS.get(region.demuxer, b""))

    def step(self, offset: int) -> int:
        head = read_at(self.source, offset, _HEAD_BYTES)
        return _UNITS[self.region.demuxer](head, offset == self.first)


def matroska_is_intact(source: ByteSource, start: int) -> bool:
    """Whether every block of every cluster starts where the one before it ended."""
    offset, end = start, start_of_last_tags(source)
    while offset < end:
        head = read_at(source, offset, _HEAD_BYTES)
        if (element := _element(head, offset == start)) is None:
            return False
        offset += element[0] if head.startswith((_SEGMENT, CLUSTER)) else sum(element)
    return True


def _one_unit(
    field: slice, order: Literal["big", "little"], extra: int
) -> Callable[[bytes, bool], int]:
    """For a file whose header gives its size, less `extra`."""
    return lambda head, is_first: int.from_bytes(head[field], order) + extra if is_first else 0


def is_piped_avi(head: bytes) -> bool:
    """Its writer could not go back to fill in its size and lengths."""
    return head[4:8] in (b"\xff" * 4, bytes(4))


def empty_avi_chunks(source: ByteSource, start: int, stream: int) -> int:
    """They stand for the time before a stream starts, which its stated length includes."""
    empty = re.compile(rb"%02dwb\0{4}(?=\d\d[dw][bc]|LIST|JUNK)" % stream)
    return sum(1 for _ in find_all(source, empty, start, source.size or 0))


def _avi(head: bytes, is_first: bool) -> int:
    is_own = is_first or (head.startswith(b"RIFF") and head[8:12] == b"AVIX")
    if is_own and is_piped_avi(head):
        return layout.TO_THE_END
    return 8 + (int.from_bytes(head[4:8], "little") + 1) // 2 * 2 if is_own else 0


def _asf(head: bytes, is_first: bool) -> int:
    is_own = is_first or head.startswith(_ASF_OBJECTS[1:])
    return int.from_bytes(head[16:24], "little") if is_own else 0


def _rm(head: bytes, is_first: bool) -> int:
    return int.from_bytes(head[4:8]) if is_first or head.startswith(_RM_CHUNKS) else 0


def _au(head: bytes, is_first: bool) -> int:
    return int.from_bytes(head[4:8]) + int.from_bytes(head[8:12]) if is_first else 0


def _ape(head: bytes, is_first: bool) -> int:
    """The sizes of all its sections come first."""
    if not is_first:
        return 0
    sizes = [int.from_bytes(head[at : at + 4], "little") for at in range(8, 36, 4)]
    return sum(sizes[:5]) + (sizes[5] << 32) + sizes[6]


def _caf(head: bytes, is_first: bool) -> int:
    if is_first:
        return 8
    size = int.from_bytes(head[4:12])
    is_chunk = _BOX_TYPE.match(head) and len(head) >= 12 and (size < 1 << 32 or head[:4] == b"data")
    return 12 + size if is_chunk else 0


def _matroska(head: bytes, is_first: bool) -> int:
    return sum(_element(head, is_first) or ())


def _element(head: bytes, is_first: bool) -> tuple[int, int] | None:
    """The sizes of its header and its body. An unknown size, as a live recording has, is 0."""
    name = _EBML_ID.match(head)
    if not name or name.end() == len(head) or (name[0] == EBML_HEADER) != is_first:
        return None
    width = 9 - head[name.end()].bit_length()
    largest = (1 << 7 * width) - 1
    size = int.from_bytes(head[name.end() : name.end() + width]) & largest
    if width > 8 or (name.end() == 1 and size > 1 << 24):
        return None
    return name.end() + width, 0 if size == largest else size


def _mxf(head: bytes, is_first: bool) -> int:
    if len(head) < 17 or not head.startswith(KLV) or (head.startswith(_MXF_HEADER) > is_first):
        return 0
    width = head[16] & 0x7F if head[16] & 0x80 else 0
    return 17 + width + (int.from_bytes(head[17 : 17 + width]) if width else head[16])


_UNITS: dict[str, Callable[[bytes, bool], int]] = {
    "aiff": _one_unit(slice(4, 8), "big", 8),
    "iff": _one_unit(slice(4, 12), "big", 12),
    "w64": _one_unit(slice(16, 24), "little", 0),
    "dsf": _one_unit(slice(12, 20), "little", 0),
    "avi": _avi,
    "asf": _asf,
    "rm": _rm,
    "au": _au,
    "ape": _ape,
    "caf": _caf,
    "matroska": _matroska,
    "mxf": _mxf,
}


class _Page(NamedTuple):
    flags: int
    granule: int
    serial: int
    number: int
    lacing: bytes
    body: int
    end: int


def _page_at(source: ByteSource, offset: int) -> _Page | None:
    header = read_at(source, offset, _PAGE_HEADER.size)
    if len(header) < _PAGE_HEADER.size or not header.startswith(_PAGE):
        return None
    _, flags, granule, serial, number, _, segments = _PAGE_HEADER.unpack(header)
    lacing = read_at(source, offset + _PAGE_HEADER.size, segments)
    body = offset + _PAGE_HEADER.size + segments
    return _Page(flags, granule, serial, number, lacing, body, body + sum(lacing))


class OggWalk(layout.Walk):
    """Through one link of a chain. The next has a codec of its own, and so is another file."""

    def __init__(self, source: ByteSource, region: layout.Region) -> None:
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

    def regions(self, extent: layout.Extent) -> Sequence[Sequence[layout.Region]]:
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

    def _identified(self) -> layout.Uniform | None:
        page = _page_at(self.source, self.first)
        head = read_at(self.source, page.body, 16).ljust(16, b"\0") if page else b""
        if head.startswith(b"OpusHead"):
            return layout.Uniform("opus", 48000, head[9], self._granule / 48000)
        if head.startswith(b"\x01vorbis") and (rate := int.from_bytes(head[12:], "little")):
            return layout.Uniform("vorbis", rate, head[11], self._granule / rate)
        return None


def ogg_is_intact(source: ByteSource, offset: int) -> bool:
    """Whether every page is there and passes its check, as far as the file goes."""
    numbers: dict[int, int] = {}
    while (page := _page_at(source, offset)) and page.end <= (source.size or 0):
        is_next = page.number == numbers.get(page.serial, page.number)
        if not (is_next and _is_sound(source, offset, page)):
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


def ogg_is_truncated(tail: bytes) -> bool:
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
    header = _PAGE_HEADER.pack(_PAGE, 0 if number else _FIRST, 0, serial, number, 0, 1)
    return _with_checksum(header + bytes([len(packet)]) + packet)


def _with_checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with the bits mirrored and nothing inverted."""
    before, after = page[: _CHECKSUM.start], page[_CHECKSUM.stop :]
    mirrored = ~zlib.crc32((before + bytes(4) + after).translate(_MIRRORED), 0xFFFFFFFF)
    return before + (mirrored & 0xFFFFFFFF).to_bytes(4).translate(_MIRRORED) + after
