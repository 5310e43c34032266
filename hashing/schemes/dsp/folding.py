"""The compiled inner loop of `lspe`, apart so that nothing else waits for numba to load."""

import numpy as np

from earmark.hashing.compiled import compiled
from earmark.schemas.fingerprint import Floats


@compiled()
def folded_energies(columns: Floats, shares: Floats, shortest: int) -> Floats:
    """I0 as (periods, frames): each frame folded at the period, squared, and summed by `shares`.

    Frames are columns and the innermost loop, which lets the compiler use vector instructions.
    """
    size, frames = columns.shape
    energies = np.zeros((len(shares), frames), np.float32)
    folded = np.empty(frames, np.float32)
    for row in range(len(shares)):
        period = shortest + row
        for phase in range(period):
            for frame in range(frames):
                folded[frame] = columns[phase, frame]
            for sample in range(phase + period, size, period):
                for frame in range(frames):
                    folded[frame] += columns[sample, frame]
            share = shares[row, phase]
            for frame in range(frames):
                energies[row, frame] += share * folded[frame] * folded[frame]
    return energies
