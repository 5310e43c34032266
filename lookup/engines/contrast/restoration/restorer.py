"""Running the network that ships."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from earmark.hashing.compiled import compiled
from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.contrast.restoration import network
from earmark.lookup.engines.contrast.restoration.convolution import convolve, padded
from earmark.lookup.engines.contrast.restoration.network import ROW_TICKS
from earmark.schemas.fingerprint import Floats

SHIPPED = Path(__file__).with_name("weights.npz")
_KEPT_BYTES = 40 << 20


def save(weights: Mapping[str, Floats], path: Path) -> None:
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **{k: v.astype("<f2") for k, v in weights.items()})


@cache
def _shipped() -> dict[str, Floats]:
    # glibc keeps twice the largest block ever freed. Without one of this size it would hand each
    # layer's memory back to the kernel, and faulting it in again takes 40% of the time.
    np.empty(_KEPT_BYTES // 2, np.uint8)
    with np.load(SHIPPED) as arrays:
        return {name: padded(np.ascontiguousarray(arrays[name], np.float32)) for name in arrays}


def restored(scheme: Contrast, banks: Sequence[Floats]) -> Floats:
    """From both banks' amplitudes, (heads, ticks, bands of `fine_hz`): features whose frames are
    the log-odds of the clean recording's bits."""
    features, maps = network.inputs(scheme, banks)
    corrections, certainty = network.forward(maps[None], _shipped(), convolve)
    gains, offsets = np.ascontiguousarray(corrections[0].transpose(2, 3, 0, 1, 4))
    flat = (len(gains), -1, features[0].size)
    return _corrected(
        features.reshape(len(features), -1),
        1 + np.tanh(gains.reshape(flat)),
        offsets.reshape(flat),
        np.exp(certainty[0]),
    )


@compiled(fastmath=True)
def _corrected(features: Floats, gains: Floats, offsets: Floats, scales: Floats) -> Floats:
    """A tick between two rows gets the mean of theirs. Digital silence stays empty."""
    out = np.zeros((len(gains), *features.shape), np.float32)
    for tick in range(len(features)):
        if not features[tick].any():
            continue
        for head in range(len(gains)):
            target, source = out[head, tick], features[tick]
            for row in (tick // ROW_TICKS, min((tick + 1) // ROW_TICKS, gains.shape[1] - 1)):
                gain, offset, scale = gains[head, row], offsets[head, row], scales[row // 2, head]
                for band in range(len(source)):
                    target[band] += (source[band] * gain[band] + offset[band]) * scale / 2
    return out
