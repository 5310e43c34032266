"""The examples that train the query network. The training itself needs PyTorch."""

import numpy as np
import pytest

from earmark.evaluation.attacks import rms
from support.music import piece
from support.voices import talk
from training import mixtures, vocoder
from training.mixtures import Mixer
from training.recordings import RATE, Recordings


def drawn(seed, count):
    rng = np.random.default_rng(0)
    decay = (rng.standard_normal(RATE) * np.geomspace(1, 1e-3, RATE)).astype("f4")
    recordings = Recordings(
        music=[piece(n, 30, RATE) for n in range(2)],
        singing=[talk(1, 20, RATE)],
        speech=[talk(0, 20, RATE)],
        noise=[rng.standard_normal(RATE, "f4")],
        rooms=[decay],
        speakers=[decay[:100]],
    )
    mixer = Mixer(recordings, 3 * RATE, np.random.default_rng(seed))
    return [mixer.draw() for _ in range(count)]


@pytest.fixture(autouse=True)
def few_voices(monkeypatch):
    monkeypatch.setattr(mixtures, "_MADE_UP_VOICES", 3)
    monkeypatch.setattr(mixtures, "_CROWDS", 3)


def test_the_seed_decides_the_examples():
    once, again, other = (np.stack([one.heard for one in drawn(seed, 5)]) for seed in (1, 1, 2))
    assert np.array_equal(once, again) and not np.allclose(once, other)


def test_examples_run_from_no_talk_to_talk_alone():
    examples = drawn(0, 80)
    assert all(one.heard.shape == (3 * RATE,) and np.isfinite(one.heard).all() for one in examples)
    louder = [rms(one.talk) / rms(one.music) for one in examples if one.talk is not None]
    assert 25 < len(louder) < 65 and min(louder) < 1 and max(louder) > 100


def test_singing_holds_its_pitch_where_talk_glides():
    def held(voice):
        windows = voice.reshape(-1, 800) * np.hanning(800)
        spectra = np.abs(np.fft.rfft(windows))
        return np.sum(spectra[1:] * spectra[:-1]) / np.sum(spectra**2)

    speech, rng = talk(0, 20, RATE), np.random.default_rng(0)
    assert held(vocoder.sung(speech, RATE, rng)) > 1.2 * held(vocoder.spoken(speech, RATE, rng))
