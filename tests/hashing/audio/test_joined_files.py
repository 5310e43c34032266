"""What follows a file's end is read too, and what cannot be read is named."""

import re
from functools import cache

import numpy as np
import pytest
import soxr

from earmark.hashing.audio.formats.demuxer import Demuxer
from support.encoding import KINDS, cover_art, encode, id3, with_ffmpeg
from support.listening import assert_plays, hear
from support.music import RATE, piece
from support.uploads import dsdiff, muxed, transport_stream, with_data_size, zipped

FIRST, SECOND = piece(1, 12)[: 2 * RATE], piece(2, 12)[: 3 * RATE]
JUNK = np.random.default_rng(0).bytes(40_000)
RARER = {
    "mxf": lambda samples: muxed("mxf", [("pcm_s16le", samples)], video="mpeg2video"),
    "dff": dsdiff,
    "loas": lambda samples: with_ffmpeg("latm", "aac", samples, RATE),
    "vob": lambda samples: muxed("vob", [("ac3", samples)], video="mpeg2video"),
    "mpg": lambda samples: muxed("mpeg", [("mp2", samples)], video="mpeg1video"),
    "flv": lambda samples: muxed("flv", [("aac", samples)], video="flv"),
    "avi": lambda samples: muxed("avi", [("libmp3lame", samples)], video="mpeg4"),
    "m2ts": lambda samples: transport_stream("ac3", samples, mpegts_m2ts_mode="1"),
    "eac3": lambda samples: muxed("eac3", [("eac3", samples)]),
    "tta": lambda samples: with_ffmpeg("tta", "tta", samples, RATE),
    "nut": lambda samples: muxed("nut", [("libmp3lame", samples)], video="mpeg4"),
    "live.webm": lambda samples: with_ffmpeg(
        "webm", "libopus", samples, RATE, options={"live": "1"}
    ),
    "piped.wav": lambda samples: with_data_size(encode("wav", samples, RATE), 0xFFFFFFFF),
}
SIZED = ["wav", "s24.wav", "rf64.wav", "w64", "aiff", "caf", "m4a", "dash.m4a", "wma", "webm"]
FRAMED = ["mp3", "aac", "ac3", "flac", "ogg", "opus", "wv", "ts"]


@cache
def encoded(kind, second=False):
    samples = SECOND if second else FIRST
    return encode(kind, samples, RATE) if kind in KINDS else RARER[kind](samples)


def assert_both_are_heard(data):
    heard, info = hear(data)
    assert info.seconds == pytest.approx(5, abs=0.3)
    assert_plays(heard, 0.5, FIRST, 0.5, likeness=0.85)
    assert_plays(heard, 3.5, SECOND, 1.5, within=0.25, likeness=0.85)
    return info


@pytest.mark.parametrize("kind", [*SIZED, *FRAMED, *RARER])
def test_files_joined_end_to_end(kind):
    for first, second in {
        (kind, kind),
        (kind, "mp3"),
        (kind, "m4a"),
        ("flac", kind),
        ("mp3", kind),
    }:
        data = encoded(first) + encoded(second, second=True)
        assert assert_both_are_heard(data).warnings == (), (first, second)


@pytest.mark.parametrize("kind", ["mp3", "aac", "flac", "ogg", "wav", "m4a", "ts"])
def test_a_file_between_two_copies_of_another(kind):
    other = "wav" if kind == "mp3" else "mp3"
    heard, info = hear(encoded(kind) + encoded(other, second=True) + encoded(kind))
    assert (info.seconds, info.warnings) == (pytest.approx(7, abs=0.3), ())
    assert_plays(heard, 3.5, SECOND, 1.5, within=0.2)
    assert_plays(heard, 5.7, FIRST, 0.7, within=0.3)


@pytest.mark.parametrize("kind", ["wav", "aiff", "flac", "mp3", "ogg", "webm", "dash.m4a", "ts"])
def test_a_file_after_one_that_is_cut_short(kind):
    heard, info = hear(encoded(kind)[:-1501] + encoded("m4a", second=True))
    assert_plays(heard, info.seconds - 1.5, SECOND, 1.5, within=0.1)


@pytest.mark.parametrize("kind", [*SIZED, *FRAMED, "au", "mxf", "dff", "flv", "vob", "nut"])
def test_bytes_that_are_not_audio_are_named(kind):
    size = len(encoded(kind))
    _, info = hear(encoded(kind) + JUNK)
    named = (re.fullmatch(r"bytes (\S+) to (\S+) were not read: .*", one) for one in info.warnings)
    start, end = (int(number.replace(",", "")) for number in next(filter(None, named)).groups())
    assert (start, end) == (pytest.approx(size, abs=9000), size + len(JUNK))
    assert info.incomplete


@pytest.mark.parametrize("kind", ["wav", "m4a", "flac", "mp3", "ogg", "ts"])
def test_a_file_after_junk_or_a_picture(kind):
    second = encoded(kind, second=True)
    assert assert_both_are_heard(encoded("wav") + JUNK + second).incomplete
    heard, _ = hear(cover_art() + second)
    assert_plays(heard, 1.5, SECOND, 1.5)


@pytest.mark.parametrize("kind", ["wav", "m4a", "flac", "mp3", "aac", "ogg", "webm", "wv", "ts"])
def test_tags_and_padding_are_not_left_unread(kind):
    ape = b"APETAGEX" + b"".join(n.to_bytes(4, "little") for n in (2000, 9032, 1, 0, 0, 0))
    art = id3(APIC=b"\0image/jpeg\0\3\0" + cover_art())
    for tail in (b"TAG" + bytes(125), JUNK[:9000] + ape, art, bytes(3000)):
        _, info = hear(encoded(kind) + tail)
        assert (info.seconds, info.warnings) == (pytest.approx(2, abs=0.15), ()), tail[:8]
    joined = encoded(kind) + b"TAG" + bytes(125) + art + encoded("flac", second=True)
    assert assert_both_are_heard(joined).warnings == ()


def test_a_recording_says_that_it_left_an_archive_unopened():
    _, info = hear(encoded("mp3") + zipped([("b.wav", encoded("wav"))]))
    assert info.warnings == (f"the archive from byte {len(encoded('mp3')):,} on was not opened",)


@pytest.mark.parametrize("kind", ["mp3", "aac", "ac3", "flac", "ogg", "opus", "m4a", "webm", "ts"])
def test_each_file_is_opened_once(kind, monkeypatch):
    opened, open_demuxer = [], Demuxer.__init__

    def counting(self, source, region):
        opened.append(region.demuxer)
        open_demuxer(self, source, region)

    monkeypatch.setattr(Demuxer, "__init__", counting)
    assert_both_are_heard(encoded(kind) + encoded("wma", second=True))
    assert len(opened) == 2


@pytest.mark.parametrize("kind", ["wav", "u8.wav", "s24.wav", "f32.wav", "f64.wav"])
@pytest.mark.parametrize("size", [0, 4800, 24_000])
def test_a_wav_whose_size_is_stale(kind, size):
    whole = encode(kind, soxr.resample(SECOND, RATE, 8000), 8000)
    heard, info = hear(with_data_size(whole, size))
    assert np.array_equal(heard, hear(whole)[0])
    assert info.warnings == ()


def test_an_aiff_written_to_a_pipe():
    data, at = encoded("aiff"), encoded("aiff").index(b"SSND") + 4
    _, info = hear(data[:4] + bytes(4) + data[8:at] + bytes(4) + data[at + 4 :])
    assert (info.seconds, info.warnings) == (pytest.approx(2), ())


def test_a_stale_wav_with_a_file_after_it():
    data = with_data_size(encoded("wav"), 4800) + encoded("mp3", second=True)
    assert assert_both_are_heard(data).warnings == ()


def test_a_stale_wav_of_compressed_samples_is_read_with_a_warning():
    heard, info = hear(with_data_size(encoded("ulaw.wav", second=True), 4800))
    assert_plays(heard, 1.5, SECOND, 1.5)
    assert info.incomplete


def test_text_after_a_wav_is_not_taken_for_samples():
    _, info = hear(encoded("wav") + b"These words are not sound, and never were.\n" * 500)
    assert (info.seconds, info.incomplete) == (pytest.approx(2), True)


@pytest.mark.parametrize(
    ("codec", "pid"), [("aac", 300), ("mp2", 256), ("ac3", 256), ("libopus", 300)]
)
def test_a_transport_stream_whose_pid_or_codec_changes(codec, pid):
    before = transport_stream("aac", FIRST)
    after = transport_stream(codec, SECOND, pid, output_ts_offset="500")
    assert assert_both_are_heard(before + after).warnings == ()
    heard, info = hear(before + after + before)
    assert (info.seconds, info.warnings) == (pytest.approx(7, abs=0.3), ())
    assert_plays(heard, 5.7, FIRST, 0.7, within=0.3)


def test_a_transport_stream_that_hands_over_between_listed_pids():
    assert_both_are_heard(muxed("mpegts", [("aac", FIRST), ("mp2", SECOND, 3)]))
