"""Simulated `contrast` fingerprints, made from real music far faster than audio can be hashed.

The music is played backwards and transposed by 6 to 11 semitones. A track is a random stretch of
that, mixed with a quieter copy in another transposition before the signs are taken.

They are under the catalog's own key, so they crowd the buckets that real queries look in. Under
other keys they would meet a query by chance several times less often than real music does.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.schemes.contrast import AnchoredContrast, Contrast, anchors
from earmark.hashing.schemes.contrast.scheme import active_frames, shipped
from earmark.schemas.fingerprint import ANCHOR, Fingerprint, Floats

SEMITONES = (-11, -10, -9, -8, -7, -6, 6, 7, 8, 9, 10, 11)
"""Short of the octave. Reversed audio is searched at its own pitch, so no query is found here."""
_STEPS_A_DEVIATION = 24
_LONGEST_LAG_FRAMES = 32
_LEAD_WEIGHT, _BACKING_WEIGHT = np.int16(5), np.int16(3)
_ANCHOR_WEIGHTS = 1.0, 0.25


@dataclass(frozen=True, eq=False)
class Pool:
    """Music played backwards and transposed, as the values whose signs would be its bits."""

    values: NDArray[np.int8]
    """(transpositions, frames, bits)"""
    active: NDArray[np.bool_]
    peaks: NDArray[Any]
    """Where the anchors are, with ticks counted through all the frames."""
    anchor_values: Floats
    """(peaks, bits). Transposing does not change them."""

    @classmethod
    def of(cls, scheme: AnchoredContrast, recordings: Iterable[Floats]) -> Self:
        made = ((*_backwards(scheme, x), *_backward_anchors(scheme, x)) for x in recordings)
        values, active, peaks, anchor_values = zip(*made, strict=True)
        for found, start in zip(peaks, np.cumsum([0, *map(len, active)]), strict=False):
            found["tick"] += start * scheme.frame_ticks
        joined = map(np.concatenate, (active, peaks, anchor_values))
        return cls(np.concatenate(values, axis=1), *joined)

    def mix(self, number: int, frames: int) -> Fingerprint:
        """A stretch in canon with itself, so that it keeps its repeats and is like no other."""
        rng = np.random.default_rng(number)
        lag = int(rng.integers(1, _LONGEST_LAG_FRAMES + 1))
        stretch = self._stretch(rng, frames + lag)
        lead, backing = (self.values[n, stretch] for n in rng.permutation(len(self.values))[:2])
        mixed = lead[lag:] * _LEAD_WEIGHT + backing[:-lag] * _BACKING_WEIGHT
        made = _signs(mixed, self.active[stretch][lag:])
        return replace(made, anchors=self._anchors(rng, stretch.start + lag, made.active))

    def rekeyed(self, number: int, frames: int) -> Fingerprint:
        """One stretch under a key of its own: the easier filling, kept for comparison."""
        rng = np.random.default_rng(number)
        stretch, bits = self._stretch(rng, frames), self.values.shape[2]
        rotation = np.linalg.qr(rng.standard_normal((bits, bits))).Q.astype(np.float32)
        made = _signs(
            self.values[rng.integers(len(self.values)), stretch] @ rotation, self.active[stretch]
        )
        bits = self.anchor_values.shape[1]
        rotation = np.linalg.qr(rng.standard_normal((bits, bits))).Q.astype(np.float32)
        return replace(made, anchors=self._anchors(rng, stretch.start, made.active, rotation))

    def _anchors(
        self, rng: np.random.Generator, start: int, active: NDArray[np.bool_], rotation: Any = None
    ) -> NDArray[Any]:
        """The stretch's own, each blended with some other so that no two tracks share one."""
        ticks = np.array([start, start + len(active)]) * Contrast.frame_ticks
        chosen = np.arange(*self._peak_ticks.searchsorted(ticks))
        chosen = chosen[active[self._peak_ticks[chosen] // Contrast.frame_ticks - start]]
        others = rng.integers(len(self.peaks), size=len(chosen))
        own, other = _ANCHOR_WEIGHTS
        values = own * self.anchor_values[chosen] + other * self.anchor_values[others]
        values = values if rotation is None else values @ rotation
        made = np.empty(len(chosen), ANCHOR)
        made["tick"], made["band"] = self._peak_ticks[chosen] - ticks[0], self.peaks["band"][chosen]
        made["words"] = np.packbits(values > 0, axis=1, bitorder="little").view("<u4")
        return made

    @cached_property
    def _peak_ticks(self) -> NDArray[np.int64]:
        return np.ascontiguousarray(self.peaks["tick"])

    def _stretch(self, rng: np.random.Generator, frames: int) -> slice:
        start = int(rng.integers(len(self.active) - frames + 1))
        return slice(start, start + frames)


def _signs(values: NDArray[np.number], active: NDArray[np.bool_]) -> Fingerprint:
    return Fingerprint(np.packbits(values > 0, axis=1, bitorder="little"), np.array(active))


def _backwards(scheme: Contrast, samples: Floats) -> tuple[NDArray[np.int8], NDArray[np.bool_]]:
    amplitudes = scheme.analyser().feed(samples[::-1], last=True)
    contrast = scheme.contrast(amplitudes)
    patches = scheme.patches(scheme.features(contrast), 0, len(contrast))
    values = np.rint(patches @ _transposing_bases(scheme)).clip(-127, 127).astype(np.int8)
    noise_spread = shipped().noise_spread
    return values, active_frames(amplitudes, contrast, noise_spread, scheme.frame_ticks)


def _backward_anchors(scheme: AnchoredContrast, samples: Floats) -> tuple[NDArray[Any], Floats]:
    features, salience = scheme.anchor_maps(np.ascontiguousarray(samples[::-1]))
    peaks = anchors.peaks(salience, 0, len(salience), scheme.anchor_bands)
    peaks = peaks[anchors.strongest(peaks, scheme.anchor_block_ticks, scheme.anchors_a_block)]
    return peaks, scheme.anchor_values(scheme.anchor_patches(features, peaks))


@cache
def _transposing_bases(scheme: Contrast) -> Floats:
    """Moving the bands is linear, so it folds into the projection."""
    hz = scheme.band_hz
    taps = scheme.basis.reshape(-1, len(hz), scheme.bits) * _STEPS_A_DEVIATION
    moves = (
        np.stack([np.interp(hz / 2 ** (semitones / 12), hz, one, 0, 0) for one in np.eye(len(hz))])
        for semitones in SEMITONES
    )
    return np.array([(move @ taps).reshape(-1, scheme.bits) for move in moves], np.float32)
