"""Containers whose units state their own sizes: MP4, Matroska, AVI, ASF, MXF and plainer ones."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

from earmark.hashing.audio.formats.regions import SLACK_BYTES, TO_THE_END, Extent, Region, Walk
from earmark.hashing.audio.formats.tags import start_of_last_tags
from earmark.hashing.audio.source import ByteSource, find_all, read_at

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


def parse_box(head: bytes) -> tuple[bytes, int] | None:
    """The type and size of the MP4 box that starts with these 16 bytes."""
    size, kind = int.from_bytes(head[:4]), head[4:8]
    size = int.from_bytes(head[8:16]) if size == 1 else size or TO_THE_END
    return (kind, size) if size >= 8 and _BOX_TYPE.match(kind) else None


class BoxWalk(Walk):
    """FFmpeg stops for good at a box that it cannot read, so damage is marked as free space."""

    def __init__(self, source: ByteSource, region: Region) -> None:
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
        is_other = kind == b"ftyp" and offset > self.region.start + SLACK_BYTES
        if is_other or not (is_needed or offset + size <= (self.source.size or 0)):
            return 0
        if size > SLACK_BYTES and not is_needed:
            self.asides.append((kind, range(offset + 8, offset + size)))
        lost = offset - self._whole_to
        if offset > self._expected and 8 <= lost < 1 << 32 and len(self._patches) < _MOST_PATCHES:
            self._patches.append((self._whole_to, lost.to_bytes(4) + b"free"))
        self._expected = offset + size
        # A fragment's index is of no use without the samples that follow it.
        self._whole_to = offset if kind == b"moof" else offset + size
        return size

    def regions(self, extent: Extent) -> Sequence[Sequence[Region]]:
        patches = tuple(patch for patch in self._patches if patch[0] < extent.end)
        return [[replace(self.region, limit=extent.limit, patches=patches)]]


class UnitWalk(Walk):
    """For the formats in `_UNITS`, in which the first bytes of a unit are enough."""

    @staticmethod
    def suits(source: ByteSource, region: Region) -> bool:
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
        return TO_THE_END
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
