"""FFmpeg's demuxers: which of them may run, how they get their bytes, and what they find."""

import io
from collections import deque
from dataclasses import replace
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from earmark.hashing.audio.events import UndecodableError
from earmark.hashing.audio.formats import containers, tags
from earmark.hashing.audio.formats.regions import Region
from earmark.hashing.audio.source import ByteSource, read_at, skip_zeros

# The rarer formats, which FFmpeg recognises for us: those that can hold sound and read nothing but
# their own bytes. Playlists, scripts and formats that open other files are left out, as are those
# with no header, which any junk can pass for.
_RARER = """
3dostr 4xm aa aax ac4 ace acm act adx aea aix alp apac apc ape apm argo_asf argo_brp argo_cvg ast
avr avs bethsoftvid bfi bfstm bink binka bmv boa bonk brstm c93 cine codec2 dcstr derf dhav dsicin
dss dtshd dv dxa ea epaf film_cpk flic fsb fwse genh gxf hca hcom hxvs iamf idcin iff ifv ilbc
ipmovie ircam iss ivr jv kux kvag laf lc3 lmlm4 luodat lvf lxf mca mm mmf mods moflex mov mpc
mpc8 msf mtaf mtv musx mv mvi nsp nsv nuv oma osq paf pmp pp_bnk psxstr pva pvf
qcp qoa r3d redspark rka rl2 rm roq rpl rsd s337m sdns sdr2 sds sdx sga shn siff simbiosis_imx
smjpeg smk smush sol spdif svag svs swf thp tmv ty usm vag vividas vivo vmd vpk vqf
wady wavarc wc3movie wsaud wsd wsvqa wtv wve xa xmd xmv xvag xwma yop
"""
_PROBE_OPTIONS = {
    "format_whitelist": ",".join(_RARER.split()),
    "protocol_whitelist": "none",
    "codec_whitelist": "none",
    "formatprobesize": str(1 << 17),
    "probesize": str(1 << 17),
}
# Their headers say all that a decoder needs. For any other, FFmpeg has to read ahead.
_DESCRIBED = """
ac3 aiff amr ape asf au avi caf dsf dts eac3 flac matroska mov mp3 mpc mpc8 nistsphere ogg rm tak
tta w64 wav wv
""".split()  # noqa: SIM905
_OWN_TAGS_ONLY = ("ogg", "mov", "matroska")
"""Formats that never carry ID3v2."""
_HOLE = bytes(1 << 14)
_SPARE_BYTES = 256 << 20


class View:
    """The file that a C library reads: a source from `start` on, behind a stand-in header.

    It has no name, so a decoder can neither trust an extension nor find a neighbouring file.
    Exceptions do not survive a trip through C, which would take them for the end of the file.
    So the view keeps the first, and its user calls `check` before believing what was decoded.
    """

    def __init__(
        self,
        source: ByteSource,
        start: int,
        *,
        prefix: bytes = b"",
        stop_at: tuple[bytes, int] | None = None,
    ) -> None:
        """`stop_at` is a marker that ends the view, and the offset from which it counts."""
        self._source = source
        self._start = start
        self._prefix = prefix
        self._stop_at = stop_at
        self._failure: BaseException | None = None
        self._position = 0
        self._recent: deque[bytes] = deque(maxlen=3)
        self.stopped = False
        self.shorten_holes = False
        """Leave out most of each long run of zeros, which a parser would keep in memory."""
        self.bytes_left_out = 0

    @property
    def offset(self) -> int:
        """How far into the source the reading has got."""
        return self._start + max(self._position - len(self._prefix), 0)

    def last_bytes(self) -> bytes:
        return b"".join(self._recent)

    def tag_bytes_at(self, position: int) -> int:
        """The length of the tags at `position`, which counts the bytes left out."""
        offset = self._start + position - len(self._prefix)
        return tags.end_of_tags(self._source, offset) - offset

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def seekable(self) -> bool:
        return self._source.size is not None and self._stop_at is None

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_CUR:
            offset += self._position
        elif whence == io.SEEK_END:
            offset += len(self._prefix) + (self._source.size or 0) - self._start
        if not 0 <= offset < 1 << 62:
            return -1
        self._position, self.stopped = offset, False
        return offset

    def read(self, size: int) -> bytes:
        try:
            data = b"" if self._failure or self.stopped else self._next(size)
        except BaseException as error:  # noqa: BLE001
            self._failure, data = error, b""
        self._position += len(data)
        if data:
            self._recent.append(data)
        return data

    def _next(self, size: int) -> bytes:
        if self._position < len(self._prefix):
            return self._prefix[self._position : self._position + size]
        offset = self.offset
        data = self._source.read_some(offset, size)
        if self.shorten_holes and data.startswith(_HOLE) and data == bytes(len(data)):
            left_out = skip_zeros(self._source, offset) - offset - len(data)
            self._position += left_out
            self.bytes_left_out += left_out
        elif self._stop_at:
            marker, first = self._stop_at
            found = data.find(marker, max(first - offset, 0))
            if found < 0:  # it may straddle two reads
                found = data.rfind(marker[:1], max(first - offset, len(data) - len(marker), 0))
            if found >= 0 and read_at(self._source, offset + found, len(marker)) == marker:
                self.stopped = True
                return data[:found]
        return data


class Demuxer:
    """One region, opened by FFmpeg. Raises `UndecodableError` if FFmpeg refuses it."""

    def __init__(self, source: ByteSource, region: Region) -> None:
        self.region, self.source = region, region.of(source)
        stop_at = None
        if region.demuxer == "ogg":  # Each link of a chain has a codec of its own.
            stop_at = (
                containers.OGG_FIRST_PAGE,
                containers.end_of_first_pages(self.source, region.start),
            )
        self.view = view = View(self.source, region.start, prefix=region.prefix, stop_at=stop_at)
        arguments: dict[str, Any] = {
            "format": region.demuxer,
            "container_options": _options(region),
        }
        self._as_latin1 = False
        try:
            try:
                self.container: InputContainer = av.open(view, "r", **arguments)
            except UnicodeDecodeError:
                view.seek(0)
                self._as_latin1 = True
                self.container = av.open(view, "r", metadata_encoding="latin-1", **arguments)
        except av.FFmpegError as error:
            raise_if_out_of_memory(error)
            cause = f"its {region.demuxer.upper()} header is damaged or cut short"
            if region.demuxer == "mov":
                cause = "its MP4 index is damaged or missing"
            raise UndecodableError(cause) from error
        finally:
            view.check()

    def close(self) -> None:
        self.container.close()

    def chosen_stream(self, region: Region) -> av.AudioStream:
        """The best of those that `region`, which is its own or one of `audio_streams`, allows."""
        audio = list(self.container.streams.audio)
        if region.stream is not None:
            audio = audio[region.stream : region.stream + 1]
        elif region.stream_ids:
            audio = [stream for stream in audio if stream.id in region.stream_ids]
        decodable = [stream for stream in audio if stream.codec_context is not None]
        if not decodable:
            raise UndecodableError("no decoder for its audio" if audio else "no audio stream")
        best = self.container.streams.best("audio")
        return next((stream for stream in decodable if stream is best), decodable[0])

    def audio_streams(self) -> list[Region]:
        return [replace(self.region, stream=n) for n in range(len(self.container.streams.audio))]

    def attachments(self) -> list[tuple[str, bytes]]:
        return [(one.name or "attachment", one.data) for one in self.container.streams.attachments]

    def has_only_pictures(self) -> bool:
        """A stream of no known kind may be sound that FFmpeg did not recognise.

        An MP4 names the kind of each track, so its data is timecode, GPS or the like.
        """
        streams = self.container.streams
        if streams.audio or any(one.type == "unknown" for one in streams):
            return False
        is_known = self.region.demuxer == "mov" or all(one.name for one in streams.data)
        return is_known and any(has_packets(one) and one.codec_context for one in streams.video)

    def tags(self, stream: av.AudioStream) -> dict[str, str]:
        groups = [self.container.metadata, stream.metadata]
        if self.region.demuxer != "ogg" and len(self.container.streams.audio) > 1:
            groups.pop()  # a stream's title is then "Commentary" or the like
        if self._as_latin1:
            groups = [tags.from_latin1(group) for group in groups]
        if self.region.demuxer not in _OWN_TAGS_ONLY:
            groups[0] = tags.with_id3_text_mended(groups[0], self.source, 0)
        return tags.normalise(groups)


def _options(region: Region) -> dict[str, str]:
    options = {"protocol_whitelist": "none"}
    if region.demuxer == "aac":
        # Its search for the next frame ends at `probesize`, and a parser would hide the skip.
        options |= {"fflags": "+noparse+nofillin", "analyzeduration": "1"}
    elif region.demuxer in _DESCRIBED:
        # No trial decoding: it costs more than a short clip does, above all with cover art.
        options |= {"probesize": "32", "codec_whitelist": "none", "fflags": "-genpts"}
    elif region.limit is None:  # A live stream is not kept waiting for long.
        options["analyzeduration"] = "1000000"
    if region.demuxer == "ogg":  # one timestamp a page is all that the file holds anyway
        options["fflags"] += "+noparse+nofillin"
    if region.demuxer == "wav" and (region.ignore_length or region.limit is None):
        options["ignore_length"] = "1"
    return options


def probed_demuxer(source: ByteSource, offset: int) -> str | None:
    view = View(source, offset)
    try:
        with av.open(
            view, "r", container_options=_PROBE_OPTIONS, metadata_encoding="latin-1"
        ) as file:
            is_media = file.streams.audio or any(one.duration for one in file.streams.video)
            return file.format.name.partition(",")[0] if is_media else None
    except av.FFmpegError as error:
        raise_if_out_of_memory(error)
        return None
    finally:
        view.check()


def has_packets(stream: av.stream.Stream) -> bool:
    """Cover art is listed as a video stream, but has none."""
    return not stream.disposition & av.stream.Disposition.attached_pic


def raise_if_out_of_memory(error: Exception) -> None:
    """A lack of memory must not pass for damage, or it would silently shorten a track.

    FFmpeg also reports ENOMEM for an absurd size in a damaged file, with memory to spare.
    """
    if isinstance(error, MemoryError):
        np.empty(_SPARE_BYTES, np.uint8)  # raises MemoryError only if memory really is short
