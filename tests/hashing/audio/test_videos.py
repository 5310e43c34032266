"""Videos whose sound ends before their picture, and files that were written to a pipe."""

import io
import re
from contextlib import suppress

import av
import numpy as np
import pytest

from earmark.hashing.audio import reading
from earmark.hashing.audio.source import Limits
from earmark.schemas.errors import AudioError
from support.encoding import encode
from support.listening import assert_plays, hear, hear_live
from support.music import piece
from support.uploads import hear_upload, muxed

RATE = 22050
FRAGMENTED = {"movflags": "frag_keyframe+empty_moov"}
VIDEOS = {
    "mp4": ("mp4", "mpeg4", "aac", {}),
    "fragmented mp4": ("mp4", "mpeg4", "aac", FRAGMENTED),
    "ismv": ("ismv", "mpeg4", "aac", {}),
    "wmv": ("asf", "wmv2", "wmav2", {}),
    "avi": ("avi", "mpeg4", "libmp3lame", {}),
    "mkv": ("matroska", "mpeg4", "aac", {}),
}


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def video(kind, piped=False):
    """8 s of pictures over 4 s of sound."""
    container, picture_codec, codec, options = VIDEOS[kind]
    file, noise = (Pipe if piped else io.BytesIO)(), np.random.default_rng(0)
    with av.open(file, "w", format=container, options=options) as output:
        pictures = output.add_stream(picture_codec, rate=5, width=64, height=48)
        sound = output.add_stream(codec, rate=RATE, layout="mono")
        sound.bit_rate = 48_000
        frame = av.AudioFrame.from_ndarray(np.float32([piece(1, 4, RATE)]), "fltp", "mono")
        frame.rate, frame.pts = RATE, 0
        output.mux([*sound.encode(frame), *sound.encode(None)])
        for pixels in noise.integers(0, 256, (40, 48, 64, 3), np.uint8):
            output.mux(pictures.encode(av.VideoFrame.from_ndarray(pixels)))
        output.mux(pictures.encode(None))
    return file.getvalue()


@pytest.mark.parametrize(
    ("kind", "piped"), [(kind, False) for kind in VIDEOS] + [("avi", True), ("wmv", True)]
)
def test_a_whole_video_is_complete(kind, piped):
    _, contents = hear_upload(video(kind, piped), Limits(max_seconds=20))
    assert contents.seconds == pytest.approx(4, abs=0.3)
    assert (contents.warnings, contents.incomplete) == ((), False)


@pytest.mark.parametrize("kind", ["fragmented mp4", "wmv", "avi", "mkv"])
def test_one_that_is_cut_is_not(kind):
    data = video(kind)
    assert hear_upload(data[: len(data) // 3])[1].incomplete


@pytest.mark.parametrize("kind", ["fragmented mp4", "wmv", "avi"])
def test_nor_is_a_download_that_still_ends_in_zeros(kind):
    data = video(kind)
    assert hear_upload(data[: len(data) // 3].ljust(len(data), b"\0"))[1].incomplete


def test_a_live_stream_may_be_any_number_of_files(monkeypatch):
    monkeypatch.setattr(reading, "_MAX_FILES", 2)
    links = b"".join(encode("ogg", piece(seed, 2, RATE), RATE) for seed in range(4))
    assert len(hear_live(Pipe(links))) / 8000 == pytest.approx(8, abs=0.2)
    assert hear(links, limits=Limits(None, None))[1].seconds == pytest.approx(8, abs=0.2)
    assert hear(links)[1].seconds == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize(
    ("container", "codec", "options"),
    [
        ("avi", "libmp3lame", {}),
        ("avi", "ac3", {}),
        ("wtv", "mp2", {}),
        ("mp4", "aac", {"movflags": "empty_moov+frag_discont", "use_editlist": "0"}),
    ],
)
def test_sound_that_starts_late_is_not_cut_short(container, codec, options):
    data = muxed(container, [(codec, piece(1, 4, RATE), 3)], video="mpeg2video", options=options)
    assert hear_upload(data)[1].warnings == ()


def test_a_wtv_whose_sound_ends_early(tmp_path):
    with av.open(tmp_path / "a.wtv", "w") as output:
        sound = output.add_stream("mp2", rate=RATE, layout="mono", bit_rate=64_000)
        pictures = output.add_stream("mpeg2video", rate=25, width=32, height=32)
        frame = av.AudioFrame.from_ndarray(np.float32([piece(1, 2, RATE)]), "fltp", "mono")
        frame.rate, frame.pts = RATE, 0
        output.mux([*sound.encode(frame), *sound.encode(None)])
        for _ in range(150):
            output.mux(pictures.encode(av.VideoFrame(32, 32, "yuv420p")))
        output.mux(pictures.encode(None))
    assert hear_upload(tmp_path / "a.wtv")[1].warnings == ()


def test_fragments_from_the_middle_of_a_broadcast_are_not_cut_short():
    data = encode("dash.m4a", piece(1, 8, RATE), RATE)
    starts = [found.start() - 4 for found in re.finditer(b"moof", data)]
    piece_of_it = data[: starts[0]] + data[starts[4] : data.rindex(b"mfra") - 4]
    assert hear_upload(piece_of_it)[1].warnings == ()
    assert hear_upload(piece_of_it[:-9000])[1].incomplete


def mute(container):
    with av.open(file := io.BytesIO(), "w", format=container) as output:
        codec = "flv" if container == "flv" else "wmv2" if container == "asf" else "mpeg2video"
        pictures = output.add_stream(codec, rate=25, width=64, height=48)
        for pixels in np.random.default_rng(0).integers(0, 256, (25, 48, 64, 3), np.uint8):
            output.mux(pictures.encode(av.VideoFrame.from_ndarray(pixels)))
        output.mux(pictures.encode(None))
    return file.getvalue()


@pytest.mark.parametrize(
    "container", ["mp4", "matroska", "avi", "asf", "flv", "mpegts", "mpeg", "mxf", "nut"]
)
def test_a_video_without_sound_has_nothing_to_hear(container):
    _, contents = hear_upload(mute(container))
    assert [(one.seconds, one.note) for one in contents.sounds] == [(0, "no sound track")]
    assert (contents.warnings, contents.incomplete) == ((), False)
    song = encode("mp3", piece(1, 4, RATE), RATE, options={"id3v2_version": "0"})
    assert hear_upload(mute(container) + song)[1].seconds == pytest.approx(4, abs=0.2)
    with suppress(AudioError):
        assert hear_upload(mute(container) + np.random.default_rng(0).bytes(50_000))[1].incomplete


@pytest.mark.parametrize("container", ["matroska", "avi"])
def test_one_that_is_cut_is_still_unreadable(container):
    with pytest.raises(AudioError, match="no audio stream"):
        hear_upload(mute(container)[:-9000])


@pytest.mark.parametrize(("container", "codec"), [("mxf", "pcm_s24le"), ("matroska", "flac")])
def test_a_recording_is_its_first_stream_that_has_sound(container, codec):
    music = piece(1, 4, RATE)
    dither = np.random.default_rng(0).uniform(-3e-5, 3e-5, len(music)).astype(np.float32)
    tracks = [(codec, samples) for samples in (0 * music, dither, music, 0 * music)]
    heard, info = hear(muxed(container, tracks, video="mpeg2video"))
    assert_plays(heard, 1, music, 1, rate=RATE)
    assert info.warnings == ("only stream 3 of its 4 was read",)
