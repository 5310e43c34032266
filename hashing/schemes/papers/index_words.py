"""Index entries: LSH words or Annoy vectors, from one frame or from a window of frames."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.keys import PUBLIC_KEY
from earmark.hashing.schemes.dsp.distances import standardised_block, standardised_columns
from earmark.hashing.schemes.dsp.framing import running_sums
from earmark.hashing.schemes.papers.base import PaperScheme, packed
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries

_SKETCH_TABLES = 4
_SKETCH_BATCH = 2048


def window_starts(active: NDArray[np.bool_], frames: int, stride: int) -> NDArray[np.int32]:
    """Every `stride`th window of `frames` frames, if at least half of it is active."""
    starts = np.arange(0, len(active) - frames + 1, stride, dtype=np.int32)
    counts = running_sums(active)
    return np.asarray(starts[2 * (counts[starts + frames] - counts[starts]) >= frames])


def window_vectors(
    fingerprint: Fingerprint, order: NDArray[np.intp], pool: int, stride: int, *, by_column: bool
) -> IndexEntries:
    """Annoy items: windows visited in `order`, averaged over `pool` frames and standardised.

    Windows that do not vary are left out, because Annoy splits equal vectors at random.
    """
    starts = window_starts(fingerprint.active, len(order), stride)
    points, width = len(order) // pool, fingerprint.values.shape[1]
    windows = fingerprint.values[starts[:, None] + order].reshape(-1, points, pool, width)
    vectors = (standardised_columns if by_column else standardised_block)(windows.mean(axis=2))
    vectors = vectors.reshape(-1, points * width)
    varies = vectors.any(axis=1)
    return IndexEntries(starts[varies], vectors[varies])


def sketch_words(
    scheme: PaperScheme, fingerprint: Fingerprint, points: int, pool: int, stride: int
) -> IndexEntries:
    """LSH words: signs of random projections of how the levels move inside a window.

    All the arithmetic is on small whole numbers, so every machine gets the same words.
    """
    frames = points * pool
    starts = window_starts(fingerprint.active, frames, stride)
    words = np.zeros((len(starts), _SKETCH_TABLES), np.uint32)
    for first in range(0, len(starts), _SKETCH_BATCH):
        batch = starts[first : first + _SKETCH_BATCH]
        sums = running_sums(scheme.levels(fingerprint.values[batch[0] : batch[-1] + frames]))
        pooled = (sums[pool:] - sums[:-pool]).astype(np.float32)
        windows = pooled[(batch - batch[0])[:, None] + pool * np.arange(points)]
        projections = windows.reshape(len(batch), -1) @ _directions(points, pooled.shape[1])
        words[first : first + len(batch)] = packed(projections > 0).view("<u4")
    varies = words.any(axis=1)
    return IndexEntries(starts[varies], words[varies])


@cache
def _directions(points: int, features: int) -> Floats:
    """Each sums to zero along time, so that it is blind to what stays constant."""
    draws = PUBLIC_KEY.uniform("sketch", points * features * 32 * _SKETCH_TABLES)
    ranks = draws.reshape(points, -1).argsort(axis=0, kind="stable")
    return np.sign(2 * ranks - points + 1).reshape(points * features, -1).astype(np.float32)


def hash_words(fingerprint: Fingerprint, stride: int) -> IndexEntries:
    """LSH words: the 32-bit words of the hash itself."""
    starts = window_starts(fingerprint.active, 1, stride)
    return IndexEntries(starts, fingerprint.values[starts].view("<u4"))
