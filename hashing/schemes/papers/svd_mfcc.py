"""`svd-mfcc`: the singular values of small blocks of mel-frequency cepstra."""

from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from earmark.hashing.schemes.dsp.framing import Framing, hamming, power_spectra, without_offset
from earmark.hashing.schemes.papers.base import SILENT_POWER
from earmark.hashing.schemes.papers.periodicity import SeriesScheme
from earmark.schemas.errors import UsageError
from earmark.schemas.fingerprint import Fingerprint, Floats


@dataclass(frozen=True)
class SvdMfcc(SeriesScheme):
    frame_samples: int = 400
    mel_filters: int = 24
    low_hz: float = 150
    high_hz: float = 3700
    floor: float = 0.03
    """Added to each filter's energy, as a share of the frame's mean."""
    cepstra: int = 13
    block_height: int = 3
    singular_values: int = 3

    evidence_scale: ClassVar[float] = 0.75
    phrase_threshold: ClassVar[float] = 0.12
    stretched_threshold: ClassVar[float] = 0.18

    def __post_init__(self) -> None:
        if not 1 <= self.singular_values <= self.block_height:
            raise UsageError(f"svd-mfcc keeps 1 to {self.block_height} singular values")

    @property
    def name(self) -> str:
        """The shorter sizes carry their values a second."""
        size = self.singular_values * int(1 / self.frame_seconds)
        return "svd-mfcc" if size == 78 else f"svd-mfcc-{size}"

    @property
    def width(self) -> int:
        return self.singular_values

    @property
    def analysis(self) -> Framing:
        return Framing(self.frame_samples, self.frame_samples // 2)

    @property
    def grouping(self) -> Framing:
        return Framing(self.block_height, self.block_height)

    def analyse(self, samples: Floats) -> Floats:
        frames = without_offset(self.analysis.cut(samples)) * hamming(self.frame_samples)
        energies = power_spectra(frames, slice(None)) @ self._mel_bank
        energies += self.floor * energies.mean(axis=1, keepdims=True) + 1e-30
        return np.asarray(np.log(energies) @ self._cosines)

    def encode(self, features: Floats, power: Floats) -> Fingerprint:
        values = np.linalg.svd(self.blocks(features), compute_uv=False)[..., : self.singular_values]
        active = self.grouping.cut(power).min(axis=1) > SILENT_POWER
        return Fingerprint(values.reshape(len(active), -1) * active[:, None], active)

    def blocks(self, cepstra: Floats) -> Floats:
        """(frames, ..., cepstra, block height)."""
        return self.grouping.cut(cepstra)

    def for_queries(self) -> "SvdMfcc":
        return _AtEveryPhase(**{field.name: getattr(self, field.name) for field in fields(self)})

    @cached_property
    def _mel_bank(self) -> Floats:
        """(bins, filters): triangles that are evenly spaced in mels."""
        from librosa.filters import mel  # It takes seconds to load, and only hashing needs it.

        bank = mel(
            sr=self.sample_rate,
            n_fft=self.frame_samples,
            n_mels=self.mel_filters,
            fmin=self.low_hz,
            fmax=self.high_hz,
            htk=True,
            norm=None,
        )
        return np.ascontiguousarray(bank.T, np.float32)

    @cached_property
    def _cosines(self) -> Floats:
        """(filters, cepstra). They start at c(1), so the level of the audio plays no part."""
        angles = np.outer(np.arange(self.mel_filters) + 0.5, np.arange(1, self.cepstra + 1))
        return np.cos(np.pi * angles / self.mel_filters).astype(np.float32)


class _AtEveryPhase(SvdMfcc):
    """A clip's blocks fall between the track's, so a frame holds one for each half hop in it."""

    @property
    def analysis(self) -> Framing:
        return Framing(self.frame_samples, self.frame_samples // 4)

    @property
    def grouping(self) -> Framing:
        return Framing(4 * self.block_height - 2, 2 * self.block_height)

    def blocks(self, cepstra: Floats) -> Floats:
        rows = np.arange(2 * self.block_height)[:, None] + 2 * np.arange(self.block_height)
        return self.grouping.cut(cepstra)[..., rows].swapaxes(1, 2)


SIZE_52 = partial(SvdMfcc, singular_values=2)
SIZE_26 = partial(SvdMfcc, singular_values=1)
SIZE_16 = partial(SvdMfcc, singular_values=1, frame_samples=640)
SIZE_6 = partial(SvdMfcc, singular_values=1, frame_samples=1600)
