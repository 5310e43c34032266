"""`haitsma`: signs of energy differences across bands and frames. The baseline of `bmw`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from earmark.hashing.schemes.dsp.framing import Framing, hann, power_spectra
from earmark.hashing.schemes.papers.base import SILENT_POWER, packed
from earmark.hashing.schemes.papers.bit_stream import BITS, BitStreamScheme
from earmark.hashing.schemes.papers.index_words import hash_words
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries


@dataclass(frozen=True)
class Haitsma(BitStreamScheme):
    low_hz: float = 300
    high_hz: float = 2000

    name: ClassVar[str] = "haitsma"
    threshold: ClassVar[float] = 0.35
    phrase_threshold: ClassVar[float] = 0.25

    @property
    def grouping(self) -> Framing:
        return Framing(2, 1)

    def analyse(self, samples: Floats) -> Floats:
        hz = np.geomspace(self.low_hz, self.high_hz, BITS + 2)
        edges = np.round(hz * self.frame_samples / self.sample_rate).astype(np.intp)
        frames = self.analysis.cut(samples) * hann(self.frame_samples)
        spectra = power_spectra(frames, slice(edges[0], edges[-1]))
        return np.add.reduceat(spectra, edges[:-1] - edges[0], axis=1)

    def encode(self, features: Floats, power: Floats) -> Fingerprint:
        across_bands = features[:, :-1] - features[:, 1:]
        active = self.grouping.cut(power).min(axis=1) > SILENT_POWER
        return Fingerprint(packed(across_bands[1:] > across_bands[:-1]), active)

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        return hash_words(fingerprint, 1)
