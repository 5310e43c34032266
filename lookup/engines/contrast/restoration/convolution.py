"""The network's one operation, compiled. Its maps have too few channels for BLAS to be fast."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from earmark.hashing.compiled import compiled, has_feature
from earmark.lookup.engines.contrast.restoration.network import Layer
from earmark.schemas.fingerprint import Floats

_LANES = 16
_CELLS = 11 if has_feature("avx512f") else 6
"""The sums of so many fit the registers, and both numbers divide the bands with little waste."""
_FLOAT_BYTES = 4


def padded(weights: Floats) -> Floats:
    """A kernel or its bias, with zeros for as many more outputs as `convolve` needs."""
    return np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, -weights.shape[-1] % _LANES)])


def convolve(maps: Floats, kernel: Floats, bias: Floats, layer: Layer) -> Floats:
    """For one clip, with `padded` weights."""
    clip, (row_step, band_step) = maps[0], layer.dilation
    if clip.shape[1] == 1:  # Tiles lie along a row, so make the one column a row.
        clip, kernel, row_step, band_step = clip.swapaxes(0, 1), kernel.swapaxes(0, 1), 1, row_step
    clip, kernel = np.ascontiguousarray(clip), np.ascontiguousarray(kernel)
    out = _convolved(clip, kernel, bias, row_step, band_step, layer.rectified, layer.residual)
    return out[..., : layer.outputs].reshape(*maps.shape[:-1], -1)


@intrinsic
def _tile(
    typing_context: Any,
    source: Any,
    cell_bytes: Any,
    offsets: Any,
    count: Any,
    weights: Any,
    bias: Any,
    target: Any,
    output_bytes: Any,
) -> Any:
    """16 outputs of some neighbouring cells, summed in registers, as Numba would not.

    All arrays are given by address. `offsets` leads from a cell to each of its `count` inputs.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, cell_bytes, offsets, count, weights, bias, target, output_bytes = arguments
        lanes, word = ir.VectorType(ir.FloatType(), _LANES), ir.IntType(64)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)

        def at(start: Any, index: Any, step: Any, kind: Any) -> Any:
            return builder.inttoptr(builder.add(start, builder.mul(index, step)), kind.as_pointer())

        start = builder.load(at(bias, word(0), word(0), lanes), align=_FLOAT_BYTES)
        sums = [cgutils.alloca_once_value(builder, start) for _ in range(_CELLS)]
        with cgutils.for_range(builder, count) as loop:
            weight = builder.load(at(weights, loop.index, output_bytes, lanes), align=_FLOAT_BYTES)
            first = builder.add(source, builder.load(at(offsets, loop.index, word(8), word)))
            for cell, total in enumerate(sums):
                value = builder.load(at(first, word(cell), cell_bytes, ir.FloatType()))
                spread = builder.insert_element(start, value, ir.IntType(32)(0))
                spread = builder.shuffle_vector(spread, spread, first_lane)
                product = builder.fmul(spread, weight, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for cell, total in enumerate(sums):
            place = at(target, word(cell), output_bytes, lanes)
            builder.store(builder.load(total), place, align=_FLOAT_BYTES)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 8), generate


@compiled()
def _convolved(
    maps: Floats,
    kernel: Floats,
    bias: Floats,
    row_step: int,
    band_step: int,
    rectified: bool,
    residual: bool,
) -> Floats:
    rows, bands, inputs = maps.shape
    row_taps, band_taps, _, outputs = kernel.shape
    reach, margin = row_taps // 2 * row_step, band_taps // 2 * band_step
    # The rows in reach, between zeros, take turns in a ring that stays in the cache.
    ring = np.zeros((2 * reach + 1, (bands + 2 * margin + _CELLS) * inputs), np.float32)
    offsets = np.empty((row_taps, band_taps, inputs), np.int64)
    out = np.empty((rows * bands + _CELLS) * outputs, np.float32)
    least = np.float32(0 if rectified else -np.inf)
    for row in range(-reach, rows):
        entering = ring[(row + reach) % len(ring), margin * inputs :]
        if row + reach < rows:
            source = maps[row + reach].ravel()
            for i in range(len(source)):
                entering[i] = max(source[i], least)
        else:
            entering[:] = 0
        if row < 0:
            continue
        for tap, band in np.ndindex(row_taps, band_taps):
            first = (row - reach + tap * row_step) % len(ring) * ring.shape[1]
            for channel in range(inputs):
                offsets[tap, band, channel] = (
                    first + band * band_step * inputs + channel
                ) * _FLOAT_BYTES
        target = out[row * bands * outputs :]
        for cell in range(0, bands, _CELLS):
            for lane in range(0, outputs, _LANES):
                _tile(
                    ring.ctypes.data + cell * inputs * _FLOAT_BYTES,
                    inputs * _FLOAT_BYTES,
                    offsets.ctypes.data,
                    offsets.size,
                    kernel.ctypes.data + lane * _FLOAT_BYTES,
                    bias.ctypes.data + lane * _FLOAT_BYTES,
                    target.ctypes.data + (cell * outputs + lane) * _FLOAT_BYTES,
                    outputs * _FLOAT_BYTES,
                )
        if residual:
            source = maps[row].ravel()
            for i in range(len(source)):
                target[i] += source[i]
    return out[: rows * bands * outputs].reshape(rows, bands, outputs)
