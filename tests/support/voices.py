"""Made-up talk: syllables of uneven length, each a buzz whose pitch glides, shaped by a vowel."""

import numpy as np

from earmark.evaluation.attacks import rms


def talk(seed, seconds, rate):
    rng, syllables = np.random.default_rng(seed), []
    while sum(map(len, syllables)) < seconds * rate:
        count = round(rng.uniform(0.1, 0.35) * rate)
        pitch_hz = np.linspace(*rng.uniform(110, 220, 2), count)
        hz = np.arange(1, 18)[:, None] * pitch_hz
        formants = rng.uniform([300, 900, 2300], [800, 2200, 3000])
        gains = (
            sum(1 / (1 + ((hz - formant) / 120) ** 2) for formant in formants) * 300 / (hz + 300)
        )
        buzz = (gains * np.sin(2 * np.pi * hz.cumsum(axis=1) / rate)).sum(axis=0)
        pause = round(rng.choice([0, 0, 0, 0.05, 0.3]) * rate)
        syllables.append(np.pad(buzz * np.hanning(count) ** 0.5 * rng.uniform(0.4, 1), (0, pause)))
    return np.concatenate(syllables)[: round(seconds * rate)].astype(np.float32)


def under(sound, other, louder_db):
    return sound + other * np.float32(rms(sound) / rms(other) * 10 ** (louder_db / 20))
