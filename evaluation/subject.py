"""The material of the experiments: clips of a user's audio, and one scheme's hashes of them."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft

from earmark.catalog.format.shard import ShardTrack, open_shard, write_shard
from earmark.catalog.reader import OpenIndex
from earmark.evaluation.statistics import Doubles
from earmark.hashing.audio.samples import resample
from earmark.hashing.schemes.dsp.framing import running_sums, standardised_columns
from earmark.hashing.schemes.measures import measure_of
from earmark.hashing.schemes.papers.base import PaperScheme, QueryHash, sliced
from earmark.hashing.schemes.registry import Scheme, fingerprint_samples
from earmark.lookup.engines.papers.engine import PaperEngine
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.queries import expand
from earmark.lookup.recordings import read_recording
from earmark.lookup.searcher import open_engine
from earmark.schemas.errors import AudioError, InputError, StoreError
from earmark.schemas.fingerprint import Fingerprint, Floats

RATE = 16000
SHORTEST_SECONDS = 3
MUSIC, SPEECH = "music", "speech"
_FILE_SECONDS = 300
"""How far into a file clips are taken, unless there are too few files for that."""
_QUIET_RMS = 3e-4

_SHORTLIST = 16
_VALUES_A_BATCH = 1 << 21


@dataclass(frozen=True, eq=False)
class Record:
    file: str
    start: float
    samples: Floats
    kind: str = MUSIC

    @property
    def seconds(self) -> float:
        return len(self.samples) / RATE


def hashed(scheme: Scheme, samples: Floats) -> Fingerprint:
    return fingerprint_samples(scheme, resample(samples, RATE, scheme.sample_rate))


def read_records(
    audio: str, count: int, seconds: float, rng: Generator
) -> tuple[list[Record], list[str]]:
    """Up to `count` clips that do not overlap, spread evenly over the files; and what was skipped.

    A file that is shorter than `seconds` is one clip.
    """
    files = list(expand([audio]))
    share = -(-count // len(files))
    by_file: list[list[Record]] = []
    skipped = []
    for name, source in (files[number] for number in rng.permutation(len(files))):
        try:
            reach = max(_FILE_SECONDS, 2 * share * seconds)
            samples, _ = read_recording(source, RATE, name=name, first_seconds=reach)
        except (AudioError, InputError, StoreError) as error:
            skipped.append(str(error))
            continue
        short_name = name.removeprefix(f"{audio.rstrip('/')}/")
        # Twice the share, to make up for files that are short or unreadable.
        clips = cut_records(short_name, samples, 2 * share, seconds, rng)
        if not clips:
            skipped.append(f"{name}: silent, or shorter than {SHORTEST_SECONDS} s")
        elif len(by_file := [*by_file, clips]) == count:
            break
    records = list(in_turn(by_file))[:count]
    if len(records) < 2:
        cause = f" ({skipped[0]})" if skipped else ""
        raise InputError(f"{audio}: the experiments need at least two clips of sound{cause}")
    return records, skipped


def cut_records(
    name: str, samples: Floats, count: int, seconds: float, rng: Generator
) -> list[Record]:
    size = min(round(seconds * RATE), len(samples))
    if size < SHORTEST_SECONDS * RATE:
        return []
    starts = rng.integers(len(samples) % size + 1) + size * rng.permutation(len(samples) // size)
    audible = [start for start in starts if samples[start : start + size].std() > _QUIET_RMS]
    return [
        Record(name, round(int(start) / RATE, 3), np.array(samples[start : start + size]))
        for start in audible[:count]
    ]


def in_turn(by_file: Sequence[Sequence[Record]]) -> Iterator[Record]:
    """Every file's first clip, then every file's second, and so on."""
    for turn in range(max(map(len, by_file), default=0)):
        yield from (clips[turn] for clips in by_file if turn < len(clips))


@dataclass(frozen=True)
class StudyQuery:
    """A clip, hashed as `identify` hashes it."""

    samples: Floats
    frames: Fingerprint
    readings: list[NDArray[Any]]
    """Its hash at each phase and tempo that the scheme tries."""
    steady: list[NDArray[Any]]
    """Those at its own tempo."""


class Subject:
    def __init__(self, scheme: Scheme, records: Sequence[Record], folder: Path) -> None:
        self.scheme, self.measure = scheme, measure_of(scheme)
        self.block_frames = self.measure.block_frames or round(
            self.measure.block_seconds / scheme.frame_seconds
        )
        self.span_seconds = scheme.span_seconds if isinstance(scheme, PaperScheme) else 0
        """The audio that one frame of the hash needs."""
        hashed(scheme, records[0].samples)  # Compiled loops load on first use.
        started = time.thread_time()
        stored = [hashed(scheme, record.samples) for record in records]
        self.cpu_seconds = time.thread_time() - started
        self.record_seconds = [record.seconds for record in records]
        self.hashes = [self.comparable(one) for one in stored]
        tracks = (ShardTrack(n, one, scheme.index_entries(one)) for n, one in enumerate(stored))
        write_shard(folder / scheme.name, tracks)
        self._engine = open_engine(scheme, OpenIndex.of_shards([open_shard(folder / scheme.name)]))

    def comparable(self, stored: Fingerprint) -> NDArray[Any]:
        """The values in time order, without a silent end."""
        if isinstance(self.scheme, PaperScheme):
            stored = self.scheme.in_time_order(stored)
        return sliced(stored, 0, self.measure.used_frames(stored)).values

    def hash(self, samples: Floats) -> NDArray[Any]:
        return self.comparable(hashed(self.scheme, samples))

    def query(self, samples: Floats) -> StudyQuery:
        scheme = self.scheme
        if isinstance(scheme, PaperScheme):
            query = QueryHash.of_samples(scheme, resample(samples, RATE, scheme.sample_rate))
            frames, steady = query.frames, query.steady_readings()
            stretched = query.stretched_readings()
        else:
            frames = hashed(scheme, samples)
            steady, stretched = [frames], []

        def audible(readings: list[Fingerprint]) -> list[NDArray[Any]]:
            used = (one.values[: self.measure.used_frames(one)] for one in readings)
            return [values for values in used if len(values)]

        return StudyQuery(samples, frames, audible(steady + stretched), audible(steady))

    def distances(self, first: NDArray[Any], second: NDArray[Any]) -> dict[str, float]:
        """By every measure of the paper, the deciding one first."""
        if not isinstance(self.scheme, PaperScheme):
            return {self.measure.name: float(self.measure.distance(first, second))}
        return {name: float(value) for name, value in self.scheme.measures(first, second).items()}

    def verify(
        self, stored: NDArray[Any], query: StudyQuery, slack_seconds: float
    ) -> dict[str, float] | None:
        """The distances of the query's middle block, at its best reading and place.

        The places are those around the middle of `stored`, over `slack_seconds` and a frame either
        side. Nothing else decides them, so an impostor has the choices that a copy has.
        """
        if not len(stored) or not query.readings:
            return None
        slack = round(slack_seconds / self.scheme.frame_seconds) + 2
        fitting = max(len(stored) - slack, (len(stored) + 1) // 2)
        size = min(self.block_frames, fitting, *map(len, query.readings))
        blocks = np.stack([_middle(reading, size) for reading in query.readings])
        room = _middle(stored, size + slack)
        if len(blocks) == 1:
            reading, place = 0, int(self.slide(blocks[0], room).argmin())
        else:
            # The schemes with several readings go by correlation, which is one product for all.
            ours, theirs = (
                standardised_columns(side).reshape(len(side), -1)
                for side in (blocks, _windows(room, size))
            )
            reading, place = divmod(int(np.abs(ours @ theirs.T).argmax()), len(theirs))
        return self.distances(blocks[reading], room[place : place + size])

    def slide(self, block: NDArray[Any], along: NDArray[Any]) -> Doubles:
        """The block's distance at every place in a longer hash."""
        windows = _windows(along, len(block))
        batches = np.array_split(
            windows, 1 + min(windows.size // _VALUES_A_BATCH, len(windows) - 1)
        )
        return np.concatenate([self.measure.distance(block, batch) for batch in batches])

    def nearest(self, query: StudyQuery, databases: Sequence[NDArray[np.intp]]) -> list[int | None]:
        """In each set of records, the closest, as the papers identify: no index and no threshold.

        Each record's best place and reading is found by correlation, and the best few records are
        ranked by the scheme's distance.
        """
        if not query.readings:
            return [None] * len(databases)
        tried = [self._best_places(reading) for reading in query.readings]
        scores, places = (np.array(part) for part in zip(*tried, strict=True))
        chosen, scores = scores.argmax(axis=0), scores.max(axis=0)

        def distance(record: int) -> float:
            token = query.readings[chosen[record]]
            window = self.hashes[record][places[chosen[record], record] :][: len(token)]
            return float(self.measure.distance(token, window))

        def closest(members: NDArray[np.intp]) -> int | None:
            best = members[np.argsort(-scores[members], kind="stable")[:_SHORTLIST]]
            return min(best[np.isfinite(scores[best])].tolist(), key=distance, default=None)

        return [closest(members) for members in databases]

    def _best_places(self, token: NDArray[Any]) -> tuple[Floats, NDArray[np.intp]]:
        """Each record's highest correlation, and where. Minus infinity if it is too short."""
        levels, (spectra, sums, squares, lengths) = self.measure.levels(token), self._library
        size, longest = len(token), squares.shape[1] - 1
        if size > longest:
            return np.full(len(lengths), -np.inf, np.float32), np.zeros(len(lengths), np.intp)
        scale = squares[:, size:] - squares[:, :-size]
        if self.scheme.kind == "vectors":
            levels = levels - levels.mean(axis=0)
            scale -= np.square(sums[..., size:] - sums[..., :-size]).sum(axis=0) / size
        levels = levels / np.float32(np.linalg.norm(levels) + 1e-9)
        length = fft.next_fast_len(longest, real=True)
        products = np.einsum("fk,frk->rk", fft.rfft(levels.T, length).conj(), spectra)
        scores = fft.irfft(products, length)[:, : scale.shape[1]]
        scores /= np.sqrt(np.abs(scale, dtype=np.float32) + np.float32(1e-3))
        scores[np.arange(size, longest + 1) > lengths[:, None]] = -np.inf
        return scores.max(axis=1), scores.argmax(axis=1)

    @cached_property
    def _library(self) -> tuple[NDArray[np.complex64], Doubles, Doubles, NDArray[np.intp]]:
        """The records' levels as (features, records, frames): spectra, sums, squares, lengths."""
        lengths = np.array([len(values) for values in self.hashes])
        longest = max(int(lengths.max()), 1)
        padded = [
            np.pad(self.measure.levels(h), ((0, longest - len(h)), (0, 0))) for h in self.hashes
        ]
        levels = np.ascontiguousarray(np.stack(padded).transpose(2, 0, 1))
        wide = levels.astype(np.float64)
        return (
            fft.rfft(levels, fft.next_fast_len(longest, real=True)),
            running_sums(wide if self.scheme.kind == "vectors" else wide[:0], axis=2),
            running_sums(np.square(wide).sum(axis=0), axis=1),
            lengths,
        )

    def identify(self, query: StudyQuery) -> set[int]:
        """The records that `earmark identify` names, with its default options."""
        if isinstance(self._engine, PaperEngine):
            plays = self._engine.search_frames(query.frames, SearchOptions())
        else:
            search = self._engine.search(SearchOptions())
            samples = resample(query.samples, RATE, self.scheme.sample_rate)
            plays = search.feed(samples) + search.finish()
        return {play.track_key for play in plays}


def _middle(values: NDArray[Any], size: int) -> NDArray[Any]:
    return values[max(len(values) - size, 0) // 2 :][:size]


def _windows(values: NDArray[Any], size: int) -> NDArray[Any]:
    return sliding_window_view(values, size, axis=0).swapaxes(1, 2)
