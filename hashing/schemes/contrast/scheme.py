"""The parameters of `contrast`, and its steps in order."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from earmark.hashing.blas import one_blas_thread
from earmark.hashing.keys import PUBLIC_KEY, Key
from earmark.hashing.schemes.contrast import activity, features, projection, spectrum
from earmark.hashing.schemes.contrast.context import WithContext
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, Kind

_CHUNK_SAMPLES = 1 << 18


@dataclass(frozen=True)
class Contrast:
    """A tick is one step of the spectrogram; a frame, which is stored, is `frame_ticks` of them."""

    name: ClassVar[str] = "contrast"
    version: ClassVar[int] = 1
    kind: ClassVar[Kind] = "bits"

    sample_rate: int = 8000
    window_samples: int = 1024
    hop_samples: int = 256
    low_hz: float = 50.0
    high_hz: float = 3500.0
    bands_per_octave: int = 24
    min_band_step_hz: float = 5.0
    surround_ticks: int = 13
    surround_bands: int = 19
    surround_floor: float = 0.03
    peak_knee: float = 0.2
    sustain_ticks: int = 47
    sustain_removed: float = 0.8
    smoothing_ticks: int = 5
    patch_ticks: tuple[int, ...] = (-4, 0, 4)
    frame_ticks: int = 4
    bits: int = 128
    projection_sha256: str = field(default_factory=projection.shipped_sha256)
    key: Key = PUBLIC_KEY

    @property
    def width(self) -> int:
        return self.bits // 8

    @property
    def tick_seconds(self) -> float:
        return self.hop_samples / self.sample_rate

    @property
    def frame_seconds(self) -> float:
        return self.frame_ticks * self.tick_seconds

    @property
    def context_ticks(self) -> int:
        """The ticks on either side of a tick that affect its features."""
        return (self.surround_ticks + self.sustain_ticks + self.smoothing_ticks) // 2

    @cached_property
    def band_hz(self) -> Floats:
        return spectrum.band_centres(
            self.low_hz, self.high_hz, self.bands_per_octave, self.min_band_step_hz
        )

    @cached_property
    def fine_banks(self) -> tuple[Floats, Floats]:
        """The bands, and those halfway between. Both together can be read at any pitch."""
        return self.band_hz, self.band_hz + np.gradient(self.band_hz) / 2

    @cached_property
    def fine_hz(self) -> Floats:
        return np.stack(self.fine_banks, axis=1).ravel()

    @cached_property
    def basis(self) -> Floats:
        """(patch values, bits): the shipped projection under this key's rotation."""
        return projection.rotated(projection.shipped().directions, self.key)

    def analyser(self, *band_hz: Floats) -> spectrum.BandAnalyser:
        """Samples to band amplitudes, for the scheme's own bands unless others are given."""
        return spectrum.BandAnalyser(
            self.sample_rate, self.window_samples, self.hop_samples, band_hz or (self.band_hz,)
        )

    def contrast(self, amplitudes: Floats) -> Floats:
        """(ticks, bands): each amplitude over the mean of its surround."""
        return features.contrast(
            amplitudes, self.surround_ticks, self.surround_bands, self.surround_floor
        )

    def features(self, contrast: Floats) -> Floats:
        """(ticks, bands): the compressed peaks, less most of what is sustained."""
        return features.novel_peaks(
            contrast, self.peak_knee, self.sustain_ticks, self.sustain_removed, self.smoothing_ticks
        )

    def patches(self, features_: Floats, start: int, end: int) -> Floats:
        """(frames, patch values) for the frames from tick `start` up to tick `end`."""
        reach = max(map(abs, self.patch_ticks))
        padded = np.pad(features_, ((reach, reach), (0, 0)))
        step = self.frame_ticks
        return np.hstack(
            [padded[start + reach + tap : end + reach + tap : step] for tap in self.patch_ticks]
        )

    def hasher(self) -> FrameHasher:
        return FrameHasher(self, (self.band_hz,))

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        frames = np.flatnonzero(fingerprint.active).astype(np.int32)
        return IndexEntries(frames, fingerprint.values[frames].view("<u4"))


class FrameHasher:
    """Works in chunks of one size, so that rounding cannot depend on the caller's blocks."""

    def __init__(self, scheme: Contrast, banks: tuple[Floats, ...]) -> None:
        self._scheme, self._banks = scheme, len(banks)
        self._analyser = scheme.analyser(*banks)
        self._context = WithContext(activity.CONTEXT_TICKS, scheme.frame_ticks)
        self._pending: list[Floats] = [np.empty(0, np.float32)]
        self._pending_samples = 0
        self._parts: list[Fingerprint] = []

    def feed(self, samples: Floats) -> None:
        self._pending.append(samples)
        self._pending_samples += len(samples)
        if self._pending_samples >= _CHUNK_SAMPLES:
            waiting = np.concatenate(self._pending)
            whole = len(waiting) - len(waiting) % _CHUNK_SAMPLES
            for start in range(0, whole, _CHUNK_SAMPLES):
                self._hash(waiting[start : start + _CHUNK_SAMPLES], last=False)
            self._pending, self._pending_samples = [waiting[whole:]], len(waiting) - whole
        else:
            # The caller may reuse its buffer.
            self._pending[-1] = samples.copy()

    def finish(self) -> Fingerprint:
        self._hash(np.concatenate(self._pending), last=True)
        values = np.concatenate([part.values for part in self._parts])
        active = np.concatenate([part.active for part in self._parts])
        # Digital silence hashes to no bit set.
        audible = np.asarray(values.any(axis=1))
        return Fingerprint(values, activity.without_overhang(active, audible))

    def took(self, banks: list[Floats], features: Floats, start: int, end: int) -> None:
        """For a subclass: each bank's amplitudes, the first's features, and the ticks now due."""

    @one_blas_thread()
    def _hash(self, samples: Floats, *, last: bool) -> None:
        scheme = self._scheme
        window, start, end = self._context.push(self._analyser.feed(samples, last=last), last)
        banks = [np.ascontiguousarray(bank) for bank in np.hsplit(window, self._banks)]
        contrast = scheme.contrast(amplitudes := banks[0])
        self.took(banks, features := scheme.features(contrast), start, end)
        projected = scheme.patches(features, start, end) @ scheme.basis
        active = activity.active_frames(
            amplitudes, contrast, projection.shipped().noise_spread, scheme.frame_ticks
        )
        self._parts.append(
            Fingerprint(
                np.packbits(projected > 0, axis=1, bitorder="little"),
                active[start // scheme.frame_ticks :][: len(projected)],
            )
        )
