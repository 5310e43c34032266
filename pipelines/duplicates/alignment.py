"""Laying one stored fingerprint over another at a single offset, and seeing where they agree.

One offset has to explain the whole: a piece that rearranges another's loops is not a copy of it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast.frames.codes import BITS, Words
from earmark.lookup.engines.contrast.frames.intrinsics import popcount
from earmark.lookup.engines.protocol import Play
from earmark.schemas.fingerprint import Fingerprint

_WINDOW_FRAMES = 17
_DRIFT_FRAMES = 2
_MIN_LEVEL = 0.55
"""Copies at 32 kbit/s stay above this; another voice over the same backing falls below."""
_PLAY_TOLERANCE_SECONDS = 0.5


class Alignment(NamedTuple):
    lag: float
    """The frame of the whole at which the piece starts."""
    agreeing: int
    """How many of the piece's active frames agree there."""


class FrameAligner:
    """Lays one `contrast` fingerprint over others, bit by bit.

    A cut falls between two frames, and what is lost against one is gained against the other. So
    the similarity at two neighbouring lags is summed, and held against what a perfect copy reaches.
    """

    def __init__(self, piece: Fingerprint) -> None:
        self._frames, words = np.flatnonzero(piece.active), piece.values.view(np.uint64)
        self._words = words.take(self._frames, axis=0)
        self._perfect = BITS + _similarities(words, self._words, self._frames, 1, 1)[0].clip(0)

    def align(self, whole: Fingerprint, guesses: Iterable[int]) -> Alignment:
        """At the best lag within a frame of a guess. Looped music has many that are fair."""
        words = whole.values.view(np.uint64)
        lag = _best_lag(words, self._words, self._frames, np.fromiter(guesses, np.int64))
        first, lags = lag - _DRIFT_FRAMES, 2 * _DRIFT_FRAMES + 2
        alike = _similarities(words, self._words, self._frames, first, lags)
        before, after = alike[_DRIFT_FRAMES : _DRIFT_FRAMES + 2].sum(axis=1).clip(1e-9).tolist()
        return Alignment(lag + after / (before + after), _agreeing(alike, self._perfect))


def align_plays(plays: Sequence[Play], piece: Fingerprint, frame_seconds: float) -> Alignment:
    """For any scheme, from the plays that a search with the piece has found in the whole."""
    times = np.flatnonzero(piece.active) * frame_seconds
    best = Alignment(0.0, 0)
    for offset in (play.track_start - play.query_start for play in plays):
        agrees = np.zeros(len(times), np.bool_)
        for play in plays:
            if abs(play.track_start - play.query_start - offset) < _PLAY_TOLERANCE_SECONDS:
                agrees |= (times >= play.query_start) & (times <= play.query_end)
        if agrees.sum() > best.agreeing:
            best = Alignment(offset / frame_seconds, int(agrees.sum()))
    return best


@compiled()
def _best_lag(
    whole: Words, piece: Words, frames: NDArray[np.intp], guesses: NDArray[np.int64]
) -> int:
    """The first of the two neighbouring lags at which the bits correlate most."""
    best, most = 0, -np.inf
    for guess in guesses:
        alike = _similarities(whole, piece, frames, guess - 1, 4)
        before = alike[0].sum()
        for shift in range(3):
            after = alike[shift + 1].sum()
            if before + after > most:
                best, most = guess - 1 + shift, before + after
            before = after
    return best


@compiled()
def _similarities(
    whole: Words, piece: Words, frames: NDArray[np.intp], first_lag: int, lags: int
) -> NDArray[np.int32]:
    """(lags, frames): equal bits less unequal ones; 0 beyond the ends of the whole."""
    alike = np.zeros((lags, len(frames)), np.int32)
    for shift in range(lags):
        for i in range(len(frames)):
            at = frames[i] + first_lag + shift
            if 0 <= at < len(whole):
                low, high = piece[i, 0] ^ whole[at, 0], piece[i, 1] ^ whole[at, 1]
                alike[shift, i] = BITS - 2 * (popcount(low) + popcount(high))
    return alike


@compiled()
def _agreeing(alike: NDArray[np.int32], perfect: NDArray[np.int32]) -> int:
    """The frames around which some pair of neighbouring lags reaches the level of a copy."""
    count, reach = len(perfect), _WINDOW_FRAMES // 2
    agrees, sums = np.zeros(count, np.bool_), np.zeros(count + 1)
    for shift in range(len(alike) - 1):
        for i in range(count):
            sums[i + 1] = sums[i] + (
                alike[shift, i] + alike[shift + 1, i] - _MIN_LEVEL * perfect[i]
            )
        for i in range(count):
            agrees[i] |= sums[min(i + reach + 1, count)] >= sums[max(i - reach, 0)]
    return int(agrees.sum())
