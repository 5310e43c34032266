"""Which frames can identify a recording: not silence, steady noise, hum or a test tone.

Ambient music comes close to all of these, so each test is as narrow as it can be.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.hashing.schemes.contrast.features import mean_over_bands, mean_over_ticks
from earmark.schemas.fingerprint import Floats

CONTEXT_TICKS = 48
"""The ticks on either side of a frame that affect its bits and its active flag."""

_SMOOTHING_TICKS = 5
_LASTING_FRAMES = 7
_VOTING_FRAMES = 11
_BLANK_REACH = 6
_OVERHANG_FRAMES = 5
_SILENT_POWER = 1e-18
_BEYOND_NOISE = 3.5  # standard deviations
_PEAK_BANDS = 7
_PEAK_HEIGHT = 1.3
_PEAK_FLUTTER = 0.06
_TONE_BANDS = 6
_SWEEP_RESIDUE = 1e-4
_BEEP_RESIDUE = 1e-2
_BEEP_LOWEST_BAND = 36  # A bass line can hold all the power too.


def smoothed_frames(contrast: Floats, frame_ticks: int) -> Floats:
    return np.ascontiguousarray(mean_over_ticks(contrast, _SMOOTHING_TICKS)[::frame_ticks])


def changes(frames: Floats) -> Floats:
    """(frames, bands): the relative change of contrast from the frame before to the one after."""
    padded = np.concatenate([frames[:1], frames, frames[-1:]])
    return np.asarray((padded[2:] - padded[:-2]) / (padded[2:] + padded[:-2] + np.float32(0.5)))


def active_frames(
    amplitudes: Floats, contrast: Floats, noise_spread: Floats, frame_ticks: int
) -> NDArray[np.bool_]:
    """A flag for every `frame_ticks`th tick. `noise_spread` is that of `changes` in noise."""
    power = np.square(amplitudes[::frame_ticks])
    audible = power.max(axis=1, initial=0) > _SILENT_POWER
    frames = smoothed_frames(contrast, frame_ticks)
    lasting = mean_over_ticks(frames, _LASTING_FRAMES)
    varies = _varies(changes(frames), noise_spread, lasting, mean_over_bands(lasting, _PEAK_BANDS))
    votes = np.stack([varies & audible, audible & ~_pure_tone(power, _SWEEP_RESIDUE, 0)], axis=1)
    varying_share, impure_share = mean_over_ticks(votes.astype(np.float32), _VOTING_FRAMES).T
    beeping = _pure_tone(mean_over_ticks(power, _VOTING_FRAMES), _BEEP_RESIDUE, _BEEP_LOWEST_BAND)
    # The start of a hum varies too, but for less than half of the votes.
    return np.asarray(audible & (varying_share > 0.5) & (impure_share > 0.1) & ~beeping)


def without_overhang(active: NDArray[np.bool_], audible: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Deactivates frames of a long noise or tone that only the music next to them made active."""

    def count_near(flags: NDArray[np.bool_], reach: int) -> NDArray[np.int8]:
        padded = np.pad(flags.astype(np.int8), reach)
        return np.convolve(padded, np.ones(2 * reach + 1, np.int8), "valid")

    deep_in_blank = count_near(audible & ~active, _BLANK_REACH) > 2 * _BLANK_REACH
    return np.asarray(active & (count_near(deep_in_blank, _BLANK_REACH + _OVERHANG_FRAMES) == 0))


@compiled()
def _varies(
    change: Floats, noise_spread: Floats, lasting: Floats, around: Floats
) -> NDArray[np.bool_]:
    """Frames where a band changes more than noise does, or a lasting peak is not steady."""
    out = np.zeros(len(change), np.bool_)
    for frame in range(len(change)):
        row = lasting[frame]
        for band in range(1, len(row) - 1):
            size = abs(change[frame, band])
            if size > _BEYOND_NOISE * noise_spread[band] or (
                size > _PEAK_FLUTTER
                and row[band] > _PEAK_HEIGHT * max(around[frame, band], 0.5)
                and row[band] >= max(row[band - 1], row[band + 1])
            ):
                out[frame] = True
                break
    return out


@compiled()
def _pure_tone(power: Floats, residue: float, lowest_band: int) -> NDArray[np.bool_]:
    """Frames with all but `residue` of their power in one peak."""
    out = np.zeros(len(power), np.bool_)
    for frame in range(len(power)):
        row, peak, total = power[frame], 0, 0.0
        for band in range(len(row)):
            total += row[band]
            if row[band] > row[peak]:
                peak = band
        inside = 0.0
        for band in range(max(peak - _TONE_BANDS, 0), min(peak + _TONE_BANDS + 1, len(row))):
            inside += row[band]
        out[frame] = peak >= lowest_band and total - inside < residue * total
    return out
