"""One scheme under test: the records' hashes, and three ways to compare a clip with them."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from earmark.catalog.format.shard import ShardTrack, open_shard, write_shard
from earmark.catalog.open_index import OpenIndex
from earmark.evaluation.records import RATE, Record, hashed
from earmark.evaluation.statistics import Doubles
from earmark.hashing.audio.samples import resample
from earmark.hashing.schemes.dsp.framing import running_sums
from earmark.hashing.schemes.measures import measure_of
from earmark.hashing.schemes.papers.base import PaperScheme, sliced
from earmark.hashing.schemes.protocol import Scheme
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.engines.registry import open_engine
from earmark.schemas.fingerprint import Fingerprint, Floats

_SHORTLIST = 32
_VALUES_A_BATCH = 1 << 21


class Subject:
    def __init__(self, scheme: Scheme, records: Sequence[Record], folder: Path) -> None:
        self.scheme, self.measure = scheme, measure_of(scheme)
        self.block_frames = self.measure.block_frames or round(
            self.measure.block_seconds / scheme.frame_seconds
        )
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

    def distances(self, first: NDArray[Any], second: NDArray[Any]) -> dict[str, float]:
        """By every measure of the paper, the deciding one first."""
        if not isinstance(self.scheme, PaperScheme):
            return {self.measure.name: float(self.measure.distance(first, second))}
        return {name: float(value) for name, value in self.scheme.measures(first, second).items()}

    def verify(self, record: int, copy: NDArray[Any]) -> dict[str, float] | None:
        """The distances over the middle block, which slides as far as the lengths differ."""
        shorter, longer = sorted((self.hashes[record], copy), key=len)
        if not len(shorter):
            return None
        size = min(self.block_frames, len(shorter))
        start = (len(shorter) - size) // 2
        block = shorter[start : start + size]
        room = longer[start : start + size + len(longer) - len(shorter)]
        best = int(self.slide(block, room).argmin())
        return self.distances(block, room[best : best + size])

    def slide(self, block: NDArray[Any], along: NDArray[Any]) -> Doubles:
        """The block's distance at every place in a longer hash."""
        windows = sliding_window_view(along, len(block), axis=0).swapaxes(1, 2)
        batches = np.array_split(
            windows, 1 + min(windows.size // _VALUES_A_BATCH, len(windows) - 1)
        )
        return np.concatenate([self.measure.distance(block, batch) for batch in batches])

    def nearest(self, token: NDArray[Any]) -> int | None:
        """The record with the closest place, as the papers identify: no index and no threshold.

        Every place is ranked by correlation, and the best few by the scheme's distance.
        """
        levels, (spectra, sums, squares) = self.measure.levels(token), self._library
        size, longest = len(token), sums.shape[1] - 1
        fits = np.arange(longest - size + 1) + size <= np.array([[len(h)] for h in self.hashes])
        if not size or not fits.any():
            return None
        scale = squares[:, size:] - squares[:, :-size]
        if self.scheme.kind == "vectors":
            levels = levels - levels.mean(axis=0)
            scale = scale - np.square(sums[:, size:] - sums[:, :-size]).sum(axis=2) / size
        length = fft.next_fast_len(longest, real=True)
        products = np.vecdot(fft.rfft(levels, length, axis=0), spectra)
        scores = fft.irfft(products, length)[:, : fits.shape[1]] / np.sqrt(np.abs(scale) + 1e-3)
        count = min(_SHORTLIST, int(fits.sum()))
        best = np.argpartition(np.where(fits, -scores, np.inf).ravel(), count - 1)[:count]
        records, places = np.divmod(best, fits.shape[1])
        windows = [self.hashes[r][p : p + size] for r, p in zip(records, places, strict=True)]
        return int(records[self.measure.distance(token, np.stack(windows)).argmin()])

    @cached_property
    def _library(self) -> tuple[NDArray[np.complex64], Doubles, Doubles]:
        """The records' levels, padded to one length: their spectra, sums and sums of squares."""
        longest = max(*map(len, self.hashes), 1)
        levels = np.stack(
            [np.pad(self.measure.levels(h), ((0, longest - len(h)), (0, 0))) for h in self.hashes]
        )
        wide = levels.astype(np.float64)
        return (
            fft.rfft(levels, fft.next_fast_len(longest, real=True), axis=1),
            running_sums(wide if self.scheme.kind == "vectors" else wide[..., :0], axis=1),
            running_sums(np.vecdot(wide, wide), axis=1),
        )

    def identify(self, samples: Floats, stored: Fingerprint) -> set[int]:
        """The records that `earmark identify` names, with its default options."""
        scheme = self.scheme
        if isinstance(scheme, PaperScheme) and scheme.for_queries() is scheme:
            plays = self._engine.search_fingerprint(stored, SearchOptions())
        else:
            search = self._engine.search(SearchOptions())
            plays = search.feed(resample(samples, RATE, scheme.sample_rate)) + search.finish()
        return {play.track_key for play in plays}
