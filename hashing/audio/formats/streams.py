"""The audio streams of formats that have no list of them: MPEG-TS, MPEG-PS and FLV.

A stream may start anywhere, and PyAV sees only those at the top of the file. So each is noted as
the file is stepped through, and becomes a region that starts where it does.
"""

import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from earmark.hashing.audio.formats.regions import Extent, Region, Walk
from earmark.hashing.audio.source import ByteSource, read_at

PACKET_BYTES = 188
PAT_PID = 0

_PAT, _PMT = b"\0", b"\2"
_MOST_PACKETS_A_SECTION = 8
_AUDIO_TYPES = frozenset({3, 4, 0x0F, 0x11, 0x1C, 0x2D, *range(0x81, 0x86), 0x87, 0x8A, 0xA1, 0xA2})
# A private stream names its codec in a descriptor of its own, or in a registration.
_PRIVATE, _REGISTRATION = 6, 5
_AUDIO_DESCRIPTORS = frozenset({0x6A, 0x7A, 0x7B, 0x7C, 0x7F, 0x81})
_AUDIO_FORMATS = (b"AC-3", b"AC-4", b"EAC3", b"DTS", b"Opus", b"BSSD")
_BITS_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))

_MOST_RUNS = 20_000
_TS_STRIDES = (188, 192, 204)
_TS_PACKETS_A_SKIM = 512
_UNIT_START = re.compile(rb"[\x40-\x7f]")
_AUDIO_IDS = range(0xC0, 0xE0)
_PRIVATE_IDS = (0xBD, 0xFD)
_PRIVATE_AUDIO_TYPES = frozenset({0x80, 0x86, 0xC1, 0xC2})
"""Audio on Blu-ray or cable, and something else elsewhere."""
_AUDIO_SYNCS = (b"\x0b\x77", b"\x7f\xfe\x80\x01")
_FLV_HEADER = b"FLV\1\4\0\0\0\x09\0\0\0\0"
_FLV_AUDIO, _FLV_VIDEO, _FLV_SCRIPT = 8, 9, 18
_LARGEST_SCRIPT = 1 << 20


class Declared(NamedTuple):
    """What a program's table says of one PID."""

    codec: bytes
    is_audio: bool
    program: int


class ProgramTables:
    """The program association table (PAT), and the program map tables (PMT) that it lists."""

    def __init__(self) -> None:
        self.pids = {PAT_PID}
        """Those of the packets to give to `read`."""
        self.streams: dict[int, Declared] = {}
        self._pmt_pids: dict[int, int] = {}
        self._packets: dict[int | None, bytes] = {}
        """Both by program number. The PAT's packets are under None."""
        self._latest: dict[int, bytes] = {}
        self._unfinished: dict[int, list[bytes]] = {}

    def opening(self, program: int) -> bytes:
        """The packets of the latest PAT and PMT, with which a demuxer can start."""
        return self._packets[None] + self._packets[program]

    def awaits_more(self, pid: int) -> bool:
        return pid in self._unfinished

    def read(self, packet: bytes) -> int | None:
        """If the packet completes a table that is new, its program's number, or 0 for a PAT."""
        pid = pid_at(packet, 1)
        section, packets = self._new_section(pid, packet)
        if pid == PAT_PID and section.startswith(_PAT):
            entries = (section[at : at + 4] for at in range(8, len(section) - 3, 4))
            listed = {int.from_bytes(entry[:2]): pid_at(entry, 2) for entry in entries}
            self._pmt_pids = {program: pmt for program, pmt in listed.items() if program}
            self.pids, self._latest = {PAT_PID, *self._pmt_pids.values()}, {pid: self._latest[pid]}
            self._packets[None], program = packets, 0
            self.streams = {n: one for n, one in self.streams.items() if one.program in listed}
            return program
        program = int.from_bytes(section[3:5])
        if not section.startswith(_PMT) or self._pmt_pids.get(program) != pid:
            return None
        self._packets[program] = packets
        self.streams = {n: one for n, one in self.streams.items() if one.program != program}
        self.streams |= _declared_in(section, program)
        return program

    def _new_section(self, pid: int, packet: bytes) -> tuple[bytes, bytes]:
        """The section that this packet completes, without its checksum, and all its packets."""
        starts = packet[1] & 0x40
        earlier = self._unfinished.pop(pid, [])
        if not starts and not earlier:
            return b"", b""
        packets = [packet] if starts else [*earlier, packet]
        payload = b"".join(map(payload_of, packets))
        section = payload[1 + int.from_bytes(payload[:1]) :]
        if len(section) < (size := 3 + _length(section, 1)):
            if len(packets) < _MOST_PACKETS_A_SECTION:
                self._unfinished[pid] = packets
            return b"", b""
        if (section := section[:size]) == self._latest.get(pid):
            return b"", b""
        # MPEG's CRC-32 is zlib's with the bits in the other order.
        is_sound = zlib.crc32(section.translate(_BITS_REVERSED)) == 0xFFFFFFFF
        if not (is_sound and size >= 12 and section[5] & 1):  # The last bit marks it as current.
            return b"", b""
        self._latest[pid] = section
        return section[:-4], b"".join(packets)


def _declared_in(pmt: bytes, program: int) -> Iterator[tuple[int, Declared]]:
    at = 12 + _length(pmt, 10)
    while at + 5 <= len(pmt):
        kind, end = pmt[at], at + 5 + _length(pmt, at + 3)
        names = _codec_names(pmt[at + 5 : end]) if kind == _PRIVATE else b""
        # The extension descriptor, 0x7F, is also used for subtitles.
        is_audio = kind in _AUDIO_TYPES or bool(names.strip(b"\x7f"))
        yield pid_at(pmt, at + 1), Declared(bytes([kind]) + names, is_audio, program)
        at = end


def _codec_names(descriptors: bytes) -> bytes:
    names = b""
    while len(descriptors) >= 2:
        if descriptors[0] in _AUDIO_DESCRIPTORS:
            names += descriptors[:1]
        elif descriptors[0] == _REGISTRATION and descriptors.startswith(_AUDIO_FORMATS, 2):
            names += descriptors[2:6]
        descriptors = descriptors[2 + descriptors[1] :]
    return names


def payload_of(packet: bytes) -> bytes:
    return packet[5 + packet[4] if packet[3] & 0x20 else 4 : PACKET_BYTES]


def pid_at(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2]) & 0x1FFF


def _length(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2]) & 0xFFF


@dataclass
class _Run:
    """One stream for as long as it keeps its number and its codec."""

    stream_id: int | None
    codec: bytes | None
    prefix: bytes
    first: int
    last: int
    last_but_one: int
    """A muxer may hold a stream's last packet back until the end of the file."""
    closed_at: int | None = None


class _StreamWalk(Walk):
    """Notes a file's audio streams on the way."""

    def __init__(self, source: ByteSource, region: Region) -> None:
        super().__init__(source, region)
        self._runs: list[_Run] = []
        self._open: dict[int | None, _Run] = {}

    def regions(self, extent: Extent) -> Sequence[Sequence[Region]]:
        groups: list[list[Region]] = []
        reached = -1
        for run in (run for run in self._runs if run.first < extent.limit):
            if run.first > reached:
                groups.append([])
            reached = max(reached, run.last_but_one)
            end = min(run.closed_at or extent.limit, extent.limit)
            ids = () if run.stream_id is None else (run.stream_id,)
            groups[-1].append(
                Region(self.region.demuxer, run.first, run.prefix, limit=end, stream_ids=ids)
            )
        return groups or super().regions(extent)

    @property
    def is_full(self) -> bool:
        """Stepping then stops, and what follows is read as another file."""
        return len(self._runs) >= _MOST_RUNS

    def note(self, stream_id: int | None, codec: bytes | None, offset: int, prefix: bytes) -> None:
        if (run := self._open.get(stream_id)) and run.codec == codec:
            run.last_but_one, run.last = run.last, offset
            return
        self.close(stream_id, offset)
        self._open[stream_id] = _Run(stream_id, codec, prefix, offset, offset, offset)
        self._runs.append(self._open[stream_id])

    def close(self, stream_id: int | None, offset: int) -> None:
        if run := self._open.pop(stream_id, None):
            run.closed_at = offset


class _ProgramStream(_StreamWalk):
    def step(self, offset: int) -> int:
        head = read_at(self.source, offset, 288)
        if len(head) < 4 or not head.startswith(b"\0\0\1") or head[3] < 0xB9 or self.is_full:
            return 0
        head = head.ljust(288, b"\0")
        if head[3] == 0xB9:
            return 4
        if head[3] == 0xBA:
            return 14 + (head[13] & 7) if head[4] >> 6 == 1 else 12
        if head[3] in _AUDIO_IDS:  # FFmpeg's one decoder takes every layer
            self.note(0x100 | head[3], None, offset, b"")
        elif head[3] == 0xBD and 0x80 <= (substream := _pes_payload(head)[0]) < 0xD0:
            self.note(substream, None, offset, b"")
        return 6 + int.from_bytes(head[4:6])


def _pes_payload(packet: bytes) -> bytes:
    if packet[6] >> 6 == 2:
        return packet[9 + packet[8] :]
    rest = packet[6:22].lstrip(b"\xff") + packet[22:]  # MPEG-1
    rest = rest[2:] if rest[0] >> 6 == 1 else rest
    return rest[{2: 5, 3: 10}.get(rest[0] >> 4, 1) :]


class _FlashVideo(_StreamWalk):
    _prefix = _FLV_HEADER

    def step(self, offset: int) -> int:
        head = read_at(self.source, offset, 12)
        if offset == self.region.start:
            return int.from_bytes(head[5:9]) + 4
        if len(head) < 12 or head[8:11] != bytes(3) or self.is_full:
            return 0
        kind, size = head[0] & 31, 15 + int.from_bytes(head[1:4])
        if kind == _FLV_SCRIPT and self._prefix == _FLV_HEADER and size < _LARGEST_SCRIPT:
            self._prefix += read_at(self.source, offset, size)  # it has the tags
        elif kind == _FLV_AUDIO and size > 15:
            self.note(None, bytes([head[11] >> 4]), offset, self._prefix)
        return size if kind in (_FLV_AUDIO, _FLV_VIDEO, _FLV_SCRIPT) else 0


class _TransportStream(_StreamWalk):
    def __init__(self, source: ByteSource, region: Region) -> None:
        super().__init__(source, region)
        head = read_at(source, region.start, 2048)
        self._stride = max(_TS_STRIDES, key=lambda stride: _longest_run(head, stride))
        self._tables = ProgramTables()

    def step(self, offset: int) -> int:
        if not (size := self._note_packets(offset, 1)) or self._stride != 192:
            return size
        # Blu-ray's four extra bytes come before each packet, so none follow the last.
        return size if read_at(self.source, offset + size, 1) == b"G" else size - 4

    def skim(self, offset: int) -> int:
        return offset + self._note_packets(offset, _TS_PACKETS_A_SKIM, but_last=True)

    def _note_packets(self, offset: int, most: int, *, but_last: bool = False) -> int:
        """Returns how many bytes they take."""
        stride = self._stride
        data = read_at(self.source, offset, stride * most)
        syncs = data[::stride]
        count = 0 if self.is_full else max(len(syncs) - len(syncs.lstrip(b"G")) - but_last, 0)
        for start in _UNIT_START.finditer(data[1 : count * stride : stride]):
            at = start.start() * stride
            if len(packet := data[at : at + stride]) >= PACKET_BYTES:
                self._start_unit(packet, offset + at)
        return count * stride

    def _start_unit(self, packet: bytes, offset: int) -> None:
        tables, pid = self._tables, pid_at(packet, 1)
        declared = tables.streams.get(pid)
        if pid in tables.pids:
            self._read_table(pid, packet, offset)
        elif declared and (declared.is_audio or _starts_audio(payload_of(packet), declared)):
            self.note(pid, declared.codec, offset, tables.opening(declared.program))
        elif not declared and _starts_audio(payload_of(packet), None):
            self.note(pid, None, offset, b"")

    def _read_table(self, pid: int, packet: bytes, offset: int) -> None:
        tables = self._tables
        is_new = tables.read(packet) is not None
        for number in range(1, _TS_PACKETS_A_SKIM):
            if not tables.awaits_more(pid):
                break
            packet = read_at(self.source, offset + number * self._stride, self._stride)
            if len(packet) >= PACKET_BYTES and pid_at(packet, 1) == pid:
                is_new = tables.read(packet) is not None
        for stream_id, run in list(self._open.items()) if is_new else ():
            now = tables.streams.get(stream_id or 0)
            if run.codec is None and now:  # a capture starts before its first table
                run.codec, run.prefix = now.codec, tables.opening(now.program)
            elif run.codec != (now and now.codec):
                self.close(stream_id, offset)


def _longest_run(head: bytes, stride: int) -> int:
    columns = (head[at::stride] for at in range(stride) if head[at : at + 1] == b"G")
    return max((len(column) - len(column.lstrip(b"G")) for column in columns), default=0)


def _starts_audio(payload: bytes, declared: Declared | None) -> bool:
    if len(payload) < 9 or not payload.startswith(b"\0\0\1"):
        return False
    if payload[3] not in _PRIVATE_IDS:
        return payload[3] in _AUDIO_IDS
    may_be_audio = declared is not None and declared.codec[0] in _PRIVATE_AUDIO_TYPES
    return may_be_audio or payload.startswith(_AUDIO_SYNCS, 9 + payload[8])


WALKS: dict[str, type[Walk]] = {
    "mpegts": _TransportStream,
    "mpeg": _ProgramStream,
    "flv": _FlashVideo,
}
