"""Videos whose sound ends before their picture, and files that were written to a pipe."""

import io

import av
import numpy as np
import pytest

from earmark.hashing.audio import reading
from earmark.hashing.audio.limits import Limits
from support.encoding import encode
from support.listening import hear, hear_live
from support.music import piece
from support.uploads import hear_upload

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
