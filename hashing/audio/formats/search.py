"""Find from the bytes alone where audio starts and which demuxer reads it, or that none does.

FFmpeg is never left to guess freely, because among its guesses are playlists and scripts that open
other files and URLs. Only the demuxers that `signatures` and `demuxer` name ever run.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from earmark.hashing.audio.formats import flac, ogg, signatures
from earmark.hashing.audio.formats.demuxer import probed_demuxer
from earmark.hashing.audio.formats.frames import DTS_SYNC, dts_frame_size, frame_run
from earmark.hashing.audio.formats.regions import HOLE_BYTES, Region
from earmark.hashing.audio.formats.signatures import HEAD_BYTES
from earmark.hashing.audio.formats.tags import end_of_tags
from earmark.hashing.audio.source import (
    CHUNK_BYTES,
    ByteSource,
    chunks,
    find_all,
    read_at,
    skip_zeros,
)

_MAX_JUNK_BYTES = 4 << 20
_PADDING_BYTES = 1 << 15
"""Some taggers leave zeros between a tag and the audio."""
_LARGEST_TAG_COPY = 1 << 20
_SCAN_BYTES = 1 << 14
_SYNCS_A_SCAN = 128
"""Real frames come far sooner, and pictures and PCM can be all false syncs."""
_FRAMES_TO_CONFIRM = 5
_FRAMES_AMONG_SAMPLES = 16
_VALUES_IN_COMPRESSED_DATA = 200

_MP3_IN_WAV = re.compile(rb"RIFF....WAVEfmt ....U\0", re.DOTALL)
_SYNC = re.compile(
    rb"\xff(?=[\xe2-\xfe][^\xff])|\x0b\x77|V(?=[\xe0-\xe7])|OggS\0|wvpk|" + DTS_SYNC.pattern,
    re.DOTALL,
)
_PCM_HEADER = re.compile(rb"(?s)R(?:IFF|F64)....WAVE(?!fmt ....[^\x01\x03\xfe])|FORM....AIFF")
_SAMPLE_BYTES = (1, 2, 3, 4, 6, 8, 12, 18)
_LIKE_BYTES_IN_SOUND = 0.008
"""The share of bytes that equal the one a sample later. Compressed data has 1 in 256."""

_LARGEST_DOCUMENT_BYTES = 512 << 20
_CONTROLS = bytes([*range(9), *range(14, 27), *range(28, 32)])
_MOST_CONTROLS = 0.02
"""Of the characters of text. Random bytes have five times as many."""
_SAUCE_BYTES = 128
"""The binary record that ends some `.nfo` files."""
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_MOVIE = re.compile(rb"moov....mvhd", re.DOTALL)
_NOT_AUDIO = {
    "a playlist, not audio": signatures.PLAYLIST,
    "a picture, not audio": signatures.PICTURE,
    "a PDF document, not audio": re.compile(rb"%PDF"),
    "a document, not audio": signatures.DOCUMENT,
    "a MIDI score, not recorded sound": re.compile(rb"MThd"),
    "text, not audio": signatures.TEXT,
}


def first_region(source: ByteSource) -> Region | None:
    tags_end = end_of_tags(source, 0)
    if tags_end and source.size and signatures.is_tar(read_at(source, 0, HEAD_BYTES)):
        return Region("tar", 0)  # whose first member's name starts as a tag does
    region = _region_at(source, tags_end) or _probed(source, tags_end) or search(source, tags_end)
    if region is None:
        return None
    skipped = region.start - tags_end
    has_tags = tags_end > 0 and source.size is not None and not region.prefix
    # From the tags on, these demuxers find the audio by themselves.
    if has_tags and skipped <= {"mp3": _PADDING_BYTES, "aac": 0, "flac": 0}.get(region.demuxer, -1):
        return replace(region, start=0)
    if has_tags and region.demuxer == "mp3" and tags_end <= _LARGEST_TAG_COPY:
        region = replace(region, prefix=read_at(source, 0, tags_end))
    if skipped and bytes(HOLE_BYTES) in read_at(source, tags_end, min(skipped, CHUNK_BYTES)):
        region = replace(region, missing_bytes=skipped)
    return region


def next_region(source: ByteSource, offset: int) -> Region | None:
    """The first region from `offset` on, which is where another one ended."""
    if source.size is not None and offset >= source.size:
        return None
    return (region_following(source, offset) if source.size else None) or search(source, offset)


def region_following(source: ByteSource, offset: int) -> Region | None:
    """The region that starts at `offset`, or after nothing but tags."""
    for start in dict.fromkeys((offset, end_of_tags(source, offset))):
        if region := _joined_at(source, start) or _region_at(source, start):
            return region
    return _probed(source, start)


def _region_at(source: ByteSource, offset: int) -> Region | None:
    head = read_at(source, offset, HEAD_BYTES)
    if (demuxer := frame_run(source, offset, 2)) and not signatures.is_tar(head):
        return Region(demuxer, offset)
    if _MP3_IN_WAV.match(head):  # the WAV demuxer would lose the time that damage takes up
        places = _places(source, offset + 1, None, _MAX_JUNK_BYTES, landmarks=False)
        if bare := next(filter(None, (_joined_at(source, at) for at, _ in places)), None):
            return bare
    kind = signatures.kind_of(head)
    return Region(kind, offset) if kind else None


def _probed(source: ByteSource, offset: int) -> Region | None:
    if source.size is None or offset >= source.size:
        return None
    demuxer = probed_demuxer(source, offset)
    return Region(demuxer, offset) if demuxer else None


def search(source: ByteSource, offset: int) -> Region | None:
    """The next place where a file starts or a decoder can join a stream."""
    for at, is_landmark in _places(source, offset, None, _MAX_JUNK_BYTES):
        if region := _file_at(source, at, offset) if is_landmark else _joined_at(source, at):
            return region
    return None


def find_embedded(source: ByteSource, start: int, end: int, *, bare_frames: bool) -> Region | None:
    """The first file among other data, on stronger evidence than `search` asks for.

    Without `bare_frames` it needs a header, as a container may have frames of its own.
    """
    for at, is_landmark in _places(source, start, end, end, syncs=bare_frames):
        if is_landmark:
            region = _file_at(source, at, start)
        elif region := _joined_at(source, at, _FRAMES_AMONG_SAMPLES):
            # A flat colour or a steady tone repeats, and so may look like frame after frame.
            varies = len(set(read_at(source, at, HOLE_BYTES))) >= _VALUES_IN_COMPRESSED_DATA
            region = region if varies else None
        if region:
            return region
    return None


def _places(
    source: ByteSource,
    offset: int,
    end: int | None,
    most_junk: int,
    *,
    syncs: bool = True,
    landmarks: bool = True,
) -> Iterator[tuple[int, bool]]:
    """Where a region may start, and whether for a landmark. Holes do not count as junk."""
    size, overlap = (_SCAN_BYTES, HEAD_BYTES) if source.size else (HOLE_BYTES - 4, 4)
    wanted = {_SYNC: syncs, signatures.LANDMARK: landmarks and source.size}
    for _ in range(most_junk // size + 1):
        data = read_at(source, offset, size + overlap)
        if data == bytes(len(data)):
            offset = skip_zeros(source, offset)
            data = read_at(source, offset, size + overlap)
        is_last = len(data) < size + overlap
        stop = min(len(data) if is_last else size, len(data) if end is None else end - offset)
        yield from sorted(
            (offset + found.start(), pattern is not _SYNC)
            for pattern in filter(wanted.get, wanted)
            for found in islice(pattern.finditer(data), _SYNCS_A_SCAN)
            if found.start() < stop
        )
        offset += size
        if is_last or stop < size:
            return


def _file_at(source: ByteSource, landmark: int, earliest: int) -> Region | None:
    head = read_at(source, landmark, 8)
    if (start := landmark - signatures.bytes_before(head)) < earliest:
        return None
    if head.startswith(b"ID3"):
        return _region_at(source, end_of_tags(source, start))
    if head.startswith(b"G"):
        return Region("mpegts", start, headless=True)
    if head.startswith(b"fLaC") and not flac.has_frames(source, start):
        return None
    if _is_stored_header(source, start):
        return None
    return _joined_at(source, start) or _region_at(source, start)


def _is_stored_header(source: ByteSource, start: int) -> bool:
    """Lossless formats keep the header of the file they were made from, but not its samples."""
    if not _PCM_HEADER.match(head := read_at(source, start, 32)):
        return False
    stated = int.from_bytes(head[4:8], "big" if head.startswith(b"FORM") else "little")
    size = min(stated or HOLE_BYTES, (source.size or 0) - start)
    # The DTS of a surround CD is ripped as if it were samples.
    if size < 2 * HOLE_BYTES or DTS_SYNC.search(read_at(source, start, CHUNK_BYTES)):
        return False
    return all(
        _is_compressed(read_at(source, start + at, HOLE_BYTES)) for at in (HOLE_BYTES, size // 2)
    )


def _is_compressed(data: bytes) -> bool:
    values = np.frombuffer(data, np.uint8)
    return all(np.mean(values[n:] == values[:-n]) < _LIKE_BYTES_IN_SOUND for n in _SAMPLE_BYTES)


def _joined_at(source: ByteSource, offset: int, frames: int = _FRAMES_TO_CONFIRM) -> Region | None:
    header = read_at(source, offset, 32)
    if header.startswith(b"wvpk"):
        starts_frame = len(header) == 32 and header[9] == 4 and header[25] & 8
        return Region("wv", offset, headless=True) if starts_frame else None
    if header.startswith(ogg.FIRST_PAGE):
        return Region("ogg", offset)
    if header.startswith(b"OggS"):
        if opus := ogg.opus_header_for(source, offset):
            prefix, start = opus
            return Region("ogg", start, prefix, headless=True)
        return None
    if demuxer := frame_run(source, offset, frames):
        return Region(demuxer, offset, headless=True)
    if DTS_SYNC.match(header) and dts_frame_size(source, offset + dts_frame_size(source, offset)):
        return Region("dts", offset, headless=True)
    if flac_header := flac.header_for(source, offset):
        return Region("flac", offset, flac_header, headless=True)
    return None


def why_not_audio(source: ByteSource) -> str:
    """The cause to give when nothing in a source could be joined."""
    head = read_at(source, 0, HEAD_BYTES)
    if not head:
        return "the file is empty" if source.size is not None else "no audio in the stream"
    if head.startswith(b"ID3"):
        return "tags with no audio after them"
    for cause, pattern in _NOT_AUDIO.items():
        if pattern.match(head):
            return cause
    data = read_at(source, skip_zeros(source, 0), 2 * CHUNK_BYTES)
    if not data:
        return "the file holds only zeros"
    if b"OggS\0" in data:
        return "a piece of an Ogg stream that cannot be decoded without its missing start"
    return "not a known audio format, or its header is missing"


def is_picture_or_document(source: ByteSource, *, text_counts: bool = True) -> bool:
    """Whether it starts as one, and has no audio or archive anywhere in it."""
    size, head = source.size or 0, read_at(source, 0, HEAD_BYTES)
    if size > _LARGEST_DOCUMENT_BYTES or frame_run(source, 0, 3) or signatures.is_tar(head):
        return False
    must_be_text = False
    if head[4:8] == b"ftyp":
        if not signatures.PICTURE.match(head) or any(find_all(source, _MOVIE, 0, size)):
            return False
    elif must_be_text := not (signatures.PICTURE.match(head) or signatures.DOCUMENT.match(head)):
        if not (text_counts and _is_text(source, head, CHUNK_BYTES)):
            return False
        # Loud samples can be free of control codes, but a header seldom is.
        if not signatures.TEXT.match(head) and first_region(source):
            return False
    # The search comes first because it stops at the next file, however much text follows that.
    if find_embedded(source, 1, size, bare_frames=True):
        return False
    return not must_be_text or _is_text(source, head, size)


def _is_text(source: ByteSource, head: bytes, most: int) -> bool:
    size = source.size or 0
    if read_at(source, max(size - _SAUCE_BYTES, 0), 7) == b"SAUCE00":
        size -= _SAUCE_BYTES
    is_wide = head.startswith(_UTF16_MARKS) or _is_unmarked_utf16(head)
    for data in chunks(source, 0, min(size, most)):
        if is_wide:
            text = data.decode("utf-16-be" if head[0] in (0, 0xFE) else "utf-16-le", "replace")
            odd = text.count("\ufffd") * 4  # halves of pairs, which random bytes are full of
            data = text.encode("latin-1", "replace")
        else:
            odd = 0
        odd += len(data) - len(data.translate(None, _CONTROLS))
        if odd > _MOST_CONTROLS * len(data) + (8 if size > len(data) + 64 else 0):
            return False
    return True


def _is_unmarked_utf16(head: bytes) -> bool:
    return len(head) > 16 and head[:16:2].isalnum() and not any(head[1:16:2])
