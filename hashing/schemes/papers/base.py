"""What the schemes of the five papers share: two streamed stages, a distance and a threshold."""

import math
from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.keys import PUBLIC_KEY
from earmark.hashing.schemes.dsp import framing
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, Kind

SILENT_POWER = 2.5e-9
"""-86 dB below full scale: above 16-bit dither."""
_BATCH_SECONDS = 2
_PHRASE_SECONDS = (7, 14)
_SENTENCE_SECONDS = (12, 24)

_SKETCH_TABLES = 4
_SKETCH_BATCH = 2048

_DRIFT_A_STEP_SECONDS = 0.06
"""Neighbouring tempos move a clip's end this far from each other."""
_MOST_STEPS = 11


class PaperScheme(ABC):
    """Samples go to features by `analyse`, and features to the hash by `encode`.

    Dataclass fields decide the hash and are recorded in catalogs. Class variables only steer the
    search, so they can be recalibrated without hashing anything again.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    version: ClassVar[int] = 1
    kind: ClassVar[Kind]
    sample_rate: ClassVar[int]
    distance_name: ClassVar[str]
    unrelated_distance: ClassVar[float] = 0.5
    block_frames: ClassVar[int | None] = None
    """The frames that the paper compares at a time; None for a whole clip."""
    shortest_seconds: ClassVar[float] = 2.0
    trend_seconds: ClassVar[float | None] = 1.0
    """What changes more slowly than this is common to unrelated audio, and is no evidence."""
    agreement_floor: ClassVar[float] = 0.25
    """The correlation of changes below which a play has ended."""
    evidence_scale: ClassVar[float] = 1.0
    """Calibrated on real audio: unrelated audio's evidence over that of Gaussian noise."""
    widest_tempo_change: ClassVar[float] = 0.0
    """How much faster or slower than a track a query is tried, by stretching its hash."""
    phrase_threshold: ClassVar[float]
    """Calibrated on real audio: the least distance between two takes of one spoken phrase."""
    stretched_threshold: ClassVar[float] = 0.0
    """The same when the tempo is free, which brings takes of whole sentences close."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def width(self) -> int: ...

    @property
    @abstractmethod
    def threshold(self) -> float:
        """The paper's: copies lie at a smaller distance."""

    @property
    def model_false_rate(self) -> float | None:
        """How often the paper's model, if it has one, accepts an unrelated block."""
        return None

    @property
    @abstractmethod
    def analysis(self) -> framing.Framing:
        """The samples behind one row of features."""

    @property
    def grouping(self) -> framing.Framing:
        """The rows of features behind one frame of the hash."""
        return framing.Framing(1, 1)

    @abstractmethod
    def analyse(self, samples: Floats) -> Floats:
        """(rows, features) of a run of whole `analysis` frames."""

    @abstractmethod
    def encode(self, features: Floats, power: Floats) -> Fingerprint:
        """The hash of a run of whole `grouping` frames. `power` is that of each row's samples."""

    @abstractmethod
    def distance(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
        """The paper's distance between aligned hashes, each shaped (..., frames, width)."""

    @abstractmethod
    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries: ...

    def probes(self, fingerprint: Fingerprint) -> IndexEntries:
        """What to look up for a query in time order. Override it if the index skips frames."""
        return self.index_entries(fingerprint)

    def measures(self, first: NDArray[Any], second: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
        """Every distance that the paper tries, by name."""
        return {self.distance_name: self.distance(first, second)}

    def accepts(self, first: NDArray[Any], second: NDArray[Any]) -> bool:
        """The paper's verdict on two aligned hashes."""
        return bool(self.distance(first, second) < self.threshold)

    def threshold_at_another_tempo(self, seconds: float) -> float:
        """Strict for a stretch as short as a sentence, and half the paper's for a long one."""
        limits = self.stretched_threshold, self.threshold / 2
        return float(np.interp(seconds, _SENTENCE_SECONDS, limits))

    def calibrated_threshold(self, seconds: float) -> float:
        """Strict for a stretch as short as a phrase, and the paper's for a long one."""
        return float(np.interp(seconds, _PHRASE_SECONDS, (self.phrase_threshold, self.threshold)))

    @property
    def widest_threshold(self) -> float:
        return self.calibrated_threshold(_PHRASE_SECONDS[-1])

    def levels(self, values: NDArray[Any]) -> Floats:
        """The hash as numbers that can be correlated: (..., frames, features)."""
        return bit_signs(values) if self.kind == "bits" else values

    @property
    def shuffles(self) -> bool:
        """Whether stored frames are out of time order."""
        return False

    def stored_positions(self, frames: NDArray[np.intp], length: int) -> NDArray[np.intp]:
        """Where a stored fingerprint of `length` frames keeps these frames of the recording."""
        return frames

    def entry_frames(self, stored: NDArray[np.intp], length: int) -> NDArray[np.intp]:
        """The frames of the recording at which the index entries at `stored` begin."""
        return stored

    @property
    def frame_seconds(self) -> float:
        return self.analysis.hop * self.grouping.hop / self.sample_rate

    @property
    def span_seconds(self) -> float:
        """The audio that one frame of the hash describes."""
        rows = self.grouping.span - self.grouping.before - self.grouping.after
        samples = (rows - 1) * self.analysis.hop + self.analysis.span - self.analysis.before
        return samples / self.sample_rate

    def recording_seconds(self, frames: int) -> float:
        """About how long the audio was that gave this many frames."""
        return (frames - 1) * self.frame_seconds + self.span_seconds

    def for_queries(self) -> "PaperScheme":
        """What hashes a query's audio: the same frames, with more care or at several phases."""
        return self

    def stream(self) -> "FrameStream":
        return FrameStream(self)

    def hasher(self) -> "PaperHasher":
        return PaperHasher(self)

    def blank(self, frames: int) -> Fingerprint:
        dtype = np.uint8 if self.kind == "bits" else np.float32
        return Fingerprint(np.zeros((frames, self.width), dtype), np.zeros(frames, np.bool_))

    def in_time_order(self, stored: Fingerprint) -> Fingerprint:
        positions = self.stored_positions(np.arange(len(stored)), len(stored))
        return Fingerprint(stored.values[positions], stored.active[positions])


class FrameStream:
    """Hands out a recording's frames in time order, as its samples arrive."""

    def __init__(self, scheme: PaperScheme) -> None:
        self._scheme = scheme
        batch = _BATCH_SECONDS * scheme.sample_rate
        self._samples = framing.Batcher(scheme.analysis, max(batch // scheme.analysis.hop, 1))
        self._rows = framing.Batcher(
            scheme.grouping, max(round(_BATCH_SECONDS / scheme.frame_seconds), 1)
        )

    def push(self, samples: Floats) -> list[Fingerprint]:
        return [part for run in self._samples.push(samples) for part in self._analyse(run)]

    def flush(self) -> list[Fingerprint]:
        samples, parts = self._samples.rest(), []
        if samples is not None and len(samples) >= self._scheme.analysis.span:
            parts = self._analyse(samples)
        rows = self._rows.rest()
        return parts if rows is None else parts + self._encode_rest(rows)

    def _analyse(self, samples: Floats) -> list[Fingerprint]:
        power = framing.frame_variances(samples, self._scheme.analysis)
        rows = np.column_stack([self._scheme.analyse(samples), power])
        return [self._encode(run) for run in self._rows.push(rows)]

    def _encode(self, rows: Floats) -> Fingerprint:
        return self._scheme.encode(rows[:, :-1], rows[:, -1])

    def _encode_rest(self, rows: Floats) -> list[Fingerprint]:
        return [self._encode(rows)] if len(rows) >= self._scheme.grouping.span else []


class PaperHasher:
    def __init__(self, scheme: PaperScheme) -> None:
        self._scheme = scheme
        self._stream = scheme.stream()
        self._parts = [scheme.blank(0)]

    def feed(self, samples: Floats) -> None:
        self._parts += self._stream.push(samples)

    def finish(self) -> Fingerprint:
        frames = joined(self._parts + self._stream.flush())
        positions = self._scheme.stored_positions(np.arange(len(frames)), len(frames))
        stored = self._scheme.blank(len(frames))
        stored.values[positions], stored.active[positions] = frames.values, frames.active
        return stored


def joined(parts: list[Fingerprint]) -> Fingerprint:
    """Empty parts may be of any width."""
    parts = [part for part in parts if len(part)] or parts[:1]
    return Fingerprint(
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.active for part in parts]),
    )


def sliced(fingerprint: Fingerprint, start: int, end: int) -> Fingerprint:
    return Fingerprint(fingerprint.values[start:end], fingerprint.active[start:end])


def packed(bits: NDArray[Any]) -> NDArray[np.uint8]:
    return np.packbits(bits, axis=-1, bitorder="little")


def bit_signs(values: NDArray[np.uint8]) -> Floats:
    return np.unpackbits(values, axis=-1, bitorder="little") * np.float32(2) - np.float32(1)


def window_starts(active: NDArray[np.bool_], frames: int, stride: int) -> NDArray[np.int32]:
    """Every `stride`th window of `frames` frames, if at least half of it is active."""
    starts = np.arange(0, len(active) - frames + 1, stride, dtype=np.int32)
    counts = framing.running_sums(active)
    return np.asarray(starts[2 * (counts[starts + frames] - counts[starts]) >= frames])


def window_vectors(
    fingerprint: Fingerprint, order: NDArray[np.intp], pool: int, stride: int, *, by_column: bool
) -> IndexEntries:
    """Annoy items: windows visited in `order`, averaged over `pool` frames and standardised.

    Windows that do not vary are left out, because Annoy splits equal vectors at random.
    """
    starts = window_starts(fingerprint.active, len(order), stride)
    points, width = len(order) // pool, fingerprint.values.shape[1]
    windows = fingerprint.values[starts[:, None] + order].reshape(-1, points, pool, width)
    vectors = (framing.standardised_columns if by_column else framing.standardised_block)(
        windows.mean(axis=2)
    )
    vectors = vectors.reshape(-1, points * width)
    varies = vectors.any(axis=1)
    return IndexEntries(starts[varies], vectors[varies])


def sketch_words(
    scheme: PaperScheme, fingerprint: Fingerprint, points: int, pool: int, stride: int
) -> IndexEntries:
    """LSH words: signs of random projections of how the levels move inside a window.

    All the arithmetic is on small whole numbers, so every machine gets the same words.
    """
    frames = points * pool
    starts = window_starts(fingerprint.active, frames, stride)
    words = np.zeros((len(starts), _SKETCH_TABLES), np.uint32)
    for first in range(0, len(starts), _SKETCH_BATCH):
        batch = starts[first : first + _SKETCH_BATCH]
        sums = framing.running_sums(
            scheme.levels(fingerprint.values[batch[0] : batch[-1] + frames])
        )
        pooled = (sums[pool:] - sums[:-pool]).astype(np.float32)
        windows = pooled[(batch - batch[0])[:, None] + pool * np.arange(points)]
        projections = windows.reshape(len(batch), -1) @ _directions(points, pooled.shape[1])
        words[first : first + len(batch)] = packed(projections > 0).view("<u4")
    varies = words.any(axis=1)
    return IndexEntries(starts[varies], words[varies])


@cache
def _directions(points: int, features: int) -> Floats:
    """Each sums to zero along time, so that it is blind to what stays constant."""
    draws = PUBLIC_KEY.uniform("sketch", points * features * 32 * _SKETCH_TABLES)
    ranks = draws.reshape(points, -1).argsort(axis=0, kind="stable")
    return np.sign(2 * ranks - points + 1).reshape(points * features, -1).astype(np.float32)


def hash_words(fingerprint: Fingerprint, stride: int) -> IndexEntries:
    """LSH words: the 32-bit words of the hash itself."""
    starts = window_starts(fingerprint.active, 1, stride)
    return IndexEntries(starts, fingerprint.values[starts].view("<u4"))


class QueryHash:
    """A frame may hold several phases side by side: its values at even steps towards the next."""

    def __init__(self, scheme: PaperScheme, frames: Fingerprint) -> None:
        self.scheme, self.frames = scheme, frames
        self.phases = frames.values.shape[1] // scheme.width

    @classmethod
    def of_samples(cls, scheme: PaperScheme, samples: Floats) -> "QueryHash":
        """As a search hashes mono samples that are at the scheme's rate."""
        stream = scheme.for_queries().stream()
        return cls(scheme, joined([scheme.blank(0), *stream.push(samples), *stream.flush()]))

    def __len__(self) -> int:
        return len(self.frames)

    def exact_readings(self) -> list[Fingerprint]:
        """One a phase, of which one is close to the track's own hash if the timing is untouched."""
        parts = np.split(self.frames.values, self.phases, axis=1)
        return [Fingerprint(values, self.frames.active) for values in parts]

    def reading(self, tempo: float = 1.0, start: float = 0.0) -> Fingerprint:
        """The frames of a track that the query plays at `tempo`, from frame `start` of the query.

        Neighbouring phases are averaged, because a time stretcher moves each sound by some ms.
        """
        if not len(self) or (self.phases, tempo, start) == (1, 1, 0):
            return self.exact_readings()[0]
        return self.at(start + np.arange(int((len(self) - 1 - start) * tempo) + 1) / tempo)

    def at(self, places: NDArray[np.float64]) -> Fingerprint:
        """Real values at fractional frames."""
        steps = np.arange(len(self._averaged)) / self.phases
        values = np.stack([np.interp(places, steps, column) for column in self._averaged.T], axis=1)
        nearest = np.clip(np.round(places).astype(np.intp), 0, len(self) - 1)
        return Fingerprint(values.astype(np.float32), self.frames.active[nearest])

    def steady_readings(self) -> list[Fingerprint]:
        """Those at the query's own tempo."""
        return [self.reading(), *(self.exact_readings() if self.phases > 1 else ())]

    def stretched_readings(self) -> list[Fingerprint]:
        """An even grid of the other tempos, for comparing without an index."""
        widest = self.scheme.widest_tempo_change
        drift = widest * len(self) * self.scheme.frame_seconds
        steps = min(math.ceil(drift / _DRIFT_A_STEP_SECONDS), _MOST_STEPS)
        starts = (0.0, 0.5) if self.phases > 1 else (0.0,)
        return [
            self.reading(1 + widest * step / max(steps, 1), start)
            for step in range(-steps, steps + 1)
            for start in starts
            if step or start
        ]

    @cached_property
    def _averaged(self) -> Floats:
        reach = self.phases // 3
        values = self.frames.values.reshape(-1, self.scheme.width)
        padded = np.pad(values, ((reach, reach), (0, 0)), "edge")
        return np.asarray(framing.Framing(2 * reach + 1, 1).cut(padded).mean(axis=-1))
