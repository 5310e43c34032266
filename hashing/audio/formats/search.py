"""Find from the bytes alone where audio starts and which demuxer reads it, or that none does.

FFmpeg is never left to guess freely, because among its guesses are playlists and scripts that open
other files and URLs. Only the demuxers that are named here and in `demuxer` ever run.
"""

import re
import tarfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from earmark.hashing.audio.formats import containers, frames
from earmark.hashing.audio.formats.demuxer import probed_demuxer
from earmark.hashing.audio.formats.frames import DTS_SYNC, dts_frame_size, frame_run
from earmark.hashing.audio.formats.regions import HOLE_BYTES, Region
from earmark.hashing.audio.formats.tags import end_of_tags
from earmark.hashing.audio.source import (
    CHUNK_BYTES,
    ByteSource,
    chunks,
    find_all,
    read_at,
    skip_zeros,
)

HEAD_BYTES = 1024
_TS_PACKET = rb"G[\0-\x7f].[\x10-\x3f\x90-\xbf\xd0-\xff]"
_MXF = rb"\x06\x0e\x2b\x34\x02\x05\x01\x01\x0d\x01\x02\x01\x01\x02"

_ARCHIVES = {
    "zip": rb"(?:PK\x07\x08|PK00)?PK\x03\x04|PK\x05\x06",
    "gzip": rb"\x1f\x8b\x08",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "rar": rb"Rar!\x1a\x07",
    "sevenzip": rb"7z\xbc\xaf\x27\x1c",
}
ARCHIVES = (*_ARCHIVES, "tar")
TS_OPENING = re.compile(rb".{0,191}?(?:G.{187}(?:.{4})?){3}G", re.DOTALL)
_DEMUXERS = {
    "wav": rb"(?:RIFF|RIFX|RF64|BW64)....WAVE",
    "ogg": containers.OGG_FIRST_PAGE,
    "flac": rb"fLaC",
    "mov": rb"\0...(?:ftyp|styp|moov|wide|free|skip)|....mdat",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "aiff": rb"FORM....AIF[FC]",
    "caf": rb"caff\0\x01",
    "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    "wv": rb"wvpk",
    "w64": rb"riff\x2e\x91\xcf\x11",
    "au": rb"\.snd",
    "avi": rb"RIFF....AVI",
    "flv": rb"FLV\x01",
    "mpeg": rb"\0\0\x01\xba",
    "mxf": _MXF,
    "iff": rb"FRM8.{8}DSD ",
    "mpegts": TS_OPENING.pattern,
    "ape": rb"MAC .[\x0e\x0f]",
    "tta": rb"TTA1",
    "tak": rb"tBaK",
    "mpc": rb"MP\+[\x07\x17]",
    "mpc8": rb"MPCK",
    "dsf": rb"DSD \x1c",
    "amr": rb"#!AMR",
    "dts": DTS_SYNC.pattern,
    "truehd": rb"....\xf8\x72\x6f\xba",
    "mlp": rb"....\xf8\x72\x6f\xbb",
    "nut": rb"nut/multimedia container\0",
    "voc": rb"Creative Voice File\x1a",
    "sox": rb"\.SoX..\0\0",
    "rm": rb"\.RMF\0",
    "nistsphere": rb"NIST_1A\n",
}
_FIRST_BYTES = re.compile(
    b"|".join(b"(?P<%s>%s)" % (n.encode(), p) for n, p in (_ARCHIVES | _DEMUXERS).items()),
    re.DOTALL,
)
_TAR_CHECKSUM = re.compile(rb"[ 0-7]{6}[ \0-7][ \0]")

# Long enough not to turn up by chance inside other data. Each starts with a plain byte, which lets
# the regular expression skip ahead.
LANDMARK = re.compile(
    rb"RIF[FX]....(?:WAVE|AVI )|RF64....WAVE|BW64....WAVE|riff\x2e\x91\xcf\x11"
    rb"|FORM....AIF[FC]|FRM8.{8}DSD |DSD \x1c\0\0\0|caff\0\x01\0\0desc|\.snd\0\0.{6}\0\0\0"
    rb"|OggS\0\x02|fLaC[\0\x80]\0\0\x22|ID3[\x02-\x04]\0.[\0-\x7f]{4}|TTA1[\x01\x02]\0"
    rb"|tBaK[\x01-\x07].\0\0|MAC .[\x0e\x0f]\0\0|MPCKSH|wvpk...\0.\x04|\.RMF\0\0\0|NIST_1A\n   1024"
    rb"|ftyp(?<=\0\0\0.ftyp)|\x1a\x45\xdf\xa3.{1,60}?\x42\x82|FLV\x01.\0\0\0\x09"
    rb"|\x30\x26\xb2\x75\x8e\x66\xcf\x11|\xba(?<=\0\0\x01\xba).{8,17}?\0\0\x01"
    rb"|PK\x03\x04[\0-\x3f]...[\0-\x63]\0|Rar!\x1a\x07|7z\xbc\xaf\x27\x1c|ustar[\0 ][0 ]"
    rb"|\x1f\x8b\x08[\0\x08]....[\0\x02\x04][\0\x03\x0b\x13\xff]|BZh[1-9]1AY&SY|\xfd7zXZ\0"
    rb"|nut/multimedia|Creative Voice File\x1a|\.SoX..\0\0|#!AMR(?:-WB)?\n[\x04-\x7c](?=.{0,40}\0)"
    rb"|%s|%s(?=(?:.{184}%s){4}|(?:.{188}%s){4})" % (_MXF, *[_TS_PACKET] * 3),
    re.DOTALL,
)
_LANDMARK_OFFSETS = {b"ftyp": 4, b"\xba": 3, b"ustar": 257}

PICTURE = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8|RIFF....WEBP|BM....\0\0\0\0|II[*+]\0|MM\0[*+]|8BPS\0|icns\0"
    rb"|\0\0\x01\0[\x01-\x20]\0...\0|\0\0\0\x0c(?:jP  |JXL )|\xff\x0a|\xff\x4f\xff\x51"
    rb"|P[4-6]\s+[\d#]|\0\0\0.ftyp(?:avif|hei[cx]|mif1)|\x01\0\0\0.{36} EMF|\xd7\xcd\xc6\x9a",
    re.DOTALL,
)
# PDF, old Office files and Thumbs.db, DjVu, torrents, repair data, tables, macOS's files, fonts.
DOCUMENT = re.compile(
    rb"%PDF|%!PS|\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1|AT&TFORM|d\d{1,2}:(?:announce|comment|creat|info)"
    rb"|PAR2\0PKT|PAR1\x15|SQLite format 3\0|\0\0\0\x01Bud1|\0\x05\x16\x07|bplist00"
    rb"|(?:\0\x01\0\0|OTTO|true)\0[\x01-\x40][\0-\x04]|ttcf\0[\x01\x02]|wOF[F2]"
)
TEXT = re.compile(rb"[^\x00-\x08\x0e-\x1a]+\Z|\xff\xfe.\0|\xfe\xff\0", re.DOTALL)
PLAYLIST = re.compile(
    rb"(\xef\xbb\xbf)?\s*(#EXTM3U|\[playlist]|ffconcat|<asx|v=0\s)|.{0,200}<(MPD|playlist|smil)\b",
    re.DOTALL | re.IGNORECASE,
)

_MAX_JUNK_BYTES = 4 << 20
_PADDING_BYTES = 1 << 15
"""Some taggers leave zeros between a tag and the audio."""
_LARGEST_TAG_COPY = 1 << 20
_SCAN_BYTES = 1 << 14
_SYNCS_A_SCAN = 128
"""Real frames come far sooner, and pictures and PCM can be all false syncs."""
_FRAMES_TO_CONFIRM = 5
_FRAMES_AMONG_SAMPLES = 16
_VALUES_IN_COMPRESSED_DATA = 200

_MP3_IN_WAV = re.compile(rb"RIFF....WAVEfmt ....U\0", re.DOTALL)
_SYNC = re.compile(
    rb"\xff(?=[\xe2-\xfe][^\xff])|\x0b\x77|V(?=[\xe0-\xe7])|OggS\0|wvpk|" + DTS_SYNC.pattern,
    re.DOTALL,
)
_PCM_HEADER = re.compile(rb"(?s)R(?:IFF|F64)....WAVE(?!fmt ....[^\x01\x03\xfe])|FORM....AIFF")
_SAMPLE_BYTES = (1, 2, 3, 4, 6, 8, 12, 18)
_LIKE_BYTES_IN_SOUND = 0.008
"""The share of bytes that equal the one a sample later. Compressed data has 1 in 256."""

_LARGEST_DOCUMENT_BYTES = 512 << 20
_CONTROLS = bytes([*range(9), *range(14, 27), *range(28, 32)])
_MOST_CONTROLS = 0.02
"""Of the characters of text. Random bytes have five times as many."""
_SAUCE_BYTES = 128
"""The binary record that ends some `.nfo` files."""
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_MOVIE = re.compile(rb"moov....mvhd", re.DOTALL)
_NOT_AUDIO = {
    "a playlist, not audio": PLAYLIST,
    "a picture, not audio": PICTURE,
    "a PDF document, not audio": re.compile(rb"%PDF"),
    "a document, not audio": DOCUMENT,
    "a MIDI score, not recorded sound": re.compile(rb"MThd"),
    "text, not audio": TEXT,
}


def kind_of(head: bytes) -> str | None:
    """One of `ARCHIVES`, or the name of a demuxer."""
    if is_tar(head):  # first, since it starts with a member's name, which may be anything
        return "tar"
    found = _FIRST_BYTES.match(head)
    kind = found.lastgroup if found else None
    # Four letters G in the right places are soon found in text and pictures.
    is_chance = kind == "mpegts" and (TEXT.match(head) or PICTURE.match(head))
    return None if is_chance else kind


def is_tar(head: bytes) -> bool:
    return _TAR_CHECKSUM.match(head, 148) is not None and tar_header(head) is not None


def tar_header(block: bytes) -> tarfile.TarInfo | None:
    try:
        return tarfile.TarInfo.frombuf(block[: tarfile.BLOCKSIZE], "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return None


def bytes_before(landmark: bytes) -> int:
    """How far into its file a match of `LANDMARK` is."""
    return next((n for start, n in _LANDMARK_OFFSETS.items() if landmark.startswith(start)), 0)


def first_region(source: ByteSource) -> Region | None:
    tags_end = end_of_tags(source, 0)
    if tags_end and source.size and is_tar(read_at(source, 0, HEAD_BYTES)):
        return Region("tar", 0)  # whose first member's name starts as a tag does
    region = _region_at(source, tags_end) or _probed(source, tags_end) or search(source, tags_end)
    if region is None:
        return None
    skipped = region.start - tags_end
    has_tags = tags_end > 0 and source.size is not None and not region.prefix
    # From the tags on, these demuxers find the audio by themselves.
    if has_tags and skipped <= {"mp3": _PADDING_BYTES, "aac": 0, "flac": 0}.get(region.demuxer, -1):
        return replace(region, start=0)
    if has_tags and region.demuxer == "mp3" and tags_end <= _LARGEST_TAG_COPY:
        region = replace(region, prefix=read_at(source, 0, tags_end))
    if skipped and bytes(HOLE_BYTES) in read_at(source, tags_end, min(skipped, CHUNK_BYTES)):
        region = replace(region, missing_bytes=skipped)
    return region


def next_region(source: ByteSource, offset: int) -> Region | None:
    """The first region from `offset` on, which is where another one ended."""
    if source.size is not None and offset >= source.size:
        return None
    return (region_following(source, offset) if source.size else None) or search(source, offset)


def region_following(source: ByteSource, offset: int) -> Region | None:
    """The region that starts at `offset`, or after nothing but tags."""
    for start in dict.fromkeys((offset, end_of_tags(source, offset))):
        if region := _joined_at(source, start) or _region_at(source, start):
            return region
    return _probed(source, start)


def _region_at(source: ByteSource, offset: int) -> Region | None:
    head = read_at(source, offset, HEAD_BYTES)
    if (demuxer := frame_run(source, offset, 2)) and not is_tar(head):
        return Region(demuxer, offset)
    if _MP3_IN_WAV.match(head):  # the WAV demuxer would lose the time that damage takes up
        places = _places(source, offset + 1, None, _MAX_JUNK_BYTES, landmarks=False)
        if bare := next(filter(None, (_joined_at(source, at) for at, _ in places)), None):
            return bare
    kind = kind_of(head)
    return Region(kind, offset) if kind else None


def _probed(source: ByteSource, offset: int) -> Region | None:
    if source.size is None or offset >= source.size:
        return None
    demuxer = probed_demuxer(source, offset)
    return Region(demuxer, offset) if demuxer else None


def search(source: ByteSource, offset: int) -> Region | None:
    """The next place where a file starts or a decoder can join a stream."""
    for at, is_landmark in _places(source, offset, None, _MAX_JUNK_BYTES):
        if region := _file_at(source, at, offset) if is_landmark else _joined_at(source, at):
            return region
    return None


def find_embedded(source: ByteSource, start: int, end: int, *, bare_frames: bool) -> Region | None:
    """The first file among other data, on stronger evidence than `search` asks for.

    Without `bare_frames` it needs a header, as a container may have frames of its own.
    """
    for at, is_landmark in _places(source, start, end, end, syncs=bare_frames):
        if is_landmark:
            region = _file_at(source, at, start)
        elif region := _joined_at(source, at, _FRAMES_AMONG_SAMPLES):
            # A flat colour or a steady tone repeats, and so may look like frame after frame.
            varies = len(set(read_at(source, at, HOLE_BYTES))) >= _VALUES_IN_COMPRESSED_DATA
            region = region if varies else None
        if region:
            return region
    return None


def _places(
    source: ByteSource,
    offset: int,
    end: int | None,
    most_junk: int,
    *,
    syncs: bool = True,
    landmarks: bool = True,
) -> Iterator[tuple[int, bool]]:
    """Where a region may start, and whether for a landmark. Holes do not count as junk."""
    size, overlap = (_SCAN_BYTES, HEAD_BYTES) if source.size else (HOLE_BYTES - 4, 4)
    wanted = {_SYNC: syncs, LANDMARK: landmarks and source.size}
    for _ in range(most_junk // size + 1):
        data = read_at(source, offset, size + overlap)
        if data == bytes(len(data)):
            offset = skip_zeros(source, offset)
            data = read_at(source, offset, size + overlap)
        is_last = len(data) < size + overlap
        stop = min(len(data) if is_last else size, len(data) if end is None else end - offset)
        yield from sorted(
            (offset + found.start(), pattern is not _SYNC)
            for pattern in filter(wanted.get, wanted)
            for found in islice(pattern.finditer(data), _SYNCS_A_SCAN)
            if found.start() < stop
        )
        offset += size
        if is_last or stop < size:
            return


def _file_at(source: ByteSource, landmark: int, earliest: int) -> Region | None:
    head = read_at(source, landmark, 8)
    if (start := landmark - bytes_before(head)) < earliest:
        return None
    if head.startswith(b"ID3"):
        return _region_at(source, end_of_tags(source, start))
    if head.startswith(b"G"):
        return Region("mpegts", start, headless=True)
    if head.startswith(b"fLaC") and not frames.has_flac_frames(source, start):
        return None
    if _is_stored_header(source, start):
        return None
    return _joined_at(source, start) or _region_at(source, start)


def _is_stored_header(source: ByteSource, start: int) -> bool:
    """Lossless formats keep the header of the file they were made from, but not its samples."""
    if not _PCM_HEADER.match(head := read_at(source, start, 32)):
        return False
    stated = int.from_bytes(head[4:8], "big" if head.startswith(b"FORM") else "little")
    size = min(stated or HOLE_BYTES, (source.size or 0) - start)
    # The DTS of a surround CD is ripped as if it were samples.
    if size < 2 * HOLE_BYTES or DTS_SYNC.search(read_at(source, start, CHUNK_BYTES)):
        return False
    return all(
        _is_compressed(read_at(source, start + at, HOLE_BYTES)) for at in (HOLE_BYTES, size // 2)
    )


def _is_compressed(data: bytes) -> bool:
    values = np.frombuffer(data, np.uint8)
    return all(np.mean(values[n:] == values[:-n]) < _LIKE_BYTES_IN_SOUND for n in _SAMPLE_BYTES)


def _joined_at(source: ByteSource, offset: int, count: int = _FRAMES_TO_CONFIRM) -> Region | None:
    header = read_at(source, offset, 32)
    if header.startswith(b"wvpk"):
        starts_frame = len(header) == 32 and header[9] == 4 and header[25] & 8
        return Region("wv", offset, headless=True) if starts_frame else None
    if header.startswith(containers.OGG_FIRST_PAGE):
        return Region("ogg", offset)
    if header.startswith(b"OggS"):
        if opus := containers.opus_header_for(source, offset):
            prefix, start = opus
            return Region("ogg", start, prefix, headless=True)
        return None
    if demuxer := frame_run(source, offset, count):
        return Region(demuxer, offset, headless=True)
    if DTS_SYNC.match(header) and dts_frame_size(source, offset + dts_frame_size(source, offset)):
        return Region("dts", offset, headless=True)
    if flac_header := frames.flac_header_for(source, offset):
        return Region("flac", offset, flac_header, headless=True)
    return None


def why_not_audio(source: ByteSource) -> str:
    """The cause to give when nothing in a source could be joined."""
    head = read_at(source, 0, HEAD_BYTES)
    if not head:
        return "the file is empty" if source.size is not None else "no audio in the stream"
    if head.startswith(b"ID3"):
        return "tags with no audio after them"
    for cause, pattern in _NOT_AUDIO.items():
        if pattern.match(head):
            return cause
    data = read_at(source, skip_zeros(source, 0), 2 * CHUNK_BYTES)
    if not data:
        return "the file holds only zeros"
    if b"OggS\0" in data:
        return "a piece of an Ogg stream that cannot be decoded without its missing start"
    return "not a known audio format, or its header is missing"


def is_picture_or_document(source: ByteSource, *, text_counts: bool = True) -> bool:
    """Whether it starts as one, and has no audio or archive anywhere in it."""
    size, head = source.size or 0, read_at(source, 0, HEAD_BYTES)
    if size > _LARGEST_DOCUMENT_BYTES or frame_run(source, 0, 3) or is_tar(head):
        return False
    must_be_text = False
    if head[4:8] == b"ftyp":
        if not PICTURE.match(head) or any(find_all(source, _MOVIE, 0, size)):
            return False
    elif must_be_text := not (PICTURE.match(head) or DOCUMENT.match(head)):
        if not (text_counts and _is_text(source, head, CHUNK_BYTES)):
            return False
        # Loud samples can be free of control codes, but a header seldom is.
        if not TEXT.match(head) and first_region(source):
            return False
    # The search comes first because it stops at the next file, however much text follows that.
    if find_embedded(source, 1, size, bare_frames=True):
        return False
    return not must_be_text or _is_text(source, head, size)


def _is_text(source: ByteSource, head: bytes, most: int) -> bool:
    size = source.size or 0
    if read_at(source, max(size - _SAUCE_BYTES, 0), 7) == b"SAUCE00":
        size -= _SAUCE_BYTES
    is_wide = head.startswith(_UTF16_MARKS) or _is_unmarked_utf16(head)
    for data in chunks(source, 0, min(size, most)):
        if is_wide:
            text = data.decode("utf-16-be" if head[0] in (0, 0xFE) else "utf-16-le", "replace")
            odd = text.count("\ufffd") * 4  # halves of pairs, which random bytes are full of
            data = text.encode("latin-1", "replace")
        else:
            odd = 0
        odd += len(data) - len(data.translate(None, _CONTROLS))
        if odd > _MOST_CONTROLS * len(data) + (8 if size > len(data) + 64 else 0):
            return False
    return True


def _is_unmarked_utf16(head: bytes) -> bool:
    return len(head) > 16 and head[:16:2].isalnum() and not any(head[1:16:2])
