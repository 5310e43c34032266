"""Bytes by offset, from a file, memory or a pipe, and the limits on how much of them is read."""

import errno
import io
import os
import re
import tempfile
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import BinaryIO, Protocol, TypeAlias, cast

from earmark.schemas.errors import AudioError, AudioLimitError

_ROUNDING_SECONDS = 1e-6

AudioSource: TypeAlias = str | os.PathLike[str] | bytes | BinaryIO
"""A str is a local path, never a URL. A file object is read from its position, and left open."""

CHUNK_BYTES = 1 << 16
_LOOK_BACK_BYTES = 1 << 20
_LONGEST_MATCH_BYTES = 1024
_SPOOL_IN_MEMORY_BYTES = 16 << 20
_MISSING_BLOCK = bytes(16 << 10)
"""The least that BitTorrent fetches, and more zeros than a container pads with."""
_BAD_PATH = (
    errno.ENOENT,
    errno.EISDIR,
    errno.ENOTDIR,
    errno.EACCES,
    errno.ELOOP,
    errno.ENAMETOOLONG,
)


@dataclass(frozen=True)
class Limits:
    """The most to read; more is an `AudioLimitError`. None is no limit.

    Args:
        max_bytes: The size of the encoded file.
        max_seconds: The length of the decoded audio, over all members and streams.
        max_members: The entries of all the archives in a query.
        max_depth: How many archives may lie inside each other.
        max_streams: The audio streams of one file in a query.
        max_expanded_bytes: All that a query's archives are expanded to. Whatever this is, they
            may expand to no more than 256 MiB plus 20 times the query's size.

    Example:
        >>> limits = earmark.Limits(max_seconds=600)
    """

    max_bytes: int | None = 64 << 30
    max_seconds: float | None = 48 * 3600
    max_members: int = 5000
    max_depth: int = 5
    max_streams: int = 64
    max_expanded_bytes: int = 16 << 30

    def check_size(self, name: str, size: int) -> None:
        if self.max_bytes is not None and size > self.max_bytes:
            raise AudioLimitError(name, f"larger than the limit of {self.max_bytes:,} bytes")


DEFAULT_LIMITS = Limits()
NO_LIMITS = Limits(None, None)


class Allowance:
    """What one source has used of its limits, over all its members and streams."""

    def __init__(self, name: str, limits: Limits) -> None:
        self.name, self.limits = name, limits
        self._seconds, self._members = 0.0, 0

    def has_seconds(self, seconds: float) -> bool:
        most = self.limits.max_seconds
        return most is None or self._seconds + seconds <= most + _ROUNDING_SECONDS

    def check_seconds(self, seconds: float) -> None:
        if not self.has_seconds(seconds):
            raise self.refusal(f"longer than the limit of {self.limits.max_seconds:g} seconds")

    def spend_seconds(self, seconds: float) -> None:
        self._seconds += seconds
        self.check_seconds(0)

    def spend_member(self) -> None:
        self._members += 1
        if self._members > (most := self.limits.max_members):
            raise self.refusal(f"more than the limit of {most:,} members")

    def refusal(self, cause: str) -> AudioLimitError:
        return AudioLimitError(self.name, cause)


class ByteSource(Protocol):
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


class Window:
    """The bytes of a source from `start` to `end`, as a source of their own."""

    def __init__(self, source: ByteSource, start: int, end: int) -> None:
        self.size = max(min(end, source.size or 0) - start, 0)
        self.whole: ByteSource = source.whole if isinstance(source, Window) else source
        self.start: int = start + (source.start if isinstance(source, Window) else 0)

    def read_some(self, offset: int, size: int) -> bytes:
        size = min(size, self.size - offset)
        return self.whole.read_some(self.start + offset, size) if size > 0 else b""


class SwappedPairs:
    """A source with the two bytes of each 16-bit word exchanged. A word starts at `word_at`."""

    def __init__(self, source: ByteSource, word_at: int) -> None:
        self._source, self._word_at, self.size = source, word_at, source.size

    def read_some(self, offset: int, size: int) -> bytes:
        if offset < self._word_at:
            return self._source.read_some(offset, min(size, self._word_at - offset))
        lead = (offset - self._word_at) % 2
        data = bytearray(read_at(self._source, offset - lead, (lead + size + 1) // 2 * 2))
        whole = len(data) // 2 * 2
        data[0:whole:2], data[1:whole:2] = data[1:whole:2], data[0:whole:2]
        return bytes(data[lead : lead + size])


class Patched:
    """A source with a few bytes written over it at some offsets."""

    def __init__(self, source: ByteSource, patches: Sequence[tuple[int, bytes]]) -> None:
        """`patches` are in the order of their offsets."""
        self._source, self._patches, self.size = source, patches, source.size
        self._ends = [at + len(data) for at, data in patches]

    def read_some(self, offset: int, size: int) -> bytes:
        if (index := bisect_right(self._ends, offset)) == len(self._ends):
            return self._source.read_some(offset, size)
        at, data = self._patches[index]
        if at <= offset:
            return data[offset - at :][:size]
        return self._source.read_some(offset, min(size, at - offset))


class LiveSource:
    """An endless stream, of which only the last megabyte or two can be read again."""

    size = None

    def __init__(self, read: Callable[[int], bytes]) -> None:
        """`read` gives up to so many bytes as soon as there are any, and none at the end."""
        self._read = read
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


def open_source(audio: AudioSource, name: str, limits: Limits, resources: ExitStack) -> ByteSource:
    """`resources` takes whatever has to be closed."""
    if isinstance(audio, str | os.PathLike):
        try:
            file: BinaryIO = resources.enter_context(open(audio, "rb"))  # noqa: SIM115
        except OSError as error:
            if error.errno not in _BAD_PATH:
                raise
            raise AudioError(name, os.strerror(error.errno).lower()) from error
    else:
        is_bytes = isinstance(audio, bytes | bytearray | memoryview)
        file = io.BytesIO(cast(bytes, audio)) if is_bytes else cast(BinaryIO, audio)
    if not (hasattr(file, "seekable") and file.seekable()):
        # An index may come last, and the second decoder starts again from the top.
        spool = resources.enter_context(new_spool())
        while data := file.read(1 << 20):
            limits.check_size(name, spool.tell() + len(data))
            spool.write(data)
        spool.seek(0)
        file = spool
    opened = FileSource(file)
    limits.check_size(name, opened.size)
    return opened


def new_spool() -> BinaryIO:
    """In memory while it is small, and then a file that has no name."""
    return cast(BinaryIO, tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY_BYTES))


def read_at(source: ByteSource, offset: int, size: int) -> bytes:
    """`size` bytes, or fewer only at the end."""
    data = source.read_some(offset, size)
    while 0 < len(data) < size and (more := source.read_some(offset + len(data), size - len(data))):
        data += more
    return data


def skip_zeros(source: ByteSource, offset: int) -> int:
    """The offset of the next byte that is not zero, or of the end."""
    while data := source.read_some(offset, CHUNK_BYTES):
        if data != bytes(len(data)):
            return offset + len(data) - len(data.lstrip(b"\0"))
        offset += len(data)
    return offset


def chunks(source: ByteSource, start: int, end: int, size: int = CHUNK_BYTES) -> Iterator[bytes]:
    while start < end and (data := read_at(source, start, min(size, end - start))):
        yield data
        start += len(data)


def has_hole(source: ByteSource, start: int, end: int) -> bool:
    """As an unfinished download has, although its size is right."""
    blocks = chain([b""], chunks(source, start, end))
    return any(_MISSING_BLOCK in a + b for a, b in pairwise(blocks))


def find_all(source: ByteSource, pattern: re.Pattern[bytes], start: int, end: int) -> Iterator[int]:
    """The offsets from `start` to `end` at which a short pattern matches."""
    size = 4096  # small at first, as the match is often near
    while start < end and (data := read_at(source, start, size + _LONGEST_MATCH_BYTES)):
        for found in pattern.finditer(data):
            if found.start() >= min(size, end - start):
                break
            yield start + found.start()
        start += size
        size = min(2 * size, CHUNK_BYTES)
