"""What a file holds, worked out before it is decoded: its bytes, its streams and what it carries.

Most sources are one file. Wherever one ends, the next is looked for. Our own parsing says where
that is, since FFmpeg would run on into the next file or drop it without a word.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from io import BytesIO
from typing import NamedTuple

import av

from earmark.hashing.audio.events import UndecodableError, Unread
from earmark.hashing.audio.formats import containers, frames, search, streams, tags, wav
from earmark.hashing.audio.formats import regions as layout
from earmark.hashing.audio.formats.demuxer import Demuxer
from earmark.hashing.audio.formats.search import ARCHIVES
from earmark.hashing.audio.source import Allowance, ByteSource, FileSource, Window, find_all

_WALKS: dict[str, Callable[[ByteSource, layout.Region], layout.Walk]] = {
    **dict.fromkeys(layout.FRAME_STREAMS, frames.FrameWalk),
    **streams.WALKS,
    "dts": frames.DtsWalk,
    "flac": frames.FlacWalk,
    "ogg": containers.OggWalk,
    "mov": containers.BoxWalk,
}
_SELF_ENDING = ("wv", "tta", "tak", "mpc", "mpc8")
"""Their demuxers stop where the file does."""
_SAMPLES_ONLY = ("aiff", "caf", "au", "w64", "nistsphere", "sox", "ircam", "amr", "ape")
"""Any frames in these are another file's, as they hold none themselves."""
_ONE_STREAM = (*layout.BARE_FRAMES, *_SAMPLES_ONLY, "wav", "wv", "tta", "tak", "spdif")
_UPSET_BY_JUNK = ("flac", "loas", "dts", "iff")
_UNKNOWN_HEADER_BYTES = 1024
"""In a format that we do not parse, no other file is looked for this close to the start."""
_MISCOUNTED_BYTES = 16
"""FFmpeg's own RealMedia files state 10 bytes more than they have."""
ENCODER_PADDING_SECONDS = 1
# Where to take up the steps again after damage.
_SYNCS = {
    "mov": re.compile(containers.MP4_FRAGMENT, re.DOTALL),
    "matroska": re.compile(containers.CLUSTER),
    "ogg": re.compile(rb"OggS\0"),
    "mxf": re.compile(re.escape(containers.KLV) + rb"[\x01\x02]"),
    "mpeg": re.compile(rb"\0\0\x01\xba"),
    "flv": re.compile(
        rb"(?s)[\x08\x09](?<=\0...[\x08\x09])[\0-\x0f].{5}\0{4}(?:[\x12\x14\x17\x22-\x2f\xaf])"
    ),
    "mpegts": re.compile(rb"(?s)G(?=(?:.{187}G){4}|(?:.{191}G){4}|(?:.{203}G){4})"),
}


class Attachment(NamedTuple):
    """A file that another one carries, beside its sound."""

    name: str
    source: ByteSource


class FilePlan(NamedTuple):
    groups: Sequence[Sequence[layout.Region]]
    """In the order of time. Those of one group are audio streams that run side by side."""
    extent: layout.Extent | None = None
    """None in a live stream."""
    asides: Sequence[tuple[bytes, range]] = ()
    """The large chunks or boxes that no demuxer looks into, by name."""
    doubt: Unread | None = None
    """The size in its header is wrong in a way that may have cost some sound."""

    def hidden_files(self, source: ByteSource) -> list[Attachment]:
        """The asides that hold audio or an archive."""
        large = [(name, body) for name, body in self.asides if len(body) > layout.SLACK_BYTES]
        return [
            Attachment(f"({name.decode('latin-1').strip()})", aside)
            for name, body in large
            for aside in [Window(source, body.start, body.stop)]
            if search.find_embedded(aside, 0, len(body), bare_frames=True)
        ]


class Lineup(NamedTuple):
    """What one group of a file holds."""

    streams: Sequence[layout.Region]
    best: int = 0
    """The stream that a player would choose."""
    attachments: Sequence[Attachment] = ()
    has_only_pictures: bool = False
    opened: Demuxer | None = None
    """Left open for the decoder, if there is one stream."""


def plan_file(source: ByteSource, region: layout.Region, allowance: Allowance) -> FilePlan:
    """Of the file that starts at `region`."""
    if source.size is None:
        return FilePlan([[region]])
    if region.demuxer in _SELF_ENDING:
        whole = replace(region, limit=source.size)
        return FilePlan([[whole]], layout.Extent(region.start, source.size))
    if region.demuxer == "wav" and (found := wav.parse(source, region.start)):
        asides = [chunk for chunk in found.chunks if chunk[0] not in (b"data", b"id3 ", b"ID3 ")]
        regions, end = wav.lay_out(source, region, found)
        doubt = wav.doubt_about(found, end)
        return FilePlan([[one] for one in regions], layout.Extent(end, end), asides, doubt)
    kind = containers.UnitWalk if containers.UnitWalk.suits(source, region) else layout.Walk
    walk = _WALKS.get(region.demuxer, kind)(source, region)
    extent = _measure(source, walk, allowance)
    return FilePlan(walk.regions(extent), extent, walk.asides)


def line_up(source: ByteSource, group: Sequence[layout.Region]) -> Lineup:
    """A header that FFmpeg refuses is left for the decoders to report, or to overcome."""
    first = group[0]
    with suppress(UndecodableError):
        if len(group) > 1:
            ids = tuple(number for region in group for number in region.stream_ids)
            with closing(Demuxer(source, replace(first, stream_ids=ids))) as demuxer:
                return Lineup(group, ids.index(demuxer.chosen_stream(demuxer.region).id))
        is_one_stream = first.uniform or first.stream_ids or first.demuxer in _ONE_STREAM
        if first.limit is not None and not is_one_stream:
            return _listed_by(Demuxer(source, first))
    return Lineup(group)


def _listed_by(demuxer: Demuxer) -> Lineup:
    files = [Attachment(name, FileSource(BytesIO(data))) for name, data in demuxer.attachments()]
    if len(audio := demuxer.audio_streams()) < 2:
        return Lineup([demuxer.region], 0, files, demuxer.has_only_pictures(), demuxer)
    with closing(demuxer), suppress(UndecodableError):
        best = demuxer.container.streams.audio.index(demuxer.chosen_stream(demuxer.region))
        return Lineup(audio, best, files)
    return Lineup(audio, 0, files)


def end_of_video(source: ByteSource, region: layout.Region, extent: layout.Extent | None) -> int:
    """For one that has no sound, so that no decoder reads it. 0 unless it is whole."""
    if extent is None or extent.is_cut_short or extent.stray:
        return 0
    if extent.end > region.start:
        return extent.end
    with suppress(UndecodableError, av.FFmpegError), closing(Demuxer(source, region)) as demuxer:
        ends = ((one.pos or 0) + one.size for one in demuxer.container.demux())
        return region.start + max(ends, default=0)
    return 0


def opens(source: ByteSource, offset: int) -> bool:
    """Whether what looks like another file at `offset` has a header that holds up."""
    with suppress(UndecodableError):
        if (region := search.next_region(source, offset)) and region.demuxer not in ARCHIVES:
            Demuxer(source, replace(region, limit=source.size)).close()
        return region is not None
    return False


def next_file(
    source: ByteSource, region: layout.Region, end: int | None, *, was_heard: bool
) -> layout.Region | None:
    """What follows the file that starts at `region` and ends at `end`, if that is known."""
    after_start = region.start + 1
    if not was_heard and region.demuxer in layout.FRAME_STREAMS:  # whose frames were all tried
        return search.search(source, max(end or 0, after_start))
    if not was_heard and (region.demuxer in layout.JOINABLE or (end and end <= after_start)):
        return search.search(source, after_start)  # only its header may be at fault
    return search.next_region(source, max(end, after_start)) if end else None


def _measure(source: ByteSource, walk: layout.Walk, allowance: Allowance) -> layout.Extent:
    """Step to the file's end, and over any damage on the way."""
    size, demuxer = source.size or 0, walk.region.demuxer
    before_tags = tags.start_of_last_tags(source)
    offset = last = walk.first
    is_known, stray, is_unbroken = type(walk) is not layout.Walk, 0, True
    while True:
        while offset < before_tags and (length := walk.step(offset := walk.skim(offset))):
            last, offset = offset, offset + length
            if walk.seconds:
                allowance.check_seconds(walk.seconds - ENCODER_PADDING_SECONDS)
        if offset <= size and before_tags <= tags.end_of_tags(source, offset) <= size:
            limit = offset if demuxer in layout.BARE_FRAMES else size
            return layout.Extent(size, limit, stray, is_unbroken)
        if offset > size or (resumed := _next_unit(source, walk, last, offset)) is None:
            break
        stray, is_unbroken = stray + tags.stray_bytes(source, offset, resumed), False
        offset = resumed
    if offset < size and is_known:
        if search.region_following(source, offset):
            return layout.Extent(offset, offset, stray, is_unbroken)
        if not tags.find_stray(source, offset, before_tags, 0):
            return layout.Extent(offset, size, stray, is_unbroken=False)
    # It is cut short, or its size is wrong, or something else follows.
    start = last + (1 if is_known else _UNKNOWN_HEADER_BYTES)
    bare_frames = demuxer in (*_SAMPLES_ONLY, *layout.BARE_FRAMES)
    other = search.find_embedded(source, start, size, bare_frames=bare_frames)
    limit = other.start if other else size
    is_upset = is_known and demuxer in _UPSET_BY_JUNK
    if is_upset and tags.find_stray(source, offset, min(limit, before_tags), layout.SLACK_BYTES):
        limit = min(offset + 1, limit)  # FLAC's checksum may end with a zero that was not counted
    is_cut_short = limit + _MISCOUNTED_BYTES < offset < layout.TO_THE_END
    return layout.Extent(min(offset, limit), limit, stray, False, is_cut_short)


def _next_unit(source: ByteSource, walk: layout.Walk, last: int, offset: int) -> int | None:
    """Where the same file goes on after damage, unless another file comes first."""
    demuxer = walk.region.demuxer
    if demuxer in layout.BARE_FRAMES:
        found = search.next_region(source, offset)
        return found.start if found and found.start > offset and walk.step(found.start) else None
    if (sync := _SYNCS.get(demuxer)) is None:
        return None
    following = search.region_following(source, offset)
    if following and not following.headless and following.demuxer not in ("mpeg", "mpegts"):
        return None
    units = (at for at in find_all(source, sync, offset + 1, source.size or 0) if walk.step(at))
    if (resumed := next(units, None)) is None:
        return None
    other = search.find_embedded(source, last + 1, resumed, bare_frames=False)
    is_own = other is None or other.demuxer == demuxer in ("mpeg", "mpegts")
    return resumed if is_own else None


def is_intact(source: ByteSource, region: layout.Region) -> bool:
    """Whether no packet can have been lost, so that a step in the timestamps is only a pause."""
    if region.limit is None or region.headless:
        return False
    if region.demuxer == "ogg":
        return containers.ogg_is_intact(region.of(source), region.start)
    if region.demuxer == "matroska":
        return containers.matroska_is_intact(region.of(source), region.start)
    return region.demuxer == "mov" and not region.patches
