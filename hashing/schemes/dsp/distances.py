"""Distances between aligned hashes shaped (..., frames, width), and their false-alarm rates."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LAST_TWO = (-2, -1)


def bit_error_rate(first: NDArray[np.uint8], second: NDArray[np.uint8]) -> NDArray[np.float64]:
    return np.asarray(np.bitwise_count(first ^ second).mean(axis=_LAST_TWO) / 8)


def false_positive_rate(error_rate: float, bits: int = 8192, spread: float = 3) -> float:
    """The chance that unrelated audio's bit error rate is under `error_rate`.

    It takes the bits for fair coins, with `spread` times their standard deviation.
    """
    return math.erfc((1 - 2 * error_rate) * math.sqrt(bits) / (spread * math.sqrt(2))) / 2


def standardised_block(values: NDArray[Any]) -> NDArray[Any]:
    """Zero mean and unit variance over the whole block."""
    return _unit_variance(values, values.mean(_LAST_TWO, keepdims=True))


def standardised_columns(values: NDArray[Any]) -> NDArray[Any]:
    """Each column about its own mean, and unit variance over the whole block."""
    return _unit_variance(values, values.mean(-2, keepdims=True))


def _unit_variance(values: NDArray[Any], mean: NDArray[Any]) -> NDArray[Any]:
    """Zeros where the only variation is rounding error."""
    centred = values - mean
    spread = np.sqrt(np.square(centred).mean(_LAST_TWO, keepdims=True))
    varies = spread > 1e-4 * np.abs(mean).max(_LAST_TWO, keepdims=True) + 1e-12
    return np.asarray(centred * (varies / np.where(varies, spread, 1)).astype(centred.dtype))


def correlation(first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
    """The absolute normalised correlation."""
    products = standardised_columns(first) * standardised_columns(second)
    return np.asarray(np.minimum(np.abs(products.mean(_LAST_TWO, np.float64)), 1))


def l2_distance(first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
    """The Euclidean distance over the number of values."""
    squares = np.square(first - second)
    count = squares.shape[-2] * squares.shape[-1]
    return np.asarray(np.sqrt(squares.sum(_LAST_TWO, np.float64)) / count)
