"""Reading PLS, M3U, XSPF, ASX and HLS playlists (RFC 8216).

Only the tags that lead to the audio are read, so that a malformed date or advert cue, on which
the `m3u8` package raises, cannot stop the monitor.
"""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from earmark.schemas.errors import InputError

SNIFFED_BYTES = 16

_OPENING = re.compile(
    rb"(?i)(\xef\xbb\xbf)?\s*(#EXTM3U|\[playlist]|https?://|<\?xml|<playlist|<asx)"
)
_XML_ENTRY = re.compile(
    r"""(?is)<location>\s*(?:<!\[CDATA\[)?([^<>\]]+)|<ref\s+href\s*=\s*["']([^"'<>]+)"""
)
_ATTRIBUTE = re.compile(r'(?:^|,)\s*([A-Z0-9-]+)=(?:"([^"]*)"|([^,]*))')
_NUMBER = re.compile(r"\s*(\d{1,20})(\.\d{1,9})?")
_BYTE_RANGE = re.compile(r"(\d{1,20})(?:@(\d{1,20}))?")
_VIDEO_CODECS = ("avc", "hvc", "hev", "dvh", "dva", "av01", "vp0", "mp4v")
_LONGEST_TARGET_SECONDS = 60
_MOST_MIRRORS = 16


class Resource(NamedTuple):
    uri: str
    span: range | None
    """The bytes that are meant, if not all."""


class MediaSegment(NamedTuple):
    media: Resource
    init: Resource | None
    """What a decoder must read first: EXT-X-MAP."""
    seconds: float
    discontinuity: bool
    encrypted: bool
    is_gap: bool = False
    """The server has no media for it: EXT-X-GAP."""


@dataclass(frozen=True)
class MediaPlaylist:
    segments: list[MediaSegment]
    first_number: int
    discontinuities_before: int
    target_seconds: float
    ended: bool

    @property
    def end_number(self) -> int:
        return self.first_number + len(self.segments)


def is_playlist(head: bytes) -> bool:
    return bool(_OPENING.match(head))


def parse(content: bytes) -> MediaPlaylist | list[str]:
    """The segments of an HLS media playlist. Of any other kind, the URIs to try in turn."""
    text = content.decode("utf-8-sig", "replace")
    entries = [line for line in map(str.strip, re.split("[\r\n]", text)) if line]
    if any(line.startswith("#EXT-X-TARGETDURATION") for line in entries):
        return _media_playlist(entries)
    if entries and entries[0].lower() == "[playlist]":
        files = (re.fullmatch(r"(?i)file\d+\s*=\s*(.+)", line) for line in entries)
        uris = [file[1] for file in files if file]
    elif entries and entries[0].startswith("<"):
        # Before its track list, an XSPF playlist may give its own location.
        tracks = text.rpartition("<trackList")[2]
        uris = [html.unescape(a or b).strip() for a, b in _XML_ENTRY.findall(tracks)]
    else:
        uris = _default_audio(entries)
    if not any(uris):
        raise InputError("a playlist that leads to no stream")
    return [*dict.fromkeys(filter(None, uris))][:_MOST_MIRRORS]


def _media_playlist(lines: list[str]) -> MediaPlaylist:
    segments: list[MediaSegment] = []
    latest: dict[str, str] = {}
    init, encrypted, next_byte = None, False, 0
    for tag, value in _tags(lines):
        if tag == "EXT-X-MAP":
            attributes = _attributes(value)
            span = _span(attributes.get("BYTERANGE"), 0)
            init = Resource(attributes["URI"], span) if attributes.get("URI") else None
        elif tag == "EXT-X-KEY":
            encrypted = _attributes(value).get("METHOD") != "NONE"
        elif tag is not None:
            latest[tag] = value
        else:
            span = _span(latest.pop("EXT-X-BYTERANGE", None), next_byte)
            next_byte = span.stop if span else 0
            seconds = _seconds(latest.pop("EXTINF", ""))
            discontinuity = latest.pop("EXT-X-DISCONTINUITY", None) is not None
            is_gap = latest.pop("EXT-X-GAP", None) is not None
            media = Resource(value, span)
            segments.append(MediaSegment(media, init, seconds, discontinuity, encrypted, is_gap))
    target = _seconds(latest.get("EXT-X-TARGETDURATION", ""))
    return MediaPlaylist(
        segments,
        first_number=_integer(latest.get("EXT-X-MEDIA-SEQUENCE", "")),
        discontinuities_before=_integer(latest.get("EXT-X-DISCONTINUITY-SEQUENCE", "")),
        target_seconds=min(max(target, 1), _LONGEST_TARGET_SECONDS),
        ended="EXT-X-ENDLIST" in latest or latest.get("EXT-X-PLAYLIST-TYPE") == "VOD",
    )


def _default_audio(lines: list[str]) -> list[str]:
    """What a player would play of each variant. An M3U reads as variants with no attributes."""
    renditions, variants = [], []
    variant: dict[str, str] = {}
    for tag, value in _tags(lines):
        if tag == "EXT-X-MEDIA" and (media := _attributes(value)).get("TYPE") == "AUDIO":
            renditions.append(media)
        elif tag == "EXT-X-STREAM-INF":
            variant = _attributes(value)
        elif tag is None:
            variants.append(variant | {"URI": value})
            variant = {}
    ranked = sorted(variants, key=_is_video_only)[:_MOST_MIRRORS]
    return [_audio_of(one, renditions) for one in ranked or [{"AUDIO": ""}]]


def _audio_of(variant: dict[str, str], renditions: list[dict[str, str]]) -> str:
    group = [media for media in renditions if media.get("GROUP-ID") == variant.get("AUDIO")]
    has_own_sound = "AUDIO" not in variant and not _is_video_only(variant)
    rendition = max(
        [] if has_own_sound else group or renditions,
        key=lambda media: (media.get("DEFAULT") == "YES", media.get("AUTOSELECT") == "YES"),
        default={},
    )
    # A rendition without a URI is carried in the variant's own segments.
    return rendition.get("URI") or variant.get("URI", "")


def _is_video_only(variant: dict[str, str]) -> bool:
    codecs = variant.get("CODECS", "").split(",")
    return "AUDIO" not in variant and all(c.strip().startswith(_VIDEO_CODECS) for c in codecs)


def _tags(lines: list[str]) -> Iterator[tuple[str | None, str]]:
    """Each tag with its value, and None with each URI."""
    for line in lines:
        tag, _, value = line[1:].partition(":")
        yield (tag, value) if line.startswith("#") else (None, line)


def _attributes(text: str) -> dict[str, str]:
    return {name: quoted or bare.strip() for name, quoted, bare in _ATTRIBUTE.findall(text)}


def _integer(text: str) -> int:
    return int(found[1]) if (found := _NUMBER.match(text)) else 0


def _seconds(text: str) -> float:
    return float(found[1] + (found[2] or "")) if (found := _NUMBER.match(text)) else 0.0


def _span(text: str | None, default_start: int) -> range | None:
    if text is None:
        return None
    if not (found := _BYTE_RANGE.fullmatch(text.strip())):
        raise InputError("a playlist with a malformed byte range")
    start = int(found[2]) if found[2] else default_start
    return range(start, start + int(found[1]))
