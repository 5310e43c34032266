"""Every stream and every member of an upload is a sound of its own."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import tarfile
import zipfile
import zlib
from functools import cache

import numpy as np
import pytest
import zstandard

from earmark.hashing.audio.source import DEFAULT_LIMITS, Limits
from earmark.hashing.audio.upload import needs_no_hearing
from earmark.schemas.errors import AudioError, AudioLimitError
from support.encoding import cover_art, encode
from support.listening import Pipe, assert_plays, hear
from support.music import RATE, piece
from support.uploads import (
    PDF,
    RAR,
    SEVEN_ZIP,
    encrypted,
    hear_upload,
    muxed,
    png,
    tarred,
    transport_stream,
    zipped,
)

FIRST, SECOND = piece(1, 12)[: 2 * RATE], piece(2, 12)[: 3 * RATE]
NOISE = np.random.default_rng(0).bytes(20_000)
BITMAP = b"BM" + (300_054).to_bytes(4, "little") + bytes(48) + b"\xff\xfb\x90" * 100_000
OFFICE = zipped([("[Content_Types].xml", b"<Types/>"), ("word/document.xml", b"<w:p/>")])
EXTRAS = {
    "cover.jpg": cover_art(),
    "back.png": png(np.frombuffer(NOISE, np.uint8).reshape(100, -1)),
    "flat.bmp": BITMAP,
    "type.ttf": b"\0\1\0\0\0\x14\1\0" + NOISE,
    "booklet.pdf": PDF,
    "notes.docx": OFFICE,
    "album.cue": b'FILE "a.wav" WAVE\r\n  TRACK 01 AUDIO\r\n',
    "rip.log": "Exact copy, no errors\r\n".encode("utf-16") * 50,
    "group.nfo": "░▒▓ Greetings ▓▒░\r\n".encode("cp437") * 9 + b"\x1aSAUCE00" + bytes(121),
    "TAGS.txt": b"TAGS: G" + b"G" * 2000,
    "list.m3u": b"#EXTM3U\n01.flac\n",
    "__MACOSX/._01.flac": b"\0\5\x16\7\0\2\0\0" + bytes(200),
    ".nomedia": b"",
}


@cache
def album():
    return [("01.flac", encode("flac", FIRST, RATE)), ("CD 2/ø.mp3", encode("mp3", SECOND, RATE))]


def assert_holds(data, first, second):
    heard, contents = hear_upload(data)
    assert list(heard) == [first, second]
    assert_plays(heard[first], 0.5, FIRST, 0.5)
    assert_plays(heard[second], 1.5, SECOND, 1.5)
    return contents


@pytest.mark.parametrize(
    ("container", "codecs", "video"),
    [
        ("mp4", ("aac", "aac"), "mpeg4"),
        ("matroska", ("flac", "libopus"), "mpeg4"),
        ("ogg", ("libopus", "flac"), None),
        ("avi", ("libmp3lame", "ac3"), "mpeg4"),
        ("asf", ("libmp3lame", "libmp3lame"), None),
        ("mpegts", ("aac", "ac3"), "mpeg2video"),
        ("vob", ("mp2", "ac3"), "mpeg2video"),
        ("mxf", ("pcm_s16le", "pcm_s16le"), "mpeg2video"),
        ("nut", ("flac", "mp2"), None),
    ],
)
def test_every_audio_stream(container, codecs, video):
    first = np.pad(FIRST, (0, RATE * (container == "mxf")))  # whose streams have one length
    data = muxed(container, [*zip(codecs, (first, SECOND), strict=True)], video=video)
    heard, contents = hear_upload(data)
    assert (sorted(heard), contents.warnings) == (["stream 1", "stream 2"], ())
    assert_plays(heard["stream 1"], 0.5, FIRST, 0.5)
    assert_plays(heard["stream 2"], 1.5, SECOND, 1.5)
    assert contents.seconds == pytest.approx(3, abs=0.1)
    assert hear(data)[1].warnings[0].endswith("of its 2 was read")


@pytest.mark.parametrize("container", ["mpegts", "vob", "matroska", "mp4"])
def test_a_stream_that_begins_later(container):
    tracks = [("mp2", np.tile(FIRST, 8)), ("ac3", SECOND, 12)]
    heard, contents = hear_upload(muxed(container, tracks))
    assert_plays(heard["stream 2"][-24_000:], 1.5, SECOND, 1.5)
    assert contents.warnings == ()


@pytest.mark.parametrize(("container", "video"), [("flv", "flv"), ("mpeg", "mpeg1video")])
def test_sound_that_begins_long_after_the_picture(container, video):
    heard, _ = hear_upload(muxed(container, [("libmp3lame", SECOND, 100)], video=video))
    assert_plays(heard[""], 1.5, SECOND, 1.5)


def test_a_file_of_several_streams_that_is_cut_short_says_so():
    data = muxed("matroska", [("flac", FIRST), ("flac", SECOND)])
    assert "cut short" in hear_upload(data[: len(data) // 2])[1].warnings[0]


def test_the_streams_of_joined_files_are_numbered_on():
    two = muxed("matroska", [("flac", FIRST), ("flac", SECOND)])
    heard, _ = hear_upload(two + two)
    seconds = {label: len(samples) / 8000 for label, samples in heard.items()}
    assert seconds == {"stream 1": 4, "stream 2": 3, "stream 4": 3}


def test_a_stream_that_cannot_be_decoded_is_named():
    data = muxed("matroska", [("flac", FIRST), ("ac3", SECOND)]).replace(b"A_AC3", b"A_XYZ")
    heard, contents = hear_upload(data)
    assert list(heard) == ["stream 1"] and contents.incomplete
    assert contents.warnings == ("stream 2: not read: no decoder for its audio",)


def test_files_attached_to_a_video():
    attached = [("font.ttf", b"\0\1\0\0\0\x0b\0\x80" + NOISE), ("bonus.mp3", album()[1][1])]
    data = muxed("matroska", [("flac", FIRST)], attachments=attached)
    assert assert_holds(data, "", "bonus.mp3").warnings == ()


def test_audio_in_a_chunk_or_a_box_that_players_ignore():
    song = album()[1][1]
    chunked = encode("wav", FIRST, RATE) + b"JUNK" + len(song).to_bytes(4, "little") + song
    assert assert_holds(chunked, "", "(JUNK)").warnings == ()
    boxed = encode("m4a", FIRST, RATE) + (len(song) + 8).to_bytes(4) + b"free" + song
    assert assert_holds(boxed, "", "(free)").warnings == ()


PACKERS = {
    "stored": lambda members: zipped(members, zipfile.ZIP_STORED),
    "deflated": zipped,
    "bzip2": lambda members: zipped(members, zipfile.ZIP_BZIP2),
    "lzma": lambda members: zipped(members, zipfile.ZIP_LZMA),
    "zip64": lambda members: zipped(members, zip64=True),
    "piped": lambda members: zipped(members, piped=True),
    "piped and stored": lambda members: zipped(members, zipfile.ZIP_STORED, piped=True, zip64=True),
    "tar": tarred,
    "gnu tar": lambda members: tarred(members, kind=tarfile.GNU_FORMAT),
    "tar.gz": lambda members: tarred(members, "gz"),
    "tar.bz2": lambda members: bz2.compress(tarred(members), 1),
    "tar.xz": lambda members: lzma.compress(tarred(members), preset=0),
    "tar.zst": lambda members: zstandard.compress(tarred(members)),
    "in two streams": lambda members: b"".join(
        gzip.compress(half, 1) for half in (tarred(members)[:9000], tarred(members)[9000:])
    ),
}


@pytest.mark.parametrize("packer", PACKERS)
def test_an_album_with_its_art_and_notes(packer):
    data = PACKERS[packer]([*reversed(EXTRAS.items()), *album()])
    contents = assert_holds(Pipe(data, 1 << 16), "01.flac", "CD 2/ø.mp3")
    assert (contents.warnings, contents.incomplete) == ((), False)
    assert contents.seconds == pytest.approx(5, abs=0.1)


def test_archives_in_archives():
    (_, first), (_, second) = album()
    inner = tarred([("a", first), ("b.zip", zipped([("c.gz", gzip.compress(second))]))], "gz")
    assert_holds(zipped([("in.jpg", inner)]), "in.jpg/a", "in.jpg/b.zip/c.gz")


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize("pack", [zipped, tarred])
def test_names_are_only_labels(pack, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "../" + "TAG long " * 20
    assert_holds(pack([(name, data) for _, data in album()]), name, f"{name} (2)")
    assert_holds(pack([("TAG", album()[0][1]), ("ID3", album()[1][1])]), "TAG", "ID3")
    assert not [*tmp_path.iterdir(), *tmp_path.parent.glob("TAG*")]


@pytest.mark.parametrize("pack", [zipped, tarred, lambda members: tarred(members, "gz")])
def test_what_comes_before_and_after_an_archive(pack):
    (_, first), (_, second) = album()
    one, two = pack([("a", first)]), pack([("b", second)])
    assert assert_holds(one + two, "a", "b").warnings == ()
    assert assert_holds(first + two, "", "b").warnings == ()
    assert assert_holds(one + second, "a", f"(from byte {len(one):,})").warnings == ()
    assert assert_holds(cover_art() + one + two, "a", "b").incomplete
    assert hear_upload(one + NOISE)[1].incomplete


def test_a_compressed_file_after_a_plain_one_is_judged_alone():
    assert_holds(album()[0][1] + gzip.compress(album()[1][1]), "", "(expanded)")


@pytest.mark.parametrize("packer", ["stored", "deflated", "piped", "tar", "tar.gz"])
def test_a_partial_archive_is_read_as_far_as_it_goes(packer):
    data = PACKERS[packer]([*album(), ("c.wav", encode("wav", SECOND, RATE))])
    heard, contents = hear_upload(data[:-40_000])
    assert_plays(heard["c.wav"], 0.5, SECOND, 0.5)
    assert len(heard) == 3 and contents.incomplete


@pytest.mark.parametrize(
    ("closed", "cause"),
    [
        (RAR, "RAR archive"),
        (SEVEN_ZIP, "7z archive"),
        (encrypted(zipped([("a", NOISE)])), "encrypted"),
    ],
    ids=["rar", "7z", "encrypted"],
)
def test_an_archive_that_cannot_be_opened_says_so(closed, cause):
    with pytest.raises(AudioError, match=cause):
        hear_upload(closed)
    for data in (zipped([*album(), ("more", closed)]), album()[1][1] + closed):
        _, contents = hear_upload(data)
        assert contents.incomplete and cause in contents.unopened[0] in contents.warnings


def test_a_member_of_no_known_kind_is_named():
    contents = assert_holds(zipped([*album(), ("cover.jpg", NOISE)]), "01.flac", "CD 2/ø.mp3")
    assert contents.incomplete and contents.warnings[0].startswith("cover.jpg: not read: ")


def test_an_archive_with_no_audio():
    with pytest.raises(AudioError, match="an archive with no audio"):
        hear_upload(zipped(EXTRAS.items()))


@pytest.mark.parametrize("name", EXTRAS)
def test_only_pictures_and_documents_need_no_hearing(name):
    assert needs_no_hearing(EXTRAS[name], name, DEFAULT_LIMITS)
    bare = encode("mp3", FIRST, RATE, options={"id3v2_version": "0"})
    for hidden in (bare, album()[0][1], zipped(album()), RAR, transport_stream("mp2", FIRST)):
        assert not needs_no_hearing(hidden, name, DEFAULT_LIMITS)
        assert not needs_no_hearing(EXTRAS[name] + hidden, name, DEFAULT_LIMITS)
    assert not needs_no_hearing(NOISE, name, DEFAULT_LIMITS)


def test_text_named_as_audio_is_a_failed_download():
    assert not needs_no_hearing(b"<h1>Not found</h1>", "song.MP3", DEFAULT_LIMITS)
    assert needs_no_hearing(cover_art(), "song.mp3", DEFAULT_LIMITS)


@pytest.mark.parametrize(
    ("limit", "enough", "cause"),
    [
        ("max_members", 3, "limit of 2 members"),
        ("max_depth", 2, "deeper than the limit of 1"),
        ("max_streams", 2, "limit of 1 audio streams"),
        ("max_seconds", 7, "limit of 6 seconds"),
    ],
)
def test_limits_count_over_the_whole_upload(limit, enough, cause):
    two = muxed("matroska", [("flac", FIRST), ("flac", SECOND)])
    data = zipped([("a", two), ("b", tarred([("c", encode("wav", FIRST, RATE))]))])
    assert len(hear_upload(data, Limits(**{limit: enough}))[0]) == 3
    with pytest.raises(AudioLimitError, match=cause):
        hear_upload(data, Limits(**{limit: enough - 1}))


def test_a_second_stream_past_the_limit_on_length_is_named():
    data = muxed("matroska", [("flac", FIRST), ("flac", SECOND)])
    _, contents = hear_upload(data, Limits(max_seconds=3))
    assert contents.incomplete and "limit of 3 seconds" in contents.warnings[0]


CAPPED = """
import resource, sys
from earmark.hashing.audio.source import Limits
from earmark.hashing.audio.upload import open_upload
from earmark.schemas.errors import AudioLimitError
resource.setrlimit(resource.RLIMIT_DATA, (400 << 20, 400 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sys.argv[1:]:
    try:
        with open_upload(path, 8000, name="bomb", limits=Limits()) as upload:
            print("heard", next(upload.sounds()))
    except AudioLimitError as error:
        print(error.cause)
"""


def test_bombs_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    deflater, zeros = zlib.compressobj(wbits=-15), bytes(1 << 22)
    deflated = (deflater.compress(zeros) + deflater.flush(zlib.Z_FULL_FLUSH)) * 250
    small = zipped([("a", b"")], zipfile.ZIP_STORED)[:31]

    def zip_stating(size):
        sizes = len(deflated).to_bytes(4, "little") + size.to_bytes(4, "little")
        return small[:8] + b"\x08" + small[9:18] + sizes + small[26:] + deflated

    with zstandard.ZstdCompressor().stream_writer(file := io.BytesIO(), closefd=False) as writer:
        for _ in range(250):
            writer.write(zeros)
    nested = album()[0][1]
    for _ in range(30):
        nested = gzip.compress(nested, 0)
    bombs = [
        (zip_stating(250 << 22), "expands to more"),
        (zip_stating(10), "expands to more"),
        (file.getvalue(), "expands to more"),
        (small * 1_000_000, "5,000 members"),
        (tarred([("a", b"")])[:512] * 20_000, "5,000 members"),
        (nested, "nested deeper"),
        (muxed("matroska", [("pcm_s16le", FIRST[:999])] * 65), "64 audio streams"),
    ]
    paths = [tmp_path / str(number) for number in range(len(bombs))]
    for path, (data, _) in zip(paths, bombs, strict=True):
        path.write_bytes(data)
    causes = subprocess.check_output([sys.executable, "-c", CAPPED, *paths], text=True).splitlines()
    for (_, expected), cause in zip(bombs, causes, strict=True):
        assert expected in cause
