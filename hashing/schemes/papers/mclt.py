"""`mclt-1`, `mclt-2` and `mclt-3`: keyed statistics of what is audible in 15 s of MCLT blocks.

After Mihcak and Venkatesan, "A Perceptual Audio Hashing Algorithm: A Tool for Robust Audio
Identification and Information Hiding". A frame of the fingerprint is the paper's intermediate
hash of the 15 s that start there.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from earmark.hashing.keys import PUBLIC_KEY, Key
from earmark.hashing.schemes.dsp import framing
from earmark.hashing.schemes.papers.base import (
    SILENT_POWER,
    FrameStream,
    PaperScheme,
    hash_words,
    packed,
)
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, Kind

LEVEL_BITS = 2
LEVELS = 1 << LEVEL_BITS
_ORDER = 3
SEGMENT = (1 << _ORDER) // LEVEL_BITS
"""The statistics in one codeword. Its input word has as many bits."""

Doubles: TypeAlias = NDArray[np.float64]

_KINDS = 7
"""The chunks that two levels of splitting give, and the shapes of rectangle."""
_PLACES = 64
"""The blocks, subbands or rectangles that have each kind of statistic."""
_TREND_SUBBANDS = 4
_FEWEST_BLOCKS = 8


def mclt(blocks: Floats) -> NDArray[np.complex64]:
    """(blocks, 2M) to (blocks, M), as the cosine-modulated part less i times the sine one."""
    before, after = _twiddles(blocks.shape[1] // 2)
    spectra = np.fft.fft(blocks * before, norm="forward")[:, : len(after)]
    return np.asarray(spectra * after)


@cache
def _twiddles(bands: int) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
    """What turns an FFT of length 2M into the MCLT."""
    n, k = np.arange(2 * bands), np.arange(bands)
    before = np.sin((n + 0.5) * np.pi / (2 * bands)) * np.exp(-1j * np.pi * n / (2 * bands))
    after = np.exp(-1j * np.pi * (k + 0.5) * (bands + 1) / (2 * bands)) * np.sqrt(8 * bands)
    return before.astype(np.complex64), after.astype(np.complex64)


def hearing_thresholds(
    magnitudes: Floats, sample_rate: int, masking_db: float, full_scale_db: float
) -> Floats:
    """The greater of the threshold in quiet and the masking by nearby half-Bark bands."""
    quiet, firsts, widths, spreading = _ear_model(magnitudes.shape[1], sample_rate, full_scale_db)
    density = np.add.reduceat(np.square(magnitudes), firsts, axis=1) @ spreading
    masking = np.sqrt(density * np.float32(10 ** (-masking_db / 10)))
    return np.asarray(np.maximum(np.repeat(masking, widths, axis=1), quiet))


@cache
def _ear_model(
    bands: int, rate: int, full_scale_db: float
) -> tuple[Floats, NDArray[np.intp], NDArray[np.intp], Floats]:
    khz = (np.arange(bands) + 0.5) * rate / (2000 * bands)
    # Terhardt's threshold in quiet, Zwicker's Bark scale and Schroeder's spreading function.
    quiet_db = 3.64 * khz**-0.8 - 6.5 * np.exp(-0.6 * (khz - 3.3) ** 2) + 1e-3 * khz**4
    full_scale = np.sqrt(8 * bands) / np.pi
    quiet = full_scale * 10 ** (np.minimum(quiet_db - full_scale_db, 0) / 20)
    bark = 13 * np.arctan(0.76 * khz) + 3.5 * np.arctan((khz / 7.5) ** 2)
    halves, firsts, widths = np.unique(np.floor(2 * bark), return_index=True, return_counts=True)
    above = (halves[None, :] - halves[:, None]) / 2 + 0.474
    spreading = 10 ** ((15.81 + 7.5 * above - 17.5 * np.sqrt(1 + above**2)) / 10)
    spreading /= widths @ spreading
    return quiet.astype(np.float32), firsts, widths, spreading.astype(np.float32)


def quantise(
    statistics: NDArray[np.float64], draws: NDArray[np.float64], randomness: float
) -> NDArray[np.intp]:
    """Levels of equal count along the last axis, with a keyed coin tossed near each boundary.

    A value's rank is its place in the histogram. Moving that by a uniform draw gives the upper
    level with a chance that rises evenly across the randomisation interval, which takes up
    `randomness` of a bin.
    """
    ranks = statistics.argsort(axis=-1, kind="stable").argsort(axis=-1)
    places = LEVELS * (ranks + 0.5) / statistics.shape[-1]
    levels = np.floor(places + randomness * (draws - 0.5))
    return np.asarray(np.clip(levels, 0, LEVELS - 1), np.intp)


def reed_muller_decode(levels: NDArray[np.intp], gamma: float) -> NDArray[np.uint8]:
    """The bits of the input word whose codeword is nearest to each segment of the last axis."""
    segments = levels.reshape(*levels.shape[:-1], -1, SEGMENT) @ LEVELS ** np.arange(SEGMENT)
    return np.asarray(_nearest_words(gamma)[segments]).reshape(levels.shape)


def exponential_pseudo_norm(
    first: NDArray[np.intp], second: NDArray[np.intp], gamma: float
) -> NDArray[np.float64]:
    return np.asarray((float(gamma) ** np.abs(first - second)).sum(axis=-1))


@cache
def _nearest_words(gamma: float) -> NDArray[np.uint8]:
    """The decoding of every possible segment, worked out once."""
    generator = np.vstack([np.ones(1 << _ORDER, np.intp), _digits(2, _ORDER).T])
    words = _digits(2, _ORDER + 1)
    codewords = (words @ generator % 2).reshape(-1, SEGMENT, LEVEL_BITS)
    as_levels = codewords @ 2 ** np.arange(LEVEL_BITS)[::-1]
    errors = exponential_pseudo_norm(_digits(LEVELS, SEGMENT)[:, None], as_levels, gamma)
    return np.asarray(words[errors.argmin(axis=1)], np.uint8)


def _digits(base: int, places: int) -> NDArray[np.intp]:
    """Row i holds the digits of i, least significant first."""
    return np.arange(base**places)[:, None] // base ** np.arange(places) % base


@dataclass(frozen=True)
class Mclt(PaperScheme):
    key: Key = PUBLIC_KEY
    bands: int = 2048
    """M: a block is 2M samples, and blocks are M apart."""
    window_blocks: int = 57
    windows_a_block: int = 4
    silence_db: float = 40
    """Blocks this far below the window's loudest are deleted."""
    low_hz: float = 50
    masking_db: float = 5
    full_scale_db: float = 90
    """How loud a normalised block is taken to be played."""
    randomness: float = 0.25
    gamma: float = 8
    equalise: bool = True
    """Take out the spectral tilt that all music shares, and rank each kind of statistic apart."""

    width: ClassVar[int] = _KINDS * _PLACES // 8
    threshold: ClassVar[float] = 0.2
    kind: ClassVar[Kind] = "bits"
    sample_rate: ClassVar[int] = 8000
    distance_name: ClassVar[str] = "bit error rate"
    block_frames: ClassVar[int | None] = 1
    shortest_seconds: ClassVar[float] = 2.5
    trend_seconds: ClassVar[float | None] = None
    agreement_floor: ClassVar[float] = 0.55
    deciding_distance: ClassVar[float] = 0.225
    """Calibrated on real audio, between the paper's 0.2 for copies and 0.35 for others."""

    def calibrated_threshold(self, seconds: float) -> float:
        return self.deciding_distance

    @property
    def analysis(self) -> framing.Framing:
        return framing.Framing(2 * self.bands, self.bands // self.windows_a_block)

    @property
    def grouping(self) -> framing.Framing:
        return framing.Framing((self.window_blocks - 1) * self.windows_a_block + 1, 1)

    def analyse(self, samples: Floats) -> Floats:
        blocks = framing.without_offset(self.analysis.cut(samples))
        blocks /= np.abs(blocks).max(axis=1, keepdims=True) + np.float32(1e-20)
        magnitudes = np.abs(mclt(blocks))
        significant = magnitudes >= hearing_thresholds(
            magnitudes, self.sample_rate, self.masking_db, self.full_scale_db
        )
        low = self._subband_edges[0]
        return self.summarise((magnitudes * significant)[:, low:])

    def summarise(self, audible: Floats) -> Floats:
        """What the method needs of each block. Inaudible coefficients are zero."""
        return np.add.reduceat(audible, self._subband_edges[:-1] - self._subband_edges[0], axis=1)

    def encode(self, features: Floats, power: Floats) -> Fingerprint:
        return self._hash_windows(*self.windows(features, power))

    def windows(self, features: Floats, power: Floats) -> tuple[Floats, NDArray[np.intp]]:
        """Each window's blocks, (windows, blocks, features), with the silent ones deleted.

        Also how many are left; zeros follow those. Fewer rows than a window's make one window.
        """
        span = min(self.grouping.span, len(power))
        rows = np.arange(len(power) - span + 1)[:, None] + np.arange(0, span, self.windows_a_block)
        floor = power[rows].max(axis=1, keepdims=True) * 10 ** (-self.silence_db / 10)
        kept = power[rows] > np.maximum(floor, SILENT_POWER)
        rows = np.take_along_axis(rows, np.argsort(~kept, axis=1, kind="stable"), axis=1)
        counts = kept.sum(axis=1)
        return features[rows] * (np.arange(rows.shape[1]) < counts[:, None])[..., None], counts

    @abstractmethod
    def statistics(self, blocks: Floats, counts: NDArray[np.intp]) -> Doubles:
        """(windows, kinds, places)."""

    def clip_statistics(self, samples: Floats) -> Doubles | None:
        """(kinds, places) of a clip's first window, or None if too little of it is audible."""
        if len(samples) < self.analysis.span:
            return None
        rows = slice(self.grouping.span)
        power = framing.frame_variances(samples, self.analysis)[rows]
        blocks, counts = self.windows(self.analyse(samples)[rows], power)
        return self.statistics(blocks, counts)[0] if counts[0] >= _FEWEST_BLOCKS else None

    def _hash_windows(self, blocks: Floats, counts: NDArray[np.intp]) -> Fingerprint:
        statistics = self.statistics(blocks, np.maximum(counts, 1))
        if not self.equalise:
            statistics = statistics.reshape(len(blocks), 1, -1)
        draws, order = self._keyed_draws
        levels = quantise(statistics, draws.reshape(statistics.shape[1:]), self.randomness)
        bits = reed_muller_decode(levels.reshape(len(blocks), -1)[:, order], self.gamma)
        return Fingerprint(packed(bits), counts >= _FEWEST_BLOCKS)

    def distance(self, first: NDArray[Any], second: NDArray[Any]) -> Doubles:
        return framing.bit_error_rate(first, second)

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        return hash_words(fingerprint, 2)

    def probes(self, fingerprint: Fingerprint) -> IndexEntries:
        return hash_words(fingerprint, 1)

    def recording_seconds(self, frames: int) -> float:
        return (frames - 1) * self.frame_seconds + self.analysis.span / self.sample_rate

    def stream(self) -> FrameStream:
        return _WindowStream(self)

    def _equalised(self, blocks: Floats) -> Floats:
        """Subband sums over the mean level of the nine subbands around, in the whole window."""
        if not self.equalise:
            return blocks
        subbands = np.arange(_PLACES)
        near = np.abs(subbands[:, None] - subbands) <= _TREND_SUBBANDS
        levels = blocks.sum(axis=1) / np.diff(self._subband_edges)
        trend = levels @ (near / near.sum(axis=0)) + 1e-3 * levels.mean(axis=1, keepdims=True)
        return np.asarray(blocks / (trend[:, None] + 1e-20), np.float32)

    @cached_property
    def _subband_edges(self) -> NDArray[np.intp]:
        """Evenly spaced in pitch, from `low_hz` to 4 kHz, and no subband empty."""
        low = round(self.low_hz * 2 * self.bands / self.sample_rate)
        steps = np.arange(_PLACES + 1)
        return (
            np.round(np.geomspace(low, self.bands - _PLACES, _PLACES + 1)).astype(np.intp) + steps
        )

    @cached_property
    def _keyed_draws(self) -> tuple[Doubles, NDArray[np.intp]]:
        """The quantiser's draws, and the order in which statistics form segments."""
        count = _KINDS * _PLACES
        return (
            self.key.uniform(f"{self.name} rounding", count),
            self.key.permutation(f"{self.name} segments", count),
        )


@dataclass(frozen=True)
class MethodOne(Mclt):
    """Means over keyed chunks of the significant coefficients of each block."""

    # Chunks are counted in significant coefficients, so only those that a codec keeps may count.
    masking_db: float = -2
    full_scale_db: float = 45
    split_region: float = 0.3
    neighbourhood_blocks: int = 3
    """Normalising over more would keep the swells and fades that unrelated music shares."""
    smoothing_rows: int = 7

    name: ClassVar[str] = "mclt-1"

    def analyse(self, samples: Floats) -> Floats:
        """The means at the block's own level, and its peak."""
        peaks = np.abs(framing.without_offset(self.analysis.cut(samples))).max(
            axis=1, keepdims=True
        )
        return np.hstack([super().analyse(samples) * peaks, peaks])

    def windows(self, features: Floats, power: Floats) -> tuple[Floats, NDArray[np.intp]]:
        """Averages each block with the overlapping ones, among which a clip's blocks will fall."""
        padded = np.pad(features, ((0, self.smoothing_rows - 1), (0, 0)), "edge")
        return super().windows(
            framing.Framing(self.smoothing_rows, 1).cut(padded).mean(axis=-1), power
        )

    def summarise(self, audible: Floats) -> Floats:
        significant = audible > 0
        counts = significant.sum(axis=1)
        sums = framing.running_sums(audible[significant].astype(np.float64))
        starts, ends = whole_chunks(self._chunks[:, :, 0], counts[:, None])
        firsts = framing.running_sums(counts)[:-1, None]
        totals = sums[np.minimum(firsts + ends, len(sums) - 1)] - sums[firsts + starts]
        return np.asarray(totals / (ends - starts) * (counts[:, None] > 0), np.float32)

    def statistics(self, blocks: Floats, counts: NDArray[np.intp]) -> Doubles:
        reach = self.neighbourhood_blocks // 2
        peaks = np.pad(blocks[..., -1], ((0, 0), (reach, reach)))
        loudest = sliding_window_view(peaks, 2 * reach + 1, axis=1).max(axis=-1)
        means = blocks[..., :-1] / (loudest[..., None] + 1e-20)
        picked = (2 * np.arange(_PLACES) + 1) * counts[:, None] // (2 * _PLACES)
        return np.asarray(means[np.arange(len(blocks))[:, None], picked].swapaxes(1, 2), np.float64)

    @cached_property
    def _chunks(self) -> Doubles:
        return random_chunks(self.key, self.name, 1, self.split_region)


@dataclass(frozen=True)
class MethodTwo(Mclt):
    """Means over keyed chunks of time in each subband."""

    split_region: float = 0.3

    name: ClassVar[str] = "mclt-2"

    def summarise(self, audible: Floats) -> Floats:
        return np.hstack([super().summarise(audible), super().summarise(np.sign(audible))])

    def statistics(self, blocks: Floats, counts: NDArray[np.intp]) -> Doubles:
        starts, ends = whole_chunks(self._chunks, counts[:, None, None])
        totals, significant = (
            np.take_along_axis(sums, ends, 1) - np.take_along_axis(sums, starts, 1)
            for sums in (
                framing.running_sums(self._equalised(blocks[..., :_PLACES]), axis=1),
                framing.running_sums(blocks[..., _PLACES:], axis=1),
            )
        )
        return np.asarray(totals / np.maximum(significant, 1))

    @cached_property
    def _chunks(self) -> Doubles:
        return random_chunks(self.key, self.name, _PLACES, self.split_region)


@dataclass(frozen=True)
class MethodThree(Mclt):
    """Means over keyed rectangles, from tall and narrow to short and wide."""

    widths: tuple[float, ...] = (0.06, 0.09, 0.13, 0.2, 0.3, 0.45, 0.65)
    """Of each shape, as a share of the window."""
    heights: tuple[float, ...] = (0.2, 0.14, 0.1, 0.07, 0.05, 0.035, 0.025)
    """Of each shape, as a share of the subbands."""
    size_spread: float = 0.3

    name: ClassVar[str] = "mclt-3"
    agreement_floor: ClassVar[float] = 0.5
    deciding_distance: ClassVar[float] = 0.25

    def statistics(self, blocks: Floats, counts: NDArray[np.intp]) -> Doubles:
        table = framing.running_sums(framing.running_sums(self._equalised(blocks), axis=1), axis=2)
        times, subbands = self.rectangles
        starts, ends = whole_chunks(times, counts[:, None, None])
        low, high = whole_chunks(subbands, np.array(_PLACES))
        window = np.arange(len(blocks))[:, None, None]
        totals = table[window, ends, high] - table[window, starts, high]
        totals -= table[window, ends, low] - table[window, starts, low]
        bins = self._subband_edges[high] - self._subband_edges[low]
        return np.asarray(totals / ((ends - starts) * bins))

    @cached_property
    def rectangles(self) -> tuple[Doubles, Doubles]:
        """Their extents in time and in subbands, as shares, each (2, kinds, places)."""
        return self._extents("widths", self.widths), self._extents("heights", self.heights)

    def _extents(self, label: str, typical: tuple[float, ...]) -> Doubles:
        draws = self.key.uniform(f"{self.name} {label}", 2 * _KINDS * _PLACES)
        size_draws, place_draws = draws.reshape(2, _KINDS, _PLACES)
        sizes = np.array(typical)[:, None] * (1 + self.size_spread * (2 * size_draws - 1))
        starts = place_draws * (1 - sizes)
        return np.stack([starts, starts + sizes])


def random_chunks(key: Key, name: str, vectors: int, region: float) -> Doubles:
    """(2, 7, vectors): the starts and ends, as shares, of a vector, its halves and its quarters.

    Each split falls in the middle `region` of what it splits.
    """
    splits = 0.5 + region * (key.uniform(f"{name} splits", 3 * vectors).reshape(3, vectors) - 0.5)
    chunks = [(np.zeros(vectors), np.ones(vectors))]
    for parent, split in enumerate(splits):
        start, end = chunks[parent]
        middle = start + split * (end - start)
        chunks += [(start, middle), (middle, end)]
    return np.array(chunks).swapaxes(0, 1)


def whole_chunks(
    shares: Doubles, length: NDArray[np.intp]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Starts and ends in items, with at least one item in each chunk."""
    starts, ends = (np.round(share * length).astype(np.intp) for share in shares)
    starts = np.minimum(starts, np.maximum(length - 1, 0))
    return starts, np.maximum(ends, starts + 1)


class _WindowStream(FrameStream):
    """Hashes a recording under 15 s as one clip, and ends in blank frames where no window fits.

    The blank frames keep the number of frames a measure of the recording's length.
    """

    _has_window = False

    def _encode(self, rows: Floats) -> Fingerprint:
        self._has_window = True
        return super()._encode(rows)

    def _encode_rest(self, rows: Floats) -> list[Fingerprint]:
        if self._has_window and len(rows) < self._scheme.grouping.span:
            return [self._scheme.blank(len(rows))]
        last = self._encode(rows)
        return [last, self._scheme.blank(len(rows) - len(last))]
