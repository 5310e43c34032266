"""Bytes by offset, whether they come from a file, memory or a pipe."""

from __future__ import annotations

import io
from typing import BinaryIO, Protocol

CHUNK_BYTES = 1 << 16
_LOOK_BACK_BYTES = 1 << 20


class Source(Protocol):
    @property
    def size(self) -> int | None:
        """None for a live stream."""

    def read_some(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes, without waiting for more than one. Empty at the end."""


class FileSource:
    """A seekable file, from its current position on."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._origin = file.tell()
        file.seek(0, io.SEEK_END)
        self.size = max(file.tell() - self._origin, 0)

    def read_some(self, offset: int, size: int) -> bytes:
        # Damaged headers point anywhere, and a seek to 2**63 would look like failing storage.
        if offset >= self.size:
            return b""
        self._file.seek(self._origin + offset)
        return self._file.read(size)


class LiveSource:
    """An endless stream, of which only the last megabyte or two can be read again."""

    size = None

    def __init__(self, file: BinaryIO) -> None:
        self._read = getattr(file, "read1", file.read)
        self._kept = bytearray()
        self._start = 0
        self._ended = False

    def read_some(self, offset: int, size: int) -> bytes:
        while not self._ended and offset >= self._start + len(self._kept):
            if len(self._kept) > 2 * _LOOK_BACK_BYTES:
                del self._kept[:_LOOK_BACK_BYTES]
                self._start += _LOOK_BACK_BYTES
            data = self._read(CHUNK_BYTES)
            self._kept += data
            self._ended = not data
        at = offset - self._start
        return bytes(self._kept[at : at + size]) if at >= 0 else b""


def read_at(source: Source, offset: int, size: int) -> bytes:
    """`size` bytes, or fewer only at the end."""
    data = source.read_some(offset, size)
    while 0 < len(data) < size and (more := source.read_some(offset + len(data), size - len(data))):
        data += more
    return data


def skip_zeros(source: Source, offset: int) -> int:
    """The offset of the next byte that is not zero, or of the end."""
    while data := source.read_some(offset, CHUNK_BYTES):
        if data != bytes(len(data)):
            return offset + len(data) - len(data.lstrip(b"\0"))
        offset += len(data)
    return offset
