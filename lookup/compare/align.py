"""Laying B over A tick by tick, by the `contrast` hash, whose ticks are 32 ms apart.

The ordinary search finds the stretches that the two share, at any tempo and pitch. It bridges
short interruptions, so its plays only guide a finer search.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.lsh import build_tables
from earmark.catalog.format.shard import Shard
from earmark.catalog.open_index import OpenIndex
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.protocol import fingerprint_samples
from earmark.lookup.compare.path import REACH, agreements, best_path
from earmark.lookup.engines.contrast.frames.codes import SIGNS
from earmark.lookup.engines.contrast.frames.query import PLAIN, AudioQuery, Warp
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.lookup.engines.registry import open_engine
from earmark.schemas.fingerprint import Floats

_BLOCK_SAMPLES = 1 << 20
_CONTEXT_TICKS = 16
_SOLE_GUIDES = 3
_LEAST_AGREEMENT = 0.15


@dataclass(frozen=True, eq=False)
class Alignment:
    """A row for each tick of B."""

    places: NDArray[np.int64]
    """The tick of A that it lies on, or would if the two agreed there; perhaps outside A."""
    agreement: Floats
    usual: float
    """The agreement where the two are the same audio, which noise lowers."""
    main: Play
    """The longest stretch that the search found."""


def find_plays(scheme: Contrast, a: Floats, b: Floats, options: SearchOptions) -> list[Play]:
    """Search for B in a catalog that holds A alone."""
    stored = fingerprint_samples(scheme, a)
    entries = scheme.index_entries(stored)
    shard = Shard(
        track_keys=np.zeros(1, np.int64),
        track_starts=np.array([0, len(stored)]),
        values=stored.values,
        active_bits=np.packbits(stored.active, bitorder="little"),
        index=build_tables(entries.frames.astype(np.uint32), entries.words, len(stored)),
        live=np.ones(1, np.bool_),
    )
    # The compiled loops are specialised for mapped shards, which are read-only.
    for array in (shard.track_starts, shard.values, shard.active_bits, *_arrays(shard.index)):
        array.flags.writeable = False
    # B is laid over A in one direction and at one pitch, and its cuts are found afterwards.
    options = replace(options, finds_edits=False)
    search = open_engine(scheme, OpenIndex.of_shards([shard])).search(options)
    return [play for block in _blocks(b) for play in search.feed(block)] + search.finish()


def _arrays(holder: object) -> list[NDArray[np.generic]]:
    return [value for value in vars(holder).values() if isinstance(value, np.ndarray)]


def _blocks(samples: Floats) -> list[Floats]:
    return np.split(samples, range(_BLOCK_SAMPLES, len(samples), _BLOCK_SAMPLES))


def align(scheme: Contrast, a: Floats, b: Floats, plays: list[Play]) -> Alignment:
    longest = sorted(plays, key=lambda play: play.query_start - play.query_end)
    main = longest[0]
    ours = _signs(scheme, a, PLAIN)
    theirs = _signs(scheme, b, Warp(main.tempo, main.pitch_cents))
    times = np.asarray(np.arange(len(theirs)) * scheme.tick_seconds, np.float64)
    everything = _guide(plays, times, scheme.tick_seconds)
    inside = np.zeros(len(times), np.bool_)
    for play in plays:
        inside[slice(*np.searchsorted(times, (play.query_start, play.query_end)))] = True
    # The search can be a tick off, which costs a fifth of the agreement.
    usual = max(
        _LEAST_AGREEMENT,
        *(
            float(np.median(agreements(ours, theirs, everything[0] + shift)[inside]))
            for shift in (-1, 0, 1)
        ),
    )
    # In looped music the plays may sit on different repeats, where one line would do for all.
    sole = longest[:_SOLE_GUIDES] if len(plays) > 1 else []
    if abs(len(ours) - len(theirs) * main.tempo) < REACH:
        sole.append(dataclasses.replace(main, query_start=0, track_start=0))
    guides = [everything, *(_guide([play], times, scheme.tick_seconds) for play in sole)]
    paths = (best_path(ours, theirs, *guide, usual) for guide in guides)
    places, _ = max(paths, key=lambda path: path[1])
    return Alignment(places, agreements(ours, theirs, places), usual, main)


def _signs(scheme: Contrast, samples: Floats, warp: Warp) -> NDArray[np.uint64]:
    """(ticks, 2): the hash's bits at every tick, with the warp undone."""
    query, parts, done = AudioQuery(scheme), [], 0
    blocks = _blocks(samples)
    for number, block in enumerate(blocks, 1):
        query.feed(block, last=number == len(blocks))
        parts.append(query.codes(np.arange(done, query.end), warp).planes[:, SIGNS : SIGNS + 2])
        done = query.end
        query.forget_before(done - _CONTEXT_TICKS)
    return np.ascontiguousarray(np.concatenate(parts))


def _guide(
    plays: list[Play], times: NDArray[np.float64], tick_seconds: float
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Where the nearest play puts each tick of B, and how far that leaps between plays."""
    plays = sorted(plays, key=lambda play: play.query_start)
    b_start, b_end, a_start, tempo = np.array(
        [(play.query_start, play.query_end, play.track_start, play.tempo) for play in plays]
    ).T
    nearest = np.searchsorted(np.maximum.accumulate((b_end[:-1] + b_start[1:]) / 2), times)

    def places(play: NDArray[np.intp]) -> NDArray[np.int64]:
        seconds = a_start[play] + (times - b_start[play]) * tempo[play]
        return np.asarray(np.round(seconds / tick_seconds), np.int64)

    guide = places(nearest)
    return guide, guide - places(np.concatenate([nearest[:1], nearest[:-1]]))
