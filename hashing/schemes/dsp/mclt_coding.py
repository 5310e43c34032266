"""From statistics to bits: randomised adaptive quantisation, then Reed-Muller decoding."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

LEVEL_BITS = 2
LEVELS = 1 << LEVEL_BITS
_ORDER = 3
SEGMENT = (1 << _ORDER) // LEVEL_BITS
"""The statistics in one codeword. Its input word has as many bits."""


def quantise(
    statistics: NDArray[np.float64], draws: NDArray[np.float64], randomness: float
) -> NDArray[np.intp]:
    """Levels of equal count along the last axis, with a keyed coin tossed near each boundary.

    A value's rank is its place in the histogram. Moving that by a uniform draw gives the upper
    level with a chance that rises evenly across the randomisation interval, which takes up
    `randomness` of a bin.
    """
    ranks = statistics.argsort(axis=-1, kind="stable").argsort(axis=-1)
    places = LEVELS * (ranks + 0.5) / statistics.shape[-1]
    levels = np.floor(places + randomness * (draws - 0.5))
    return np.asarray(np.clip(levels, 0, LEVELS - 1), np.intp)


def reed_muller_decode(levels: NDArray[np.intp], gamma: float) -> NDArray[np.uint8]:
    """The bits of the input word whose codeword is nearest to each segment of the last axis."""
    segments = levels.reshape(*levels.shape[:-1], -1, SEGMENT) @ LEVELS ** np.arange(SEGMENT)
    return np.asarray(_nearest_words(gamma)[segments]).reshape(levels.shape)


def exponential_pseudo_norm(
    first: NDArray[np.intp], second: NDArray[np.intp], gamma: float
) -> NDArray[np.float64]:
    return np.asarray((float(gamma) ** np.abs(first - second)).sum(axis=-1))


@cache
def _nearest_words(gamma: float) -> NDArray[np.uint8]:
    """The decoding of every possible segment, worked out once."""
    generator = np.vstack([np.ones(1 << _ORDER, np.intp), _digits(2, _ORDER).T])
    words = _digits(2, _ORDER + 1)
    codewords = (words @ generator % 2).reshape(-1, SEGMENT, LEVEL_BITS)
    as_levels = codewords @ 2 ** np.arange(LEVEL_BITS)[::-1]
    errors = exponential_pseudo_norm(_digits(LEVELS, SEGMENT)[:, None], as_levels, gamma)
    return np.asarray(words[errors.argmin(axis=1)], np.uint8)


def _digits(base: int, places: int) -> NDArray[np.intp]:
    """Row i holds the digits of i, least significant first."""
    return np.arange(base**places)[:, None] // base ** np.arange(places) % base
