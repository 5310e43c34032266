"""Multi-probe LSH: the buckets that a query's words most likely belong in.

A cost is minus the logarithm of a chance, in `COSTS_A_NAT`. Flipping a bit costs its log-odds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.tier import Layout
from earmark.hashing.compiled import compiled, inner
from earmark.lookup.engines.contrast.frames.codes import (
    FOURS,
    SIGNS,
    STEPS_A_SIGMA,
    TOTAL,
    TWOS,
    WEIGHT_A_SIGMA,
    Codes,
    Words,
)
from earmark.lookup.engines.contrast.seeding.tables import Tables
from earmark.schemas.fingerprint import Floats

COSTS_A_NAT = 4
WORD = np.dtype(
    [
        ("row", "i4"),
        ("table", "i4"),
        ("tag", "i8"),
        ("weights", "i8"),
        ("tag_cost", "f4"),
        ("weight_cost", "f4"),
    ],
    align=True,
)
"""`weights` has the tag's three planes, each repeated as often as it weighs, so that one count
gives a weighted distance. `tag_cost` is that of a tag with no bit wrong."""

_LEVELS = 64
_MOST_BIT_COST = 127
_KEEPING_COSTS = (
    COSTS_A_NAT * np.log1p(np.exp(-np.arange(_MOST_BIT_COST + 1) / COSTS_A_NAT))
).astype(np.float32)
_CHANCES = np.exp(-np.arange(_LEVELS) / COSTS_A_NAT)
_FEWEST_WORDS_COUNTED = 64
_PROBES_A_WORD_COUNTED = 64


class Probes(NamedTuple):
    words: NDArray[Any]
    owners: NDArray[np.uint32]
    """For each probe, its place in `words`. Ascending."""
    buckets: NDArray[np.uint32]
    slack: NDArray[np.uint8]
    """By how much each costs less than the last that was worth making."""


class RowProbes:
    """Chooses probes for some rows of a query. Tables of one shape share them."""

    def __init__(self, codes: Codes, rows: NDArray[np.int64], sureness: Floats | float) -> None:
        """`sureness` is the RMS of the bits' log-odds, for each row or for all."""
        self._codes, self._rows = codes, rows
        self._scales = np.full(len(rows), sureness, np.float32) * np.float32(COSTS_A_NAT)
        self._chosen: dict[tuple[float, ...], Probes] = {}

    def into(self, tables: Tables, most: float, enough: float = np.inf) -> Probes:
        """About `most` a row and table, or fewer if a copy would be met `enough` times a row."""
        count, layout, rows = len(tables.addresses), tables.layout, len(self._rows)
        if (kind := (count, layout.bucket_bits, layout.tag_bits, most, enough)) not in self._chosen:
            made = _words(*self._codes, self._rows, self._scales, count, layout)
            bounds = most * count * rows, enough * rows
            self._chosen[kind] = _likeliest(self._codes.planes, *made, count, *bounds)
        return self._chosen[kind]


def _likeliest(
    planes: Words,
    words: NDArray[Any],
    costs: NDArray[np.uint8],
    bases: NDArray[np.int64],
    tables: int,
    most: float,
    enough: float,
) -> Probes:
    step = max(len(words) // max(_FEWEST_WORDS_COUNTED, int(most) // _PROBES_A_WORD_COUNTED), 1)
    step += step % tables == 0 and step > 1  # So that every table is counted.
    counts = _counts(costs, bases, step) * (len(words) / max(len(bases[::step]), 1))
    # A bucket that is no likelier than any other is not worth a look.
    useful = int(COSTS_A_NAT * (costs.shape[1] * np.log(2) - 1))
    cheapest = int(bases.min(initial=_LEVELS))
    affordable = int(np.searchsorted(counts.cumsum(), most, side="right")) - 1
    needed = int(np.searchsorted((counts * _CHANCES).cumsum(), enough))
    limit = max(min(affordable, needed, useful, _LEVELS - 1), cheapest)
    room = int(1.5 * most) + len(words) + 1
    while True:
        owners, buckets = np.empty((2, room), np.uint32)
        made = Probes(words, owners, buckets, np.empty(room, np.uint8))
        count = _flip(planes, costs, bases, limit, made)
        if count < room:
            return Probes(words, made.owners[:count], made.buckets[:count], made.slack[:count])
        limit -= 1


@inner(forceinline=True, _nrt=False)
def _word(planes: Words, row: int, plane: int, table: int) -> int:
    return int(np.int64(planes[row, plane + table // 2]) >> (table % 2 * 32) & 0xFFFFFFFF)


@compiled()
def _words(
    planes: Words,
    strengths: NDArray[np.uint8],
    rows: NDArray[np.int64],
    scales: Floats,
    tables: int,
    layout: Layout,
) -> tuple[NDArray[Any], NDArray[np.uint8], NDArray[np.int64]]:
    """The audible rows' words, the costs of their buckets' bits, and that of flipping none."""
    words, count = np.empty(len(rows) * tables, WORD), 0
    costs = np.empty((len(words), layout.bucket_bits), np.uint8)
    bases = np.empty(len(words), np.int64)
    shift, mask = 32 - layout.bucket_bits - layout.tag_bits, (1 << layout.tag_bits) - 1
    for i in range(len(rows)):
        row, scale = rows[i], scales[i] / np.float32(STEPS_A_SIGMA)
        for table in range(tables if planes[row, TOTAL] else 0):
            word, strength = words[count], strengths[row, 32 * table + shift :]
            base, tag_cost = np.float32(0), np.float32(0)
            for bit in range(layout.tag_bits + layout.bucket_bits):
                # Uneven rounding, so that bits of one strength do not all come at one cost.
                rounding = np.float32((bit * 5 + row) % 8) / 4 - np.float32(0.375)
                cost = min(max(int(strength[bit] * scale + rounding), 1), _MOST_BIT_COST)
                if bit < layout.tag_bits:
                    tag_cost += _KEEPING_COSTS[cost]
                else:
                    base += _KEEPING_COSTS[cost]
                    costs[count, bit - layout.tag_bits] = cost
            twos = _word(planes, row, TWOS, table) >> shift & mask
            fours = _word(planes, row, FOURS, table) >> shift & mask
            word["row"], word["table"] = row, table
            word["tag"] = _word(planes, row, SIGNS, table) >> shift & mask
            word["weights"] = mask | twos * 0x010100 | fours * 0x01010101000000
            word["tag_cost"], word["weight_cost"] = tag_cost, scales[i] / WEIGHT_A_SIGMA
            bases[count], count = round(base), count + 1
    return words[:count], costs[:count], bases[:count]


@compiled(fastmath=True)
def _counts(costs: NDArray[np.uint8], bases: NDArray[np.int64], step: int) -> Floats:
    """How many buckets of every `step`th word have each cost."""
    total = np.zeros(_LEVELS, np.float32)
    both = np.zeros((2, _MOST_BIT_COST + _LEVELS), np.float32)
    for word in range(0, len(costs), step):
        if bases[word] >= _LEVELS:
            continue
        both[0] = 0
        both[0, _MOST_BIT_COST + bases[word]] = 1
        for bit in range(costs.shape[1]):
            kept, after = both[bit % 2, _MOST_BIT_COST:], both[1 - bit % 2, _MOST_BIT_COST:]
            flipped = both[bit % 2, _MOST_BIT_COST - costs[word, bit] :]
            for level in range(_LEVELS):
                after[level] = kept[level] + flipped[level]
        total += both[costs.shape[1] % 2, _MOST_BIT_COST:]
    return total


@compiled()
def _flip(
    planes: Words, costs: NDArray[np.uint8], bases: NDArray[np.int64], limit: int, probes: Probes
) -> int:
    """Fills in the probes up to a cost, and counts them. It stops when there is no more room."""
    words, owners, buckets, slack = probes
    bits, count = costs.shape[1], 0
    next_ranks = np.empty(len(buckets), np.uint8)
    order = np.empty(bits + 1, np.int64)
    for owner in range(len(words)):
        if bases[owner] > limit:
            continue
        # The bits that can be afforded, cheapest first, as a cost above a bit's number.
        affordable = 0
        for bit in range(bits):
            if costs[owner, bit] <= limit - bases[owner]:
                entry, place = np.int64(costs[owner, bit]) << 8 | bit, affordable
                while place and order[place - 1] > entry:
                    order[place], place = order[place - 1], place - 1
                order[place], affordable = entry, affordable + 1
        order[affordable] = 1 << 30
        first = parent = count
        own = _word(planes, words[owner]["row"], SIGNS, words[owner]["table"]) >> (32 - bits)
        buckets[count], slack[count], next_ranks[count] = own, limit - bases[owner], 0
        count += 1
        while parent < count < len(buckets):
            rank, left = np.int64(next_ranks[parent]), np.int64(slack[parent])
            while order[rank] >> 8 <= left and count < len(buckets):
                buckets[count] = buckets[parent] ^ 1 << (order[rank] & 0xFF)
                slack[count], next_ranks[count] = left - (order[rank] >> 8), rank + 1
                rank, count = rank + 1, count + 1
            parent += 1
        owners[first:count] = owner
        if count == len(buckets):
            break
    return count
