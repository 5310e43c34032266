"""Files that FFmpeg misreads or has to be asked about, and tags in the wrong encoding."""

import io

import numpy as np
import pytest
import soundfile
import soxr

from earmark.schemas.errors import AudioError
from support.encoding import encode, id3, with_ffmpeg
from support.listening import assert_plays, hear
from support.monkeys_audio import old_ape
from support.music import RATE, piece
from support.uploads import (
    big_endian_integers,
    dts,
    iec_61937,
    in_14_bit_words,
    swapped,
    verbatim_flac,
    wav_around,
)

MUSIC = piece(1, 12)[: 3 * RATE]


def assert_is_the_music(data, **options):
    heard, info = hear(data)
    assert (info.seconds, info.warnings) == (pytest.approx(3, abs=0.1), ())
    for at in (0.2, 1.8):
        assert_plays(heard, at, MUSIC, at, **options)
    return info


@pytest.mark.parametrize("packing", [bytes, in_14_bit_words])
@pytest.mark.parametrize("order", [bytes, swapped])
@pytest.mark.parametrize("silence", [0, 50_000])
def test_dts_in_a_wav_that_claims_pcm(packing, order, silence):
    expected, _ = hear(dts(MUSIC))
    heard, info = hear(wav_around(bytes(silence) + order(packing(dts(MUSIC)))))
    assert (info.codec, info.warnings) == ("dts", ())
    assert expected.std() > 0.01
    assert np.array_equal(heard, expected)


def test_what_follows_bare_dts_is_read():
    heard, info = hear(dts(MUSIC) + encode("aac", MUSIC, RATE) + dts(MUSIC))
    assert (info.seconds, info.warnings) == (pytest.approx(9, abs=0.2), ())
    assert_plays(heard, 4, MUSIC, 1, within=0.1)


@pytest.mark.parametrize("form", ["bursts", "frames", "swapped frames"])
def test_ac3_in_a_wav_that_claims_pcm(form):
    frames = encode("ac3", MUSIC, RATE)
    data = {"bursts": iec_61937(MUSIC), "frames": frames, "swapped frames": swapped(frames)}[form]
    assert assert_is_the_music(wav_around(data, 48000)).codec == "ac3"


def test_a_capture_that_turns_from_pcm_to_ac3():
    pcm = swapped(big_endian_integers(np.repeat(soxr.resample(MUSIC, RATE, 48000), 2), 16))
    heard, info = hear(wav_around(pcm[: 2 * 192_000] + iec_61937(MUSIC), 48000))
    assert (info.seconds, info.warnings) == (pytest.approx(5, abs=0.1), ())
    assert_plays(heard, 0.5, MUSIC, 0.5)
    assert_plays(heard, 3.5, MUSIC, 1.5)


def test_mp3_in_a_wav_that_claims_pcm():
    frames = encode("mp3", MUSIC, RATE, options={"id3v2_version": "0"})
    assert assert_is_the_music(wav_around(frames)).codec == "mp3"


@pytest.mark.parametrize(
    "subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "IMA_ADPCM"]
)
def test_big_endian_wav(subtype):
    soundfile.write(file := io.BytesIO(), MUSIC, RATE, subtype, "BIG", "WAV")
    assert file.getvalue().startswith(b"RIFX")
    assert_is_the_music(file.getvalue(), within=0)


def test_big_endian_wav_with_the_extensible_header():
    samples = big_endian_integers(np.repeat(MUSIC, 2), 24)
    data = wav_around(samples, RATE, bits=24, order=">", extensible=True)
    assert assert_is_the_music(data, within=0, likeness=0.999).codec == "pcm_s24be"


@pytest.mark.parametrize("by_sample", [True, False])
def test_flac_with_blocks_of_many_sizes_and_no_flag(by_sample):
    data = verbatim_flac([(MUSIC, 8000, 16)], (1024, 512, 256), by_sample=by_sample)
    assert assert_is_the_music(data, within=0).seconds == pytest.approx(3)


def test_a_hole_in_old_style_flac_keeps_the_timeline():
    data = verbatim_flac([(MUSIC, 8000, 16)], (1024, 512, 256), by_sample=True)
    heard, info = hear(data[:8000] + bytes(9000) + data[17_000:])
    assert_plays(heard, 1.8, MUSIC, 1.8, within=0)
    assert len(info.warnings) == 1


@pytest.mark.parametrize(
    "formats",
    [
        [(8000, 16), (12000, 16), (8000, 16)],
        [(16000, 16), (8000, 16), (8000, 16)],
        [(8000, 16), (8000, 24), (8000, 8)],
        [(8000, 24), (16000, 16), (12000, 24)],
    ],
)
def test_flac_whose_rate_or_depth_changes(formats):
    stretches = [(third, *one) for third, one in zip(np.split(MUSIC, 3), formats, strict=True)]
    data = verbatim_flac(stretches, (1000,), by_sample=False)
    assert assert_is_the_music(data, within=0.001).seconds == pytest.approx(3)


@pytest.mark.parametrize(
    ("container", "codec"),
    [
        ("voc", "pcm_s16le"),
        ("sox", "pcm_s32le"),
        ("ircam", "pcm_s16le"),
        ("ast", "pcm_s16be_planar"),
        ("adx", "adpcm_adx"),
        ("swf", "libmp3lame"),
        ("rm", "ac3"),
        ("spdif", "ac3"),
    ],
)
def test_rarer_formats(container, codec):
    assert_is_the_music(with_ffmpeg(container, codec, MUSIC, RATE))


@pytest.mark.parametrize(
    "script",
    [
        "ffconcat version 1.0\nfile real.wav\n",
        "# VobSub index file, v7\nid: en, index: 0\n",
        "-SE\nt: 200+10/20\nNOW t\n+00:00:05 t\n",
    ],
)
def test_ffmpeg_is_not_asked_to_follow_a_script(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "real.wav").write_bytes(encode("wav", MUSIC, RATE))
    with pytest.raises(AudioError, match="not audio"):
        hear(script.encode())


TITLE = "Don\u2019t \u2013 Œuvre"


@pytest.mark.parametrize("kind", ["mp3", "aac"])
@pytest.mark.parametrize(
    ("frame", "title"),
    [
        (b"\0" + TITLE.encode("cp1252"), TITLE),
        (b"\0" + TITLE.encode(), TITLE),
        (b"\0" + "東京".encode(), "東京"),
        (b"\0" + "Café Ñandú".encode("latin-1"), "Café Ñandú"),
        (b"\1" + "Ã© is meant".encode("utf-16"), "Ã© is meant"),
        (b"\3" + "Ã© is meant".encode(), "Ã© is meant"),
    ],
)
def test_text_in_an_id3_frame(kind, frame, title):
    options = {"id3v2_version": "0"} if kind == "mp3" else None
    audio = encode(kind, MUSIC[: RATE // 2], RATE, options=options)
    assert hear(id3(TIT2=frame) + audio)[1].tags == {"title": title}


def test_text_in_the_id3_chunk_of_a_wav():
    tag = id3(TIT2=b"\0" + TITLE.encode("cp1252"))
    data = encode("wav", MUSIC, RATE) + b"id3 " + len(tag).to_bytes(4, "little") + tag
    assert assert_is_the_music(data).tags == {"title": TITLE}


@pytest.mark.parametrize("header_bytes", [0, 44, 3000])
def test_old_monkeys_audio_with_the_header_that_it_stores(header_bytes):
    wav = wav_around(bytes(2 * len(MUSIC)), RATE, 1)[:44]
    data = old_ape(MUSIC[: 2 * RATE], RATE, wav.rjust(header_bytes, b"\0") if header_bytes else b"")
    heard, info = hear(data)
    assert (info.codec, info.seconds, info.warnings) == ("ape", pytest.approx(2), ())
    assert_plays(heard, 0.5, MUSIC, 0.5, within=0, likeness=0.99)


@pytest.mark.parametrize("kind", ["wav", "aiff"])
def test_a_stored_header_in_a_file_that_cannot_be_decoded_is_no_file(kind):
    compressed = np.random.default_rng(0).bytes(60_000)
    with pytest.raises(AudioError):
        hear(b"OFR " + bytes(20) + encode(kind, MUSIC, RATE)[:54] + compressed)


def test_where_our_search_and_ffmpeg_disagree_the_file_is_heard_and_flagged():
    samples = np.round(MUSIC * 2**30).astype("<i4").tobytes()
    lookalike = b"caff\0\x01\0\0desc"
    whole = with_ffmpeg("sox", "pcm_s32le", MUSIC, RATE)[: -len(samples)] + samples
    heard, info = hear(whole[:40_000] + lookalike + whole[40_000 + len(lookalike) :])
    assert_plays(heard, 1.8, MUSIC, 1.8, within=0)
    assert info.incomplete and "also heard as more of this one" in info.warnings[0]
