"""The recent past of a query, from which frames are made under any tempo and pitch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba import njit
from numpy.typing import NDArray

from earmark.hashing.schemes.contrast import AnchoredContrast, Contrast, anchors
from earmark.hashing.schemes.contrast.anchored import interleaved
from earmark.hashing.schemes.contrast.context import WithContext
from earmark.lookup.engines.contrast.codes import (
    BITS,
    MUSIC_RMS,
    RMS,
    RMS_STEP,
    Codes,
    Words,
    encode,
)
from earmark.lookup.engines.contrast.murkiness import MURKIEST, murkiness
from earmark.schemas.fingerprint import Fingerprint, Floats


class Warp(NamedTuple):
    """A change of tempo (a factor) and of pitch, from the track to the query."""

    tempo: float = 1.0
    cents: float = 0.0

    @classmethod
    def speed(cls, cents: float) -> Warp:
        return cls(2 ** (cents / 1200), cents)

    @property
    def speed_cents(self) -> float:
        """The pitch that this tempo would come with on a turntable."""
        return 1200 * math.log2(self.tempo)


PLAIN = Warp()
SHIFT_CENTS = 1200 / anchors.BANDS_PER_OCTAVE
MAX_SHIFT = 22
"""How many bands an anchor may lie from its place in the track."""
_PATCHES_IN_CACHE = 256


class Query(Protocol):
    first: int
    end: int
    """Frames can be made at ticks from `first` up to `end`."""

    def codes(self, ticks: NDArray[np.int64], warp: Warp) -> Codes:
        """The frames that the catalog would hold, if the query is a track under this warp."""

    def murkiness(self, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        """For ticks of the last block, how likely it is that noise or voices hide a track."""


class AudioQuery:
    def __init__(self, scheme: Contrast, *, pitched: bool) -> None:
        """A `pitched` query also analyses halfway between the bands, to be read at any pitch."""
        self._scheme = scheme
        self._banks = scheme.fine_banks[: 1 + pitched]
        self._analyser = scheme.analyser(*self._banks)
        self._context = WithContext(scheme.context_ticks)
        self._features = np.empty((0, len(self._banks) * len(scheme.band_hz)), np.float32)
        self._newest: list[Floats] = []
        """Each bank's amplitudes around the last block, from `_newest_tick` on."""
        self._newest_tick = 0
        self._murkiness: NDArray[np.int64] | None = None
        self._plain = encode(np.empty((0, BITS), np.float32))
        self.first = self.end = 0

    def feed(self, samples: Floats, *, last: bool) -> None:
        scheme, banks = self._scheme, len(self._banks)
        window, start, end = self._context.push(self._analyser.feed(samples, last=last), last)
        kept = len(self._features)
        features = np.empty((kept + end - start, window.shape[1]), np.float32)
        features[:kept] = self._features
        self._newest = [np.ascontiguousarray(bank) for bank in np.hsplit(window, banks)]
        self._newest_tick, self._murkiness = self.first + kept - start, None
        for bank, amplitudes in enumerate(self._newest):
            features[kept:, bank::banks] = scheme.features(scheme.contrast(amplitudes))[start:end]
        self._features = features
        # A slowed patch reaches up to twice as far ahead as a plain one.
        ready = self.first + len(features) - (0 if last else 2 * max(scheme.patch_ticks))
        fresh = self._project(np.arange(self.end, ready), PLAIN)
        self._plain = Codes(
            np.concatenate([self._plain.planes, fresh.planes]),
            np.concatenate([self._plain.strengths, fresh.strengths]),
        )
        self.end = max(self.end, ready)

    def forget_before(self, tick: int) -> None:
        dropped = max(tick - self.first, 0)
        self._features = self._features[dropped:]
        self._plain = Codes(self._plain.planes[dropped:], self._plain.strengths[dropped:])
        self.first += dropped

    def codes(self, ticks: NDArray[np.int64], warp: Warp) -> Codes:
        if warp.cents == 0 and self._taps(warp) == self._scheme.patch_ticks:
            return _rows(self._plain, ticks - self.first)
        return self._project(ticks, warp)

    def murkiness(self, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        if not len(ticks):
            return ticks
        if self._murkiness is None:
            kept = slice(self._newest_tick - self.first, self.end - self.first)
            features = self._features[kept, :: len(self._banks)]
            rms = np.float32(RMS_STEP) * self._plain.planes[kept, RMS].astype(np.float32)
            self._murkiness = murkiness(self._newest[0][: len(features)], features, rms)
        return self._murkiness.take(ticks - self._newest_tick, mode="clip")

    def planes_at_shifts(
        self, ticks: NDArray[np.int64], shifts: NDArray[np.int64], tempo: float
    ) -> Words:
        """Like `codes`, but each tick has its own pitch, in bands."""
        places, mixes = ticks[:, None] - self.first + self._taps(Warp(tempo)), shifts + MAX_SHIFT
        columns, weights = _shift_mixes(self._scheme)
        planes = np.empty((len(ticks), RMS + 1), np.uint64)
        for start in range(0, len(ticks), _PATCHES_IN_CACHE):
            some = slice(start, start + _PATCHES_IN_CACHE)
            patches = _patches(self._features, places[some], mixes[some], columns, weights)
            planes[some] = encode(patches @ self._scheme.basis).planes
        return planes

    def anchors(
        self, ticks: NDArray[np.int64], tempos: Sequence[float], count: int
    ) -> tuple[NDArray[Any], list[Codes]]:
        """The `count` strongest peaks in each 2 s of these ticks, and their codes at each tempo."""
        scheme, first = self._scheme, self._newest_tick
        assert isinstance(scheme, AnchoredContrast)
        features = scheme.on_log_axis(self._features[first - self.first :])
        amplitudes = scheme.on_log_axis(interleaved(self._newest)[: len(features)])
        bands = scheme.anchor_bands[0] - MAX_SHIFT, scheme.anchor_bands[1] + MAX_SHIFT
        start, end = max(int(ticks[0]) - first, 0), int(ticks[-1]) + 1 - first
        peaks = anchors.peaks(anchors.salience(features, amplitudes), start, end, bands)
        peaks = peaks[np.isin(peaks["tick"] + first, ticks, kind="table")]
        peaks = peaks[anchors.strongest(peaks, scheme.anchor_block_ticks, count)]
        values = [scheme.anchor_values(scheme.anchor_patches(features, peaks, t)) for t in tempos]
        peaks["tick"] += first
        return peaks, [encode(np.tile(one, 2)) for one in values]  # Codes are as wide as frames.

    def _taps(self, warp: Warp) -> tuple[int, ...]:
        return tuple(round(tap / warp.tempo) for tap in self._scheme.patch_ticks)

    def _project(self, ticks: NDArray[np.int64], warp: Warp) -> Codes:
        columns, weights = _band_mix(self._scheme, len(self._banks) > 1, warp.cents)
        places, mixes = ticks[:, None] - self.first + self._taps(warp), np.zeros_like(ticks)
        patches = _patches(self._features, places, mixes, columns[None], weights[None])
        return encode(patches @ self._scheme.basis)


class StoredQuery:
    """A stored fingerprint as a query. It has no spectrum left, so it has no other pitch."""

    def __init__(self, scheme: Contrast, fingerprint: Fingerprint) -> None:
        self._frame_ticks = scheme.frame_ticks
        self._fingerprint = fingerprint
        self.ticks = max((len(fingerprint) - 1) * scheme.frame_ticks + 1, 0)
        self.first = self.end = 0

    def codes(self, ticks: NDArray[np.int64], warp: Warp) -> Codes:
        frames, phases = np.divmod(ticks, self._frame_ticks)
        share = (phases / self._frame_ticks).astype(np.float32)[:, None]
        mixed = self._signs(frames) * (1 - share) + self._signs(frames + 1) * share
        # Scaled so that a sign weighs what a value of audio does on average.
        return encode(mixed * np.float32(MUSIC_RMS), 1.01 * MUSIC_RMS)

    def murkiness(self, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        """Bits do not tell."""
        return np.full(len(ticks), MURKIEST)

    def _signs(self, frames: NDArray[np.int64]) -> Floats:
        values = self._fingerprint.values.take(frames, axis=0, mode="clip")
        signs: Floats = np.unpackbits(values, axis=1, bitorder="little") * np.float32(2) - 1
        # Digital silence hashes to no bit set.
        signs[~values.any(axis=1)] = 0
        return signs


def _rows(codes: Codes, rows: NDArray[np.int64]) -> Codes:
    return Codes(codes.planes.take(rows, axis=0), codes.strengths.take(rows, axis=0))


@lru_cache(maxsize=256)
def _band_mix(scheme: Contrast, pitched: bool, cents: float) -> tuple[NDArray[np.uint32], Floats]:
    """For each band of the catalog, the two neighbouring columns to mix and their weights."""
    wanted = scheme.band_hz * np.float32(2 ** (cents / 1200))
    return anchors.interpolation(scheme.fine_hz if pitched else scheme.band_hz, wanted)


@lru_cache(maxsize=8)
def _shift_mixes(scheme: Contrast) -> tuple[NDArray[np.uint32], Floats]:
    mixes = (_band_mix(scheme, True, s * SHIFT_CENTS) for s in range(-MAX_SHIFT, MAX_SHIFT + 1))
    columns, weights = zip(*mixes, strict=True)
    return np.array(columns), np.array(weights)


@njit(cache=True, nogil=True, fastmath=True)
def _patches(
    features: Floats,
    places: NDArray[np.int64],
    mixes: NDArray[np.int64],
    columns: NDArray[np.uint32],
    weights: Floats,
) -> Floats:
    """`places` has each patch's rows of `features`, and `mixes` its row of the other two."""
    bands = columns.shape[1]
    out = np.zeros((len(places), places.shape[1] * bands), np.float32)
    for row in range(len(places)):
        first, below, above = columns[mixes[row]], weights[mixes[row], 0], weights[mixes[row], 1]
        for tap in range(places.shape[1]):
            if 0 <= places[row, tap] < len(features):
                source, target = features[places[row, tap]], out[row, tap * bands :]
                after = source[1:]
                for band in range(bands):
                    column = first[band]
                    target[band] = below[band] * source[column] + above[band] * after[column]
    return out
