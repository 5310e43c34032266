"""Comparing a query with every frame of a small catalog, for copies too weak for the index.

Far below noise hardly a word of a copy is intact, so no bucket holds it. Its agreement still adds
up along the true alignment.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled, inner
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.codes import FOURS, SIGNS, TWOS, Words, similarity
from earmark.lookup.engines.contrast.frames.intrinsics import popcount

ROWS_AT_ONCE = 4
_BLOCK = 1024
"""So many alignments are summed at a time, so that their frames and sums stay in the cache."""
_NEIGHBOURS = 128
"""Of so many neighbouring alignments only the best is kept, since a held note agrees with all."""


@compiled()
def best_alignments(
    planes: Words, rows: NDArray[np.int64], frame_rows: int, frames: Words
) -> NDArray[np.int64]:
    """(hits, 2): for each alignment that stands out, its closest row and the frame that lies there.

    `rows` ascend by multiples of `frame_rows`, and their number is a multiple of `ROWS_AT_ONCE`.
    """
    lags = (rows - rows[0]) // frame_rows
    signs, strong = np.empty((len(rows), 2), np.uint64), np.empty((len(rows), 2), np.uint64)
    span, bits = lags[-1], 0
    for i in range(len(rows)):
        for word in range(2):
            # Leaving out the weak bits keeps four fifths of the evidence, for a third of the work.
            signs[i, word] = planes[rows[i], SIGNS + word]
            strong[i, word] = planes[rows[i], TWOS + word] | planes[rows[i], FOURS + word]
            bits += popcount(strong[i, word])
    most_wrong = (bits - tuning.SCAN_FLOOR * np.sqrt(bits)) / 2
    halves, wrong = np.empty((2, _BLOCK + span), np.uint64), np.empty(_BLOCK, np.int64)
    hits, count = np.empty(((len(frames) + span + _BLOCK) // _NEIGHBOURS, 2), np.int64), 0
    # The query may reach beyond the first and the last frame. What lies there agrees by chance.
    for start in range(-span, len(frames), _BLOCK):
        for i in range(_BLOCK + span):
            inside = 0 <= start + i < len(frames)
            halves[0, i] = frames[start + i, 0] if inside else 0
            halves[1, i] = frames[start + i, 1] if inside else 0
        wrong[:] = 0
        for row in range(0, len(rows), ROWS_AT_ONCE):
            for word in range(2):
                _add_wrong(wrong, halves[word], lags[row:], signs[row:, word], strong[row:, word])
        for first in range(0, _BLOCK, _NEIGHBOURS):
            if _least(wrong[first : first + _NEIGHBOURS]) < most_wrong:
                origin = start + first + wrong[first : first + _NEIGHBOURS].argmin()
                closest = 0.0
                for i in range(len(rows)):
                    frame = origin + lags[i]
                    if 0 <= frame < len(frames):
                        found = similarity(planes, rows[i], frames, frame)
                        if found > closest:
                            closest, hits[count, 0], hits[count, 1] = found, rows[i], frame
                count += closest > 0
    return hits[:count]


@inner(forceinline=True, _nrt=False)
def _add_wrong(
    wrong: NDArray[np.int64], words: Words, lags: NDArray[np.int64], signs: Words, strong: Words
) -> None:
    """Written out for four rows, so that the compiler turns the loop into vector instructions."""
    a, b, c, d = words[lags[0] :], words[lags[1] :], words[lags[2] :], words[lags[3] :]
    sign_a, sign_b, sign_c, sign_d = signs[0], signs[1], signs[2], signs[3]
    strong_a, strong_b, strong_c, strong_d = strong[0], strong[1], strong[2], strong[3]
    for i in range(len(wrong)):
        wrong[i] += (
            popcount((a[i] ^ sign_a) & strong_a)
            + popcount((b[i] ^ sign_b) & strong_b)
            + popcount((c[i] ^ sign_c) & strong_c)
            + popcount((d[i] ^ sign_d) & strong_d)
        )


@inner(forceinline=True, _nrt=False)
def _least(values: NDArray[np.int64]) -> int:
    least = values[0]
    for i in range(len(values)):
        least = min(least, values[i])
    return int(least)
