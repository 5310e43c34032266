"""A WAV file's chunks, and what its samples really are when the header is wrong about them."""

import re
import struct
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

import numpy as np

from earmark.hashing.audio.events import Unread, Why
from earmark.hashing.audio.formats import search
from earmark.hashing.audio.formats.frames import DTS_SYNCS, frame_run
from earmark.hashing.audio.formats.regions import HOLE_BYTES, SLACK_BYTES, Region
from earmark.hashing.audio.formats.tags import find_stray, start_of_last_tags, stray_bytes
from earmark.hashing.audio.source import (
    CHUNK_BYTES,
    ByteSource,
    SwappedPairs,
    Window,
    chunks,
    find_all,
    read_at,
    skip_zeros,
)

INTEGERS, FLOATS = 1, 3
_EXTENSIBLE = 0xFFFE
_MOST_CHUNKS = 1024
_CHUNK_NAME = re.compile(rb"(?!RIF[FX]|RF64|BW64|FORM|riff|caff|fLaC|OggS|wvpk|ID3[^ ])[ -~]{4}")
_APPENDED_CHUNKS = (b"LIST", b"id3 ", b"ID3 ", b"cue ", b"smpl", b"bext", b"iXML", b"_PMX", b"JUNK")
_PROBE_BYTES = 1 << 14
_SAMPLES_A_STRETCH, _SAMPLES_JUDGED = 1024, 64
_NOISE_STEP = 50
"""The mean change in the top byte from one sample to the next. Random bytes give 85."""
_QUIET_STEP = 8
# What players pass on to a receiver: DTS, and IEC 61937 bursts.
_BITSTREAMS = [
    *(("dts", re.compile(pattern, re.DOTALL)) for pattern in DTS_SYNCS),
    ("spdif", re.compile(rb"\x72\xf8\x1f\x4e[\x01-\x16]")),
]
_AC3_SYNCS = {False: re.compile(rb"\x0b\x77"), True: re.compile(rb"\x77\x0b")}
_SYNC_WORDS = tuple(
    map(bytes.fromhex, ("7ffe8001", "fe7f0180", "1fffe800", "ff1f00e8", "72f81f4e", "0b77", "770b"))
)
_STARTS_A_SYNC = np.zeros(1 << 16, bool)
_STARTS_A_SYNC[[int.from_bytes(word[:2]) for word in _SYNC_WORDS]] = True
_FRAMES_TO_CONFIRM = 8
_MOST_FALSE_SYNCS = 16


@dataclass(frozen=True)
class Wav:
    order: Literal["little", "big"]
    kind: int
    channels: int
    rate: int
    frame_bytes: int
    bits: int
    chunks: list[tuple[bytes, range]]
    data: range
    """As stated, which may be past the end of the file."""
    end: int

    @property
    def sample_bytes(self) -> int:
        return self.frame_bytes // max(self.channels, 1)

    @property
    def is_linear(self) -> bool:
        is_whole = self.sample_bytes * self.channels == self.frame_bytes
        return self.kind in (INTEGERS, FLOATS) and is_whole and 0 < self.sample_bytes <= 8


def parse(source: ByteSource, start: int) -> Wav | None:
    """None without a format or samples. The size of the whole is often left wrong."""
    size, offset = source.size or 0, start + 12
    order: Literal["little", "big"] = "big" if read_at(source, start, 4) == b"RIFX" else "little"
    stated_end = start + 8 + int.from_bytes(read_at(source, start + 4, 4), order)
    found: list[tuple[bytes, range]] = []
    first: dict[bytes, range] = {}
    while offset + 8 <= size and len(found) < _MOST_CHUNKS:
        header = read_at(source, offset, 8)
        name, length = header[:4], int.from_bytes(header[4:], order)
        if name == b"data" and b"ds64" in first:
            length = int.from_bytes(read_at(source, first[b"ds64"].start + 8, 8), "little")
        body = range(offset + 8, offset + 8 + min(length, 1 << 62))
        if b"data" in first:
            is_inside = body.stop <= stated_end + 1 and _CHUNK_NAME.match(name) and name != b"data"
            if body.stop > size or not (is_inside or name in _APPENDED_CHUNKS):
                break
        found.append((name, body))
        first.setdefault(name, body)
        offset = body.stop + (length % 2 and read_at(source, body.stop, 1) == b"\0")
    header = read_at(source, first[b"fmt "].start, 28) if len(first.get(b"fmt ", ())) >= 16 else b""
    if b"data" not in first or len(header) < 16:
        return None
    fields = struct.unpack_from(">HHIIHH" if order == "big" else "<HHIIHH", header)
    kind, channels, rate, _, frame_bytes, bits = fields
    if kind == _EXTENSIBLE:  # writers of big-endian files differ on the order of these bytes
        kind = sum(header[24:28])
    return Wav(order, kind, channels, rate, frame_bytes, bits, found, first[b"data"], offset)


def lay_out(source: ByteSource, region: Region, wav: Wav) -> tuple[list[Region], int]:
    """The regions that hold its sound, and the end of the file."""
    size = source.size or 0
    stop = _end_of_samples(source, wav)
    if stop == wav.data.stop:
        end = min(wav.end, size)
        whole = replace(region, limit=end)
    else:
        end, whole = stop, replace(region, limit=stop, ignore_length=True)
    coded = _bitstream(Window(source, 0, stop), wav.data.start) if wav.is_linear else None
    if coded is None:
        return [whole], end
    coded = replace(coded, limit=stop)
    if stray_bytes(source, wav.data.start, coded.start) < _PROBE_BYTES:
        return [coded], end
    return [replace(region, limit=coded.start, ignore_length=True), coded], end


def doubt_about(wav: Wav, end: int) -> Unread | None:
    """Programs that write to a pipe state a size of 0, or of 2 GB or more."""
    stated = wav.data.stop - wav.data.start
    is_stated = 0 < stated < 0x7FFF0000 or 1 << 32 <= stated < 1 << 60
    if is_stated and wav.data.stop > end + HOLE_BYTES:
        return Unread(Why.SHORT_OF_BYTES, wav.data.stop - end)
    if is_stated and end > wav.end and not wav.is_linear:
        return Unread(Why.OVERLONG)
    return None


def _end_of_samples(source: ByteSource, wav: Wav) -> int:
    """A recorder that crashed or wrote to a pipe leaves the size too small or too large."""
    size, stated = source.size or 0, wav.data.stop
    before_tags = start_of_last_tags(source) if wav.end < size else size
    if wav.data and stated <= size:
        if wav.end > stated + 1 or not find_stray(source, wav.end, before_tags, SLACK_BYTES):
            return stated
        following = search.region_following(source, wav.end)
        if following and not (following.headless and _sounds_like_pcm(source, wav, stated, size)):
            return stated
    other = _other_file(source, wav)
    stop = other.start if other else before_tags
    if wav.data and stated < stop and wav.is_linear:
        return stop if _sounds_like_pcm(source, wav, stated, stop) else stated
    return stop


def _other_file(source: ByteSource, wav: Wav) -> Region | None:
    """Samples are too many to search at leisure, so only where they turn into noise or a header."""
    size, offset = source.size or 0, wav.data.start
    if not wav.is_linear:
        return search.find_embedded(source, offset, size, bare_frames=True)
    for data in chunks(source, offset, size, CHUNK_BYTES // wav.frame_bytes * wav.frame_bytes * 4):
        if _has_noise(data, wav) or b"WAVE" in data:
            start = max(offset - len(data), wav.data.start + 1)
            if other := search.find_embedded(source, start, offset + len(data), bare_frames=True):
                return other
        offset += len(data)
    return None


def _has_noise(data: bytes, wav: Wav) -> bool:
    """As compressed audio does, and samples of another size or byte order."""
    top = _top_bytes(data, wav)
    stretches = top[: len(top) - len(top) % _SAMPLES_A_STRETCH].reshape(-1, _SAMPLES_A_STRETCH)
    steps = np.abs(np.diff(stretches[:, :_SAMPLES_JUDGED].astype(np.int16)))
    return bool(steps.mean(axis=1).max(initial=0) > _NOISE_STEP)


def _sounds_like_pcm(source: ByteSource, wav: Wav, start: int, end: int) -> bool:
    """Sound changes little from sample to sample, next to its range. Other data jumps about."""
    smooth = 0
    for eighth in range(8):
        offset = start + (end - start) * eighth // 8
        offset -= (offset - wav.data.start) % max(wav.frame_bytes, 1)
        data = read_at(source, offset, min(_PROBE_BYTES, end - offset))
        if wav.is_linear and len(top := _top_bytes(data, wav).astype(np.int16)) > 1:
            spread = np.abs(top - top.mean()).mean()
            smooth += bool(np.abs(np.diff(top)).mean() < max(_QUIET_STEP, spread))
    return smooth >= 4


def _top_bytes(data: bytes, wav: Wav) -> np.ndarray:
    """Of the first channel's samples."""
    lane = wav.sample_bytes - 1 if wav.order == "little" else 0
    values = np.frombuffer(data, np.uint8 if wav.sample_bytes == 1 else np.int8)
    return values[lane :: wav.frame_bytes]


def _bitstream(samples: ByteSource, start: int) -> Region | None:
    """Compressed audio that poses as samples, at their start or in their middle."""
    end = samples.size or 0
    first = start if any(read_at(samples, start, 64)) else skip_zeros(samples, start)
    if demuxer := frame_run(samples, first, 2 * _FRAMES_TO_CONFIRM):
        found = search.find_embedded(samples, first, first + CHUNK_BYTES, bare_frames=True)
        if found and found.demuxer == demuxer:
            return Region(demuxer, first, headless=True)
    for offset in (first, (start + end) // 2):
        offset -= (offset - start) % 2
        data = read_at(samples, offset, _PROBE_BYTES)
        if not _has_sync_words(data):
            continue
        for demuxer, sync in _BITSTREAMS:
            if len(sync.findall(data)) >= 2:
                return Region(demuxer, next(find_all(samples, sync, start, end)), headless=True)
        for swapped, sync in _AC3_SYNCS.items():
            if len(sync.findall(data)) >= 4 and _ac3(samples, swapped, offset, offset + len(data)):
                return _ac3(samples, swapped, start, end, end)
    return None


def _has_sync_words(data: bytes) -> bool:
    """A quick first look, as every WAV file comes this way."""
    words = np.frombuffer(data, ">u2", len(data) // 2)
    places = np.flatnonzero(_STARTS_A_SYNC.take(words))
    found = (data[2 * at : 2 * at + 4] for at in places.tolist())
    return sum(word.startswith(_SYNC_WORDS) for word in found) >= 2


def _ac3(
    samples: ByteSource, swapped: bool, start: int, end: int, tries: int = _MOST_FALSE_SYNCS
) -> Region | None:
    for at in islice(find_all(samples, _AC3_SYNCS[swapped], start, end), tries):
        view = SwappedPairs(samples, at) if swapped else samples
        if demuxer := frame_run(view, at, _FRAMES_TO_CONFIRM):
            return Region(demuxer, at, headless=True, swapped=swapped)
    return None
