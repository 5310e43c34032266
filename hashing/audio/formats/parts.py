"""Find where audio starts and which demuxer reads it, from the bytes alone.

FFmpeg is never left to guess, because among its guesses are playlists and scripts that open
other files and URLs. Only the demuxers named here ever run.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from earmark.hashing.audio.formats import ogg
from earmark.hashing.audio.formats.frame_headers import flac_header_for, frame_run
from earmark.hashing.audio.formats.tags import end_of_tags
from earmark.hashing.audio.source import CHUNK_BYTES, Source, read_at, skip_zeros

HOLE_BYTES = 4096
"""Fewer zeros than this are taken for padding."""
MAX_JUNK_BYTES = 4 << 20
JOINABLE = ("mp3", "aac", "ac3", "eac3", "flac", "ogg", "wv")
"""Formats that can be decoded from the middle."""
_HEAD_BYTES = 1024
_PADDING_BYTES = 1 << 15
"""Some taggers leave zeros between a tag and the audio."""
_LARGEST_TAG_COPY = 1 << 20
_MOST_FALSE_SYNCS = 5000
_FRAMES_TO_CONFIRM = 5

_SIGNATURES = {
    "wav": rb"(?:RIFF|RIFX|RF64|BW64)....WAVE",
    "ogg": ogg.FIRST_PAGE,
    "flac": rb"fLaC",
    "mov": rb"\0...(?:ftyp|styp|moov|wide|free|skip)|....mdat",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "aiff": rb"FORM....AIF[FC]",
    "caf": rb"caff\0\x01",
    "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    "wv": rb"wvpk",
    "w64": rb"riff\x2e\x91\xcf\x11",
    "au": rb"\.snd",
    "avi": rb"RIFF....AVI",
    "flv": rb"FLV\x01",
    "mpeg": rb"\0\0\x01\xba",
    "mpegts": rb".{0,191}?(?:G.{187}(?:.{4})?){3}G",
    "ape": rb"MAC .[\x0e\x0f]",
    "tta": rb"TTA1",
    "tak": rb"tBaK",
    "mpc": rb"MP\+[\x07\x17]",
    "mpc8": rb"MPCK",
    "dsf": rb"DSD \x1c",
    "amr": rb"#!AMR",
    "dts": rb"\x7f\xfe\x80\x01",
    "rm": rb"\.RMF\0",
    "nistsphere": rb"NIST_1A\n",
}
_SIGNATURE = re.compile(
    b"|".join(b"(?P<%s>%s)" % (name.encode(), pattern) for name, pattern in _SIGNATURES.items()),
    re.DOTALL,
)
_MP3_IN_WAV = re.compile(rb"RIFF....WAVEfmt ....U\0", re.DOTALL)
_SYNC = re.compile(rb"\xff(?=[\xe2-\xfe][^\xff])|\x0b\x77|OggS\0|wvpk")
_NOT_AUDIO = {
    "a playlist, not audio": rb"(?i)(\xef\xbb\xbf)?\s*(#EXTM3U|\[playlist]|ffconcat|<asx|v=0\s)"
    rb"|.{0,200}<(MPD|playlist|smil)\b",
    "a picture, not audio": rb"\xff\xd8\xff|\x89PNG|GIF8|RIFF....WEBP",
    "an archive, not audio": rb"PK\x03\x04|Rar!|7z\xbc\xaf|\x1f\x8b\x08",
    "a PDF document, not audio": rb"%PDF",
    "a MIDI score, not recorded sound": rb"MThd",
    "text, not audio": rb"[^\x00-\x08\x0e-\x1a]+\Z|\xff\xfe.\0|\xfe\xff\0",
}


@dataclass(frozen=True)
class Part:
    """A stretch of a source that one demuxer can read from its start."""

    demuxer: str
    start: int
    prefix: bytes = b""
    """Stands in for a header that is lost."""
    headless: bool = False
    """Found by searching, in the middle of a stream."""
    missing_bytes: int = 0
    """What lies before `start`, if that has a hole in it."""


def first_part(source: Source) -> Part | None:
    tags_end = end_of_tags(source, 0)
    part = _part_at(source, tags_end) or search(source, tags_end)
    if part is None:
        return None
    skipped = part.start - tags_end
    has_tags = tags_end > 0 and source.size is not None and not part.prefix
    # From the tags on, these demuxers find the audio by themselves.
    if has_tags and skipped <= {"mp3": _PADDING_BYTES, "aac": 0, "flac": 0}.get(part.demuxer, -1):
        return replace(part, start=0)
    if has_tags and part.demuxer == "mp3" and tags_end <= _LARGEST_TAG_COPY:
        part = replace(part, prefix=read_at(source, 0, tags_end))
    if skipped and bytes(HOLE_BYTES) in read_at(source, tags_end, min(skipped, CHUNK_BYTES)):
        part = replace(part, missing_bytes=skipped)
    return part


def _part_at(source: Source, offset: int) -> Part | None:
    if demuxer := frame_run(source, offset, 2):
        return Part(demuxer, offset)
    head = read_at(source, offset, _HEAD_BYTES)
    if _MP3_IN_WAV.match(head) and (bare := search(source, offset)):
        return bare  # the WAV demuxer would lose the time that damage takes up
    found = _SIGNATURE.match(head)
    return Part(found.lastgroup, offset) if found and found.lastgroup else None


def search(source: Source, offset: int) -> Part | None:
    """The next place where a decoder can join a stream. Holes do not count as junk."""
    junk = false_syncs = 0
    while junk < MAX_JUNK_BYTES and false_syncs < _MOST_FALSE_SYNCS:
        offset = skip_zeros(source, offset)
        data = read_at(source, offset, HOLE_BYTES)
        for sync in _SYNC.finditer(data):
            if part := _join_at(source, offset + sync.start(), sync[0]):
                return part
            false_syncs += 1
        if len(data) < HOLE_BYTES:
            break
        offset += HOLE_BYTES - 4  # a sync word may straddle two reads
        junk += HOLE_BYTES
    return None


def _join_at(source: Source, offset: int, sync: bytes) -> Part | None:
    if sync == b"wvpk":
        header = read_at(source, offset, 32)
        starts_frame = len(header) == 32 and header[9] == 4 and header[25] & 8
        return Part("wv", offset, headless=True) if starts_frame else None
    if sync.startswith(b"OggS"):
        if read_at(source, offset, len(ogg.FIRST_PAGE)) == ogg.FIRST_PAGE:
            return Part("ogg", offset)
        if opus := ogg.opus_header_for(source, offset):
            prefix, start = opus
            return Part("ogg", start, prefix, headless=True)
        return None
    if demuxer := frame_run(source, offset, _FRAMES_TO_CONFIRM):
        return Part(demuxer, offset, headless=True)
    if flac_header := flac_header_for(source, offset):
        return Part("flac", offset, flac_header, headless=True)
    return None


def why_not_audio(source: Source) -> str:
    """The cause to give when nothing in a source could be joined."""
    head = read_at(source, 0, _HEAD_BYTES)
    if not head:
        return "the file is empty" if source.size is not None else "no audio in the stream"
    if head.startswith(b"ID3"):
        return "tags with no audio after them"
    for cause, pattern in _NOT_AUDIO.items():
        if re.match(pattern, head, re.DOTALL):
            return cause
    data = read_at(source, skip_zeros(source, 0), 2 * CHUNK_BYTES)
    if not data:
        return "the file holds only zeros"
    if b"OggS\0" in data:
        return "a piece of an Ogg stream that cannot be decoded without its missing start"
    return "not a known audio format, or its header is missing"
