"""Holes, junk and pieces: what survives is decoded, and stays where it was in time."""

import contextlib
import io
import re
from functools import cache

import av
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from earmark.hashing.audio.reader import read_audio
from earmark.hashing.audio.samples import resample
from earmark.hashing.audio.source import Limits
from earmark.schemas.errors import AudioError
from support.encoding import KINDS, encode, id3, ogg_pages, rewritten_page, with_libsndfile
from support.listening import Pipe, assert_plays, hear
from support.music import RATE, piece

MUSIC = piece(1, 20)
JOINABLE = ["mp3", "mp2", "aac", "ac3", "flac", "opus", "wv"]


@cache
def encoded(kind):
    return encode(kind, MUSIC, RATE)


def overwritten(data, start, end, filler=bytes):
    start, end = round(start * len(data)), round(end * len(data))
    return data[:start] + filler(end - start) + data[end:]


def gap(info):
    return tuple(map(float, re.search(r"from (\S+) s to (\S+) s", info.warnings[0]).groups()))


@pytest.mark.parametrize(
    "kind", [*JOINABLE, "ogg", "m4a", "alac.m4a", "dash.m4a", "mp3.wav", "wma", "webm", "ts"]
)
@pytest.mark.parametrize("filler", [bytes, np.random.default_rng(0).bytes], ids=["hole", "junk"])
def test_a_damaged_stretch_keeps_the_timeline(kind, filler):
    heard, info = hear(overwritten(encoded(kind), 0.2, 0.45, filler))
    assert_plays(heard, 1, MUSIC, 1)
    # Bare AAC has no timestamps, no count of its frames and no constant bit rate.
    assert_plays(heard, 17, MUSIC, 17, within=0.2 if kind == "aac" else 0.11)
    start, end = gap(info)
    assert start < 6.5 < end


@pytest.mark.parametrize("kind", ["mp3", "aac", "ac3", "flac", "ogg"])
def test_a_short_dropout_keeps_the_timeline(kind):
    heard, info = hear(overwritten(encoded(kind), 0.3, 0.31))
    assert_plays(heard, 17, MUSIC, 17, within=0.08)
    assert len(info.warnings) == 1


@pytest.mark.parametrize("kind", JOINABLE)
def test_a_hole_at_the_start_keeps_the_timeline(kind):
    heard, info = hear(Pipe(overwritten(encoded(kind), 0, 0.4)))
    assert_plays(heard, 17, MUSIC, 17, within=0.11)
    assert gap(info)[0] == 0


@pytest.mark.parametrize("kind", ["ogg", "opus"])
@pytest.mark.parametrize("size", [10, 12_000])
def test_damage_to_the_first_ogg_audio_keeps_the_timeline(kind, size):
    data = encoded(kind)
    start = sum(map(len, ogg_pages(data)[:2])) + 1000
    heard, info = hear(data[:start] + bytes(size) + data[start + size :])
    assert_plays(heard, 17, MUSIC, 17)
    assert gap(info)[0] == 0


def test_a_recorded_broadcast_does_not_start_with_silence():
    pages = ogg_pages(encoded("ogg"))
    _, info = hear(b"".join(pages[:2] + pages[len(pages) // 2 :]))
    assert info.seconds < 13
    assert info.warnings == ()


def test_a_hole_after_the_tags():
    data = id3(TIT2=b"\0Title") + overwritten(encoded("mp3"), 0, 0.4)
    heard, info = hear(data)
    assert_plays(heard, 17, MUSIC, 17, within=0.11)
    assert info.tags == {"title": "Title"}


def test_padding_and_trailing_tags_are_not_damage():
    frames = encode("mp3", MUSIC, RATE, options={"id3v2_version": "0"})
    heard, info = hear(id3(TIT2=b"\0Title") + bytes(5000) + frames + b"TAG" + bytes(125))
    assert_plays(heard, 17, MUSIC, 17, within=0.11)
    assert (info.tags, info.warnings) == ({"title": "Title"}, ())


@pytest.mark.parametrize("kind", ["mp3", "aac"])
def test_holes_of_megabytes(kind):
    data = encoded(kind)
    whole = data * 30
    damaged = overwritten(overwritten(whole, 0.02, 0.5), 0.52, 0.97)
    heard, info = hear(damaged)
    assert info.seconds == pytest.approx(hear(data)[1].seconds * 30, rel=0.01)
    assert len(info.warnings) == 2
    assert heard[-8000:].any()


@pytest.mark.parametrize("filler", [bytes, np.random.default_rng(0).bytes], ids=["hole", "junk"])
def test_a_hole_in_variable_bit_rate_mp3_is_counted(filler):
    music = np.concatenate([np.zeros(4 * RATE, np.float32), MUSIC])  # a far lower rate at first
    data = with_libsndfile("MP3", "MPEG_LAYER_III", music, RATE)
    assert_plays(hear(overwritten(data, 0.2, 0.6, filler))[0], 21, MUSIC, 17)


@pytest.mark.parametrize("kind", [*JOINABLE, "ts"])
def test_a_piece_from_the_middle(kind):
    data = encoded(kind)
    heard, info = hear(data[len(data) * 3 // 10 : len(data) * 7 // 10])
    assert_plays(heard, 2, MUSIC, 9, within=1.6)
    assert 5 <= info.seconds < 9


@pytest.mark.parametrize(
    ("kind", "cause"), [("ogg", "missing start"), ("m4a", "header is missing")]
)
def test_a_piece_that_needs_its_header_says_so(kind, cause):
    with pytest.raises(AudioError, match=cause):
        hear(encoded(kind)[20_000:])


@pytest.mark.parametrize("kind", ["wav", "aiff", "mp3", "flac", "ogg", "opus", "wma", "wv", "webm"])
def test_a_truncated_file_is_read_to_its_end(kind):
    heard, info = hear(encoded(kind)[: len(encoded(kind)) * 52 // 100])
    assert_plays(heard, 7, MUSIC, 7)
    assert 9 <= info.seconds < 12
    assert info.warnings


def test_truncated_m4a():
    with pytest.raises(AudioError, match="index is damaged or missing"):
        hear(encoded("m4a")[:-20_000])


def test_a_wild_timestamp_makes_no_silence():
    pages = ogg_pages(encoded("ogg"))
    pages[5] = rewritten_page(pages[5], granule=RATE * 40_000)
    _, info = hear(b"".join(pages))
    assert info.seconds == pytest.approx(20, abs=0.5)
    assert info.warnings


@cache
def short(kind):
    return encode(kind, MUSIC[: 2 * RATE], RATE)


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(KINDS)),
    st.lists(st.tuples(st.integers(0, 120) | st.integers(0, 1 << 18), st.binary(max_size=8))),
    st.integers(0, 1 << 18),
)
def test_any_damage_gives_finite_samples_or_an_audio_error(kind, edits, cut):
    data = bytearray(short(kind))
    for offset, replacement in edits:
        offset %= len(data)
        data[offset : offset + len(replacement)] = replacement
    with contextlib.suppress(AudioError):
        heard = read_audio(
            bytes(data[: len(data) - cut % len(data)]), 8000, limits=Limits(None, 300)
        )
        assert np.isfinite(heard).all()


def call(container, pause_seconds):
    """As a call is recorded: there are no packets while nobody speaks."""
    with av.open(file := io.BytesIO(), "w", format=container) as output:
        stream = output.add_stream("libopus", rate=48000, layout="mono")
        samples = resample(MUSIC[: 8 * RATE], RATE, 48000)
        frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
        frame.rate, frame.pts = 48000, 0
        for packet in [*stream.encode(frame), *stream.encode(None)]:
            packet.dts = packet.pts = packet.pts + pause_seconds * 48000 * (packet.pts > 3 * 48000)
            output.mux(packet)
    return file.getvalue()


@pytest.mark.parametrize("container", ["ogg", "webm", "mp4"])
@pytest.mark.parametrize("pause", [3, 200])
def test_a_pause_in_an_intact_call_is_no_damage(container, pause):
    heard, info = hear(call(container, pause))
    assert (info.warnings, info.incomplete) == ((), False)
    assert_plays(heard, 6 + pause, MUSIC, 6)
    assert hear(overwritten(call(container, pause), 0.55, 0.85))[1].incomplete


def test_a_pause_of_hours_is_left_out_but_is_no_damage():
    _, info = hear(call("webm", 20_000))
    assert (info.seconds, info.incomplete) == (pytest.approx(8, abs=0.1), False)
    assert "very long pause" in info.warnings[0]
