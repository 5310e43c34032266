"""Plain WAV, read directly: FFmpeg takes longer to open one than a lookup may take in all."""

from __future__ import annotations

import struct
from collections.abc import Iterator

import numpy as np

from earmark.hashing.audio.decoders.pcm import Pcm, block_samples, split_channels
from earmark.hashing.audio.formats import tags
from earmark.hashing.audio.source import Source, read_at

_FORMAT = struct.Struct("<HHIIHH")
_SAMPLE_TYPES = {(1, 16): ("<i2", "pcm_s16le"), (3, 32): ("<f4", "pcm_f32le")}
_INFO_NAMES = {
    b"IART": "artist",
    b"ICMT": "comment",
    b"ICOP": "copyright",
    b"ICRD": "date",
    b"IGNR": "genre",
    b"INAM": "title",
    b"IPRD": "album",
    b"IPRT": "track",
    b"ISFT": "encoder",
    b"ITRK": "track",
}
_HARMLESS_CHUNKS = (b"fact", b"PEAK", b"JUNK", b"PAD ")
_MOST_CHUNKS = 8
_LONGEST_LIST = 1 << 14


class PlainWavDecoder:
    resume_at = None

    def __init__(self, source: Source, chunks: dict[bytes, range], found: dict[str, str]) -> None:
        self._source, self._data = source, chunks[b"data"]
        header = read_at(source, chunks[b"fmt "].start, _FORMAT.size)
        kind, self._channels, self._rate, _, _, bits = _FORMAT.unpack(header)
        self._type, self.codec = _SAMPLE_TYPES[kind, bits]
        self._frame_bytes = self._channels * bits // 8
        self._block_bytes = (
            block_samples(self._rate, self._channels, live=False) * self._frame_bytes
        )
        self.tags = tags.normalise([tags.from_latin1(found)]) if found else {}
        self.offset = self._data.start

    def close(self) -> None:
        """Nothing is held."""

    def stated_seconds(self) -> float:
        return float(len(self._data) / self._frame_bytes / self._rate)

    def surely_longer_than(self, seconds: float) -> bool:
        return self.stated_seconds() > seconds

    def blocks(self) -> Iterator[Pcm | float]:
        for offset in self._data[:: self._block_bytes]:
            self.offset = offset
            size = min(self._block_bytes, self._data.stop - offset)
            data = read_at(self._source, offset, size)
            if count := len(data) // self._frame_bytes * self._channels:
                samples = np.frombuffer(data, self._type, count)
                yield Pcm(split_channels(samples, self._channels), self._rate)


def open_plain_wav(source: Source, start: int) -> PlainWavDecoder | None:
    """None unless the file is whole, of 16-bit or float samples, and has nothing unusual in it."""
    if source.size is None or read_at(source, start, 4) != b"RIFF":
        return None
    chunks: dict[bytes, range] = {}
    found: dict[str, str] = {}
    offset = start + 12
    for _ in range(_MOST_CHUNKS):
        header = read_at(source, offset, 8)
        if not header:
            break
        name, size = header[:4], int.from_bytes(header[4:], "little")
        body = range(offset + 8, offset + 8 + size)
        if body.stop > source.size or name in chunks:
            return None
        if name == b"LIST" and size <= _LONGEST_LIST:
            if not _read_info(read_at(source, body.start, size), found):
                return None
        elif name not in (b"fmt ", b"data", *_HARMLESS_CHUNKS):
            return None
        chunks[name], offset = body, body.stop + size % 2
    if not chunks.get(b"data") or len(chunks.get(b"fmt ", ())) < _FORMAT.size:
        return None
    kind, channels, _, _, frame_bytes, bits = _FORMAT.unpack(
        read_at(source, chunks[b"fmt "].start, _FORMAT.size)
    )
    is_plain = (kind, bits) in _SAMPLE_TYPES and frame_bytes == channels * bits // 8
    return PlainWavDecoder(source, chunks, found) if is_plain else None


def _read_info(data: bytes, found: dict[str, str]) -> bool:
    """Add the tags of a LIST chunk, and say whether that was all it held."""
    at = 4
    while name := _INFO_NAMES.get(data[at : at + 4]):
        size = int.from_bytes(data[at + 4 : at + 8], "little")
        found[name] = data[at + 8 : at + 8 + size].partition(b"\0")[0].decode("latin-1")
        at += 8 + size + size % 2
    return data.startswith(b"INFO") and at >= len(data)
