"""Tags: one set of names for every format, and the bytes that tags take up in a stream."""

import re
from collections.abc import Iterable, Iterator, Mapping

from earmark.hashing.audio.source import CHUNK_BYTES, ByteSource, read_at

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
    r"picture|cover_?art|^id3v2_priv|^itun(norm|smpb)|^replaygain|^r128|_brands?$|_ul$|_umid$"
    r"|^((generation_)?uid|minor_version"
    r"|encoder|handler_name|vendor_id|duration|creation_time|language|wmfsdk\w+|isvbr)$"
)
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_TAG_START = re.compile(rb"ID3[\x02-\x04]\0|APETAGEX")
_MOST_TAGS_IN_A_ROW = 16
_LARGEST_TAG_READ = 1 << 20
_COUNTED_BYTES = 1 << 15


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
    return {_decode(name): _decode(value) for name, value in tags.items()}


def with_id3_text_mended(tags: Mapping[str, str], source: ByteSource, start: int) -> dict[str, str]:
    """ID3v2 frames that are marked Latin-1 often hold UTF-8 or Windows-1252.

    FFmpeg does not say how a frame was marked, so the tag at `start` is searched for the text in
    the other encodings.
    """

    def mended(text: str) -> str:
        if text.isascii() or max(text) > "\xff":
            return text
        if (better := _decode(text, "ignore")) == text:
            return text
        tag = read_at(source, start, min(end_of_tags(source, start) - start, _LARGEST_TAG_READ))
        marked = any(text.encode(name) in tag for name in ("utf-8", "utf-16-le", "utf-16-be"))
        return text if marked else better

    return {mended(name): mended(value) for name, value in tags.items()}


def _decode(latin1: str, errors: str = "replace") -> str:
    try:
        return latin1.encode("latin-1").decode()
    except UnicodeDecodeError:
        return latin1.encode("latin-1").decode("cp1252", errors)


def start_of_last_tags(source: ByteSource) -> int:
    """Where the ID3, APE and Lyrics3 tags that end a file begin, or else its size."""
    end = source.size or 0
    for _ in range(_MOST_TAGS_IN_A_ROW):
        tail = read_at(source, max(end - 128, 0), min(end, 128))
        if tail[-32:-24] == b"APETAGEX":
            size = int.from_bytes(tail[-20:-16], "little") + (32 if tail[-9] & 0x80 else 0)
        elif tail[-10:-7] == b"3DI":
            size = tag_size(b"ID3" + tail[-7:])
        elif tail.endswith(b"LYRICS200") and tail[-15:-9].isdigit():
            size = int(tail[-15:-9]) + 15
        else:
            size = 128 if len(tail) == 128 and tail.startswith(b"TAG") else 0
        if not 0 < size <= end:
            break
        end -= size
    return end


def stray_bytes(source: ByteSource, start: int, end: int) -> int:
    """About how many of these bytes are neither tags nor padding, which is one value repeated.

    Once they are many, the rest are taken to be so too.
    """
    count = 0
    for offset, more in _stray_by_chunk(source, start, end):
        if count > _COUNTED_BYTES:
            return count + end - offset
        count += more
    return count


def find_stray(source: ByteSource, start: int, end: int, most: int) -> range | None:
    """From `start` to the chunk in which the stray bytes come to more than `most`, if they do."""
    for offset, more in _stray_by_chunk(source, start, end):
        if (most := most - more) < 0:
            return range(start, offset + 1)
    return None


def _stray_by_chunk(source: ByteSource, start: int, end: int) -> Iterator[tuple[int, int]]:
    while start < end and (data := read_at(source, start, min(CHUNK_BYTES, end - start))):
        if 0 < (size := tag_size(data[:TAG_HEADER_BYTES])) <= end - start:
            start += size
            continue
        if data != data[:1] * len(data):  # which passes over padding far sooner than a count
            data = data[: tag.start()] if (tag := _TAG_START.search(data, 1)) else data
            yield start, len(data) - max(data.count(0), data.count(data[-1]))
        start += len(data)


def end_of_tags(source: ByteSource, offset: int) -> int:
    for _ in range(_MOST_TAGS_IN_A_ROW):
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
