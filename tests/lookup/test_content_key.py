import numpy as np
import pytest

from earmark.evaluation import attacks
from earmark.lookup.content_key import content_key, content_keys
from earmark.schemas.errors import AudioError, UsageError
from support.music import piece, write_wav

RATE = 8000
SECRET = b"a secret key"


def track_keys_of(samples, key=SECRET, **options):
    return content_keys(samples, key, sample_rate=RATE, **options)


def test_the_key_depends_on_the_secret_and_on_the_first_15_seconds(tmp_path):
    samples = piece(1, 30, RATE)
    key = content_key(samples, SECRET, sample_rate=RATE)
    assert len(key) == 32
    assert content_key(write_wav(tmp_path / "a.wav", samples[: 16 * RATE] / 2, RATE), SECRET) == key
    assert key not in track_keys_of(samples, b"another secret")
    assert key not in track_keys_of(piece(2, 30, RATE))


def test_an_mp3_lists_its_originals_key():
    for seed in range(1, 5):
        samples = piece(seed, 15, RATE)
        assert track_keys_of(samples)[0] in track_keys_of(
            attacks.mp3(samples, RATE, kbits=32), count=16
        )


def test_the_candidates_run_through_every_word_once():
    keys = track_keys_of(piece(1, 15, RATE), bits=6, count=100)
    assert len(keys) == len(set(keys)) == 64
    assert set(keys) == set(track_keys_of(piece(2, 15, RATE), bits=6))


@pytest.mark.parametrize("samples", [np.zeros(15 * RATE), piece(1, 15, RATE)[:RATE], np.zeros(0)])
def test_too_little_sound_gives_no_key(samples):
    with pytest.raises(AudioError, match="needs"):
        track_keys_of(samples)


@pytest.mark.parametrize("options", [{"bits": 0}, {"bits": 65}, {"count": 0}])
def test_bad_options(options):
    with pytest.raises(UsageError):
        track_keys_of(piece(1, 15, RATE), **options)
