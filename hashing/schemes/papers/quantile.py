"""`quantile`: energy, flatness and crest, each in 16 equal-count levels over a window.

After Mapelli, Pezzano and Lancini, "Robust Audio Fingerprinting for Song Identification".
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.schemes.dsp.framing import Framing, hamming, power_spectra, running_sums
from earmark.hashing.schemes.papers.base import SILENT_POWER, PaperScheme, sketch_words
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, Kind

LEVELS = 16
FEATURES = ("energy", "flatness", "crest")
CONFIDENCE_THRESHOLD = 0.5
DOUBT = "1 - confidence"
_CONFIDENCE_WINDOWS = 8


@dataclass(frozen=True)
class Quantile(PaperScheme):
    """At a quarter of the paper's rate and frame length, the bins up to 3400 Hz are the same."""

    frame_samples: int = 8192
    hop_samples: int = 128
    low_hz: float = 300
    high_hz: float = 3400
    window_frames: int = 64
    window_hop_frames: int = 4

    name: ClassVar[str] = "quantile"
    threshold: ClassVar[float] = 0.3
    kind: ClassVar[Kind] = "bits"
    sample_rate: ClassVar[int] = 11025
    distance_name: ClassVar[str] = "d"
    unrelated_distance: ClassVar[float] = 2 * (LEVELS**2 - 1) / (3 * LEVELS**2)
    shortest_seconds: ClassVar[float] = 3.0
    trend_seconds: ClassVar[float | None] = 2.0
    evidence_scale: ClassVar[float] = 1.5
    phrase_threshold: ClassVar[float] = 0.18

    @property
    def width(self) -> int:
        return len(FEATURES) * self.window_frames // 2

    @property
    def analysis(self) -> Framing:
        return Framing(self.frame_samples, self.hop_samples)

    @property
    def grouping(self) -> Framing:
        return Framing(self.window_frames, self.window_hop_frames)

    def analyse(self, samples: Floats) -> Floats:
        bin_hz = self.sample_rate / self.frame_samples
        band = slice(round(self.low_hz / bin_hz), round(self.high_hz / bin_hz))
        frames = self.analysis.cut(samples) * hamming(self.frame_samples)
        spectra = power_spectra(frames, band) + np.float32(1e-30)
        mean = spectra.mean(axis=1)
        flatness = np.exp(np.log(spectra).mean(axis=1)) / mean
        return np.stack([spectra.sum(axis=1), flatness, spectra.max(axis=1) / mean], axis=1)

    def encode(self, features: Floats, power: Floats) -> Fingerprint:
        levels = equal_count_levels(self.grouping.cut(features)).reshape(-1, 2 * self.width)
        active = self.grouping.cut(power).min(axis=1) > SILENT_POWER
        return Fingerprint(levels[:, ::2] | levels[:, 1::2] << 4, active)

    def distance(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
        return np.asarray(window_distances(first, second).mean(axis=-1))

    def confidence(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
        """The running confidence after each window of two aligned hashes."""
        return running_confidence(window_distances(first, second), self.threshold)

    def measures(self, first: NDArray[Any], second: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
        doubt = np.asarray(1 - self.confidence(first, second).max())
        return {**super().measures(first, second), DOUBT: doubt}

    def accepts(self, first: NDArray[Any], second: NDArray[Any]) -> bool:
        close = super().accepts(first, second)
        return close and bool(self.confidence(first, second).max() > CONFIDENCE_THRESHOLD)

    def levels(self, values: NDArray[Any]) -> Floats:
        """Every eighth level, centred. Those between add little, as frames overlap so far."""
        return np.asarray((values[..., 2::4] & 15) * np.float32(2) - np.float32(LEVELS - 1))

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        return sketch_words(self, fingerprint, points=24, pool=1, stride=1)


def equal_count_levels(windows: Floats) -> NDArray[np.uint8]:
    """Halving each window at its median four times over comes to ranking its values."""
    ranks = windows.argsort(axis=-1, kind="stable").argsort(axis=-1)
    return np.asarray(ranks * LEVELS // windows.shape[-1], np.uint8)


def window_distances(first: NDArray[np.uint8], second: NDArray[np.uint8]) -> NDArray[np.float64]:
    """d = 2 sum |H1 - H2| / (64 x 16) of each window, averaged over the features."""
    low = (first & 15).view(np.int8) - (second & 15).view(np.int8)
    high = (first >> 4).view(np.int8) - (second >> 4).view(np.int8)
    return np.asarray((np.abs(low) + np.abs(high)).mean(axis=-1) / LEVELS)


def running_confidence(distances: NDArray[np.float64], threshold: float) -> NDArray[np.float64]:
    """C after each window: over the last 8, the sum of 1 - d under T, over 8 + the other d."""
    under = distances < threshold
    ends = np.arange(1, len(distances) + 1)
    starts = np.maximum(ends - _CONFIDENCE_WINDOWS, 0)
    support, against = running_sums((1 - distances) * under), running_sums(distances * ~under)
    return np.asarray(
        (support[ends] - support[starts]) / (_CONFIDENCE_WINDOWS + against[ends] - against[starts])
    )
