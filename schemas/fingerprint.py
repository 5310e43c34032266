"""Fingerprints as the layers hand them to each other."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float32]
Kind: TypeAlias = Literal["bits", "vectors"]

ANCHOR = np.dtype([("tick", "<u4"), ("band", "u1"), ("words", "<u4", 2)])
"""A peak's place in time and in pitch, and 64 bits that hash the spectrum around it."""
ANCHOR_TICKS_A_FRAME = 4


@dataclass(frozen=True)
class SchemeIdentity:
    """All that must agree for two fingerprints to be comparable."""

    name: str
    version: int
    kind: Kind
    width: int
    """Bytes a frame for `bits`, float32 values a frame for `vectors`."""
    frame_seconds: float
    parameters: dict[str, Any] = field(default_factory=dict)
    key_id: str | None = None
    """A one-way digest of the secret key; None without one."""

    @property
    def has_anchors(self) -> bool:
        return "anchor_bits" in self.parameters

    def without_anchors(self) -> SchemeIdentity:
        """The version that has the same frames and nothing else."""
        kept = {name: v for name, v in self.parameters.items() if not name.startswith("anchor")}
        return replace(self, version=1, parameters=kept) if self.has_anchors else self

    def same_as(self, other: SchemeIdentity) -> bool:
        """Equal once stored as JSON, where tuples become lists."""
        ours, theirs = (json.dumps(asdict(one), sort_keys=True) for one in (self, other))
        return ours == theirs


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """One recording under one scheme: frames evenly spaced in time, from its start."""

    values: NDArray[Any]
    """(frames, width): uint8 with bit i in byte i // 8 at 1 << i % 8, or float32."""
    active: NDArray[np.bool_]
    """(frames,): False where the audio cannot identify anything, as in silence."""
    anchors: NDArray[Any] | None = None
    """Of `ANCHOR`, in time order, if the scheme has them."""

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True, eq=False)
class IndexEntries:
    """What an index holds of one fingerprint: frames, and the words to file each under."""

    frames: NDArray[np.int32]
    """(entries,): the frame that each entry stands for, ascending and without repeats."""
    words: NDArray[Any]
    """(entries, tables) uint32 LSH words; for Annoy, (entries, dimensions) float32 vectors.

    LSH buckets by the high bits of a word, so a scheme puts its steadiest bits there.
    """
