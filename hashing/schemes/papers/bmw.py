"""`bmw`: which blocks of a balanced multiwavelet transform vary more than the frame's mean.

After Ghouti and Bouridane, "A Robust Perceptual Audio Hashing Using Balanced Multiwavelets".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from earmark.hashing.schemes.dsp.framing import hann, without_offset
from earmark.hashing.schemes.papers.base import SILENT_POWER, packed
from earmark.hashing.schemes.papers.bit_stream import BitStreamScheme
from earmark.hashing.schemes.papers.index_words import sketch_words
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries

_C = np.sqrt(7)
# Lebrun and Vetterli's BAT O1, which is orthogonal and balanced, and so needs no prefilter.
_LOW = np.array([[0, 2 + _C, 3, 1, 2 - _C, 0], [0, 2 - _C, 1, 3, 2 + _C, 0]]) / (4 * np.sqrt(2))
_HIGH = np.array([[0, -2, 2, 2, -2, 0], [0, 1, -_C, _C, -1, 0]]) / 4
FILTERS = np.vstack([_LOW, _HIGH]).astype(np.float32)
_STRIDE = 4
_FRAMES_IN_CACHE = 48


@dataclass(frozen=True)
class Bmw(BitStreamScheme):
    blocks: tuple[int, ...] = (4, 4, 4, 6, 6, 8)
    """How many blocks each subband has, from the low-pass one up; 32 in all."""
    neighbourhood: int = 5

    name: ClassVar[str] = "bmw"
    threshold: ClassVar[float] = 0.25
    evidence_scale: ClassVar[float] = 1.5
    phrase_threshold: ClassVar[float] = 0.06

    def analyse(self, samples: Floats) -> Floats:
        frames = self.analysis.cut(samples)
        parts = np.array_split(frames, -(-len(frames) // _FRAMES_IN_CACHE))
        return np.concatenate([self._log_variances(part) for part in parts])

    def _log_variances(self, frames: Floats) -> Floats:
        columns = np.ascontiguousarray((without_offset(frames) * hann(self.frame_samples)).T)
        subbands = multiwavelet_transform(columns, len(self.blocks) - 1)
        means = [
            block.mean(axis=0)
            for subband, count in zip(subbands, self.blocks, strict=True)
            for block in np.array_split(np.log(local_variances(subband, self.neighbourhood)), count)
        ]
        return np.stack(means, axis=1)

    def encode(self, features: Floats, power: Floats) -> Fingerprint:
        bits = features > features.mean(axis=1, keepdims=True)
        return Fingerprint(packed(bits), power > SILENT_POWER)

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        return sketch_words(self, fingerprint, points=16, pool=8, stride=4)

    def probes(self, fingerprint: Fingerprint) -> IndexEntries:
        return sketch_words(self, fingerprint, points=16, pool=8, stride=1)


def multiwavelet_transform(columns: Floats, levels: int) -> list[Floats]:
    """The subbands of periodic frames given as columns: the low-pass one, then coarse to fine.

    The two channels of a subband alternate along its rows.
    """
    taps, frames = FILTERS.shape[1], columns.shape[1]
    details = []
    for _ in range(levels):
        wrapped = np.concatenate([columns, columns[: taps - _STRIDE]])
        both = FILTERS @ sliding_window_view(wrapped, taps, axis=0)[::_STRIDE].swapaxes(1, 2)
        columns = both[:, :2].reshape(-1, frames)
        details.append(both[:, 2:].reshape(-1, frames))
    return [columns, *reversed(details)]


def local_variances(subband: Floats, neighbourhood: int) -> Floats:
    """The estimation-quantisation model's variance: the mean square around each coefficient."""
    half = neighbourhood // 2
    squares = np.square(np.concatenate([subband[len(subband) - half :], subband, subband[:half]]))
    total = np.full_like(subband, 1e-30)
    for shift in range(neighbourhood):
        total += squares[shift : shift + len(subband)]
    return total / np.float32(neighbourhood)
