"""Whole, healthy files, from every kind of source."""

import errno
import io
import os
import subprocess
import sys
import tracemalloc
from functools import cache

import av
import numpy as np
import pytest
import soxr

from earmark.hashing.audio.reader import open_audio, read_audio
from earmark.hashing.audio.samples import resampled
from earmark.hashing.audio.source import Limits
from earmark.schemas.errors import AudioError, AudioLimitError, StoreError, UsageError
from support.encoding import KINDS, cover_art, encode, id3, ogg_that_ffmpeg_refuses, with_ffmpeg
from support.listening import HEARD_RATE, Pipe, assert_plays, hear, hear_live, live_samples
from support.music import RATE, piece

MUSIC = piece(1, 12)[: 6 * RATE]


@cache
def encoded(kind):
    return encode(kind, np.stack([MUSIC, 0.7 * MUSIC], axis=1), RATE)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_from_every_source(kind, tmp_path):
    heard, info = hear(encoded(kind))
    assert_plays(heard, 0.5, MUSIC, 0.5)
    assert_plays(heard, 4.5, MUSIC, 4.5)
    assert info.seconds == pytest.approx(6, abs=0.2)
    assert (info.channels, info.warnings) == (2, ())

    path = tmp_path / os.fsdecode(b"wrong [*?%#] \xe9\xff.MP3")
    path.write_bytes(encoded(kind))
    file = io.BytesIO(b"read already" + encoded(kind))
    file.seek(12)
    for source in (path, str(path), file, Pipe(encoded(kind))):
        assert np.array_equal(hear(source)[0], heard)
    assert not file.closed


@pytest.mark.parametrize("rate", [8000, 11025, 22254, 44101, 96000, 384000])
def test_rates(rate):
    heard, info = hear(encode("flac", 0.8 * soxr.resample(MUSIC[: 3 * RATE], RATE, rate), rate))
    assert (info.sample_rate, len(heard)) == (rate, 3 * HEARD_RATE)
    assert_plays(heard, 1.5, MUSIC, 1.5, within=0, likeness=0.99)


@pytest.mark.parametrize("kind", ["wav", "s24.wav", "wv"])
@pytest.mark.parametrize("channels", range(1, 9))
def test_sound_on_only_the_last_channel(kind, channels):
    samples = np.zeros((2 * RATE, channels), np.float32)
    samples[:, -1] = MUSIC[: 2 * RATE]
    heard, info = hear(encode(kind, samples, RATE))
    assert info.channels == channels
    assert_plays(heard, 0.5, MUSIC, 0.5, within=0, likeness=0.99)


@pytest.mark.parametrize("kind", ["wav", "mp3", "opus"])
def test_opposite_phase(kind):
    assert_plays(hear(encode(kind, np.stack([MUSIC, -MUSIC], axis=1), RATE))[0], 2, MUSIC, 2)


def test_wild_floats_stay_out_of_the_samples():
    samples = MUSIC.astype(np.float64)
    samples[[100, 30_000, 50_000, 50_001]] = np.nan, np.inf, 1e300, -1e9
    heard, _ = hear(encode("f64.wav", samples, RATE))
    assert np.abs(heard).max() < 2
    assert_plays(heard, 2, MUSIC, 2, likeness=0.99)


@pytest.mark.parametrize(
    "kinds", [("mp3", "mp3"), ("aac", "aac"), ("ogg", "ogg"), ("ogg", "opus"), ("opus", "flac.oga")]
)
def test_rate_and_channels_change_mid_stream(kinds):
    second = piece(2, 6, 32000)
    art = id3(APIC=b"\0image/jpeg\0\3\0" + cover_art()) if kinds[0] in ("mp3", "aac") else b""
    data = encoded(kinds[0]) + art + encode(kinds[1], second, 32000)
    recorded, info = hear(Pipe(data))
    for heard in (recorded, hear_live(Pipe(data))):
        assert_plays(heard, 4, MUSIC, 4)
        assert_plays(heard, 9, second, 3, within=0.2, rate=32000)
    assert info.warnings == ()


def test_ogg_that_ffmpeg_refuses():
    data = ogg_that_ffmpeg_refuses(MUSIC, RATE)
    with pytest.raises(av.InvalidDataError):
        av.open(io.BytesIO(data))
    heard, info = hear(Pipe(data))
    assert_plays(heard, 4, MUSIC, 4)
    assert info.codec == "vorbis"
    with pytest.raises(AudioLimitError):
        hear(data, limits=Limits(max_seconds=3))


@pytest.mark.parametrize("size", [0, 0x7FFFFFFF, 0xFFFFFFFF])
def test_wav_written_to_a_pipe(size):
    data, unknown = encoded("wav"), size.to_bytes(4, "little")
    _, info = hear(data[:4] + unknown + data[8:40] + unknown + data[44:], limits=Limits(None, 10))
    assert (info.seconds, info.warnings) == (pytest.approx(6), ())


def test_plain_wav_reader_agrees_with_ffmpeg():
    data = encoded("wav")
    assert np.array_equal(hear(data)[0], hear(data + b"odd \0\0\0\0")[0])


@pytest.mark.parametrize("kind", ["mp3", "flac", "opus", "m4a", "wma", "wv", "webm", "s64.wav"])
def test_tags_have_one_set_of_names(kind):
    tags = {"title": "Café 東京", "artist": "<b>A</b>"}
    assert hear(encode(kind, MUSIC[: 2 * RATE], RATE, tags=tags))[1].tags == tags


def test_tags_of_a_plain_wav():
    tags = {"title": "Café", "artist": "Abc", "album": "B"}
    assert hear(with_ffmpeg("wav", "pcm_s16le", MUSIC, RATE, tags=tags))[1].tags == tags


@pytest.mark.parametrize("kind", ["mp3", "aac", "flac"])
def test_cover_art_and_undecodable_tags(kind):
    data = encode(kind, MUSIC, RATE, options={"id3v2_version": "0"} if kind == "mp3" else None)
    tag = id3(
        TIT2=b"\3Caf\xe9",  # says UTF-8, and is not
        TPE1=b"\3" + "東京".encode(),
        TSRC=b"\0USABC2600001",
        APIC=b"\0image/jpeg\0\3\0" + cover_art(),
    )
    heard, info = hear(tag + data)
    assert np.array_equal(heard, hear(data)[0])
    if kind != "flac":  # FFmpeg prefers a FLAC's own comments, even if they say nothing
        assert info.tags == {"title": "Café", "artist": "東京", "isrc": "USABC2600001"}


def test_tags_are_bounded():
    tags = {f"NOTE{n}": "x" * 5000 for n in range(100)} | {"COVERART": "AAAA", "ISRC": "007\x1b"}
    found = hear(encode("flac", MUSIC[:RATE], RATE, tags=tags))[1].tags
    assert (len(found), max(map(len, found.values())), found["isrc"]) == (32, 512, "007")
    assert "coverart" not in found


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"The free text\n" * 500, "text, not audio"),
        ("notes".encode("utf-16"), "text, not audio"),
        (bytes(100_000), "only zeros"),
        (np.random.default_rng(0).bytes(300_000), "not a known audio format"),
        (id3(TIT2=b"\0Title"), "tags with no audio"),
        (cover_art(), "a picture"),
        (encode("wav", MUSIC[:0], RATE), "no .* audio"),
        (encode("wav", MUSIC[:100], 10), "sample rate of 10 Hz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_audio_is_refused_with_the_cause(data, cause):
    for source in (data, Pipe(data)):
        with pytest.raises(AudioError, match=f"^song.mp3: .*{cause}"):
            hear(source, name="song.mp3")


def test_video_without_sound():
    file = io.BytesIO()
    with av.open(file, "w", format="mp4") as output:
        stream = output.add_stream("mpeg4", rate=1, width=32, height=32)
        output.mux(stream.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))))
        output.mux(stream.encode(None))
    with pytest.raises(AudioError, match="no audio stream"):
        hear(file.getvalue())


def test_a_str_is_only_ever_a_path(tmp_path):
    (tmp_path / "real.wav").write_bytes(encoded("wav"))
    with pytest.raises(AudioError, match="no such file"):
        hear(f"file:{tmp_path}/real.wav")
    with pytest.raises(AudioError, match="is a directory"):
        hear(tmp_path)


def test_playlists_open_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "real.mp3").write_bytes(encoded("mp3"))
    script = b"ffconcat version 1.0\nfile real.mp3\n"
    playlist = b"#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\nreal.mp3\n#EXT-X-ENDLIST\n"
    for name, data in [("a.mp3", script), ("b.m3u8", playlist)]:
        (tmp_path / name).write_bytes(data)
        with av.open(name) as unguarded:
            assert next(unguarded.decode(audio=0)).samples  # left to itself, FFmpeg follows it
        with pytest.raises(AudioError, match="a playlist"):
            hear(name)
        with pytest.raises(AudioError):
            hear(id3(TIT2=b"\0Title") + data)


class Watched(io.BytesIO):
    """Counts what is read, and fails once `budget` bytes have been."""

    def __init__(self, data, budget=np.inf, error=None):
        super().__init__(data)
        self.count, self.budget, self.error = 0, budget, error

    def read(self, size=-1):
        data = super().read(size)
        self.count += len(data)
        if self.count >= self.budget:
            raise self.error
        return data


@pytest.mark.parametrize("kind", ["wav", "mp3", "aac", "m4a", "ogg", "flac", "wv", "refused"])
@pytest.mark.parametrize("error", [StoreError("503"), OSError(errno.EIO, ""), KeyboardInterrupt()])
def test_a_failing_source_is_not_a_bad_file(kind, error, capfd):
    data = ogg_that_ffmpeg_refuses(MUSIC, RATE) if kind == "refused" else encoded(kind)
    hear(whole := Watched(data))
    for share in (0, 0.1, 0.5, 1):
        with pytest.raises(type(error)) as raised:
            hear(Watched(data, share * whole.count, error))
        assert raised.value is error
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("kind", ["wav", "flac", "mp3", "m4a", "ogg", "opus"])
def test_a_stated_length_is_refused_before_decoding(kind):
    with open_audio(encoded(kind), limits=Limits(max_seconds=3)) as reader:
        with pytest.raises(AudioLimitError, match="longer than the limit of 3 seconds"):
            next(reader.blocks())
        assert reader.info.seconds == 0
    assert hear(encoded(kind), limits=Limits(max_seconds=6.1))[1].seconds > 5.9


def test_an_unstated_length_is_refused_at_the_limit():
    file = Watched(encoded("aac") * 20)
    with pytest.raises(AudioLimitError):
        hear(file, limits=Limits(max_seconds=10))
    assert file.count < len(file.getvalue()) / 4


def test_size_limit():
    pipe = Pipe(encoded("wav"))
    for source in (encoded("wav"), pipe):
        with pytest.raises(AudioLimitError, match="larger than the limit of 10,000 bytes"):
            hear(source, limits=Limits(max_bytes=10_000))
    assert pipe.position < 20_000


@pytest.mark.parametrize("kind", ["wav", "mp3", "aac", "ogg", "opus", "ac3", "ts", "webm", "flac"])
def test_live_blocks_come_as_the_bytes_do(kind):
    pipe = Pipe(encoded(kind), step=500)
    seconds, delays = 0, []
    for block in live_samples(pipe):
        seconds += block.seconds
        delays.append(6 * pipe.position / len(pipe.data) - seconds)
    assert seconds == pytest.approx(6, abs=0.2)
    assert len(delays) >= 6
    assert max(delays) < 2


def test_live_radio_is_joined_in_the_middle():
    data = encoded("mp3")
    heard = hear_live(Pipe(data[len(data) // 2 + 7 :]))
    assert_plays(heard, 1, MUSIC, 4, within=0.1)


@pytest.mark.parametrize("live", [False, True])
def test_memory_does_not_grow_with_length(live):
    data = encoded("wav")
    data = data[:40] + b"\xff" * 4 + data[44:] * 60
    read_audio(encoded("wav"), HEARD_RATE)
    tracemalloc.start()
    with open_audio(data) as reader:
        blocks = live_samples(Pipe(data, 1 << 16)) if live else reader.blocks()
        count = sum(map(len, resampled(blocks, HEARD_RATE)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 360 * HEARD_RATE
    assert peak < 6e6 < len(data) / 5


def test_a_reader_is_read_once():
    with open_audio(encoded("wav")) as reader:
        list(reader.blocks())
        with pytest.raises(UsageError, match="only once"):
            list(reader.blocks())


def test_importing_loads_nothing_heavy():
    code = "import sys, earmark.hashing.document; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "av" in modules
    assert not {"scipy", "numba", "soundfile"} & set(modules)
