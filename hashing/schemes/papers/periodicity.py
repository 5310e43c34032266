"""`lspe` and `cpe`, which give each frame's period, and what `svd-mfcc` shares with them.

After "Perceptual Audio Hashing Functions", EURASIP Journal on Applied Signal Processing.
"""

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from earmark.hashing.keys import PUBLIC_KEY, Key
from earmark.hashing.schemes.dsp.framing import (
    Framing,
    correlation,
    hamming,
    l2_distance,
    power_spectra,
    without_offset,
)
from earmark.hashing.schemes.papers.base import SILENT_POWER, PaperScheme, window_vectors
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, Kind

_RUN_SECONDS = 1.5
_POOLED_SECONDS = 0.05

_TINY = np.float32(1e-30)


@dataclass(frozen=True)
class SeriesScheme(PaperScheme):
    """A secret key shuffles runs of 1.5 s over the recording, and the frames inside each run.

    A run stays in one piece and is one item of the index, which therefore needs no secret.
    """

    key: Key = PUBLIC_KEY

    threshold: ClassVar[float] = 0.5
    kind: ClassVar[Kind] = "vectors"
    sample_rate: ClassVar[int] = 16000
    distance_name: ClassVar[str] = "1 - correlation"
    unrelated_distance: ClassVar[float] = 1.0
    shortest_seconds: ClassVar[float] = 3.0
    widest_tempo_change: ClassVar[float] = 0.11

    def distance(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
        return 1 - correlation(first, second)

    def measures(self, first: NDArray[Any], second: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
        return {**super().measures(first, second), "L2": l2_distance(first, second)}

    @property
    def shuffles(self) -> bool:
        return self.key != PUBLIC_KEY

    def stored_positions(self, frames: NDArray[np.intp], length: int) -> NDArray[np.intp]:
        if not self.shuffles:
            return frames
        size = self._run_frames
        runs, left_over = divmod(length, size)
        run, inside = np.divmod(frames, size)
        whole = run < runs
        positions = np.empty_like(frames)
        positions[whole] = (
            size * _shuffle(self.key, "runs", runs)[run[whole]]
            + _shuffle(self.key, "frames", size)[inside[whole]]
        )
        positions[~whole] = size * runs + _shuffle(self.key, "frames", left_over)[inside[~whole]]
        return positions

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        size = self._run_frames
        return window_vectors(fingerprint, np.arange(size), self._pool, size, by_column=True)

    def probes(self, fingerprint: Fingerprint) -> IndexEntries:
        size = self._run_frames
        visits = np.argsort(self.stored_positions(np.arange(size), size))
        stride = max(round(0.03 / self.frame_seconds), 1)
        return window_vectors(fingerprint, visits, self._pool, stride, by_column=True)

    def entry_frames(self, stored: NDArray[np.intp], length: int) -> NDArray[np.intp]:
        if not self.shuffles:
            return stored
        size = self._run_frames
        return size * np.argsort(_shuffle(self.key, "runs", length // size))[stored // size]

    @property
    def _pool(self) -> int:
        return max(round(_POOLED_SECONDS * self.width / self.frame_seconds), 1)

    @property
    def _run_frames(self) -> int:
        return self._pool * round(_RUN_SECONDS / self.frame_seconds / self._pool)


@lru_cache(maxsize=1024)
def _shuffle(key: Key, what: str, count: int) -> NDArray[np.intp]:
    return key.permutation(f"frame order: {count} {what}", count)


@dataclass(frozen=True)
class Periodicity(SeriesScheme):
    frame_samples: int = 400
    hop_samples: int = 200
    low_pass_hz: float = 900
    low_pass_taps: int = 65
    prediction_taps: int = 4
    prediction_noise: float = 0.01
    """White noise assumed by the predictor, which would otherwise undo the low-pass filter."""
    shortest_period_samples: int = 40
    longest_period_samples: int = 320
    voicing_gate: float = 0.5
    smoothing_taps: int = 7
    phases: int = 4
    """Frames analysed, and averaged, for each one of the hash; 1 in the paper.

    A clip's frames fall between the track's, and in music that is enough to change the periods.
    """

    width: ClassVar[int] = 1
    trend_seconds: ClassVar[float | None] = 0.6
    phrase_threshold: ClassVar[float] = 0.2
    stretched_threshold: ClassVar[float] = 0.14

    @property
    def analysis(self) -> Framing:
        history = self.low_pass_taps - 1 + self.prediction_taps
        return Framing(
            self.frame_samples + history, self.hop_samples // self.phases, before=history
        )

    @property
    def grouping(self) -> Framing:
        taps = self.smoothing_taps * self.phases
        return Framing(taps, self.phases, before=taps // 2, after=(taps - 1) // 2)

    def analyse(self, samples: Floats) -> Floats:
        taps = low_pass(self.low_pass_hz / self.sample_rate, self.low_pass_taps)
        framing = Framing(self.frame_samples + self.prediction_taps, self.analysis.hop)
        frames = without_offset(framing.cut(np.convolve(samples, taps, "valid")))
        residue = inverse_prediction(frames, self.prediction_taps, self.prediction_noise)
        periods, confidence = self.estimate(residue)
        return np.where(confidence >= self.voicing_gate, periods, 0).astype(np.float32)[:, None]

    @abstractmethod
    def estimate(self, frames: Floats) -> tuple[Floats, Floats]:
        """Each frame's period in samples, and how periodic it is."""

    def encode(self, features: Floats, power: Floats) -> Fingerprint:
        audible = power > SILENT_POWER
        smoothed = self.grouping.cut(features * audible[:, None]).mean(axis=-1)
        return Fingerprint(smoothed, self.grouping.cut(audible)[:, self.grouping.before])


@dataclass(frozen=True)
class Lspe(Periodicity):
    """Least-squares periodicity estimation."""

    phases: int = 2
    prior: float = 1.5
    """A share of the frame's energy that is added to R1's denominator when periods compete.

    At 0, as in the paper, long periods win by chance, since they fold so few samples.
    """

    name: ClassVar[str] = "lspe"

    def for_queries(self) -> Self:
        return dataclasses.replace(self, phases=4)

    def estimate(self, frames: Floats) -> tuple[Floats, Floats]:
        from earmark.hashing.schemes.dsp.folding import folded_energies

        shortest = self.shortest_period_samples
        weighted = np.ascontiguousarray((frames * hamming(self.frame_samples)).T)
        energy = np.vecdot(weighted.T, frames)
        i0 = folded_energies(weighted, self._shares, shortest)
        i1 = self._shares @ np.square(weighted)
        best = ((i0 - i1) / ((1 + self.prior) * energy - i1 + _TINY)).argmax(axis=0)
        i0, i1 = (term[best, np.arange(len(frames))] for term in (i0, i1))
        return shortest + best.astype(np.float32), (i0 - i1) / (energy - i1 + _TINY)

    @cached_property
    def _shares(self) -> Floats:
        """(periods, samples): 1 / K0, with each repeat counted by its weight in the window."""
        window, samples = hamming(self.frame_samples), np.arange(self.frame_samples)
        periods = range(self.shortest_period_samples, self.longest_period_samples + 1)
        repeats = [np.bincount(samples % period, window)[samples % period] for period in periods]
        return np.asarray(1 / np.array(repeats), np.float32)


@dataclass(frozen=True)
class Cpe(Periodicity):
    """Correlation-based periodicity estimation."""

    decimation: int = 4

    name: ClassVar[str] = "cpe"

    def estimate(self, frames: Floats) -> tuple[Floats, Floats]:
        shortest = self.shortest_period_samples // self.decimation
        longest = self.longest_period_samples // self.decimation
        windowed = (frames * hamming(self.frame_samples))[:, :: self.decimation]
        scores = autocorrelation(windowed)[:, shortest - 1 : longest + 2]
        inner = scores[:, 1:-1]
        peaks = np.where((inner > scores[:, :-2]) & (inner >= scores[:, 2:]), inner, 0)
        lags = shortest + peaks.argmax(axis=1).astype(np.float32)
        return self.decimation * lags, peaks.max(axis=1)


def low_pass(cutoff: float, taps: int) -> Floats:
    """A windowed-sinc filter; `cutoff` is a share of the sample rate."""
    response = np.sinc(2 * cutoff * (np.arange(taps) - taps // 2)) * np.hamming(taps)
    return np.asarray(response / response.sum(), np.float32)


def inverse_prediction(frames: Floats, taps: int, noise: float) -> Floats:
    """What each frame's own linear predictor leaves. Its first `taps` samples are history."""
    size = frames.shape[1] - taps
    windowed = frames[:, taps:] * hamming(size)
    lags = np.stack(
        [np.vecdot(windowed[:, lag:], windowed[:, : size - lag]) for lag in range(taps + 1)], axis=1
    ).astype(np.float64)
    lags[:, 0] = lags[:, 0] * (1 + noise) + _TINY
    toeplitz = lags[:, np.abs(np.subtract.outer(np.arange(taps), np.arange(taps)))]
    predictor = np.linalg.solve(toeplitz, lags[:, 1:, None])[:, ::-1, 0].astype(np.float32)
    past = sliding_window_view(frames, size, axis=1)[:, :taps]
    return np.asarray(frames[:, taps:] - np.einsum("ft,ftn->fn", predictor, past))


def autocorrelation(frames: Floats) -> Floats:
    """R(k) for every lag: the mean of the N - k products, over the mean square."""
    size = frames.shape[1]
    sums = np.fft.irfft(power_spectra(frames, slice(None), 2 * size))[:, :size]
    return np.asarray(sums / (sums[:, :1] + _TINY) * (size / np.arange(size, 0, -1)), np.float32)
