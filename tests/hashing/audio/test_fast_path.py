"""The path that stays inside FFmpeg hears exactly what the careful one hears."""

import os
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from earmark.hashing.audio.decoders import ffmpeg
from earmark.hashing.audio.decoders.ffmpeg import FFmpegDecoder
from earmark.hashing.audio.reader import open_audio
from support.encoding import cover_art, encode, id3, ogg_pages, with_libsndfile
from support.listening import hear
from support.music import RATE, piece

pytestmark = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="a path for Linux")

MUSIC = np.stack([piece(1, 14), piece(2, 14)], axis=1)
KINDS = ["mp3", "vbr.mp3", "tagged.mp3", "ogg", "opus"]


@cache
def encoded(kind):
    if kind == "vbr.mp3":
        return with_libsndfile("MP3", "MPEG_LAYER_III", MUSIC[:, 0], RATE)
    if kind == "tagged.mp3":
        art = id3(APIC=b"\0image/jpeg\0\3\0" + cover_art())
        return art + encoded("vbr.mp3") + b"TAG" + bytes(125)
    return encode(kind, MUSIC, RATE)


def hear_with_sizes(data, sizes):
    with patch.object(ffmpeg, "FAST_SIZES", sizes):
        return hear(data)


def assert_heard_alike(data):
    heard, info = hear_with_sizes(data, range(1 << 30))
    expected, expected_info = hear_with_sizes(data, range(0))
    assert info.warnings == expected_info.warnings
    assert np.array_equal(heard, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_healthy_file_needs_no_careful_decoding(kind):
    assert_heard_alike(encoded(kind))
    descriptors = len(os.listdir("/dev/fd"))
    with patch.object(FFmpegDecoder, "events", side_effect=AssertionError):
        assert hear_with_sizes(encoded(kind), range(1 << 30))[1].seconds == pytest.approx(14)
    assert len(os.listdir("/dev/fd")) <= descriptors


@pytest.mark.parametrize("kind", KINDS)
def test_joined_and_truncated_files(kind):
    assert_heard_alike(encoded(kind) * 2)
    assert_heard_alike(encoded(kind)[:-5000])


@pytest.mark.parametrize("kind", ["ogg", "opus"])
def test_the_loss_of_any_ogg_page_is_noticed(kind):
    pages = ogg_pages(encoded(kind))
    for lost in range(2, len(pages)):
        assert_heard_alike(b"".join([*pages[:lost], bytes(len(pages[lost])), *pages[lost + 1 :]]))


def test_nothing_stays_open_after_damage_or_an_early_stop():
    data = encoded("ogg")
    descriptors = len(os.listdir("/dev/fd"))
    with patch.object(ffmpeg, "FAST_SIZES", range(1 << 30)):
        assert hear(data[:-30_000] + bytes(100) + data[-29_900:])[1].warnings
        with open_audio(data) as reader:
            next(reader.blocks())
    assert len(os.listdir("/dev/fd")) <= descriptors


@settings(max_examples=30)
@given(st.sampled_from(KINDS), st.integers(10, 99), st.sampled_from([1, 30, 9000]), st.booleans())
def test_damage_is_left_to_the_careful_decoder(kind, percent, size, is_hole):
    data = bytearray(encoded(kind))
    span = slice(start := len(data) * percent // 100, start + size)
    size = len(data[span])
    data[span] = bytes(size) if is_hole else np.random.default_rng(percent).bytes(size)
    assert_heard_alike(bytes(data))
