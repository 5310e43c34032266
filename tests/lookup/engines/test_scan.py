"""Comparing a query with every frame."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from earmark.lookup.engines.contrast.codes import BITS, encode
from earmark.lookup.engines.contrast.seeds import best_alignments

FRAMES, ROWS, FRAME_ROWS = 5000, 48, 4


@given(origin=st.integers(-10, FRAMES - ROWS + 10), seed=st.integers(0, 1000))
def test_a_copy_with_no_intact_word_is_found_anywhere_even_over_the_ends(origin, seed):
    rng = np.random.default_rng(seed)
    track = rng.standard_normal((FRAMES + 2 * ROWS, BITS), np.float32)
    frames = np.packbits(track[ROWS:-ROWS] > 0, axis=1, bitorder="little").view(np.uint64)
    heard = rng.standard_normal((ROWS * FRAME_ROWS, BITS), np.float32)
    heard[::FRAME_ROWS] += 0.3 * track[ROWS + origin :][:ROWS]  # Two signs in five are wrong.
    hits = best_alignments(encode(heard).planes, np.arange(ROWS) * FRAME_ROWS, FRAME_ROWS, frames)
    origins = (hits[:, 1] - hits[:, 0] // FRAME_ROWS).tolist()
    assert origin in origins and len(origins) <= 2
