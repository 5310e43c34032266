"""`ssc`: where in each of 16 critical bands the power is centred.

After Seo and others, "Audio Fingerprinting Based on Normalized Spectral Subband Centroids".
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.schemes.dsp.framing import Framing, hamming, power_spectra, standardised_block
from earmark.hashing.schemes.papers.base import SILENT_POWER, PaperScheme, window_vectors
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, Kind

_BLOCK_FRAMES = 53
_CRITICAL_BANDS_HZ = (
    *(300, 400, 510, 630, 770, 920, 1080, 1270, 1480),
    *(1720, 2000, 2320, 2700, 3150, 3700, 4400, 5300),
)


@dataclass(frozen=True)
class Ssc(PaperScheme):
    frame_samples: int = 4096
    hop_samples: int = 2048
    band_edges_hz: tuple[int, ...] = _CRITICAL_BANDS_HZ

    name: ClassVar[str] = "ssc"
    model_false_rate: ClassVar[float] = 2.414e-16
    kind: ClassVar[Kind] = "vectors"
    sample_rate: ClassVar[int] = 11025
    distance_name: ClassVar[str] = "D"
    unrelated_distance: ClassVar[float] = 2.0
    block_frames: ClassVar[int | None] = _BLOCK_FRAMES
    trend_seconds: ClassVar[float | None] = 2.0
    phrase_threshold: ClassVar[float] = 0.5

    @property
    def width(self) -> int:
        return len(self.band_edges_hz) - 1

    @property
    def threshold(self) -> float:
        return model_threshold(self.model_false_rate, _BLOCK_FRAMES * self.width)

    @property
    def analysis(self) -> Framing:
        return Framing(self.frame_samples, self.hop_samples)

    def band_spectra(self, samples: Floats) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        """Each frame's power in the bins that the bands cover, and the bands' edges in bins."""
        bins_a_hz = self.frame_samples / self.sample_rate
        edges = np.round(np.array(self.band_edges_hz) * bins_a_hz).astype(np.intp)
        frames = self.analysis.cut(samples) * hamming(self.frame_samples)
        spectra = power_spectra(frames, slice(edges[0] + 1, edges[-1] + 1)) + np.float64(1e-30)
        return spectra, edges

    def analyse(self, samples: Floats) -> Floats:
        spectra, edges = self.band_spectra(samples)
        bins, firsts = np.arange(edges[0] + 1, edges[-1] + 1), edges[:-1] - edges[0]
        moments = [np.add.reduceat(bins**order * spectra, firsts, axis=1) for order in (0, 1)]
        centroids = moments[1] / moments[0]
        return np.asarray((centroids - (edges[:-1] + edges[1:]) / 2) / np.diff(edges), np.float32)

    def encode(self, features: Floats, power: Floats) -> Fingerprint:
        active = power > SILENT_POWER
        return Fingerprint(features * active[:, None], active)

    def distance(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
        difference = standardised_block(first) - standardised_block(second)
        return np.asarray(np.square(difference).mean((-2, -1), np.float64))

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        return window_vectors(fingerprint, np.arange(6), pool=2, stride=4, by_column=False)

    def probes(self, fingerprint: Fingerprint) -> IndexEntries:
        return window_vectors(fingerprint, np.arange(6), pool=2, stride=1, by_column=False)


def model_spread(values: int = 848, a: float = 0.59, b: float = 0.44, mu4: float = 3.0) -> float:
    """The standard deviation of D for unrelated audio, under the first-order model."""
    lags = np.arange(1, values)
    tail = np.sum((values - lags) * (1 + (mu4 - 1) * b**lags + 2 * a ** (2 * lags)))
    mean_square = 2 + (2 * mu4 + 4) / values + 4 * float(tail) / values**2
    return math.sqrt(mean_square - 4)


def model_threshold(false_alarm_rate: float, values: int = 848) -> float:
    """The D that unrelated audio falls under this often, if D is normal about 2."""
    return NormalDist(2, model_spread(values)).inv_cdf(false_alarm_rate)
