"""Encode test audio with real codecs. Samples are floats shaped (n,) or (n, channels)."""

import io
from functools import partial

import av
import numpy as np
import soundfile
import soxr

from earmark.hashing.audio.formats.frames import crc

_FRAGMENTED = {"movflags": "empty_moov+default_base_moof", "frag_duration": "1000000"}
LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}


def with_libsndfile(container, subtype, samples, rate):
    file = io.BytesIO()
    channels = 1 if samples.ndim == 1 else samples.shape[1]
    with soundfile.SoundFile(file, "w", rate, channels, subtype, format=container) as sound:
        for start in range(0, len(samples), 1 << 15):  # libvorbis overflows the stack on more
            sound.write(samples[start : start + (1 << 15)])
    return file.getvalue()


def with_ffmpeg(
    container, codec, samples, rate, *, bit_rate=96_000, tags=None, video=None, options=None
):
    """`video` names the codec of a picture stream. A rate that `codec` lacks becomes 48 kHz."""
    rates = av.Codec(codec, "w").audio_rates
    if rates and rate not in rates:
        samples, rate = soxr.resample(samples, rate, 48_000), 48_000
    planes = np.ascontiguousarray(np.atleast_2d(samples.T), np.float32)
    layout = LAYOUTS[len(planes)]
    file = io.BytesIO()
    with av.open(file, "w", format=container, options=options) as output:
        output.metadata.update(tags or {})
        pictures = output.add_stream(video, rate=1, width=32, height=32) if video else None
        fast = {"aac_coder": "fast"} if codec == "aac" else {}
        stream = output.add_stream(codec, rate=rate, layout=layout, options=fast)
        stream.bit_rate = bit_rate
        if pictures:
            for second in range(len(samples) // rate):
                picture = np.full((32, 32, 3), second % 256, np.uint8)
                output.mux(pictures.encode(av.VideoFrame.from_ndarray(picture)))
            output.mux(pictures.encode(None))
        for start in range(0, len(samples), 4096):
            part = np.ascontiguousarray(planes[:, start : start + 4096])
            frame = av.AudioFrame.from_ndarray(part, "fltp", layout)
            frame.rate, frame.pts = rate, start
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return file.getvalue()


# Each kind is a file name's ending, such as f"track.{kind}".
KINDS = {
    "wav": partial(with_libsndfile, "WAV", "PCM_16"),
    "u8.wav": partial(with_libsndfile, "WAV", "PCM_U8"),
    "s24.wav": partial(with_libsndfile, "WAVEX", "PCM_24"),
    "s32.wav": partial(with_libsndfile, "WAV", "PCM_32"),
    "s64.wav": partial(with_ffmpeg, "wav", "pcm_s64le"),
    "f32.wav": partial(with_libsndfile, "WAV", "FLOAT"),
    "f64.wav": partial(with_libsndfile, "WAV", "DOUBLE"),
    "rf64.wav": partial(with_libsndfile, "RF64", "PCM_16"),
    "alaw.wav": partial(with_libsndfile, "WAV", "ALAW"),
    "ulaw.wav": partial(with_libsndfile, "WAV", "ULAW"),
    "ima.wav": partial(with_libsndfile, "WAV", "IMA_ADPCM"),
    "ms.wav": partial(with_libsndfile, "WAV", "MS_ADPCM"),
    "mp3.wav": partial(with_ffmpeg, "wav", "libmp3lame"),
    "w64": partial(with_libsndfile, "W64", "PCM_16"),
    "aiff": partial(with_libsndfile, "AIFF", "PCM_16"),
    "au": partial(with_libsndfile, "AU", "PCM_16"),
    "caf": partial(with_libsndfile, "CAF", "PCM_16"),
    "alac.caf": partial(with_ffmpeg, "caf", "alac"),
    "flac": partial(with_ffmpeg, "flac", "flac"),
    "mp2": partial(with_ffmpeg, "mp2", "mp2"),
    "mp3": partial(with_ffmpeg, "mp3", "libmp3lame"),
    "aac": partial(with_ffmpeg, "adts", "aac"),
    "m4a": partial(with_ffmpeg, "ipod", "aac"),  # with its index at the end
    "dash.m4a": partial(with_ffmpeg, "mp4", "aac", options=_FRAGMENTED),
    "alac.m4a": partial(with_ffmpeg, "ipod", "alac"),
    "ogg": partial(with_libsndfile, "OGG", "VORBIS"),
    "flac.oga": partial(with_ffmpeg, "ogg", "flac"),
    "opus": partial(with_ffmpeg, "ogg", "libopus"),
    "wma": partial(with_ffmpeg, "asf", "wmav2"),
    "wv": partial(with_ffmpeg, "wv", "wavpack"),
    "ac3": partial(with_ffmpeg, "ac3", "ac3"),
    "ts": partial(with_ffmpeg, "mpegts", "aac"),
    "mp4": partial(with_ffmpeg, "mp4", "aac", video="mpeg4"),
    "webm": partial(with_ffmpeg, "webm", "libopus", video="libvpx"),
}


def encode(kind, samples, rate, **options):
    """The bytes of a file of one of `KINDS`. Options are those of `with_ffmpeg`."""
    return KINDS[kind](samples, rate, **options)


def id3(**frames):
    """An ID3v2.3 tag of frames given as bytes, such as TIT2=b"\\0Title"."""
    body = b"".join(
        name.encode() + len(data).to_bytes(4) + b"\0\0" + data for name, data in frames.items()
    )
    return b"ID3\3\0\0" + bytes(len(body) >> shift & 127 for shift in (21, 14, 7, 0)) + body


def cover_art():
    """A real JPEG of noise, which like any other is full of false MP3 sync words."""
    codec = av.CodecContext.create("mjpeg", "w")
    codec.width, codec.height, codec.pix_fmt = 320, 320, "yuvj420p"
    noise = np.random.default_rng(0).integers(0, 256, (320, 320, 3), np.uint8)
    return b"".join(map(bytes, codec.encode(av.VideoFrame.from_ndarray(noise))))


def ogg_pages(data):
    pages = []
    while data:
        size = 27 + data[26] + sum(data[27 : 27 + data[26]])
        pages.append(data[:size])
        data = data[size:]
    return pages


def rewritten_page(page, *, granule=None, packet_before=b""):
    """An Ogg page with another granule position or one more short packet, and a right checksum."""
    lacing, body = page[27 : 27 + page[26]], page[27 + page[26] :]
    if packet_before:
        lacing, body = bytes([len(packet_before)]) + lacing, packet_before + body
    position = page[6:14] if granule is None else granule.to_bytes(8, "little")
    page = page[:6] + position + page[14:22] + bytes(4) + bytes([len(lacing)]) + lacing + body
    return page[:22] + crc(page, 32, 0x04C11DB7).to_bytes(4, "little") + page[26:]


def ogg_that_ffmpeg_refuses(samples, rate):
    """Vorbis with its headers written twice, as a careless tag editor leaves them."""
    first, headers, *audio = ogg_pages(encode("ogg", samples, rate))
    return b"".join([first, headers, rewritten_page(headers, packet_before=first[28:]), *audio])
