"""A file's bytes as regions that a demuxer can read, and the walk that finds where they end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from earmark.hashing.audio.formats.tags import end_of_tags
from earmark.hashing.audio.source import ByteSource, Patched, SwappedPairs, Window

HOLE_BYTES = 4096
"""Fewer zeros than this are taken for padding."""
SLACK_BYTES = 1024
"""So few bytes hold no sound that could be identified, and many programs leave some behind."""
TO_THE_END = 1 << 62
"""The size of a box or a chunk whose writer could not go back to state it."""
FRAME_STREAMS = ("mp3", "aac", "ac3", "eac3", "loas")
BARE_FRAMES = (*FRAME_STREAMS, "flac", "dts")
"""Formats that are nothing but frames, with no container around them."""
JOINABLE = (*BARE_FRAMES, "ogg", "wv")
"""Formats that can be decoded from the middle."""

_SKIM_BYTES = (1 << 16, 1 << 20)


class Uniform(NamedTuple):
    """An MP3 or Ogg file that keeps one format and has no break between its frames or pages."""

    codec: str
    rate: int
    channels: int
    seconds: float | None
    """Where its last timestamp lies, if it has timestamps."""


@dataclass(frozen=True)
class Region:
    """Bytes that one demuxer can read from their start, or an archive."""

    demuxer: str
    start: int
    prefix: bytes = b""
    """Stands in for a header that is lost."""
    headless: bool = False
    """It was found by searching, in the middle of a stream."""
    missing_bytes: int = 0
    """What lies before `start`, if that has a hole in it."""
    starts_damaged: bool = False
    """A late first timestamp is then lost time, and not a broadcast that was joined late."""
    limit: int | None = None
    """How far the demuxer may read. None in a live stream, and until the file has been walked."""
    limit_is_guess: bool = False
    """Nothing but the look of another file at `limit` says that this one ends there."""
    ignore_length: bool = False
    """The samples run on to `limit`, whatever the header says."""
    swapped: bool = False
    """The two bytes of each 16-bit word have changed places."""
    patches: tuple[tuple[int, bytes], ...] = ()
    """Headers that lead the demuxer over damage, by their offsets."""
    stream: int | None = None
    """Which of the audio streams to read, counting from 0. By default the one FFmpeg ranks best."""
    stream_ids: tuple[int, ...] = ()
    """The streams to choose from, by the container's own numbers, such as PIDs."""
    uniform: Uniform | None = None
    least_seconds: float = 0.0
    """How long its timestamps prove it to be."""

    def of(self, source: ByteSource) -> ByteSource:
        """The source as the demuxer is to see it. Offsets stay the same."""
        source = source if self.limit is None else Window(source, 0, self.limit)
        source = SwappedPairs(source, self.start) if self.swapped else source
        return Patched(source, self.patches) if self.patches else source


class Extent(NamedTuple):
    end: int
    """Of the bytes that are known to be the file's own."""
    limit: int
    """How far its demuxer may read: to the next file, for a size field can be too small."""
    stray: int = 0
    """The bytes before `end` that are no part of it, nor tags or padding."""
    is_unbroken: bool = True
    """Each unit began where the one before it ended."""
    is_cut_short: bool = False


class Walk:
    """Steps over the units of one file: its boxes, pages, packets or frames.

    This one knows no format, and so takes no step. Each format that we parse has its own.
    """

    def __init__(self, source: ByteSource, region: Region) -> None:
        self.source, self.region = source, region
        self.first = region.start if region.prefix else end_of_tags(source, region.start)
        self.seconds = 0.0
        """The sound that it has skimmed so far."""
        self.asides: list[tuple[bytes, range]] = []
        """The large boxes or chunks that no demuxer looks into, by name."""
        self._skimmed = 0

    def step(self, offset: int) -> int:
        """The size of the unit at `offset`, or 0 if there is none."""
        return 0

    def skim(self, offset: int) -> int:
        """Pass quickly over some small, healthy units. Returns where the last of them starts."""
        return offset

    def regions(self, extent: Extent) -> Sequence[Sequence[Region]]:
        """In the order of time. Those of one group are audio streams that run side by side."""
        is_guess = extent.end <= self.first and extent.limit < (self.source.size or 0)
        is_guess &= self.region.demuxer not in JOINABLE
        return [[replace(self.region, limit=extent.limit, limit_is_guess=is_guess)]]

    def _bytes_to_skim(self, offset: int) -> int:
        """Few while skimming gets nowhere, since each try reads them anew."""
        progress, self._skimmed = offset - self._skimmed, offset
        return min(max(2 * progress, _SKIM_BYTES[0]), _SKIM_BYTES[1])
