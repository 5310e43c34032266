"""What `bmw` and `haitsma` share: 32 bits each 11.6 ms, compared 256 frames at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.schemes.dsp.distances import bit_error_rate, false_positive_rate
from earmark.hashing.schemes.dsp.framing import Framing
from earmark.hashing.schemes.papers.base import PaperScheme
from earmark.schemas.fingerprint import Kind

BITS = 32
_BLOCK_FRAMES = 256


@dataclass(frozen=True)
class BitStreamScheme(PaperScheme):
    frame_samples: int = 2048
    hop_samples: int = 64

    width: ClassVar[int] = BITS // 8
    kind: ClassVar[Kind] = "bits"
    sample_rate: ClassVar[int] = 5512
    distance_name: ClassVar[str] = "bit error rate"
    block_frames: ClassVar[int | None] = _BLOCK_FRAMES

    @property
    def analysis(self) -> Framing:
        return Framing(self.frame_samples, self.hop_samples)

    @property
    def model_false_rate(self) -> float:
        return false_positive_rate(self.threshold, BITS * _BLOCK_FRAMES)

    def distance(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
        return bit_error_rate(first, second)
