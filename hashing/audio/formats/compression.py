"""Decompressing a little at a time, so that a bomb is stopped before it fills memory."""

from __future__ import annotations

import bz2
import lzma
import zlib
from collections.abc import Callable
from typing import Any, Protocol

from earmark.hashing.audio.source import CHUNK_BYTES, ByteSource, read_at

_STEP_BYTES = 1 << 20
_MEMORY_BYTES = 200 << 20
"""For a decompressor's dictionary. `xz -9` needs 65 MiB, and `zstd --long` 128."""
_ZSTD_INPUT_BYTES = 512
"""Its output cannot be bounded, but four bytes of input make at most 128 KiB."""


class ExpansionError(Exception):
    """Why the rest of a compressed stream cannot be had."""


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...

    @property
    def needs_input(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int) -> bytes: ...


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
