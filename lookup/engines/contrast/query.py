"""The recent past of a query, from which frames are made under any tempo and pitch."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.hashing.schemes.contrast import AnchoredContrast, Contrast, anchors
from earmark.hashing.schemes.contrast.features import WithContext
from earmark.lookup.engines.contrast.codes import BITS, MUSIC_RMS, RMS, Codes, Words, encode, joined
from earmark.schemas.fingerprint import Fingerprint, Floats


class Warp(NamedTuple):
    """What was done to the track to make the query."""

    tempo: float = 1.0
    cents: float = 0.0
    hertz: float = 0.0
    """Added to every frequency."""
    reversed: bool = False

    @classmethod
    def speed(cls, cents: float) -> Self:
        return cls(2 ** (cents / 1200), cents)

    @property
    def speed_cents(self) -> float:
        """The pitch that this tempo would come with on a turntable."""
        return 1200 * math.log2(self.tempo)


PLAIN = Warp()
SHIFT_CENTS = 1200 / anchors.BANDS_PER_OCTAVE
MAX_SHIFT = 50
"""How many bands an anchor may lie from its place in the track."""
_PATCHES_IN_CACHE = 256


class QueryFrames(Protocol):
    @property
    def first(self) -> int: ...

    @property
    def end(self) -> int:
        """Frames can be made at ticks from `first` up to `end`."""

    @property
    def calibrated(self) -> bool:
        """Whether a frame's values are the log-odds of the recording's bits."""

    @property
    def spoken(self) -> bool:
        """Whether the recording that they predict has the query's talk in it."""

    def codes(self, ticks: NDArray[np.int64], warp: Warp) -> Codes:
        """The frames that the catalog would hold, if the query is a track under this warp."""


class SampleBlocks:
    """Cuts samples into blocks of one size, so that no result depends on how they arrived."""

    def __init__(self, size: int) -> None:
        self._size, self._count = size, 0
        self._waiting = [np.empty(0, np.float32)]

    def feed(self, samples: Floats) -> list[Floats]:
        self._waiting.append(samples.copy())  # The caller may use its array again.
        self._count += len(samples)
        if self._count < self._size:
            return []
        *blocks, rest = np.split(self.rest(), range(self._size, self._count + 1, self._size))
        self._waiting, self._count = [rest], len(rest)
        return blocks

    def rest(self) -> Floats:
        return np.concatenate(self._waiting)


class AudioQuery:
    """It is also analysed halfway between the scheme's bands, to be read at any pitch."""

    calibrated = spoken = False

    def __init__(self, scheme: Contrast) -> None:
        self.scheme = scheme
        self._analyser = scheme.analyser(*scheme.fine_banks)
        self._context = WithContext(scheme.context_ticks)
        self._features = self._amplitudes = np.empty((0, len(scheme.fine_hz)), np.float32)
        self._plain = encode(np.empty((0, BITS), np.float32))
        self.first = self.end = 0

    @property
    def analysed(self) -> int:
        """The tick up to which there is a spectrum."""
        return self.first + len(self._features)

    def feed(self, samples: Floats, *, last: bool) -> None:
        scheme, kept = self.scheme, len(self._features)
        window, start, end = self._context.push(self._analyser.feed(samples, last=last), last)
        features = np.empty((kept + end - start, window.shape[1]), np.float32)
        features[:kept] = self._features
        for bank, amplitudes in enumerate(_banks(window)):
            features[kept:, bank::2] = scheme.features(scheme.contrast(amplitudes))[start:end]
        self._features = features
        self._amplitudes = np.concatenate([self._amplitudes, window[start:end]])
        # A slowed patch reaches up to twice as far ahead as a plain one.
        ready = self.analysed - (0 if last else 2 * max(scheme.patch_ticks))
        fresh = frames_of(scheme, features, np.arange(self.end, ready) - self.first, PLAIN)
        self._plain = joined([self._plain, fresh])
        self.end = max(self.end, ready)

    def forget_before(self, tick: int) -> None:
        dropped = max(tick - self.first, 0)
        self._features, self._amplitudes = self._features[dropped:], self._amplitudes[dropped:]
        self._plain = Codes(self._plain.planes[dropped:], self._plain.strengths[dropped:])
        self.first += dropped

    def banks(self, start: int, end: int) -> list[Floats]:
        """The amplitudes of both banks at these ticks."""
        return _banks(self._amplitudes[start - self.first : end - self.first])

    def first_bank(self, start: int, end: int) -> tuple[Floats, Floats]:
        """Its amplitudes and its features."""
        ticks, bands = slice(start - self.first, end - self.first), len(self.scheme.fine_banks[0])
        return self._amplitudes[ticks, :bands], self._features[ticks, ::2]

    def codes(self, ticks: NDArray[np.int64], warp: Warp) -> Codes:
        if keeps_frames(self.scheme, warp):
            return self._plain.rows(ticks - self.first)
        return frames_of(self.scheme, self._features, ticks - self.first, warp)

    def planes_at_shifts(
        self, ticks: NDArray[np.int64], shifts: NDArray[np.int64], tempo: float
    ) -> Words:
        """Like `codes`, but each tick has its own pitch, in bands."""
        places = ticks[:, None] - self.first + taps_of(self.scheme, Warp(tempo))
        mixes, (columns, weights) = shifts + MAX_SHIFT, _shift_mixes(self.scheme)
        planes = np.empty((len(ticks), RMS + 1), np.uint64)
        for start in range(0, len(ticks), _PATCHES_IN_CACHE):
            some = slice(start, start + _PATCHES_IN_CACHE)
            patches = _patches(self._features, places[some], mixes[some], columns, weights)
            planes[some] = encode(patches @ self.scheme.basis).planes
        return planes

    def anchors(
        self, ticks: NDArray[np.int64], tempos: Sequence[float], count: int, reach: int
    ) -> tuple[NDArray[Any], list[Codes]]:
        """The `count` strongest peaks in each 2 s of these ticks, and their codes at each tempo.

        They may lie `reach` bands outside the catalog's.
        """
        scheme = self.scheme
        assert isinstance(scheme, AnchoredContrast)
        first = max(int(ticks[0]) - scheme.context_ticks, self.first)
        last = int(ticks[-1]) + scheme.context_ticks
        fine = self._features[first - self.first : last - self.first]
        features, salience = scheme.on_log_axis(fine, self.banks(first, last))
        bands = (
            scheme.anchor_bands[0] - reach,
            min(scheme.anchor_bands[1] + reach, anchors.BANDS - 4),
        )
        start, end = int(ticks[0]) - first, int(ticks[-1]) + 1 - first
        peaks = anchors.peaks(salience, start, end, bands)
        peaks = peaks[np.isin(peaks["tick"] + first, ticks, kind="table")]
        peaks = peaks[anchors.strongest(peaks, scheme.anchor_block_ticks, count)]
        values = [scheme.anchor_values(scheme.anchor_patches(features, peaks, t)) for t in tempos]
        peaks["tick"] += first
        return peaks, [encode(np.tile(one, 2)) for one in values]  # Codes are as wide as frames.


def taps_of(scheme: Contrast, warp: Warp) -> tuple[int, ...]:
    """Features look the same from either side in time, so reversing only swaps a patch's ticks."""
    tempo = -warp.tempo if warp.reversed else warp.tempo
    return tuple(round(tap / tempo) for tap in scheme.patch_ticks)


def keeps_frames(scheme: Contrast, warp: Warp) -> bool:
    """Whether the frames under this warp are the plain ones."""
    return not (warp.cents or warp.hertz) and taps_of(scheme, warp) == scheme.patch_ticks


def frames_of(scheme: Contrast, features: Floats, rows: NDArray[np.int64], warp: Warp) -> Codes:
    """From features at the bands of `fine_hz`."""
    columns, weights = _band_mix(scheme, warp.cents, warp.hertz)
    places, mixes = rows[:, None] + taps_of(scheme, warp), np.zeros_like(rows)
    return encode(_patches(features, places, mixes, columns[None], weights[None]) @ scheme.basis)


def _banks(both: Floats) -> list[Floats]:
    return [np.ascontiguousarray(bank) for bank in np.hsplit(both, 2)]


class StoredQuery:
    """A stored fingerprint as a query. It has no spectrum left, so it has no other pitch."""

    calibrated = spoken = False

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


@lru_cache(maxsize=256)
def _band_mix(
    scheme: Contrast, cents: float, hertz: float = 0
) -> tuple[NDArray[np.uint32], Floats]:
    """For each band of the catalog, the two neighbouring columns to mix and their weights."""
    wanted = scheme.band_hz * np.float32(2 ** (cents / 1200)) + np.float32(hertz)
    return anchors.interpolation(scheme.fine_hz, wanted)


@lru_cache(maxsize=8)
def _shift_mixes(scheme: Contrast) -> tuple[NDArray[np.uint32], Floats]:
    mixes = (_band_mix(scheme, s * SHIFT_CENTS) for s in range(-MAX_SHIFT, MAX_SHIFT + 1))
    columns, weights = zip(*mixes, strict=True)
    return np.array(columns), np.array(weights)


@compiled(fastmath=True)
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
