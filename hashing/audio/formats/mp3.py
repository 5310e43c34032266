"""What an MP3's frame headers, and the Xing frame before them, say about the whole file."""

from __future__ import annotations

import re
from typing import NamedTuple

from earmark.hashing.audio.formats.frame_headers import HEADER_BYTES, parse_frame
from earmark.hashing.audio.formats.tags import end_of_tags
from earmark.hashing.audio.source import Source, read_at

_XING = re.compile(rb"(?s)(?:Xing|Info)\0\0\0(.)(....)(....)")
_SYNC = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
_MONO_MODE = 3
_FRAMES_TO_CONFIRM = 3
_MOST_RUNS = 50_000
_LARGEST_COUNTED_BYTES = 1 << 27


class Run(NamedTuple):
    end: int
    frames: int
    rate: int


def uniform_frames(data: bytes, offset: int) -> Run:
    """The frames from `offset` on, until they stop or change their rate or channel count."""
    sizes: dict[bytes, int] = {}
    kind, count = None, 0
    while True:
        if not (size := sizes.get(data[offset : offset + 4])):
            header = data[offset : offset + HEADER_BYTES]
            if (frame := parse_frame(header)) is None or frame.demuxer != "mp3":
                break
            seen = frame.settings, header[3] >> 6 == _MONO_MODE
            if seen != (kind := kind or seen):
                break
            size = sizes[header[:4]] = frame.size
        offset += size
        count += 1
    return Run(offset, count, kind[0] >> 2 if kind else 0)


class _Stated(NamedTuple):
    frames: int
    size: int | None
    rate: int


def _stated(source: Source, start: int) -> _Stated | None:
    head = read_at(source, start, 64)
    found, frame = _XING.search(head), parse_frame(head)
    if not (found and found[1][0] & 1 and frame and frame.demuxer == "mp3"):
        return None
    size = int.from_bytes(found[3]) if found[1][0] & 2 else None
    return _Stated(int.from_bytes(found[2]), size, frame.settings >> 2)


def stated_seconds(source: Source, start: int) -> float | None:
    if (stated := _stated(source, start)) is None:
        return None
    return stated.frames * (1152 if stated.rate >= 32000 else 576) / stated.rate


def lost_frame_bytes(source: Source, start: int) -> float | None:
    """The mean size of the frames that were overwritten: those in the Xing count but not found."""
    stated = _stated(source, start) if source.size else None
    if not (stated and stated.size and stated.size <= _LARGEST_COUNTED_BYTES):
        return None
    if end_of_tags(source, start + stated.size) != source.size:  # cut short, or joined to another
        return None
    data = read_at(source, start, stated.size)
    lost_frames, lost_bytes, offset = stated.frames + 1, stated.size, 0  # with the Xing frame
    for _ in range(_MOST_RUNS):
        if (sync := _SYNC.search(data, offset)) is None:
            return lost_bytes / lost_frames if min(lost_frames, lost_bytes) > 0 else None
        run, offset = uniform_frames(data, sync.start()), sync.end()
        if run.frames >= _FRAMES_TO_CONFIRM or sync.start() == 0:
            lost_frames -= run.frames
            lost_bytes -= run.end - sync.start()
            offset = max(offset, run.end)
    return None
