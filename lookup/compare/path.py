"""The compiled search for the best path through a band of alignments."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.lookup.engines.contrast.frames.intrinsics import popcount
from earmark.schemas.fingerprint import Floats

REACH = 192
"""Ticks on either side of the guide: 6 s."""
_BITS = 128
_JUMP_COST = 4.0
_TICK_COST = 0.01
"""For each tick that a jump spans, so that the nearest of a loop's repeats wins."""
_DRIFT_COST = 0.5
_SURPLUS = 0.03


@compiled()
def agreement(a: NDArray[np.uint64], a_tick: int, b: NDArray[np.uint64], b_tick: int) -> float:
    """The correlation of two ticks' signs; 0 outside A, and for digital silence."""
    if not 0 <= a_tick < len(a) or a[a_tick, 0] == 0 or b[b_tick, 0] == 0:
        return 0.0
    errors = popcount(a[a_tick, 0] ^ b[b_tick, 0]) + popcount(a[a_tick, 1] ^ b[b_tick, 1])
    return float(1 - 2 * errors / _BITS)


@compiled()
def agreements(a: NDArray[np.uint64], b: NDArray[np.uint64], places: NDArray[np.int64]) -> Floats:
    """Each tick of B against the tick of A at its place."""
    out = np.empty(len(b), np.float32)
    for tick in range(len(b)):
        out[tick] = agreement(a, places[tick], b, tick)
    return out


@compiled()
def best_path(
    a: NDArray[np.uint64],
    b: NDArray[np.uint64],
    guide: NDArray[np.int64],
    leaps: NDArray[np.int64],
    usual: float,
) -> tuple[NDArray[np.int64], float]:
    """The tick of A for each tick of B, within `REACH` of the guide, and the path's score.

    `leaps` is how far the guide jumps on entering each tick. A tick gains nothing below a third of
    the `usual` agreement, and little more above three quarters, where only the phase differs.
    """
    states = 2 * REACH + 1
    came_from = np.empty((len(b), states), np.int16)
    totals, before = np.zeros(states), np.zeros(states)
    nearest = np.empty(states, np.int64)
    for tick in range(len(b)):
        totals, before = before, totals
        _best_origins(before, nearest)
        for state in range(states):
            same = state + leaps[tick]
            origin = nearest[min(max(same, 0), states - 1)]
            best = before[origin] - _JUMP_COST - _TICK_COST * min(abs(origin - same), states)
            for other in range(max(same - 1, 0), min(same + 2, states)):
                total = before[other] - _DRIFT_COST * abs(other - same)
                if total > best:
                    best, origin = total, other
            share = agreement(a, guide[tick] + state - REACH, b, tick) / usual
            totals[state] = best + min(max(2.5 * share - 0.8, 0.0), 1 + _SURPLUS * share)
            came_from[tick, state] = origin
    # Where nothing tells the alignments apart, the guide wins.
    state = int(np.argmax(totals - 1e-6 * np.abs(np.arange(states) - REACH)))
    worth, places = totals[state], np.empty(len(b), np.int64)
    for tick in range(len(b) - 1, -1, -1):
        places[tick] = guide[tick] + state - REACH
        state = came_from[tick, state]
    return places, worth


@compiled()
def _best_origins(totals: NDArray[np.float64], origins: NDArray[np.int64]) -> None:
    """For each state, the one that is best to jump from: a distance transform in two sweeps."""
    best = 0
    for state in range(len(totals)):
        if totals[state] >= totals[best] - _TICK_COST * (state - best):
            best = state
        origins[state] = best
    for state in range(len(totals) - 2, -1, -1):
        left, right = origins[state], origins[state + 1]
        from_right = totals[right] - _TICK_COST * abs(right - state)
        if from_right > totals[left] - _TICK_COST * (state - left):
            origins[state] = right
