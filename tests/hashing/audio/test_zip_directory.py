"""Whatever an extractor would take from an upload is heard, however its headers are laid out."""

import gzip
import io
import struct
import zipfile

import pytest

from earmark.hashing.audio import source
from earmark.hashing.audio.source import DEFAULT_LIMITS, Limits
from earmark.hashing.audio.upload import needs_no_hearing
from earmark.schemas.errors import AudioError, AudioLimitError
from support.encoding import encode, id3
from support.listening import assert_plays
from support.music import RATE, piece
from support.uploads import PDF, hear_upload, tarred, zipped

SONG = piece(1, 12)[: 3 * RATE]
OTHER = encode("flac", piece(2, 12)[: 2 * RATE], RATE)


def halves(**options):
    """A zip of the song, as its member and its directory. The member's header is no landmark."""
    data = zipped([("song.opus", encode("opus", SONG, RATE))], **options)
    at = data.rindex(b"PK\1\2")
    return data[:4] + b"\x50" + data[5:at], data[at:]


def listing(body, member, directory, copies=1):
    """`body`, and a directory that points to the member wherever in it that lies."""
    entry = directory[: directory.rindex(b"PK\5\6")]
    entries = (entry[:42] + body.index(member).to_bytes(4, "little") + entry[46:]) * copies
    return (
        body
        + entries
        + struct.pack("<4s4H2IH", b"PK\5\6", 0, 0, copies, copies, len(entries), len(body), 0)
    )


def members_of(data):
    return data[: data.rindex(b"PK\1\2")]


def in_extra_field(member):
    folder = zipfile.ZipInfo("folder/")
    folder.CRC = 0
    folder.extra = struct.pack("<HH", 0xCAFE, len(member)) + member
    return members_of(zipped([("other.flac", OTHER)])) + folder.FileHeader()


HIDING_PLACES = {
    "an extra field": in_extra_field,
    "a document in the zip": lambda member: members_of(zipped([("a.pdf", PDF + member)], 0)),
    "a document": lambda member: PDF + member,
    "a tag": lambda member: id3(PRIV=member) + OTHER,
}


@pytest.mark.parametrize("place", HIDING_PLACES)
@pytest.mark.parametrize("before", [b"", b"A stub that shifts every offset.\n"])
def test_a_member_that_only_the_directory_leads_to(place, before):
    member, directory = halves()
    data = before + listing(HIDING_PLACES[place](member), member, directory)
    assert zipfile.ZipFile(io.BytesIO(data)).getinfo("song.opus").file_size
    assert not needs_no_hearing(data, "upload", DEFAULT_LIMITS)
    for upload, label in ((data, "song.opus"), (tarred([("in", data)], "gz"), "in/song.opus")):
        assert_plays(hear_upload(upload)[0][label], 1.5, SONG, 1.5)


def test_a_member_that_its_own_header_calls_empty():
    member, directory = halves()
    data = member[:18] + bytes(8) + member[26:] + directory
    assert_plays(hear_upload(data)[0]["song.opus"], 1.5, SONG, 1.5)


@pytest.mark.parametrize("options", [{}, {"piped": True}, {"zip64": True}])
def test_no_member_is_heard_twice(options):
    inner = zipped([("a.flac", OTHER)], zipfile.ZIP_STORED, **options)
    for data in (inner, tarred([("in", inner)]), zipped([("in", inner)], zipfile.ZIP_STORED)):
        heard, contents = hear_upload(data)
        assert (len(heard), contents.warnings) == (1, ())


def test_entries_that_lead_nowhere_count_as_members():
    member, directory = halves()
    data = listing(PDF + member, member, directory, copies=9).replace(b"PK\3\4", b"none")
    with pytest.raises(AudioLimitError, match="limit of 8 members"):
        hear_upload(data, Limits(max_members=8))


@pytest.mark.parametrize(
    "between", [b"", bytes(2000), b"Some words.\n" * 9], ids=["none", "zeros", "text"]
)
@pytest.mark.parametrize("padding", [b"\0", b"More words.\n"], ids=["zeros", "text"])
def test_what_follows_many_archives_is_not_read_once_for_each(monkeypatch, between, padding):
    def bytes_read(archives):
        sizes, read = [], source.FileSource.read_some
        data = (zipped([("a", b"")]) + between) * archives + padding * ((16 << 20) // len(padding))
        with monkeypatch.context() as patch, pytest.raises(AudioError):
            patch.setattr(
                source.FileSource, "read_some", lambda *a: sizes.append(len(got := read(*a))) or got
            )
            hear_upload(gzip.compress(data, 1))
        return sum(sizes)

    assert bytes_read(100) - bytes_read(2) < 100 << 20
