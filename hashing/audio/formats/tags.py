"""Tags: one set of names for every format, and the bytes that tags take up in a stream."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

from earmark.hashing.audio.source import Source, read_at

MAX_TAGS = 32
MAX_NAME_CHARACTERS = 64
MAX_VALUE_CHARACTERS = 512
TAG_HEADER_BYTES = 32

_ALIASES = {
    "albumartist": "album_artist",
    "albumtitle": "album",
    "author": "artist",
    "discnumber": "disc",
    "label": "publisher",
    "organization": "publisher",
    "tracknumber": "track",
    "trc": "isrc",
    "tsrc": "isrc",
    "year": "date",
}
_KEPT_FIRST = ("title", "artist", "album", "isrc", "album_artist", "date", "track", "copyright")
# Pictures, binary blobs, and facts about the encoding that say nothing of the recording.
_DROPPED = re.compile(
    r"picture|cover_?art|^id3v2_priv|^itun(norm|smpb)|^replaygain|^r128|_brands?$|^(minor_version"
    r"|encoder|handler_name|vendor_id|duration|creation_time|language|wmfsdk\w+|isvbr)$"
)
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def normalise(groups: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """Merge tags under lower-case names. Where two groups have a tag, the earlier wins."""
    tags: dict[str, str] = {}
    for group in groups:
        for raw_name, raw_value in group.items():
            name = re.sub(r"\W+", "_", raw_name.lower().removeprefix("wm/")).strip("_")
            name = _ALIASES.get(name, name)[:MAX_NAME_CHARACTERS]
            value = _CONTROLS.sub("", raw_value[:MAX_VALUE_CHARACTERS]).strip()
            if name and value and not _DROPPED.search(name):
                tags.setdefault(name, value)
    names = sorted(tags, key=lambda name: name not in _KEPT_FIRST)
    return {name: tags[name] for name in names[:MAX_TAGS]}


def from_latin1(tags: Mapping[str, str]) -> dict[str, str]:
    """Tags that were read byte for byte, as UTF-8 where they are that and else Windows-1252."""

    def decode(text: str) -> str:
        try:
            return text.encode("latin-1").decode()
        except UnicodeDecodeError:
            return text.encode("latin-1").decode("cp1252", "replace")

    return {decode(name): decode(value) for name, value in tags.items()}


def end_of_tags(source: Source, offset: int) -> int:
    for _ in range(16):
        size = tag_size(read_at(source, offset, TAG_HEADER_BYTES))
        if not size:
            break
        offset += size
    return offset


def tag_size(header: bytes) -> int:
    """The length of the ID3 or APE tag that starts with these bytes, or 0."""
    if header.startswith(b"ID3") and len(header) >= 10 and header[3] < 5 and header[6:10].isascii():
        size = header[6] << 21 | header[7] << 14 | header[8] << 7 | header[9]
        return size + (20 if header[5] & 0x10 else 10)
    if header.startswith(b"APETAGEX") and len(header) >= 32:
        is_footer = not header[23] & 0x20
        return 32 if is_footer else 32 + int.from_bytes(header[12:16], "little")
    return 128 if header.startswith(b"TAG") else 0
