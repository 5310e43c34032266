"""Finding warped audio by its anchors, which give the pitch, so that none has to be tried.

A posting whose word is near that of a peak in the query says where a frame would lie, and at what
pitch. Nearly all are chance, and are turned away by comparing one frame and then a few more.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.tier import BAND_BITS, Layout
from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.codes import Codes, Words, similarity
from earmark.lookup.engines.contrast.frames.intrinsics import prefetch
from earmark.lookup.engines.contrast.frames.query import MAX_SHIFT, AudioQuery
from earmark.lookup.engines.contrast.seeding.postings import read_postings, work_space
from earmark.lookup.engines.contrast.seeding.probes import Probes, RowProbes
from earmark.lookup.engines.contrast.seeding.seeds import address_of, frames_around
from earmark.lookup.engines.contrast.seeding.tables import Searchable
from earmark.schemas.fingerprint import ANCHOR_TICKS_A_FRAME

HIT = np.dtype([("frame", "i8"), ("tick", "f8"), ("shift", "i8"), ("tempo", "f8"), ("level", "f8")])
"""A frame at a tick of the query, `shift` bands higher, under one of the plan's tempos."""

_NEIGHBOURS = np.array([-3, -2, 2, 3])
_MOST_HITS_A_PEAK = 512
_AHEAD = 32
_SHIFTS = 2 * MAX_SHIFT + 1


class Peaks(NamedTuple):
    """The strongest of a stretch of the query, hashed as if it ran at that tempo."""

    places: NDArray[Any]
    tempo: float
    codes: Codes

    def part(self, chosen: NDArray[np.bool_]) -> Peaks:
        codes = Codes(self.codes.planes[chosen], self.codes.strengths[chosen])
        return Peaks(self.places[chosen], self.tempo, codes)


def anchor_hits(
    query: AudioQuery, peaks: Peaks, target: Searchable, shifts: NDArray[np.bool_], probes: float
) -> NDArray[Any]:
    """The hits whose frames agree. `shifts` says which to allow, around the middle one."""
    assert target.anchors
    addresses, layout = target.anchors
    hits = np.empty(len(peaks.places) * _MOST_HITS_A_PEAK, HIT)
    chosen = RowProbes(peaks.codes, np.arange(len(peaks.places)), tuning.ANCHOR_SURENESS).into(
        target.anchors, probes
    )
    hits = hits[: _collect(chosen, peaks.places, peaks.tempo, shifts, addresses, layout, hits)]
    hits["level"] = _levels(query, target, hits, peaks.tempo, np.zeros(1, np.int64))
    hits = hits[hits["level"] >= tuning.ANCHOR_FRAME_FLOOR]
    around = _levels(query, target, hits, peaks.tempo, _NEIGHBOURS)
    hits["level"] = (hits["level"] + around) / (len(_NEIGHBOURS) + 1)
    return np.asarray(hits[hits["level"] >= tuning.ANCHOR_LEVEL_FLOOR])


def _levels(
    query: AudioQuery,
    target: Searchable,
    hits: NDArray[Any],
    tempo: float,
    offsets: NDArray[np.int64],
) -> NDArray[np.float64]:
    """Each hit's similarity, summed over the frames that lie so many from its own."""
    ticks = hits["tick"][:, None] + ANCHOR_TICKS_A_FRAME * offsets / tempo
    # Making the query's frame is what costs, so hits at one pitch and within a tick share one.
    places = np.rint(ticks / 2).astype(np.int64) * _SHIFTS + hits["shift"][:, None] + MAX_SHIFT
    places, rows = np.unique(places, return_inverse=True)
    half_ticks, shifts = np.divmod(places, _SHIFTS)
    planes = query.planes_at_shifts(2 * half_ticks, shifts - MAX_SHIFT, tempo)
    return _summed(planes[rows.ravel()], hits, offsets, target.pages)


@compiled()
def _collect(
    probes: Probes,
    peaks: NDArray[Any],
    tempo: float,
    allowed: NDArray[np.bool_],
    addresses: NDArray[np.int64],
    layout: Layout,
    hits: NDArray[Any],
) -> int:
    found, taken = work_space(0), np.zeros(len(peaks), np.int64)
    probe, count, reach = 0, 0, len(allowed) // 2
    while probe < len(probes.buckets):
        probe, near = read_postings(
            probes, probe, addresses, layout, tuning.ANCHOR_CHECKS_A_PROBE, found
        )
        for i in range(near):
            row, value = found[0, i], found[1, i]
            peak = peaks[row]
            tick, shift = value >> BAND_BITS, peak["band"] - (value & (1 << BAND_BITS) - 1)
            if abs(shift) <= reach and allowed[reach + shift] and taken[row] < _MOST_HITS_A_PEAK:
                hit, late = hits[count], tick % ANCHOR_TICKS_A_FRAME
                hit["frame"], hit["shift"] = tick // ANCHOR_TICKS_A_FRAME, shift
                hit["tick"], hit["tempo"] = peak["tick"] - late / tempo, tempo
                count, taken[row] = count + 1, taken[row] + 1
    return count


@compiled()
def _summed(
    planes: Words, hits: NDArray[Any], offsets: NDArray[np.int64], pages: NDArray[np.int64]
) -> NDArray[np.float64]:
    out = np.zeros(len(hits))
    for i in range(len(hits)):
        prefetch(address_of(pages, hits[min(i + _AHEAD, len(hits) - 1)]["frame"]))
        frames, first = frames_around(pages, hits[i]["frame"])
        for k in range(len(offsets)):
            frame = hits[i]["frame"] - first + offsets[k]
            if 0 <= frame < len(frames):
                out[i] += similarity(planes, i * len(offsets) + k, frames, frame)
    return out
