"""The recent past of a query, from which frames are made under any tempo and pitch."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numba import njit
from numpy.typing import NDArray

from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.contrast.context import WithContext
from earmark.lookup.engines.contrast.codes import BITS, MUSIC_RMS, Codes, encode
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


class Query(Protocol):
    first: int
    end: int
    """Frames can be made at ticks from `first` up to `end`."""

    def codes(self, ticks: NDArray[np.int64], warp: Warp) -> Codes:
        """The frames that the catalog would hold, if the query is a track under this warp."""


class AudioQuery:
    def __init__(self, scheme: Contrast, *, pitched: bool) -> None:
        """A `pitched` query also analyses halfway between the bands, to be read at any pitch."""
        self._scheme = scheme
        self._banks = _banks(scheme, pitched)
        self._analyser = scheme.analyser(*self._banks)
        self._context = WithContext(scheme.context_ticks)
        self._features = np.empty((0, len(self._banks) * len(scheme.band_hz)), np.float32)
        self._plain = encode(np.empty((0, BITS), np.float32))
        self.first = self.end = 0

    def feed(self, samples: Floats, *, last: bool) -> None:
        scheme, banks = self._scheme, len(self._banks)
        window, start, end = self._context.push(self._analyser.feed(samples, last=last), last)
        kept = len(self._features)
        features = np.empty((kept + end - start, window.shape[1]), np.float32)
        features[:kept] = self._features
        for bank, amplitudes in enumerate(np.hsplit(window, banks)):
            contrast = scheme.contrast(np.ascontiguousarray(amplitudes))
            features[kept:, bank::banks] = scheme.features(contrast)[start:end]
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

    def _taps(self, warp: Warp) -> tuple[int, ...]:
        return tuple(round(tap / warp.tempo) for tap in self._scheme.patch_ticks)

    def _project(self, ticks: NDArray[np.int64], warp: Warp) -> Codes:
        columns, weights = _band_mix(self._scheme, len(self._banks) > 1, warp.cents)
        taps = np.array(self._taps(warp))
        patches = _patches(self._features, ticks - self.first, taps, columns, weights)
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

    def _signs(self, frames: NDArray[np.int64]) -> Floats:
        values = self._fingerprint.values.take(frames, axis=0, mode="clip")
        signs: Floats = np.unpackbits(values, axis=1, bitorder="little") * np.float32(2) - 1
        # Digital silence hashes to no bit set.
        signs[~values.any(axis=1)] = 0
        return signs


def _rows(codes: Codes, rows: NDArray[np.int64]) -> Codes:
    return Codes(codes.planes.take(rows, axis=0), codes.strengths.take(rows, axis=0))


@lru_cache(maxsize=8)
def _banks(scheme: Contrast, pitched: bool) -> tuple[Floats, ...]:
    hz = scheme.band_hz
    return (hz, hz + np.gradient(hz) / 2) if pitched else (hz,)


@lru_cache(maxsize=256)
def _band_mix(scheme: Contrast, pitched: bool, cents: float) -> tuple[NDArray[np.uint32], Floats]:
    """For each band of the catalog, the two neighbouring columns to mix and their weights."""
    column_hz = np.stack(_banks(scheme, pitched), axis=1).ravel()
    wanted = scheme.band_hz * np.float32(2 ** (cents / 1200))
    places = np.interp(wanted, column_hz, np.arange(len(column_hz)))
    columns = np.minimum(places.astype(np.uint32), len(column_hz) - 2)
    heard = (wanted >= column_hz[0]) & (wanted <= column_hz[-1])
    weights = np.stack([columns + 1 - places, places - columns]) * heard
    return columns, weights.astype(np.float32)


@njit(cache=True, nogil=True, fastmath=True)
def _patches(
    features: Floats,
    ticks: NDArray[np.int64],
    taps: NDArray[np.int64],
    columns: NDArray[np.uint32],
    weights: Floats,
) -> Floats:
    bands = len(columns)
    out = np.zeros((len(ticks), len(taps) * bands), np.float32)
    below, above = weights[0], weights[1]
    for row in range(len(ticks)):
        for tap in range(len(taps)):
            tick = ticks[row] + taps[tap]
            if 0 <= tick < len(features):
                source, target = features[tick], out[row, tap * bands :]
                after = source[1:]
                for band in range(bands):
                    column = columns[band]
                    target[band] = below[band] * source[column] + above[band] * after[column]
    return out
