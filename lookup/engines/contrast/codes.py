"""Query frames in the form that the inner loops compare with stored bits.

A stored frame has only signs. A query frame also keeps how reliable each sign is, in two more bit
planes, so that a weighted agreement with a stored frame takes six population counts.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled, inner
from earmark.schemas.fingerprint import Floats

Words: TypeAlias = NDArray[np.uint64]

BITS = 128
SIGNS, TWOS, FOURS, TOTAL, RMS = 0, 2, 4, 6, 7
"""Columns of `Codes.planes`: two words for each of three planes, the sum of the weights, and the
frame's RMS in units of `RMS_STEP`."""
RMS_STEP = 1 / 1024
MUSIC_RMS = 0.8
"""The RMS of clean music's frames. That of noise is 0.5."""
STEPS_A_SIGMA = 64
WEIGHT_A_SIGMA = 4


# Machine instructions that Numba does not expose. A tier lies in many mapped files, so the inner
# loops reach it by address and not through arrays.
@intrinsic
def popcount(typing_context: Any, word: Any) -> Any:
    """The set bits of a 64-bit word."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@intrinsic
def pointer_to(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), generate


@intrinsic
def load32(typing_context: Any, address: Any) -> Any:
    """The unsigned 32 bits at an address, aligned or not."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], ir.IntType(32).as_pointer())
        return builder.zext(builder.load(pointer, align=1), ir.IntType(64))

    return types.int64(types.int64), generate


@intrinsic
def load64(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()))

    return types.uint64(types.int64), generate


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    """Start loading the memory at an address. It never faults."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into every cache level, as data.
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        builder.call(function, [pointer, int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    return types.void(types.int64), generate


class Codes(NamedTuple):
    planes: Words
    """(rows, 8). A silent row is all zeros."""
    strengths: NDArray[np.uint8]
    """(rows, 128): each value's size, finely enough to tell which bits to flip first."""

    @property
    def frame_rms(self) -> Floats:
        return np.float32(RMS_STEP) * self.planes[:, RMS].astype(np.float32)

    def rows(self, chosen: NDArray[np.int64]) -> "Codes":
        return Codes(self.planes.take(chosen, axis=0), self.strengths.take(chosen, axis=0))


def joined(parts: Sequence[Codes]) -> Codes:
    if len(parts) == 1:
        return parts[0]
    return Codes(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def encode(projected: Floats, sigma: float = 0.0) -> Codes:
    """Values are weighed against `sigma`, or else against their own frame's RMS."""
    return Codes(*_encode(projected, sigma))


@compiled(fastmath=True, error_model="numpy")
def _encode(projected: Floats, sigma: float) -> tuple[Words, NDArray[np.uint8]]:
    planes = np.zeros((len(projected), RMS + 1), np.uint64)
    strengths = np.zeros((len(projected), BITS), np.uint8)
    signs = np.zeros(BITS, np.uint8)
    sign_bytes, strength_bytes = signs.view(np.uint64), strengths.view(np.uint64)
    for row in range(len(projected)):
        values, strength, energy = projected[row], strengths[row], np.float32(0)
        for bit in range(BITS):
            energy += values[bit] * values[bit]
        if energy < 1e-6:
            continue
        rms = np.sqrt(energy / BITS)
        planes[row, RMS] = rms / RMS_STEP
        scale = np.float32(STEPS_A_SIGMA / (sigma or rms))
        for bit in range(BITS):
            signs[bit] = values[bit] > 0
            strength[bit] = min(np.int32(abs(values[bit]) * scale), 127)
        for group in range(BITS // 8):
            word, shift, eight = group // 8, np.uint64(group % 8 * 8), strength_bytes[row, group]
            planes[row, SIGNS + word] |= _lowest_bits(sign_bytes[group]) << shift
            planes[row, TWOS + word] |= _lowest_bits(eight >> np.uint64(5)) << shift
            planes[row, FOURS + word] |= _lowest_bits(eight >> np.uint64(6)) << shift
        planes[row, TOTAL] = _weight(planes, row, ~np.uint64(0), ~np.uint64(0))
    return planes, strengths


@inner(forceinline=True, _nrt=False)
def _lowest_bits(eight_bytes: Any) -> Any:
    """Gather the lowest bit of each byte into one byte."""
    lowest = eight_bytes & np.uint64(0x0101010101010101)
    return lowest * np.uint64(0x0102040810204080) >> np.uint64(56)


@inner(forceinline=True, _nrt=False)
def _weight(planes: Words, row: int, low: Any, high: Any) -> int:
    ones = popcount(low) + popcount(high)
    twos = popcount(low & planes[row, TWOS]) + popcount(high & planes[row, TWOS + 1])
    fours = popcount(low & planes[row, FOURS]) + popcount(high & planes[row, FOURS + 1])
    return int(ones + 2 * twos + 4 * fours)


@inner(forceinline=True, _nrt=False)
def similarity_to(planes: Words, row: int, low: Any, high: Any) -> float:
    """About 0.8 for the same audio and 0 for unrelated audio; exactly 0 for a silent row."""
    total = np.int64(planes[row, TOTAL])
    wrong = _weight(planes, row, planes[row, SIGNS] ^ low, planes[row, SIGNS + 1] ^ high)
    return float((total - 2 * wrong) * (total > 0) * (1 / (WEIGHT_A_SIGMA * BITS)))


@inner(forceinline=True, _nrt=False)
def similarity(planes: Words, row: int, frames: Words, frame: int) -> float:
    return similarity_to(planes, row, frames[frame, 0], frames[frame, 1])


@compiled()
def similarities(planes: Words, frames: Words) -> Floats:
    """Each row against the frame at the same place; the frames repeat if there are more rows."""
    out = np.empty(len(planes), np.float32)
    for row in range(len(planes)):
        out[row] = similarity(planes, row, frames, row % len(frames))
    return out
