"""`bmw` and its baseline `haitsma`: 32 bits each 11.6 ms, compared by their error rate."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from earmark.hashing.schemes.dsp import framing
from earmark.hashing.schemes.papers import base
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, Kind

BITS = 32
_BLOCK_FRAMES = 256

_C = np.sqrt(7)
# Lebrun and Vetterli's BAT O1, which is orthogonal and balanced, and so needs no prefilter.
_LOW = np.array([[0, 2 + _C, 3, 1, 2 - _C, 0], [0, 2 - _C, 1, 3, 2 + _C, 0]]) / (4 * np.sqrt(2))
_HIGH = np.array([[0, -2, 2, 2, -2, 0], [0, 1, -_C, _C, -1, 0]]) / 4
FILTERS = np.vstack([_LOW, _HIGH]).astype(np.float32)
_STRIDE = 4
_FRAMES_IN_CACHE = 48


@dataclass(frozen=True)
class BitStreamScheme(base.PaperScheme):
    frame_samples: int = 2048
    hop_samples: int = 64

    width: ClassVar[int] = BITS // 8
    kind: ClassVar[Kind] = "bits"
    sample_rate: ClassVar[int] = 5512
    distance_name: ClassVar[str] = "bit error rate"
    block_frames: ClassVar[int | None] = _BLOCK_FRAMES

    @property
    def analysis(self) -> framing.Framing:
        return framing.Framing(self.frame_samples, self.hop_samples)

    @property
    def model_false_rate(self) -> float:
        return framing.false_positive_rate(self.threshold, BITS * _BLOCK_FRAMES)

    def distance(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
        return framing.bit_error_rate(first, second)


@dataclass(frozen=True)
class Haitsma(BitStreamScheme):
    low_hz: float = 300
    high_hz: float = 2000

    name: ClassVar[str] = "haitsma"
    threshold: ClassVar[float] = 0.35
    phrase_threshold: ClassVar[float] = 0.25

    @property
    def grouping(self) -> framing.Framing:
        return framing.Framing(2, 1)

    def analyse(self, samples: Floats) -> Floats:
        hz = np.geomspace(self.low_hz, self.high_hz, BITS + 2)
        edges = np.round(hz * self.frame_samples / self.sample_rate).astype(np.intp)
        frames = self.analysis.cut(samples) * framing.hann(self.frame_samples)
        spectra = framing.power_spectra(frames, slice(edges[0], edges[-1]))
        return np.add.reduceat(spectra, edges[:-1] - edges[0], axis=1)

    def encode(self, features: Floats, power: Floats) -> Fingerprint:
        across_bands = features[:, :-1] - features[:, 1:]
        active = self.grouping.cut(power).min(axis=1) > base.SILENT_POWER
        return Fingerprint(base.packed(across_bands[1:] > across_bands[:-1]), active)

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        return base.hash_words(fingerprint, 1)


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
        columns = np.ascontiguousarray(
            (framing.without_offset(frames) * framing.hann(self.frame_samples)).T
        )
        subbands = multiwavelet_transform(columns, len(self.blocks) - 1)
        means = [
            block.mean(axis=0)
            for subband, count in zip(subbands, self.blocks, strict=True)
            for block in np.array_split(np.log(local_variances(subband, self.neighbourhood)), count)
        ]
        return np.stack(means, axis=1)

    def encode(self, features: Floats, power: Floats) -> Fingerprint:
        bits = features > features.mean(axis=1, keepdims=True)
        return Fingerprint(base.packed(bits), power > base.SILENT_POWER)

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        return base.sketch_words(self, fingerprint, points=16, pool=8, stride=4)

    def probes(self, fingerprint: Fingerprint) -> IndexEntries:
        return base.sketch_words(self, fingerprint, points=16, pool=8, stride=1)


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
