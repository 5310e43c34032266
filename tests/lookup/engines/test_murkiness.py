"""Which audio earns the deepest search."""

import numpy as np
import pytest

from earmark.hashing.schemes.contrast import AnchoredContrast
from earmark.lookup.engines.contrast.murkiness import MURKIEST, murkiness
from support.music import piece

SCHEME = AnchoredContrast()
RATE = SCHEME.sample_rate


def talk(seed, seconds):
    """Syllables of uneven length, each a buzz whose pitch glides."""
    rng, syllables = np.random.default_rng(seed), []
    while sum(map(len, syllables)) < seconds * RATE:
        count = round(rng.uniform(0.1, 0.35) * RATE)
        phase = 2 * np.pi * np.cumsum(np.linspace(*rng.uniform(110, 260, 2), count)) / RATE
        buzz = sum(np.sin(n * phase) / n for n in range(1, 14))
        syllables.append(buzz * np.hanning(count) * rng.uniform(0.3, 1))
    return np.concatenate(syllables)[: seconds * RATE]


def levels(samples, frame_rms=1.2):
    amplitudes = SCHEME.analyser().feed(samples.astype(np.float32), last=True)
    features = SCHEME.features(SCHEME.contrast(amplitudes))
    return murkiness(amplitudes, features, np.full(len(features), frame_rms, np.float32))


@pytest.mark.parametrize("seed", range(4))
def test_only_the_stretch_under_a_voice_is_murky(seed):
    music, voice = piece(seed, 10, RATE).copy(), talk(seed, 5)
    music[5 * RATE :] += voice * 3 * music.std() / voice.std()
    found = levels(music)
    assert (found[0], found[-1]) == (0, MURKIEST)


def test_frames_that_noise_has_flattened_are_murky():
    assert set(levels(piece(0, 5, RATE), frame_rms=0.6)) == {MURKIEST}


@pytest.mark.parametrize("seconds", [0.2, 0.5, 0.6, 0.7, 1, 3])
@pytest.mark.parametrize("gain", [0, 1])
def test_short_or_silent_audio_gets_a_level(seconds, gain):
    found = levels(gain * piece(0, 5, RATE)[: round(seconds * RATE)])
    assert len(found) and set(found) <= set(range(MURKIEST + 1))
