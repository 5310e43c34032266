"""Fragmented MP4 with holes. FFmpeg stops for good at the first box that it cannot read."""

from __future__ import annotations

import re
from bisect import bisect_right

from earmark.hashing.audio.source import CHUNK_BYTES, Source, read_at

_HEADER_BYTES = 8
_BOX = re.compile(
    rb"(?s)....(?:[fs]typ|moo[fv]|mdat|free|skip|s[is][di]x|mfra|emsg|prft|uuid|meta)"
)
_FRAGMENT = re.compile(rb"(?s)\0...moof\0\0\0\x10mfhd")
_FRAGMENT_BYTES = 16
_MOST_BOXES = 500_000


class _Patched:
    """A source with a box header written over it at some offsets."""

    def __init__(self, source: Source, headers: dict[int, bytes]) -> None:
        self._source, self._headers, self._offsets = source, headers, sorted(headers)
        self.size = source.size

    def read_some(self, offset: int, size: int) -> bytes:
        index = bisect_right(self._offsets, offset - _HEADER_BYTES)
        if index == len(self._offsets):
            return self._source.read_some(offset, size)
        at = self._offsets[index]
        if at <= offset:
            return self._headers[at][offset - at :][:size]
        return self._source.read_some(offset, min(size, at - offset))


def with_holes_marked(source: Source, start: int) -> Source:
    """The source with each damaged stretch between fragments marked as free space."""
    headers: dict[int, bytes] = {}
    offset, unfinished, has_fragments = start, None, False
    for _ in range(_MOST_BOXES if source.size else 0):
        header = read_at(source, offset, _HEADER_BYTES)
        size, kind = int.from_bytes(header[:4]), header[4:]
        if size >= _HEADER_BYTES and _BOX.match(header):
            has_fragments = has_fragments or kind == b"moof"
            unfinished = offset if kind == b"moof" else None  # until its samples follow
            offset += size
            continue
        damage = offset if unfinished is None else unfinished
        found = _next_fragment(source, offset + _HEADER_BYTES) if has_fragments else None
        if found is None or found - damage >= 1 << 32 or _BOX.match(header):
            break
        headers[damage] = (found - damage).to_bytes(4) + b"free"
        offset, unfinished = found, None
    return _Patched(source, headers) if headers else source


def _next_fragment(source: Source, offset: int) -> int | None:
    while len(data := read_at(source, offset, CHUNK_BYTES)) > _FRAGMENT_BYTES:
        if b"moof" in data and (found := _FRAGMENT.search(data)):
            return offset + found.start()
        offset += len(data) - _FRAGMENT_BYTES
    return None
