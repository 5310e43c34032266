"""Where in a long query music may be hidden, so that the network need not listen to all of it.

A small classifier looks at statistics of each 4 s: how peaked the spectrum is, how long its peaks
last, and how its level moves. `python -m training screening` fits it.
"""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from earmark.hashing.schemes.contrast.features import mean_over_ticks
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.query import AudioQuery
from earmark.schemas.fingerprint import Floats

SHIPPED = Path(__file__).with_name("screening.npz")
WINDOW_TICKS = 128
_HOP_TICKS = 32
_GROUPS, _GROUP_BANDS = 8, 16
_ROW_TICKS = 2
"""The features are smooth, so every other tick tells as much as all."""
_PEAK_LAGS, _LEVEL_LAGS = (1, 3, 6), (1, 4)
"""In rows: about the length of a consonant, of a syllable and of a note."""


def statistics(amplitudes: Floats, features: Floats) -> Floats:
    """(windows, statistics), from one bank's (ticks, bands). A window starts each `_HOP_TICKS`."""

    def grouped(values: Floats) -> Floats:
        rows = np.ascontiguousarray(values[::_ROW_TICKS, : _GROUPS * _GROUP_BANDS])
        return rows.reshape(len(rows), _GROUPS, _GROUP_BANDS)

    def windows(values: Floats, lag: int = 0) -> Floats:
        length = WINDOW_TICKS // _ROW_TICKS - lag
        return sliding_window_view(values, length, axis=0)[:: _HOP_TICKS // _ROW_TICKS]

    def products(first: Floats, second: Floats, lag: int = 0) -> Floats:
        return np.asarray(windows(np.einsum("rgb,rgb->rg", first, second), lag).mean(axis=2))

    peaks, levels = grouped(features), windows(np.einsum("rgb->rg", grouped(amplitudes)))
    levels = np.log(levels / (levels.mean(axis=(1, 2), keepdims=True) + 1e-12) + 3e-3)
    moves = levels - levels.mean(axis=2, keepdims=True)
    energy, spread = products(peaks, peaks) + 1e-4, moves.std(axis=2)
    columns = [
        np.log(energy),
        products(peaks, np.sign(peaks)) / np.sqrt(energy),
        *(products(peaks[lag:], peaks[:-lag], lag) / energy for lag in _PEAK_LAGS),
        levels.mean(axis=2),
        spread,
        (moves * moves * moves).mean(axis=2) / (spread + 0.05) ** 3,
        *(np.abs(levels[..., lag:] - levels[..., :-lag]).mean(axis=2) for lag in _LEVEL_LAGS),
    ]
    return np.concatenate(columns, axis=1)


@cache
def _shipped() -> dict[str, Floats]:
    with np.load(SHIPPED) as arrays:
        return dict(arrays)


def _odds(query: AudioQuery, start: int, end: int) -> Floats:
    """For each window, the log-odds that it hides music."""
    weights, values = _shipped(), statistics(*query.first_bank(start, end))
    hidden = np.maximum(values @ weights["hidden"] + weights["hidden_bias"], 0)
    return np.asarray(hidden @ weights["output"] + weights["output_bias"]).ravel()


def is_surely_clear(query: AudioQuery) -> bool:
    """For a short query, which is cheap enough to be searched whole at the least doubt."""
    if query.end < tuning.SURELY_CLEAR_TICKS:
        return False
    return bool(_odds(query, 0, query.end).max() < tuning.SURELY_CLEAR_ODDS)


def may_hide_music(query: AudioQuery, start: int, end: int) -> NDArray[np.bool_]:
    """For each of these ticks of a long query."""
    first = max(min(start, end - WINDOW_TICKS), query.first)
    if end - first < WINDOW_TICKS:
        return np.ones(end - start, np.bool_)
    odds = mean_over_ticks(_odds(query, first, end)[:, None], tuning.SCREENED_WINDOWS)[:, 0]
    suspect = np.zeros(end - first, np.bool_)
    for window in np.flatnonzero(odds > tuning.SCREENING_ODDS):
        # Each window speaks for its middle half, and the outer ones for the block's ends too.
        low, high = (window + 1) * _HOP_TICKS, (window + 3) * _HOP_TICKS
        suspect[low if window else 0 : high if window < len(odds) - 1 else None] = True
    return suspect[start - first :]
