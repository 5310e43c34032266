"""How two aligned hashes of any scheme are compared."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.schemes.dsp.framing import bit_error_rate
from earmark.hashing.schemes.papers.base import PaperScheme, bit_signs
from earmark.hashing.schemes.registry import Scheme
from earmark.schemas.fingerprint import Fingerprint, Floats

_CLIP_SECONDS = 6
"""The length of the music clips in the periodicity paper."""


@dataclass(frozen=True)
class Measure:
    name: str
    distance: Callable[[NDArray[Any], NDArray[Any]], NDArray[np.float64]]
    levels: Callable[[NDArray[Any]], Floats]
    unrelated: float = 0.5
    """The distance between random hashes."""
    threshold: float | None = None
    block_frames: int | None = None
    block_seconds: float = _CLIP_SECONDS
    """The audio that is compared at a time."""
    widest_tempo_change: float = 0.0
    """How far a hash may be stretched before it is compared."""

    @staticmethod
    def used_frames(fingerprint: Fingerprint) -> int:
        """The frames up to the last active one, which leaves out the blanks that `mclt` ends in."""
        return len(np.trim_zeros(fingerprint.active, "b"))


def measure_of(scheme: Scheme) -> Measure:
    if not isinstance(scheme, PaperScheme):
        return Measure("bit error rate", bit_error_rate, bit_signs)
    frames = scheme.block_frames
    return Measure(
        scheme.distance_name,
        scheme.distance,
        scheme.levels,
        scheme.unrelated_distance,
        scheme.threshold,
        frames,
        (frames - 1) * scheme.frame_seconds + scheme.span_seconds if frames else _CLIP_SECONDS,
        scheme.widest_tempo_change,
    )
