"""Training of the classifier that tells the query network where to listen."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.contrast.hidden_music import WINDOW_TICKS, statistics
from earmark.schemas.fingerprint import Floats
from training.mixtures import Mixer
from training.recordings import Recordings

_SCHEME = Contrast()
_MARGIN_TICKS = 16
_HIDDEN_BELOW, _CLEAR_ABOVE = 0.6, 0.75
"""The correlation of a mixture's features with its music's. In between, either answer will do."""


def train_screening(recordings: Recordings, examples: int, seed: int) -> dict[str, Floats]:
    samples = (WINDOW_TICKS + 2 * _MARGIN_TICKS) * _SCHEME.hop_samples
    mixer, rows, hidden = Mixer(recordings, samples, np.random.default_rng(seed)), [], []
    for _ in range(examples):
        heard, music = map(_maps, mixer.draw()[:2])
        rows.append(statistics(*music)[0])
        hidden.append(False)
        likeness = np.corrcoef(heard[1].ravel(), music[1].ravel())[0, 1]
        if likeness < _HIDDEN_BELOW or likeness > _CLEAR_ABOVE:
            rows.append(statistics(*heard)[0])
            hidden.append(bool(likeness < _HIDDEN_BELOW))
    values = np.array(rows)
    mean, spread = values.mean(axis=0), values.std(axis=0)
    model = MLPClassifier((64,), alpha=0.1, max_iter=60, random_state=seed)
    with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
        model.fit((values - mean) / spread, hidden)
    weights = {
        "hidden": model.coefs_[0] / spread[:, None],
        "hidden_bias": model.intercepts_[0] - (mean / spread) @ model.coefs_[0],
        "output": model.coefs_[1],
        "output_bias": model.intercepts_[1],
    }
    return {name: one.astype(np.float32) for name, one in weights.items()}


def _maps(samples: Floats) -> tuple[Floats, Floats]:
    amplitudes = _SCHEME.analyser(_SCHEME.fine_banks[0]).feed(samples, last=True)
    middle = slice(_MARGIN_TICKS, _MARGIN_TICKS + WINDOW_TICKS)
    return amplitudes[middle], _SCHEME.features(_SCHEME.contrast(amplitudes))[middle]
