"""Where in a query talk or noise may hide music, and that music as the network restores it.

A small classifier looks at statistics of each 4 s: how peaked the spectrum is, how long its peaks
last, and how its level moves. `python -m training screening` fits it.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from earmark.hashing.compiled import one_blas_thread
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.contrast.features import mean_over_ticks
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.codes import BITS, RMS, RMS_STEP, TOTAL, Words
from earmark.lookup.engines.contrast.network import BOTH, MUSIC, Restoration, RestoredQuery
from earmark.lookup.engines.contrast.query import PLAIN, AudioQuery, SampleBlocks
from earmark.schemas.fingerprint import Fingerprint, Floats

SHIPPED = Path(__file__).with_name("screening.npz")
WINDOW_TICKS = 128
_HOP_TICKS = 32
_GROUPS, _GROUP_BANDS = 8, 16
_ROW_TICKS = 2
"""The features are smooth, so every other tick tells as much as all."""
_PEAK_LAGS, _LEVEL_LAGS = (1, 3, 6), (1, 4)
"""In rows: about the length of a consonant, of a syllable and of a note."""

_BLOCK_SECONDS = 60
_CONTEXT_TICKS = 256
_FRAME_BYTES = BITS // 8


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


class HiddenMusic:
    """Listens to one sound, in bounded memory apart from what it predicts."""

    def __init__(self, scheme: Contrast) -> None:
        self._scheme, self._audio = scheme, AudioQuery(scheme)
        self._restoration = Restoration(self._audio)
        self._blocks = SampleBlocks(_BLOCK_SECONDS * scheme.sample_rate)
        self._frames, self._planes = [np.empty(0, np.int64)], [np.empty((0, RMS + 1), np.uint64)]

    def feed(self, samples: Floats) -> None:
        for block in self._blocks.feed(samples):
            self._listen(block, last=False)

    def finish(self, active: NDArray[np.bool_]) -> dict[int, Words]:
        """The planes of each passage, by its first frame. `active` is that of the heard frames."""
        self._listen(self._blocks.rest(), last=True)
        frames, planes = np.concatenate(self._frames), np.concatenate(self._planes)
        planes[~active[frames]] = 0
        cuts = np.flatnonzero(np.diff(frames) > 1) + 1
        return {
            int(numbers[0]): passage
            for numbers, passage in zip(np.split(frames, cuts), np.split(planes, cuts), strict=True)
            if np.count_nonzero(passage[:, TOTAL]) >= tuning.LEAST_FRAMES
        }

    @one_blas_thread()
    def _listen(self, samples: Floats, *, last: bool) -> None:
        audio, start = self._audio, self._audio.end
        audio.forget_before(start - _CONTEXT_TICKS)
        audio.feed(samples, last=last)
        if audio.end == start:
            return
        if audio.end * self._scheme.tick_seconds > tuning.SCREENED_SECONDS:
            suspect = may_hide_music(audio, start, audio.end)
        else:
            suspect = np.full(audio.end - start, not is_surely_clear(audio))
        self._restoration.advance(suspect)
        music, both = (RestoredQuery(self._restoration, head) for head in (MUSIC, BOTH))
        ticks = start + np.flatnonzero(suspect)
        if len(ticks) and len(both.where_new(ticks)) < tuning.MIN_UNEXPLAINED_TICKS:
            ticks = music.where_hidden(ticks, tuning.HIDDEN_WHEN_KEPT)
        else:  # Talk changes the heard bits, however well the network sees through it.
            ticks = music.where_hidden(ticks, (tuning.HIDDEN_WHEN_KEPT[0], 1))
        if len(ticks := ticks[ticks % self._scheme.frame_ticks == 0]):
            self._frames.append(ticks // self._scheme.frame_ticks)
            self._planes.append(music.codes(ticks, PLAIN).planes)


def packed(planes: Words) -> Fingerprint:
    """The frames of a `Span`. Only signs that the network is fairly sure of go into the index."""
    count = len(planes)
    bits = planes[:, :TOTAL].reshape(count, 3, 2).swapaxes(0, 1).tobytes()
    levels = np.pad(planes[:, RMS].clip(max=0xFFFF).astype("<u2"), (0, -count % 8)).tobytes()
    values = np.frombuffer(bits + levels, np.uint8).reshape(-1, _FRAME_BYTES)
    sure = planes[:, RMS] * RMS_STEP >= tuning.INDEXED_ODDS
    return Fingerprint(values, np.pad(sure, (0, len(values) - count)))


def unpacked(values: NDArray[np.uint8], count: int) -> Words:
    """Undoes `packed`, for a span of so many frames."""
    planes = np.zeros((count, RMS + 1), np.uint64)
    words = values[: 3 * count].view("<u8").reshape(3, count, 2)
    planes[:, :TOTAL] = words.swapaxes(0, 1).reshape(count, TOTAL)
    planes[:, RMS] = values[3 * count :].view("<u2").ravel()[:count]
    twos, fours = np.bitwise_count(words[1:]).sum(axis=2, dtype=np.int64)
    planes[:, TOTAL] = (BITS + 2 * twos + 4 * fours) * (planes[:, RMS] > 0)
    return planes
