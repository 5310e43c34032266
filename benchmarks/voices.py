"""Fit the weights that tell a voice over music from music alone, which sets the search's depth."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from benchmarks import corpus, damage
from earmark.evaluation import effects
from earmark.hashing.schemes.contrast import AnchoredContrast
from earmark.lookup.engines.contrast.murkiness import STRETCH_TICKS, voice_signs
from earmark.schemas.fingerprint import Floats

MUSIC_PACKAGES = (
    *corpus.CATALOG_PACKAGES,
    *corpus.STRANGER_PACKAGES,
    "fretsonfire-songs-muldjord",
    "fretsonfire-songs-sectoid",
    "asterisk-moh-opsound-wav",
)
SPEECH_PACKAGES = (corpus.SPEECH_PACKAGE, "asterisk-core-sounds-es-wav", "fillets-ng-data-nl")
_SCHEME = AnchoredContrast()
_RATE = _SCHEME.sample_rate
_SAMPLES = 5 * _RATE
_EXAMPLES = 4000
_UTTERANCES = 60
_VOICE_SPEEDS = (0.7, 0.85, 1, 1.2)
_MUSIC_SPEEDS = (0.85, 0.95, 1, 1, 1.25)
_TALKERS = (1, 1, 1, 1, 1, 1, 1, 2, 4, 6)
_RIDGE = 10


def main() -> None:
    rng = np.random.default_rng(0)
    tracks = (corpus.decoded(path, _RATE) for path in corpus.files(MUSIC_PACKAGES).values())
    music = [track for track in tracks if len(track) >= 30 * _RATE]
    speech = map(_speech, SPEECH_PACKAGES)
    voices = [effects.speed(voice, _RATE, factor=f) for voice in speech for f in _VOICE_SPEEDS]
    spoken = np.arange(_EXAMPLES) % 2 == 1
    signs = np.array([_signs(_example(rng, music, voices if one else [])) for one in spoken])
    weights = _logistic_regression(signs, spoken).round(2)
    print(weights.reshape(5, -1).tolist())
    odds = signs @ weights
    for share in (88, 93, 96):
        bound = np.percentile(odds[~spoken], share)
        voiced = np.mean(odds[spoken] > bound)
        print(f"above {bound:.2f}: {100 - share}% of the music, {voiced:.0%} of the voices")


def _speech(package: str) -> Floats:
    paths = [path for path in corpus.package_files(package) if "silence" not in path.parts]
    long = sorted(paths, key=lambda path: path.stat().st_size)[-_UTTERANCES:]
    return np.concatenate([corpus.decoded(path, _RATE)[: 20 * _RATE] for path in long])


def _example(rng: Generator, music: list[Floats], voices: list[Floats]) -> Floats:
    """Music, or music under one of the voices or a crowd of it, up to 15 dB louder."""
    clip = np.zeros(1, np.float32)
    while clip.std() < 0.005:
        excerpt = _cut(rng, music[rng.integers(len(music))], 2 * _SAMPLES)
        sped = effects.speed(excerpt, _RATE, factor=rng.choice(_MUSIC_SPEEDS))
        clip = _sometimes_in_a_room(rng, sped[:_SAMPLES])
    if not voices:
        return clip
    voice = voices[rng.integers(len(voices))]
    talk = np.sum([_cut(rng, voice, _SAMPLES) for _ in range(rng.choice(_TALKERS))], axis=0)
    talk = _sometimes_in_a_room(rng, talk)
    gain = clip.std() / talk.std() * 10 ** (rng.uniform(0, 15) / 20)
    return clip + np.float32(gain) * talk


def _cut(rng: Generator, sound: Floats, count: int) -> Floats:
    start = rng.integers(len(sound) - count)
    return np.array(sound[start : start + count])


def _sometimes_in_a_room(rng: Generator, sound: Floats) -> Floats:
    if rng.random() > 0.12:
        return sound
    return damage.reverb(rng.uniform(0.3, 1) * _RATE / damage.RATE)(sound, rng)


def _signs(clip: Floats) -> Floats:
    amplitudes = _SCHEME.analyser().feed(clip, last=True)
    features = _SCHEME.features(_SCHEME.contrast(amplitudes))
    return voice_signs(amplitudes[:STRETCH_TICKS], features[:STRETCH_TICKS])


def _logistic_regression(signs: Floats, labels: NDArray[np.bool_]) -> NDArray[np.float64]:
    """By Newton's method. A ridge on each sign's own scale leaves the constant free."""
    rows, weights = signs.astype(np.float64), np.zeros(signs.shape[1])
    ridge = _RIDGE * np.diag(rows.var(axis=0))
    for _ in range(20):
        chance = 1 / (1 + np.exp(-rows @ weights))
        curvature = (rows.T * chance * (1 - chance)) @ rows + ridge
        weights += np.linalg.solve(curvature, rows.T @ (labels - chance) - ridge @ weights)
    return weights


if __name__ == "__main__":
    main()
