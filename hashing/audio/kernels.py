"""The loops that touch every sample. Imported late, so that nothing else waits for numba."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled
from earmark.schemas.fingerprint import Floats

# Sums may be reordered, which vectorises them, but NaN and infinity must still show in them.
_REORDER = {"reassoc", "contract", "nsz"}
# Stated types, or read-only and writable arrays would each get a compilation of their own.
_INPUT = types.Array(types.float32, 1, "C", readonly=True)
_VECTOR, _MATRIX = types.float32[::1], types.float32[:, ::1]


@compiled((_INPUT,), fastmath=_REORDER)
def moments(samples: Floats) -> tuple[float, float]:
    """The mean and the mean square."""
    total = squares = np.float32(0)
    for i in range(len(samples)):
        total += samples[i]
        squares += samples[i] * samples[i]
    return float(total) / len(samples), float(squares) / len(samples)


@compiled((_INPUT, _INPUT, _VECTOR), fastmath=_REORDER)
def mix_pair(left: Floats, right: Floats, out: Floats) -> tuple[float, float, float, float]:
    """Write the mean of two channels. Returns its moments, then those of half their difference."""
    mid_total = mid_squares = side_total = side_squares = np.float32(0)
    for i in range(len(out)):
        mid = (left[i] + right[i]) * np.float32(0.5)
        side = (left[i] - right[i]) * np.float32(0.5)
        out[i] = mid
        mid_total += mid
        mid_squares += mid * mid
        side_total += side
        side_squares += side * side
    size = len(out)
    return (
        float(mid_total) / size,
        float(mid_squares) / size,
        float(side_total) / size,
        float(side_squares) / size,
    )


@compiled((_INPUT, _MATRIX, types.intp[::1], types.intp, _MATRIX), fastmath=_REORDER)
def polyphase(
    signal: Floats, weights: Floats, firsts: NDArray[np.intp], inputs: int, out: Floats
) -> None:
    """out[period, phase] = weights[phase] . signal[period * inputs + firsts[phase] :]"""
    periods, phases = out.shape
    for p0 in range(0, periods, 4):  # four periods share each load of a weight
        p1, p2, p3 = min(p0 + 1, periods - 1), min(p0 + 2, periods - 1), min(p0 + 3, periods - 1)
        for phase in range(phases):
            # Unsigned indices need no check for being negative.
            first = firsts[phase]
            i0, i1 = np.uintp(p0 * inputs + first), np.uintp(p1 * inputs + first)
            i2, i3 = np.uintp(p2 * inputs + first), np.uintp(p3 * inputs + first)
            s0 = s1 = s2 = s3 = np.float32(0)
            for tap in range(np.uintp(weights.shape[1])):
                weight = weights[phase, tap]
                s0 += weight * signal[i0 + tap]
                s1 += weight * signal[i1 + tap]
                s2 += weight * signal[i2 + tap]
                s3 += weight * signal[i3 + tap]
            out[p0, phase], out[p1, phase], out[p2, phase], out[p3, phase] = s0, s1, s2, s3
