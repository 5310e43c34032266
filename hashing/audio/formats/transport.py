"""The tables of an MPEG transport stream (ISO/IEC 13818-1), which say where its audio is."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from typing import NamedTuple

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
