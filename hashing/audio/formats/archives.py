"""The members of zip and tar archives, and expanding what is compressed.

`zipfile` starts from the directory at the end, which a partial download lacks and which need not
list every member. It and `tarfile` also read headers of any size into memory. So the headers are
stepped through here. Extractors do go by the directory, so what that lists is read as well.
Data is expanded a little at a time, so that a bomb is stopped before it fills memory.
"""

import bz2
import lzma
import re
import struct
import tarfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

from earmark.hashing.audio.formats.search import tar_header
from earmark.hashing.audio.source import CHUNK_BYTES, ByteSource, find_all, read_at, skip_zeros

_LONGEST_NAME = 1024
_LOCAL_HEADER = struct.Struct("<4s2xHH8xIIHH")
_ENTRY = struct.Struct("<8xHH8xIIHHH8xI")
_END, _ZIP64_END, _ZIP64_LOCATOR = b"PK\5\6", b"PK\6\6", b"PK\6\7"
_END_BYTES, _ZIP64_END_BYTES, _ZIP64_LOCATOR_BYTES = 22, 56, 20
_LONGEST_COMMENT = 1 << 16
_NEXT_HEADER = re.compile(rb"PK(?:\x03\x04|\x01\x02)")
_ENCRYPTED, _SIZES_FOLLOW = 1, 8
_UNSTATED = 0xFFFFFFFF
_METHODS = {0: None, 8: "deflate", 12: "bzip2", 14: "lzma", 93: "zstd", 95: "xz"}
_PAX_RECORD = re.compile(rb"(?m)^\d{1,8} (path|size)=(.*)$")
_TAR_HEADERS = (tarfile.XHDTYPE, tarfile.SOLARIS_XHDTYPE, tarfile.GNUTYPE_LONGNAME)
_LARGEST_PAX_READ = 1 << 16

_STEP_BYTES = 1 << 20
_MEMORY_BYTES = 200 << 20
"""For a decompressor's dictionary. `xz -9` needs 65 MiB, and `zstd --long` 128."""
_ZSTD_INPUT_BYTES = 512
"""Its output cannot be bounded, but four bytes of input make at most 128 KiB."""


class Member(NamedTuple):
    name: str
    start: int
    end: int
    """Its bytes in the archive, as stated. Folders and links have none."""
    method: str | None = None
    size: int = 0
    """Once expanded, as stated, or 0."""
    obstacle: str | None = None
    """Why it cannot be opened."""


class End(NamedTuple):
    """Follows an archive's last member."""

    offset: int


def zip_members(source: ByteSource, offset: int) -> Iterator[Member | End]:
    offset += 4 * (read_at(source, offset, 4) in (b"PK\7\x08", b"PK00"))
    while len(header := read_at(source, offset, _LOCAL_HEADER.size)) == _LOCAL_HEADER.size:
        mark, flags, method, packed, size, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(header)
        if mark != b"PK\3\4":
            break
        fields = read_at(source, offset + len(header), name_bytes + extra_bytes)
        start = offset + len(header) + name_bytes + extra_bytes
        if _UNSTATED in (size, packed):
            large = _zip64_numbers(fields[name_bytes:])
            size, packed = next(large, size), next(large, packed)
        end = offset = start + packed
        if flags & _SIZES_FOLLOW:
            end, offset = _end_by_descriptor(source, start)
        yield _zip_member(fields[:name_bytes], start, end, flags, method, size)
    while entry := _directory_entry(source, offset):
        offset, _ = entry
    if read_at(source, offset, 4) == _ZIP64_END:
        offset += 12 + int.from_bytes(read_at(source, offset + 4, 2), "little")
    offset += _ZIP64_LOCATOR_BYTES * (read_at(source, offset, 4) == _ZIP64_LOCATOR)
    if read_at(source, offset, 4) == _END:
        offset += _END_BYTES + int.from_bytes(read_at(source, offset + 20, 2), "little")
    yield End(offset)


def directory_members(source: ByteSource, end: int) -> Iterator[Member | None]:
    """What an extractor takes from the first `end` bytes, whatever else they seem to be.

    An entry that leads nowhere gives None, so that the caller can count it against its limit.
    """
    tail = max(end - _END_BYTES - _LONGEST_COMMENT, 0)
    found = read_at(source, tail, end - tail).rfind(_END, 0, -_END_BYTES + len(_END))
    if found < 0:
        return
    record = tail + found
    size, stated = struct.unpack("<II", read_at(source, record + 12, 8))
    zip64 = record - _ZIP64_LOCATOR_BYTES - _ZIP64_END_BYTES
    if zip64 >= 0 and read_at(source, zip64, 4) == _ZIP64_END:
        record, (size, stated) = zip64, struct.unpack("<QQ", read_at(source, zip64 + 40, 16))
    # If something was put before the zip, some extractors shift its offsets and some do not.
    for shift in dict.fromkeys((record - size - stated, 0)):
        offset = stated + shift
        while offset >= 0 and (entry := _directory_entry(source, offset)):
            offset, listed = entry
            at = listed.start + shift
            header = read_at(source, at, _LOCAL_HEADER.size) if at >= 0 else b""
            if len(header) < _LOCAL_HEADER.size or not header.startswith(b"PK\3\4"):
                yield None
                continue
            start = at + len(header) + sum(_LOCAL_HEADER.unpack(header)[-2:])
            yield listed._replace(start=start, end=start + listed.end - listed.start)


def _directory_entry(source: ByteSource, offset: int) -> tuple[int, Member] | None:
    """Where the next starts, and its member as if that had no header of its own."""
    header = read_at(source, offset, _ENTRY.size)
    if len(header) < _ENTRY.size or not header.startswith(b"PK\1\2"):
        return None
    flags, method, packed, size, name_bytes, extra_bytes, comment_bytes, at = _ENTRY.unpack(header)
    fields = read_at(source, offset + len(header), name_bytes + extra_bytes)
    large = _zip64_numbers(fields[name_bytes:])
    size, packed, at = (next(large, n) if n == _UNSTATED else n for n in (size, packed, at))
    member = _zip_member(fields[:name_bytes], at, at + packed, flags, method, size)
    return offset + len(header) + name_bytes + extra_bytes + comment_bytes, member


def _zip_member(name: bytes, start: int, end: int, flags: int, method: int, size: int) -> Member:
    obstacle = None
    if flags & _ENCRYPTED:
        obstacle = "it is encrypted"
    elif method not in _METHODS:
        obstacle = f"its compression method, number {method}, is not supported"
    return Member(_name(name), start, end, _METHODS.get(method), size, obstacle)


def _zip64_numbers(extra: bytes) -> Iterator[int]:
    """Those that were too large for their own fields."""
    while len(extra) >= 4:
        kind, length = struct.unpack_from("<HH", extra)
        body, extra = extra[4 : 4 + length], extra[4 + length :]
        if kind == 1:
            yield from struct.unpack_from(f"<{len(body) // 8}Q", body)


def _end_by_descriptor(source: ByteSource, start: int) -> tuple[int, int]:
    """The end of a member whose size comes after it, as from a pipe; and the next header."""
    size = source.size or 0
    for at in find_all(source, _NEXT_HEADER, start + 12, size):
        before = read_at(source, at - 24, 24)
        # The descriptor may or may not have a mark, and its two sizes take 4 or 8 bytes each.
        for length, width in ((16, 4), (24, 8), (12, 4), (20, 8)):
            if int.from_bytes(before[-2 * width : -width], "little") == at - length - start:
                return at - length, at
    return size + 1, size


def tar_members(source: ByteSource, offset: int) -> Iterator[Member | End]:
    extended: dict[bytes, bytes] = {}
    while (info := tar_header(read_at(source, offset, tarfile.BLOCKSIZE))) and info.size >= 0:
        start, size, name = offset + tarfile.BLOCKSIZE, info.size, ""
        if is_header := info.type in _TAR_HEADERS:
            body = read_at(source, start, min(size, _LARGEST_PAX_READ))
            is_name = info.type == tarfile.GNUTYPE_LONGNAME
            extended |= {b"path": body.rstrip(b"\0")} if is_name else _PAX_RECORD.findall(body)
        else:
            name = _name(extended.get(b"path") or info.name.encode(errors="surrogateescape"))
            stated = extended.get(b"size", b"")
            size = int(stated) if stated.isdigit() and len(stated) < 20 else size
            size = 0 if info.isdir() or info.islnk() or info.issym() else size
            extended = {}
        if not is_header or size > _LARGEST_PAX_READ:  # too large to be only a header
            yield Member(name, start, start + size)
        offset = start + size + -size % tarfile.BLOCKSIZE
    padding = skip_zeros(source, offset) - offset
    yield End(offset + padding - padding % tarfile.BLOCKSIZE)


def _name(raw: bytes) -> str:
    """UTF-8 where it is that, whatever a flag says, and else the code page that zip began with."""
    try:
        return raw.decode()[:_LONGEST_NAME]
    except UnicodeDecodeError:
        return raw.decode("cp437")[:_LONGEST_NAME]


class ExpansionError(Exception):
    """Why the rest of a compressed stream cannot be had."""


class _Zlib:
    """With the interface of `bz2` and `lzma`."""

    def __init__(self, window_bits: int) -> None:
        self._inner = zlib.decompressobj(window_bits)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        inner = self._inner
        output = inner.decompress(inner.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = inner.eof, inner.unused_data
        self.needs_input = len(output) < max_length
        return output


class _Zstd:
    def __init__(self) -> None:
        import zstandard

        self._inner = zstandard.ZstdDecompressor(max_window_size=_MEMORY_BYTES).decompressobj()
        self._error, self._waiting = zstandard.ZstdError, b""
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        waiting, output, at = self._waiting + data, bytearray(), 0
        while at < len(waiting) and len(output) < max_length and not self._inner.eof:
            try:
                output += self._inner.decompress(waiting[at : at + _ZSTD_INPUT_BYTES])
            except self._error as error:
                raise ValueError from error
            at += _ZSTD_INPUT_BYTES
        self._waiting = waiting[at:]
        self.eof, self.needs_input = self._inner.eof, not self._waiting
        self.unused_data = self._inner.unused_data + self._waiting
        return bytes(output)


_Decompressor: TypeAlias = _Zlib | _Zstd | bz2.BZ2Decompressor | lzma.LZMADecompressor
_DECOMPRESSORS: dict[str, Callable[[], _Decompressor]] = {
    "deflate": lambda: _Zlib(-zlib.MAX_WBITS),
    "gzip": lambda: _Zlib(16 + zlib.MAX_WBITS),
    "bzip2": bz2.BZ2Decompressor,
    "xz": lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, _MEMORY_BYTES),
    "zstd": _Zstd,
}


def expand(source: ByteSource, offset: int, method: str, keep: Callable[[bytes], None]) -> int:
    """Give the content of the compressed stream at `offset` to `keep`. Returns where it ends."""
    try:
        if method == "lzma":
            decompressor, offset = _zip_lzma(read_at(source, offset, 9)), offset + 9
        else:
            decompressor = _DECOMPRESSORS[method]()
    except (lzma.LZMAError, IndexError) as error:
        raise ExpansionError("its compressed data is damaged") from error
    while not decompressor.eof:
        data = read_at(source, offset, CHUNK_BYTES) if decompressor.needs_input else b""
        if decompressor.needs_input and not data:
            raise ExpansionError("its compressed data is cut short")
        offset += len(data)
        try:
            output = decompressor.decompress(data, _STEP_BYTES)
        except (zlib.error, lzma.LZMAError, OSError, ValueError) as error:  # bz2 raises OSError
            raise ExpansionError("its compressed data is damaged") from error
        keep(output)
    return offset - len(decompressor.unused_data)


def _zip_lzma(header: bytes) -> _Decompressor:
    """A zip has LZMA's settings in a header of its own."""
    (rest, lc), dictionary = divmod(header[4], 9), int.from_bytes(header[5:9], "little")
    if dictionary > _MEMORY_BYTES:
        raise ExpansionError(f"it needs over {_MEMORY_BYTES >> 20} MiB of memory to expand")
    settings: dict[str, Any] = {"lc": lc, "lp": rest % 5, "pb": rest // 5, "dict_size": dictionary}
    return lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA1, **settings}])
