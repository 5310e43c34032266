"""What a file's first bytes say that it is."""

from __future__ import annotations

import re
import tarfile

from earmark.hashing.audio.formats import ogg
from earmark.hashing.audio.formats.frames import DTS_SYNC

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
    "ogg": ogg.FIRST_PAGE,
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
