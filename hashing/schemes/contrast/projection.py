"""The trained part of `contrast`, which ships as a package file, and its keyed rotation."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np

from earmark.hashing.keys import Key
from earmark.schemas.fingerprint import Floats

SHIPPED = Path(__file__).with_name("projection.npz")
SHIPPED_ANCHORS = Path(__file__).with_name("anchor_projection.npz")


class _Trained:
    """Arrays that are stored at half precision."""

    def save(self, path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, **{name: array.astype("<f2") for name, array in vars(self).items()})

    @classmethod
    def load(cls, path: Path) -> Self:
        with np.load(path) as arrays:
            return cls(**{name: arrays[name].astype(np.float32) for name in arrays})

    def sha256(self) -> str:
        """Recorded among the parameters, so a catalog refuses a release with another projection."""
        content = b"".join(array.astype("<f4").tobytes() for array in vars(self).values())
        return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True, eq=False)
class Projection(_Trained):
    directions: Floats
    """(patch values, bits): what damage disturbs least, each at unit variance over music."""
    noise_spread: Floats
    """(bands,): how much each band's contrast changes from frame to frame in Gaussian noise."""


@dataclass(frozen=True, eq=False)
class AnchorProjection(_Trained):
    directions: Floats
    mean: Floats
    """(patch values,): every patch has a peak in its middle, which tells nothing."""


@cache
def shipped() -> Projection:
    return Projection.load(SHIPPED)


@cache
def shipped_sha256() -> str:
    return shipped().sha256()


@cache
def shipped_anchors() -> AnchorProjection:
    return AnchorProjection.load(SHIPPED_ANCHORS)


@cache
def shipped_anchors_sha256() -> str:
    return shipped_anchors().sha256()


def rotated(directions: Floats, key: Key, purpose: str = "contrast rotation") -> Floats:
    """Turn the directions by a uniformly random orthogonal matrix that the key decides."""
    size = directions.shape[1]
    q, r = np.linalg.qr(key.normal(purpose, size * size).reshape(size, size))
    # A positive diagonal makes the factorisation unique, whichever LAPACK computed it.
    return np.ascontiguousarray(directions @ (q * np.sign(np.diag(r))), np.float32)
