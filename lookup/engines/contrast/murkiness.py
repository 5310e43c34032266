"""How likely a stretch of a query is to hide a track, which decides how deeply it is searched.

Clear music that the first passes did not find is not in the catalog.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from earmark.schemas.fingerprint import Floats

MURKIEST = 3
STRETCH_TICKS = 156
_FEWEST_TICKS = 16
_SYLLABLE_TICKS = 4
_BEAT_TICKS = slice(8, 64)
_VOICE_LOWEST_BAND = 25
_REGISTERS = slice(0, 30), slice(30, 60), slice(60, 95), slice(95, None)
_BAND_LAGS, _TICK_LAGS = (1, 3), (2, 4, 8)
# As printed by `python -m benchmarks.voices`: the log odds of a voice, from `voice_signs`.
_VOICE_WEIGHTS = np.array(
    [
        [12.78, -3.99, 5.51, -0.24, -1.68],
        [26.89, -5.01, -3.32, 0.05, -3.85],
        [10.31, -8.63, -10.29, -0.73, -1.54],
        [0.57, 0.84, 2.27, 1.36, 0.09],
        [0.35, -1.02, -0.33, -12.21, -25.81],
    ]
).ravel()
# Each as (the values of a sign, the levels that they stand for).
_NOISE = (0.66, 0.86), (MURKIEST + 0.5, 0)
_VOICE = (-1.2, 1.07), (0, MURKIEST + 0.5)


def murkiness(amplitudes: Floats, features: Floats, frame_rms: Floats) -> NDArray[np.int64]:
    """A level from 0 to `MURKIEST` for each tick, judged 5 s at a time."""
    levels = np.full(len(features), MURKIEST)
    count = max(round(len(features) / STRETCH_TICKS), 1)
    bounds = np.arange(count + 1) * len(features) // count
    for ticks in map(slice, bounds, bounds[1:]):
        if len(features[ticks]) < _FEWEST_TICKS:
            continue
        # Noise flattens the peaks, and with them the frames.
        noise = np.interp(frame_rms[ticks].mean(), *_NOISE)
        voice = np.interp(voice_signs(amplitudes[ticks], features[ticks]) @ _VOICE_WEIGHTS, *_VOICE)
        levels[ticks] = int(max(noise, voice))
    return levels


def voice_signs(amplitudes: Floats, features: Floats) -> Floats:
    """How broad and long the peaks of each register are, how the level moves, and a constant.

    A voice's harmonics glide where notes hold still, and its level flutters without a beat.
    """
    signs = []
    for bands in _REGISTERS:
        by_tick, by_band = features[:, bands].copy(), features[:, bands].T.copy()
        energy = np.vdot(by_tick, by_tick) + 1e-9
        for rows, lags in ((by_band, _BAND_LAGS), (by_tick, _TICK_LAGS)):
            signs += [np.vdot(rows[lag:], rows[:-lag]) / energy for lag in lags]
    decibels = 10 * np.log10(np.square(amplitudes[:, _VOICE_LOWEST_BAND:]).sum(1) + 1e-12)
    flutter = decibels[_SYLLABLE_TICKS:] - decibels[:-_SYLLABLE_TICKS]
    skew = np.mean(flutter**3) / (flutter.std() ** 3 + 1e-9)
    repeats = np.correlate(flutter, flutter, "full")[len(flutter) - 1 :]
    beat = repeats[_BEAT_TICKS].max() / (repeats[0] + 1e-9)
    level = np.abs(flutter).mean(), np.abs(np.diff(decibels)).mean(), skew, beat
    return np.array([*signs, *level, 1], np.float32)
