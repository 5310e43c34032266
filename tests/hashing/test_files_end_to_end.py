"""Every kind of file gives the answer that a clean copy gives, in a catalog and as a query."""

import os

import numpy as np
import pytest
import soxr

from earmark.lookup.searcher import Catalog
from earmark.pipelines.ingest.pipeline import ingest
from support.command import run_json
from support.encoding import KINDS, cover_art, encode, id3, ogg_that_ffmpeg_refuses
from support.music import RATE, piece, write_wav

SECONDS, CLIP_START = 12, 7


def channels(*gains, kind="flac", offset=0):
    return lambda music: encode(kind, np.outer(music, gains) + offset, RATE)


def at_rate(rate):
    return lambda music: encode("s24.wav", 0.8 * soxr.resample(music, RATE, rate), rate)


def joined(first, second):
    def make(music):
        rest = soxr.resample(music[3 * RATE :], RATE, 32000)
        return encode(first, music[: 3 * RATE], RATE) + encode(second, np.c_[rest, rest], 32000)

    return make


def with_hole(kind, start):
    def make(music):
        data = bytearray(encode(kind, music, RATE))
        hole = slice(round(start * len(data)), len(data) * 4 // 10)
        data[hole] = bytes(len(data[hole]))
        return bytes(data)

    return make


def tagged(music):
    tag = id3(TIT2=b"\3Caf\xe9", APIC=b"\0image/jpeg\0\3\0" + cover_art())
    return tag + encode("mp3", music, RATE)


MAKERS = {
    **{f"plain.{kind}": channels(1, kind=kind) for kind in KINDS},
    "8k.wav": at_rate(8000),
    "384k.wav": at_rate(384_000),
    "eight channels.flac": channels(*[0.5] * 8),
    "opposite.mp3": channels(1, -1, kind="mp3"),
    "right only.flac": channels(0, 1),
    "quiet.wav": channels(1e-4, kind="f32.wav"),
    "offset.flac": channels(0.2, offset=0.5),
    "tagged.mp3": tagged,
    "東京 [*?%#].MP3": channels(1, kind="m4a"),
    os.fsdecode(b"caf\xe9"): channels(1, kind="opus"),
    "joined.mp3": joined("mp3", "mp3"),
    "chained.ogg": joined("ogg", "opus"),
    "refused.ogg": lambda music: ogg_that_ffmpeg_refuses(music, RATE),
    "hole.mp3": with_hole("mp3", 0.2),
    "hole.ogg": with_hole("ogg", 0.2),
    "no start.mp3": with_hole("mp3", 0),
    "no start.flac": with_hole("flac", 0),
    "truncated.flac": lambda music: encode("flac", music, RATE)[:-5000],
}


def music_of(name):
    return piece(100 + list(MAKERS).index(name), SECONDS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Each piece twice: as an odd file, and as a clean copy."""
    folder = tmp_path_factory.mktemp("files")
    (folder / "audio/odd").mkdir(parents=True)
    for number, (name, make) in enumerate(MAKERS.items()):
        (folder / "audio/odd" / name).write_bytes(make(music_of(name)))
        write_wav(folder / f"audio/clean/{number}.wav", music_of(name))
    for kind in ("odd", "clean"):
        report = ingest(str(folder / "audio" / kind), str(folder / kind), workers=1).to_json()
        assert (report["added"], report["rejected"]) == (len(MAKERS), 0)
    return folder


@pytest.fixture(scope="module")
def catalogs(folder):
    return Catalog(folder / "odd"), Catalog(folder / "clean")


@pytest.mark.parametrize("name", MAKERS, ids=ascii)
def test_as_catalog_audio(catalogs, name):
    clip = music_of(name)[CLIP_START * RATE :]
    match = catalogs[0].identify(clip, sample_rate=RATE).matches[0]
    assert match.track.startswith(name.rstrip("\udce9"))
    assert match.track_start - match.query_start == pytest.approx(CLIP_START, abs=0.2)


@pytest.mark.parametrize("name", MAKERS, ids=ascii)
def test_as_a_query(folder, catalogs, name):
    match = catalogs[1].identify(folder / "audio/odd" / name).matches[0]
    assert match.track == f"{list(MAKERS).index(name)}.wav"
    assert match.track_end - match.query_end == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize("name", ["plain.m4a", "refused.ogg"])
def test_on_standard_input(folder, name):
    data = (folder / "audio/odd" / name).read_bytes()
    [answer] = run_json("identify", folder / "clean", "-", stdin=data)
    assert answer["matches"][0]["track"] == f"{list(MAKERS).index(name)}.wav"
