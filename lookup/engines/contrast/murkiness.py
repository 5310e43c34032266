"""How likely a stretch of a query is to hide a track, which decides how deeply it is searched.

Clear music that the first passes did not find is not in the catalog. The bounds below lie around
the values of the least clear quarter of the benchmarks' music.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from earmark.schemas.fingerprint import Floats

MURKIEST = 3
_STRETCH_TICKS = 156
_FLUTTER_TICKS = 4
_NOTE_TICKS = 8
_VOICE_LOWEST_BAND = 25
# Each as (the values of a sign, the levels that they stand for).
_NOISE = (0.66, 0.86), (MURKIEST + 0.5, 0)
_VOICE = (4.0, 6.6), (0, MURKIEST + 0.5)
_CROWD = (0.665, 0.73), (0, MURKIEST - 0.5)


def murkiness(amplitudes: Floats, features: Floats, frame_rms: Floats) -> NDArray[np.int64]:
    """A level from 0 to `MURKIEST` for each tick, judged 5 s at a time."""
    levels = np.full(len(features), MURKIEST)
    count = max(round(len(features) / _STRETCH_TICKS), 1)
    bounds = np.arange(count + 1) * len(features) // count
    for ticks in map(slice, bounds, bounds[1:]):
        if len(peaks := features[ticks]) <= _NOTE_TICKS:
            continue
        # Noise flattens the peaks, and with them the frames.
        noise = np.interp(frame_rms[ticks].mean(), *_NOISE)
        # One voice makes the level flutter.
        decibels = 10 * np.log10(np.square(amplitudes[ticks, _VOICE_LOWEST_BAND:]).sum(1) + 1e-12)
        flutter = np.abs(decibels[_FLUTTER_TICKS:] - decibels[:-_FLUTTER_TICKS]).mean()
        # Many voices do not, but their peaks are broad and brief, where notes' are not.
        breadth = np.vdot(peaks[:, 1:], peaks[:, :-1])
        length = np.vdot(peaks[_NOTE_TICKS:], peaks[:-_NOTE_TICKS])
        crowd = np.interp((breadth - length / 2) / (np.vdot(peaks, peaks) + 1e-9), *_CROWD)
        levels[ticks] = int(max(noise, np.interp(flutter, *_VOICE), crowd))
    return levels
