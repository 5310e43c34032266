"""The passes over a block of a query. Each gives candidates: places where a track may play."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.query import PLAIN, SHIFT_CENTS, AudioQuery, Query, Warp
from earmark.lookup.engines.contrast.scoring.model import Judge
from earmark.lookup.engines.contrast.seeding.anchor_search import Peaks, anchor_hits
from earmark.lookup.engines.contrast.seeding.plan import Lane, Warps, probes_into
from earmark.lookup.engines.contrast.seeding.probes import RowProbes
from earmark.lookup.engines.contrast.seeding.scan import ROWS_AT_ONCE
from earmark.lookup.engines.contrast.seeding.seeds import Sweep, find_seeds, scanned_seeds, seed_at
from earmark.lookup.engines.contrast.seeding.tables import Searchable
from earmark.lookup.engines.contrast.tuning import Depth

STEP_TICKS = 8
_CONTEXT_TICKS = 96
_ANCHOR_ROW_TICKS = 2

CANDIDATE = np.dtype(
    [
        (name, "f8")
        for name in (
            *("target", "track", "frame", "tick", "start", "end"),
            *("tempo", "cents", "hertz", "reversed", "similarity", "total", "score"),
        )
    ]
)


def together(batches: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Candidates in one array. NumPy joins records six times slower than plain numbers."""
    return np.concatenate([[], *(batch.view("f8") for batch in batches)]).view(CANDIDATE)


class _Rows(NamedTuple):
    """Evenly spaced ticks of the query, and which of them to probe with."""

    ticks: NDArray[np.int64]
    spacing: int
    probed: NDArray[np.int64]


class Passes(NamedTuple):
    query: Query
    targets: Sequence[Searchable]
    frame_ticks: int
    judge: Judge
    ignored_track: int
    is_first_block: bool
    copies: int = 0
    """As in `Sweep`."""

    def thinned(self, ticks: NDArray[np.int64]) -> NDArray[np.int64]:
        return ticks[:: self._spacing(len(ticks), tuning.DENSE_ROWS, tuning.DENSE_SPACING)]

    def at_warp(self, warp: Warp, ticks: NDArray[np.int64], depth: Depth) -> list[NDArray[Any]]:
        if not len(ticks) or not any(probes_into(one, depth) for one in self.targets):
            return []
        return self._probe(warp, self._rows(ticks, 1), self._sweep(warp), depth)

    @property
    def can_scan(self) -> bool:
        shards = (frames for target in self.targets for frames, _ in target.frames_by_shard)
        return sum(map(len, shards)) <= tuning.SCANNED_FRAMES

    def scanned(self, ticks: NDArray[np.int64]) -> list[NDArray[Any]]:
        """Without the index, at the query's own tempo and pitch."""
        found, sweep = [], self._sweep(PLAIN)
        for window in np.array_split(ticks, max(round(len(ticks) / tuning.SCAN_TICKS), 1)):
            if len(window) < ROWS_AT_ONCE * self.frame_ticks:
                continue
            rows = self._rows(window, 1)
            codes = self.query.codes(rows.ticks, PLAIN)
            # Every other tick is close enough to the frames' own.
            for phase in range(0, self.frame_ticks, 2):
                some = rows.probed[rows.probed % self.frame_ticks == phase]
                count = min(len(some) - len(some) % ROWS_AT_ONCE, tuning.SCAN_ROWS)
                surest = np.sort(some[np.argsort(-codes.frame_rms[some], kind="stable")[:count]])
                for number, target in enumerate(self.targets if count else ()):
                    seeds = scanned_seeds(target, codes, surest, sweep)
                    found.append(self._candidates(seeds, number, PLAIN, rows))
        return found

    def in_lanes(
        self, lanes: Iterable[Lane], ticks: NDArray[np.int64], depth: Depth, spacing: int = 0
    ) -> list[NDArray[Any]]:
        """Without a `spacing` of the probed ticks, a longer query gets a wider one."""
        if not len(ticks) or not any(probes_into(one, depth) for one in self.targets):
            return []
        if not spacing and self.query.calibrated:
            spacing = self._spacing(
                len(ticks), tuning.RESTORED_WARP_ROWS, tuning.RESTORED_WARP_SPACING
            )
        spacing = spacing or self._spacing(len(ticks), tuning.WARP_ROWS, tuning.WARP_SPACING)
        rows, found = self._rows(ticks, spacing), []
        for warp, tempos in lanes:
            found += self._probe(warp, rows, self._warp_sweep(tempos, rows.spacing), depth)
        return found

    def peaks(self, warps: Warps, ticks: NDArray[np.int64]) -> list[Peaks]:
        """At each of the anchors' tempos; none if nothing has anchors."""
        if not isinstance(self.query, AudioQuery) or not any(t.anchors for t in self.targets):
            return []
        tempos = list(warps.anchor_tempos)
        places, codes = self.query.anchors(
            ticks, tempos, tuning.PEAKS_A_BLOCK, tuning.PEAK_REACH_BANDS
        )
        return [Peaks(places, *pair) for pair in zip(tempos, codes, strict=True)]

    def by_anchors(
        self,
        warps: Warps,
        peaks: Sequence[Peaks],
        ticks: NDArray[np.int64],
        depth: Depth,
        *,
        independent: bool,
    ) -> list[NDArray[Any]]:
        """Probes with those of the peaks that lie at these ticks."""
        query = self.query
        found: list[NDArray[Any]] = []
        if not peaks or not len(ticks) or not isinstance(query, AudioQuery):
            return []
        chosen = np.isin(peaks[0].places["tick"], ticks, kind="table")
        peaks = [one.part(chosen) for one in peaks]
        share = 1 / self._spacing(len(ticks), tuning.DENSE_ROWS, tuning.DENSE_SPACING)
        for number, target in enumerate(self.targets):
            if target.anchors:
                hits = np.concatenate(
                    [
                        anchor_hits(
                            query,
                            one,
                            target,
                            warps.shifts[one.tempo, independent],
                            probes_into(target, depth) * share * warps.anchor_tempos[one.tempo],
                        )
                        for one in peaks
                    ]
                )
                best_first = hits[np.argsort(-hits["level"], kind="stable")]
                most = tuning.ANCHORS_FOLLOWED * (1 + len(ticks) // (2 * tuning.DENSE_ROWS))
                found += self._from_hits(warps, best_first, number, most)
        return found

    def _from_hits(
        self, warps: Warps, hits: NDArray[Any], number: int, most: int
    ) -> list[NDArray[Any]]:
        query = self.query
        found: list[NDArray[Any]] = []
        while len(hits) and len(found) < most:
            frame, tick, shift, tempo, _ = hits[0].item()
            warp = Warp(tempo, shift * SHIFT_CENTS)
            nearest = min(max(round(tick), query.first), query.end - 1)
            rows = self._rows(np.array([nearest]), _ANCHOR_ROW_TICKS)
            sweep = self._warp_sweep(warps.tempos_near(shift, tempo), rows.spacing)
            codes = query.codes(rows.ticks, warp)
            seeds = seed_at(self.targets[number], codes, int(rows.probed[0]), frame, sweep)
            found.append(self._candidates(seeds, number, warp, rows))
            # Other hits on the same line would give the same seed.
            ahead = hits["tick"] - tick
            slip = (hits["frame"] - frame) * self.frame_ticks - ahead * tempo
            same = (abs(ahead) < _CONTEXT_TICKS) & (abs(slip) < self.frame_ticks + abs(ahead) / 6)
            hits = hits[~same] if len(seeds) else hits[1:]
        return found

    def _threshold(self, *, warped: bool) -> float:
        return self.judge.threshold(restored=self.query.calibrated, warped=warped)

    def _spacing(self, ticks: int, rows: int, bounds: tuple[int, int]) -> int:
        """A long query gets fewer rows a second. Odd spacings meet the frames in every phase."""
        least, most = bounds
        return min(max(-(-ticks // rows), least) | 1, most) if self.is_first_block else most

    def _rows(self, probed: NDArray[np.int64], spacing: int) -> _Rows:
        first = max(int(probed[0]) - _CONTEXT_TICKS, self.query.first)
        ticks = np.arange(first, min(probed[-1] + _CONTEXT_TICKS, self.query.end), spacing)
        return _Rows(ticks, spacing, np.unique((probed - first) // spacing))

    def _sweep(self, warp: Warp) -> Sweep:
        floor = tuning.SEED_SHARE * self._threshold(warped=warp != PLAIN)
        pace = np.array([(-1 if warp.reversed else 1) * warp.tempo / self.frame_ticks])
        step, calibrated = round(STEP_TICKS / warp.tempo), self.query.calibrated
        return Sweep(pace, step, calibrated, tuning.FRAME_FLOOR, floor, self.ignored_track)

    def _warp_sweep(self, tempos: Sequence[float], spacing: int) -> Sweep:
        paces, step = np.array(tempos) * (spacing / self.frame_ticks), max(round(10 / spacing), 1)
        floor = tuning.WARP_SEED_SHARE * self._threshold(warped=True)
        calibrated = self.query.calibrated
        return Sweep(paces, step, calibrated, tuning.WARP_FRAME_FLOOR, floor, self.ignored_track)

    def _probe(self, warp: Warp, rows: _Rows, sweep: Sweep, depth: Depth) -> list[NDArray[Any]]:
        codes, found = self.query.codes(rows.ticks, warp), []
        sweep = sweep._replace(copies=self.copies)
        sureness = codes.frame_rms[rows.probed] if self.query.calibrated else depth.sureness
        probes = RowProbes(codes, rows.probed, sureness)
        for number, target in enumerate(self.targets):
            if most := probes_into(target, depth):
                seeds = find_seeds(
                    target, codes, probes.into(target.frames, most, depth.enough), sweep
                )
                found += [self._candidates(seeds, number, warp, rows)] if len(seeds) else []
        return found

    def _candidates(
        self, seeds: NDArray[Any], target: int, warp: Warp, rows: _Rows
    ) -> NDArray[Any]:
        batch = np.empty(len(seeds), CANDIDATE)
        batch["target"], batch["cents"] = target, warp.cents
        batch["hertz"], batch["reversed"] = warp.hertz, warp.reversed
        batch["tempo"] = abs(seeds["frames_a_row"]) * self.frame_ticks / rows.spacing
        for name in ("track", "frame", "similarity", "total", "score"):
            batch[name] = seeds[name]
        for name, row in (("tick", "row"), ("start", "first_row"), ("end", "last_row")):
            batch[name] = rows.ticks[seeds[row]]
        return batch
