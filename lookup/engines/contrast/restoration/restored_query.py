"""A query as the network restores it, a piece at a time and only where it is looked at."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.schemes.contrast.features import mean_over_ticks
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.codes import BITS, Codes, encode, joined
from earmark.lookup.engines.contrast.frames.query import (
    PLAIN,
    AudioQuery,
    Warp,
    frames_of,
    keeps_frames,
)
from earmark.lookup.engines.contrast.restoration.network import MUSIC
from earmark.lookup.engines.contrast.restoration.restorer import restored
from earmark.lookup.engines.contrast.scoring.evidence import expected_similarity
from earmark.schemas.fingerprint import Floats

_MOST_PIECE_TICKS = 640
_CONTEXT_TICKS = 32
_PATCH_TICKS = 9


class _Piece:
    def __init__(self, audio: AudioQuery, start: int, end: int, is_suspect: bool) -> None:
        self._audio, self.end, self.is_suspect = audio, end, is_suspect
        self._first = max(start - _CONTEXT_TICKS, audio.first)
        self._last = min(end + _CONTEXT_TICKS, audio.analysed)
        # Not `cached_property`, which in Python 3.11 would let only one thread restore at a time.
        self._made: Floats | None = None
        self._new: NDArray[np.bool_] | None = None
        self._plain: dict[int, Codes] = {}

    @property
    def _features(self) -> Floats:
        if self._made is None:
            self._first = max(self._first, self._audio.first)
            self._made = restored(self._audio.scheme, self._audio.banks(self._first, self._last))
        return self._made

    def codes(self, head: int, ticks: NDArray[np.int64], warp: Warp) -> Codes:
        scheme, features = self._audio.scheme, self._features[head]
        if not keeps_frames(scheme, warp):
            return frames_of(scheme, features, ticks - self._first, warp)
        if head not in self._plain:
            rows = np.arange(len(features))
            self._plain[head] = frames_of(scheme, features, rows, PLAIN)
        return self._plain[head].rows(ticks - self._first)

    def where_new(self, head: int, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        if self._new is None:
            self._new = _unlike_earlier_heads(self._features)
        return np.asarray(ticks[self._new[ticks - self._first, head]])


def _unlike_earlier_heads(features: Floats) -> NDArray[np.bool_]:
    """(ticks, heads), from (heads, ticks, bands)."""
    by_tick, heads = features.swapaxes(0, 1), len(features)
    flat = (by_tick @ by_tick.swapaxes(1, 2)).reshape(-1, heads * heads)
    products = mean_over_ticks(flat, _PATCH_TICKS).reshape(-1, heads, heads)
    sizes = np.sqrt(np.abs(np.einsum("thh->th", products)))
    alike = products >= tuning.SAME_PREDICTION * sizes[:, :, None] * sizes[:, None, :]
    return np.asarray(~np.tril(alike, -1).any(axis=2))


class Restoration:
    """Pieces are cut as the audio arrives, so that none depends on what was looked at first."""

    def __init__(self, audio: AudioQuery) -> None:
        self.audio = audio
        self._pieces: list[_Piece] = []

    def advance(self, suspect: NDArray[np.bool_] | None = None) -> None:
        """`suspect` says which of the new ticks may hide music, if not all of them."""
        audio, start = self.audio, self._pieces[-1].end if self._pieces else 0
        suspect = np.ones(audio.end - start, np.bool_) if suspect is None else suspect
        self._pieces = [piece for piece in self._pieces if piece.end > audio.first]
        for low, high in _runs(suspect):
            count = -(-(high - low) // _MOST_PIECE_TICKS)
            bounds = [start + low + (high - low) * n // count for n in range(count + 1)]
            self._pieces += [_Piece(audio, a, b, bool(suspect[low])) for a, b in pairwise(bounds)]

    def by_piece(self, ticks: NDArray[np.int64]) -> list[tuple[_Piece, NDArray[np.int64]]]:
        numbers = np.searchsorted([piece.end for piece in self._pieces], ticks, side="right")
        return [(self._pieces[numbers[start]], ticks[start:end]) for start, end in _runs(numbers)]


def _runs(values: NDArray[Any]) -> Iterable[tuple[int, int]]:
    """The bounds of each run of equal values."""
    return pairwise([0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)])


class RestoredQuery:
    """What one of the network's heads predicts."""

    calibrated = True

    def __init__(self, restoration: Restoration, head: int, *, screened: bool = False) -> None:
        """A `screened` one is silent wherever no hidden music is suspected."""
        self._restoration, self._head, self._screened = restoration, head, screened
        self.spoken = head != MUSIC

    @property
    def first(self) -> int:
        return self._restoration.audio.first

    @property
    def end(self) -> int:
        return self._restoration.audio.end

    def codes(self, ticks: NDArray[np.int64], warp: Warp) -> Codes:
        return joined(
            [
                piece.codes(self._head, run, warp)
                if piece.is_suspect or not self._screened
                else encode(np.zeros((len(run), BITS), np.float32))
                for piece, run in self._restoration.by_piece(ticks)
            ]
        )

    def where_hidden(
        self, ticks: NDArray[np.int64], between: tuple[float, float]
    ) -> NDArray[np.int64]:
        """Those around which the similarity that is expected of a copy lies between these."""
        if not len(ticks):
            return ticks
        expected = expected_similarity(self.codes(ticks, PLAIN).frame_rms).astype(np.float32)
        around = mean_over_ticks(expected[:, None], tuning.HIDDEN_TICKS)[:, 0]
        return ticks[(around > between[0]) & (around < between[1])]

    def where_new(self, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        """Those at which no earlier head predicts the same, which takes talk."""
        if not len(ticks):
            return ticks
        runs = self._restoration.by_piece(ticks)
        return np.concatenate([piece.where_new(self._head, run) for piece, run in runs])
