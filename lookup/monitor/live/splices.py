"""Cutting a live stream into runs, each of which one decoder can read from its start.

FFmpeg settles on a container, a track and a codec when it opens a stream, and goes quiet or
misreads when they change. The bytes are searched for the marks of a change rather than parsed in
order, so that junk and cuts cannot put the search out of step.
"""

import re
from collections.abc import Iterator
from enum import Enum
from functools import cache
from typing import TypeAlias

from earmark.hashing.audio.events import Gap
from earmark.hashing.audio.formats import containers
from earmark.hashing.audio.formats.containers import MP4_FRAGMENT, parse_box
from earmark.hashing.audio.formats.regions import TO_THE_END
from earmark.hashing.audio.formats.search import TS_OPENING
from earmark.hashing.audio.formats.streams import PACKET_BYTES, ProgramTables

_MP4_START = rb"\0\0\0.ftyp(?!avi|hei|m[is]f|jp2|jxl)...."  # but not a picture in a tag
_MP4_MARKS = (
    MP4_FRAGMENT,
    rb"\0...trun[\0\1]\0..\0...",  # ends with a count of samples
    rb"\0\0\0.tfhd\0..[\x01\x03\x09\x0b\x11\x13\x19\x1b\x21\x23\x29\x2b\x31\x33\x39\x3b].{12}",
)
"""The last is a track fragment header that ends with an offset from the start of the file."""

SAMPLES_A_DECODER = 50_000
"""Some 20 minutes of AAC."""
_MAX_HEADER_BYTES = 1 << 20

_FILE_STARTS = (
    _MP4_START,
    containers.OGG_FIRST_PAGE,
    rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81",  # Matroska and WebM
    rb"RIFF....WAVE(?:fmt |JUNK|bext|LIST)",
)
_FILE_START = re.compile(b"|".join(_FILE_STARTS), re.DOTALL)
_LONGEST_MARK = PACKET_BYTES
_OPENING_BYTES = 1024


class Fragments:
    """Follows a fragmented MP4 from its `ftyp` box on, so that a new decoder can start in it.

    FFmpeg indexes every sample that it has read and never lets go, and it stops for good at a box
    that it cannot read. Either way the cure is a new decoder, given the header and a fragment.
    """

    def __init__(self) -> None:
        self.needs_new_decoder = False
        """The decoder is to be replaced at the next fragment."""
        self._opening = bytearray()
        self._header: bytes | None = None
        """Known at the first fragment. Empty if no decoder can start from it."""
        self._samples = 0
        self._offset = 0
        """How much the decoder has been given."""
        self._shift: int | None = 0
        """How much more than that the sender has written. None if damage has hidden it."""
        self._box_left, self._box_head = 0, b""

    @property
    def is_between_boxes(self) -> bool:
        return not self._box_left and not self._box_head

    def follow(self, data: bytes) -> None:
        self._offset += len(data)
        if self._header is None and len(self._opening) < _MAX_HEADER_BYTES:
            self._opening += data
        data, at = self._box_head + data, self._box_left
        while len(head := data[at : at + 16]) >= (16 if head[:4] == b"\0\0\0\1" else 8):
            box = parse_box(head)
            at += box[1] if box and box[0].isalnum() else TO_THE_END
        self._box_left, self._box_head = max(at - len(data), 0), data[at:]

    def header_before(self, mark: bytes) -> bytes:
        """The header for a new decoder, if one is to start at this one of `_MP4_MARKS`."""
        if mark[4:8] == b"trun":
            self._samples += int.from_bytes(mark[-4:])
            self.needs_new_decoder |= self._samples >= SAMPLES_A_DECODER
        if mark[4:8] != b"moof":
            return b""
        if self._header is None:
            self._header = _header(bytes(self._opening))
        if not self._header or (self.is_between_boxes and not self.needs_new_decoder):
            return b""
        if self._shift is None or not self.is_between_boxes:
            self._shift = None
        else:
            self._shift += self._offset - len(self._header)
        self._offset, self._samples, self.needs_new_decoder = len(self._header), 0, False
        self._box_left, self._box_head = 0, b""
        return self._header

    def rebased(self, mark: bytes) -> bytes:
        """One of `_MP4_MARKS`, with its file offset counted from where the decoder began."""
        if mark[4:8] != b"tfhd":
            return mark
        offset = int.from_bytes(mark[-8:])
        if self._shift is None:  # Muxers write the fragment's own offset here.
            self._shift = offset - len(self._header or b"")
        return mark[:-8] + ((offset - self._shift) % (1 << 64)).to_bytes(8)


def _header(opening: bytes) -> bytes:
    """Up to the end of the `moov` box, unless that has samples of its own."""
    if (at := opening.find(b"moov") - 4) < 0:
        return b""
    end = at + int.from_bytes(opening[at : at + 4])
    return opening[:end] if end <= len(opening) and b"mdat" not in opening[end:] else b""


class Splice(Enum):
    """Between two runs."""

    ANNOUNCED = "the playlist says that the stream changes"
    FOUND = "the bytes show that it does"
    DAMAGED = "the run is broken off, and the stream goes on"


Chunks: TypeAlias = Iterator[bytes | Splice | Gap]
"""A gap is time that the playlist has no media for. A splice follows it."""


class AudioTracks:
    """Follows the tables of a transport stream, for changes to its audio."""

    def __init__(self) -> None:
        self._tables = ProgramTables()
        self._tracks: set[tuple[int, bytes]] = set()
        self.packets = b""
        """Those of the latest tables, with which a decoder can start."""

    @property
    def are_known(self) -> bool:
        return bool(self.packets)

    @property
    def marks(self) -> list[bytes]:
        """Patterns for the packets to give to `read`."""
        return [*map(_packets_of, sorted(self._tables.pids))]

    def read(self, packet: bytes) -> bool:
        """Whether this packet moves, recodes or removes an audio track, or brings the first."""
        if not (program := self._tables.read(packet)):
            return False
        was_known, before = self.are_known, self._tracks
        self._tracks = {(n, one.codec) for n, one in self._tables.streams.items() if one.is_audio}
        self.packets = self._tables.opening(program)
        return bool(before - self._tracks if before else was_known and self._tracks)


@cache
def _packets_of(pid: int) -> bytes:
    high, low = divmod(pid, 256)
    flagged = b"".join(b"\\x%02x" % (flags | high) for flags in (0x00, 0x20, 0x40, 0x60))
    return b"G[%s]\\x%02x[\\x10-\\x1f\\x30-\\x3f].{184}" % (flagged, low)


class Splitter:
    def __init__(self) -> None:
        self.begin_run()

    def begin_run(self, opening: bytes = b"") -> None:
        """Forget the stream so far. `opening` is what of the new run has already gone by."""
        self._opening = opening[:_OPENING_BYTES]
        self._tables = AudioTracks()
        self._fragments: Fragments | None = None

    def splice_soon(self) -> None:
        """The decoder is stuck. Where a new one needs a header, supply it at the next chance."""
        if self._fragments:
            self._fragments.needs_new_decoder = True

    def split(self, chunks: Chunks) -> Chunks:
        """The same stream with splices put in, each followed by the header that it needs."""
        held = b""
        for chunk in chunks:
            if not isinstance(chunk, bytes):
                yield from (held, chunk)
                held = b""
                self.begin_run()
                continue
            held, done = held + chunk, 0
            while mark := self._marks().search(held, done):
                yield self._passed(held[done : mark.start()])
                yield from self._at_mark(mark[0])
                done = mark.end()
            undecided = max(done, len(held) - _LONGEST_MARK + 1)
            yield self._passed(held[done:undecided])
            held = held[undecided:]
        yield held

    def _marks(self) -> re.Pattern[bytes]:
        in_mp4 = _MP4_MARKS if self._fragments else ()
        return re.compile(b"|".join((*_FILE_STARTS, *in_mp4, *self._tables.marks)), re.DOTALL)

    def _passed(self, data: bytes) -> bytes:
        self._opening += data[: _OPENING_BYTES - len(self._opening)]
        if self._fragments:
            self._fragments.follow(data)
        return data

    def _at_mark(self, mark: bytes) -> Chunks:
        if mark.startswith(b"G"):
            yield from self._at_table(mark)
            return
        if _FILE_START.match(mark):
            # Ogg begins with one such page a track, and the reader follows a chain by itself.
            if self._opening and not (
                mark == containers.OGG_FIRST_PAGE and b"OggS" in self._opening
            ):
                self.begin_run()
                yield Splice.FOUND
            if mark[4:8] == b"ftyp":
                self._fragments = Fragments()
        elif fragments := self._fragments:
            splice = Splice.FOUND if fragments.is_between_boxes else Splice.DAMAGED
            if header := fragments.header_before(mark):
                yield from (splice, header)
            mark = fragments.rebased(mark)
        yield self._passed(mark)

    def _at_table(self, packet: bytes) -> Chunks:
        tables = self._tables
        was_known = tables.are_known
        changed = tables.read(packet)
        if tables.are_known and not was_known and len(self._opening) == _OPENING_BYTES:
            changed = not TS_OPENING.match(self._opening)
        if changed:
            self._opening, self._fragments, packet = b"", None, tables.packets
            yield Splice.FOUND
        yield self._passed(packet)
