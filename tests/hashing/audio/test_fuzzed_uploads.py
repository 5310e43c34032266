"""Our own parsers, on uploads that are changed at random. FUZZ_CASES makes the run longer."""

import os
import random
import zipfile
from functools import cache

import numpy as np
import pytest
import zstandard

from earmark.hashing.audio.source import Limits
from earmark.hashing.audio.upload import needs_no_hearing
from earmark.schemas.errors import AudioError
from support import uploads
from support.encoding import encode, id3
from support.monkeys_audio import old_ape
from support.music import RATE, piece

CASES = int(os.environ.get("FUZZ_CASES", "400"))
LIMITS = Limits(max_seconds=300, max_expanded_bytes=1 << 24)
MUSIC = piece(1, 12)[: RATE // 2]
EXTREMES = [bytes(8), b"\xff" * 8, b"\x7f\xff\xff\xff", b"\0\0\0\1", b"\1\0\0\0", b"\x80"]


@cache
def seeds():
    kinds = (
        "wav rf64.wav ima.wav w64 aiff au caf flac mp3 aac ac3 m4a dash.m4a ogg opus wma wv webm"
    )
    files = [encode(kind, MUSIC, RATE) for kind in kinds.split()]
    members = [("a" * 120, files[8]), ("b.png", uploads.png(np.zeros((9, 9), np.uint8)))]
    two = [("mp2", MUSIC), ("ac3", MUSIC)]
    return [
        *files,
        *(uploads.muxed(container, two) for container in ("mpegts", "vob", "matroska", "avi")),
        uploads.transport_stream("ac3", MUSIC, 300, mpegts_m2ts_mode="1"),
        uploads.muxed("flv", [("libmp3lame", MUSIC)]),
        uploads.muxed("mxf", [("pcm_s16le", piece(1, 12)[:RATE])], video="mpeg2video"),
        uploads.dsdiff(MUSIC),
        old_ape(MUSIC[:4000], RATE, files[0][:44]),
        uploads.muxed("rm", [("ac3", MUSIC)]),
        uploads.wav_around(uploads.dts(MUSIC)),
        uploads.wav_around(uploads.swapped(files[10])),
        uploads.wav_around(bytes(range(240)) * 9, bits=24, order=">", extensible=True),
        uploads.with_data_size(files[0], 2000),
        uploads.verbatim_flac([(MUSIC, 8000, 16), (MUSIC, 8000, 8)], (512, 256), by_sample=True),
        id3(TIT2=b"\0\x92\xc3\xa9") + files[8] + b"APETAGEX" + bytes(24) + b"TAG" + bytes(125),
        *(uploads.zipped(members, method) for method in (0, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)),
        uploads.zipped(members, piped=True, zip64=True),
        *(uploads.tarred(members, compression) for compression in ("", "gz")),
        zstandard.compress(uploads.tarred(members)),
    ]


def fuzzed(rng):
    data = bytearray()
    for _ in range(rng.choice([1, 1, 2, 3])):
        file = bytearray(rng.choice(seeds()))
        for _ in range(rng.randrange(5)):
            # Headers are mostly at the two ends.
            at = rng.choice([1, 1, -1]) * rng.randrange(rng.choice([48, 200, 1600, len(file) + 1]))
            at %= len(file) + 1
            patch = rng.choice([rng.randbytes(rng.randint(1, 4)), rng.choice(EXTREMES)])
            file[at : at + rng.choice([len(patch), len(patch), 0, 500])] = patch
        data += file[: rng.choice([None, None, rng.randrange(99), rng.randrange(len(file) + 1)])]
    return bytes(data)


@pytest.mark.parametrize("first", range(0, CASES, 100))
def test_any_upload_gives_sounds_or_an_audio_error(first):
    with_sound = 0
    for seed in range(first, first + 100):
        data = fuzzed(random.Random(seed))
        try:
            is_document = needs_no_hearing(data, "upload", LIMITS)
            heard, contents = uploads.hear_upload(data, LIMITS)
        except AudioError:
            continue
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error
        with_sound += 1
        assert not is_document, seed
        assert len(heard) == len(contents.sounds), seed
        assert all(np.isfinite(samples).all() for samples in heard.values()), seed
        assert contents.warnings or not contents.incomplete, seed
    assert with_sound > 30
