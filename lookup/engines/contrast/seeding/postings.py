"""Reading the buckets that were chosen, and keeping the postings whose tags are likely enough."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from earmark.catalog.format.tier import Layout
from earmark.hashing.compiled import inner
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.intrinsics import load32, popcount, prefetch
from earmark.lookup.engines.contrast.seeding.probes import COSTS_A_NAT, Probes
from earmark.lookup.engines.contrast.seeding.tables import DIRECTORY, POSTINGS

SHARD_BUCKET_BITS = 20
"""Those of a full shard's own tables."""
_BATCH = 256
_AHEAD = 16
_ROOM = 8192
_CROWDING_COSTS = (COSTS_A_NAT * np.log(np.arange(1 << 11).clip(1))).astype(np.float32)
_HOPELESS = -2 * COSTS_A_NAT


@inner()
def work_space(copies: int) -> NDArray[np.int64]:
    """For `read_postings`, which then reads so many further postings with a word's own tag."""
    return np.empty((4, _ROOM + copies), np.int64)


@inner(_nrt=False)
def read_postings(
    probes: Probes,
    first: int,
    addresses: NDArray[np.int64],
    layout: Layout,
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
def _most_postings(layout: Layout) -> int:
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
    layout: Layout,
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
def _first_with(tag: int, start: int, end: int, layout: Layout) -> int:
    size = layout.posting_bytes
    while start < end:
        middle = start + (end - start) // size // 2 * size
        if _posting(middle, size) >> layout.value_bits < tag:
            start = middle + size
        else:
            end = middle
    return start
