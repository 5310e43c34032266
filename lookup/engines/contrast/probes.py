"""Multi-probe LSH: choosing the buckets that a query's words most likely fell in, and reading them.

A cost is minus the logarithm of a chance, in `COSTS_A_NAT`. Flipping a bit costs its log-odds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format import tier as tier_format
from earmark.catalog.format.shard import LshTables, Shard
from earmark.hashing.compiled import compiled, inner
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.codes import (
    FOURS,
    SIGNS,
    STEPS_A_SIGMA,
    TOTAL,
    TWOS,
    WEIGHT_A_SIGMA,
    Codes,
    Words,
    load32,
    popcount,
    prefetch,
)
from earmark.schemas.fingerprint import Floats

DIRECTORY, POSTINGS = 0, 1
ORIGIN, FIRST, END = 0, 1, 2
"""Columns of `Searchable.pages`: the address that frame 0 would have, and the shard's bounds."""
START, STOP, TRACK_KEY = 0, 1, 2
"""Rows of `Searchable.tracks`. The track key is -1 for a track that is not live."""
FRAME_BYTES = 16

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

SHARD_BUCKET_BITS = 20
"""Those of a full shard's own tables."""
_BATCH = 256
_AHEAD = 16
_ROOM = 8192
_CROWDING_COSTS = (COSTS_A_NAT * np.log(np.arange(1 << 11).clip(1))).astype(np.float32)
_HOPELESS = -2 * COSTS_A_NAT


class Tables(NamedTuple):
    addresses: NDArray[np.int64]
    """(tables, ranges, 2): where each file's directory and postings are mapped."""
    layout: tier_format.Layout


class Searchable:
    """Frames and tracks are numbered through all its shards. It keeps their files mapped."""

    def __init__(self, source: tier_format.OpenTier | Shard) -> None:
        self._source = source
        self.anchors: Tables | None = None
        if isinstance(source, tier_format.OpenTier):
            self._shards: Sequence[Shard] = source.shards
            self.frames, self.anchors = (
                _of_tier(source, tier_format.FRAME_TABLES),
                _of_tier(source, tier_format.ANCHOR_TABLES),
            )
        else:
            assert isinstance(source.index, LshTables)
            self._shards, self.frames = [source], _of_shard(source.index)
        self.most_bucket_bits = self.frames.layout.bucket_bits
        """Of all the tables that are searched with it."""
        starts = tier_format.first_frames([len(shard.values) for shard in self._shards])
        self.frames_by_shard = [
            (shard.values.view(np.uint64), int(first))
            for shard, first in zip(self._shards, starts, strict=False)
        ]
        pages, tracks = [], []
        for shard, first in zip(self._shards, starts, strict=False):
            origin = shard.values.ctypes.data - first * FRAME_BYTES
            pages.append((origin, first, first + len(shard.values)))
            bounds = shard.track_starts + first
            tracks.append([bounds[:-1], bounds[1:], np.where(shard.live, shard.track_keys, -1)])
        self.pages = np.repeat(
            np.array(pages, np.int64), np.diff(starts) >> tier_format.PAGE_BITS, axis=0
        )
        self.tracks: NDArray[np.int64] = np.concatenate(tracks, axis=1)
        self._first_tracks = np.cumsum([0, *(len(shard.live) for shard in self._shards)])

    def locate(self, track: int) -> tuple[Shard, int]:
        """The shard that holds a track, and its position there."""
        number = int(np.searchsorted(self._first_tracks, track, side="right")) - 1
        return self._shards[number], track - int(self._first_tracks[number])


def searchables(shards: Sequence[Shard], tiers: Sequence[tier_format.OpenTier]) -> list[Searchable]:
    found = [*map(Searchable, tiers), *(Searchable(shard) for shard in shards if shard.index)]
    live = [one for one in found if (one.tracks[TRACK_KEY] >= 0).any()]
    most = max((one.most_bucket_bits for one in live), default=0)
    for one in live:
        one.most_bucket_bits = most
    return live


def _of_tier(tier: tier_format.OpenTier, tables: range) -> Tables:
    addresses = [
        [
            (one[f"directory_{t}"].ctypes.data, one[f"postings_{t}"].ctypes.data)
            for one in tier.ranges
        ]
        for t in tables
    ]
    return Tables(np.array(addresses, np.int64), tier.layout(tables[0]))


def _of_shard(own: LshTables) -> Tables:
    rows = zip(own.directory, own.postings, strict=True)
    addresses = [[(directory.ctypes.data, postings.ctypes.data)] for directory, postings in rows]
    layout = tier_format.Layout(own.bucket_bits, own.tag_bits, own.frame_bits, 4)
    return Tables(np.array(addresses, np.int64), layout)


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
    layout: tier_format.Layout,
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


@inner()
def work_space(copies: int) -> NDArray[np.int64]:
    """For `read_postings`, which then reads so many further postings with a word's own tag."""
    return np.empty((4, _ROOM + copies), np.int64)


@inner(_nrt=False)
def read_postings(
    probes: Probes,
    first: int,
    addresses: NDArray[np.int64],
    layout: tier_format.Layout,
    checks_a_probe: float,
    found: NDArray[np.int64],
) -> tuple[int, int]:
    """Reads some probes from `first` on, into rows `found[0]` and their values `found[1]`.

    Returns the next probe and the count. `checks_a_probe` is how many values can be checked in
    the time of one probe, which decides how unlikely a tag is still worth it.
    """
    rows, values, starts, ends = found[0], found[1], found[2], found[3]
    batch = min(_BATCH, len(probes.buckets) - first)
    _find_postings(probes, first, addresses, layout, starts[:batch], ends)
    count, size, most = 0, layout.posting_bytes, _most_postings(layout)
    value_mask = (1 << layout.value_bits) - 1
    allowance = COSTS_A_NAT * np.log(checks_a_probe * (1 << layout.tag_bits))
    for i in range(batch):
        if count + most >= _ROOM:
            return first + i, count
        if i + _AHEAD < batch:
            prefetch(starts[i + _AHEAD])
            prefetch(ends[i + _AHEAD] - 1)
        start, end, word = starts[i], ends[i], probes.words[probes.owners[first + i]]
        held = (end - start) // size if size != 4 else (end - start) >> 2
        # In a crowded bucket each tag stands for more values, of which only one can be right.
        spare = probes.slack[first + i] + allowance - word["tag_cost"]
        spare -= _CROWDING_COSTS[min(held, most)]
        if spare < _HOPELESS:
            continue
        tag, weights, before = word["tag"], word["weights"], count
        tolerance = int(max(spare, 0) / word["weight_cost"])
        if held > most:
            start, copies = _first_with(tag, start, end, layout), len(values) - _ROOM
            start, stop = min(start, end - most * size), end
            end = start + most * size
            if copies:
                end = min(_first_with(tag + 1, end, stop, layout), end + copies * size)
        while start < end:
            posting = _posting(start, size)
            wrong = (posting >> layout.value_bits ^ tag) * 0x01010101010101
            values[np.uint64(count)] = posting & value_mask
            count += popcount(wrong & weights) <= tolerance
            start += size
        for kept in range(before, count):
            rows[kept] = word["row"]
    return first + batch, count


@inner(forceinline=True, _nrt=False)
def _most_postings(layout: tier_format.Layout) -> int:
    """What is read of an overfull bucket. A large tier's have more copies of one sound."""
    return tuning.MOST_POSTINGS << max(layout.bucket_bits - SHARD_BUCKET_BITS, 0) // 2


@inner(forceinline=True, _nrt=False)
def _posting(address: int, size: int) -> int:
    low = load32(address)
    return int(low if size == 4 else low | load32(address + 2) >> 16 << 32)


@inner(_nrt=False)
def _find_postings(
    probes: Probes,
    first: int,
    addresses: NDArray[np.int64],
    layout: tier_format.Layout,
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
) -> None:
    """Fills in the addresses that bound the postings of the probes from `first` on."""
    shift = layout.bucket_bits - popcount(addresses.shape[1] - 1)
    for i in range(len(starts)):
        bucket = np.int64(probes.buckets[first + i])
        table, file = probes.words[probes.owners[first + i]]["table"], bucket >> shift
        starts[i] = addresses[table, file, DIRECTORY] + 4 * (bucket & (1 << shift) - 1)
        ends[i] = addresses[table, file, POSTINGS]
        prefetch(starts[i])
    for i in range(len(starts)):
        entry, origin = starts[i], ends[i]
        starts[i] = origin + load32(entry) * layout.posting_bytes
        ends[i] = origin + load32(entry + 4) * layout.posting_bytes
        if i < _AHEAD:
            prefetch(starts[i])
            prefetch(ends[i] - 1)


@inner(_nrt=False)
def _first_with(tag: int, start: int, end: int, layout: tier_format.Layout) -> int:
    size = layout.posting_bytes
    while start < end:
        middle = start + (end - start) // size // 2 * size
        if _posting(middle, size) >> layout.value_bits < tag:
            start = middle + size
        else:
            end = middle
    return start
