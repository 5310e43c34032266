"""The trained part of `contrast`, which ships as a package file, and its keyed rotation."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from earmark.hashing.keys import Key
from earmark.schemas.fingerprint import Floats

SHIPPED = Path(__file__).with_name("projection.npz")


@dataclass(frozen=True, eq=False)
class Projection:
    directions: Floats
    """(patch values, bits): what damage disturbs least, each at unit variance over music."""
    noise_spread: Floats
    """(bands,): how much each band's contrast changes from frame to frame in Gaussian noise."""

    def save(self, path: Path) -> None:
        with path.open("wb") as file:
            np.savez(
                file,
                directions=self.directions.astype("<f2"),
                noise_spread=self.noise_spread.astype("<f2"),
            )

    @classmethod
    def load(cls, path: Path) -> Projection:
        with np.load(path) as arrays:
            return cls(**{name: arrays[name].astype(np.float32) for name in arrays})


@cache
def shipped() -> Projection:
    return Projection.load(SHIPPED)


@cache
def shipped_sha256() -> str:
    """Recorded among the parameters, so a catalog refuses a release with another projection."""
    arrays = (shipped().directions, shipped().noise_spread)
    return hashlib.sha256(b"".join(array.astype("<f4").tobytes() for array in arrays)).hexdigest()


def rotated(directions: Floats, key: Key) -> Floats:
    """Turn the directions by a uniformly random orthogonal matrix that the key decides."""
    size = directions.shape[1]
    q, r = np.linalg.qr(key.normal("contrast rotation", size * size).reshape(size, size))
    # A positive diagonal makes the factorisation unique, whichever LAPACK computed it.
    return np.ascontiguousarray(directions @ (q * np.sign(np.diag(r))), np.float32)
