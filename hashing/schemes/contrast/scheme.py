"""The parameters of `contrast`, and its steps in order."""

import hashlib
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.compiled import compiled, one_blas_thread
from earmark.hashing.keys import PUBLIC_KEY, Key
from earmark.hashing.schemes.contrast import features
from earmark.hashing.schemes.contrast.features import WithContext, mean_over_bands, mean_over_ticks
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, Kind

SHIPPED = Path(__file__).with_name("projection.npz")
SHIPPED_ANCHORS = Path(__file__).with_name("anchor_projection.npz")

CONTEXT_TICKS = 48
"""The ticks on either side of a frame that affect its bits and its active flag."""

_SMOOTHING_TICKS = 5
_LASTING_FRAMES = 7
_VOTING_FRAMES = 11
_BLANK_REACH = 6
_OVERHANG_FRAMES = 5
_SILENT_POWER = 1e-18
_BEYOND_NOISE = 3.5  # standard deviations
_PEAK_BANDS = 7
_PEAK_HEIGHT = 1.3
_PEAK_FLUTTER = 0.06
_TONE_BANDS = 6
_SWEEP_RESIDUE = 1e-4
_BEEP_RESIDUE = 1e-2
_BEEP_LOWEST_BAND = 36  # A bass line can hold all the power too.

_CHUNK_SAMPLES = 1 << 18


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


def smoothed_frames(contrast: Floats, frame_ticks: int) -> Floats:
    return np.ascontiguousarray(mean_over_ticks(contrast, _SMOOTHING_TICKS)[::frame_ticks])


def changes(frames: Floats) -> Floats:
    """(frames, bands): the relative change of contrast from the frame before to the one after."""
    padded = np.concatenate([frames[:1], frames, frames[-1:]])
    return np.asarray((padded[2:] - padded[:-2]) / (padded[2:] + padded[:-2] + np.float32(0.5)))


def active_frames(
    amplitudes: Floats, contrast: Floats, noise_spread: Floats, frame_ticks: int
) -> NDArray[np.bool_]:
    """Which frames can identify a recording: not silence, steady noise, hum or a test tone.

    Ambient music comes close to all of these, so each test is as narrow as it can be.
    `noise_spread` is that of `changes` in noise.
    """
    power = np.square(amplitudes[::frame_ticks])
    audible = power.max(axis=1, initial=0) > _SILENT_POWER
    frames = smoothed_frames(contrast, frame_ticks)
    lasting = mean_over_ticks(frames, _LASTING_FRAMES)
    varies = _varies(changes(frames), noise_spread, lasting, mean_over_bands(lasting, _PEAK_BANDS))
    votes = np.stack([varies & audible, audible & ~_pure_tone(power, _SWEEP_RESIDUE, 0)], axis=1)
    varying_share, impure_share = mean_over_ticks(votes.astype(np.float32), _VOTING_FRAMES).T
    beeping = _pure_tone(mean_over_ticks(power, _VOTING_FRAMES), _BEEP_RESIDUE, _BEEP_LOWEST_BAND)
    # The start of a hum varies too, but for less than half of the votes.
    return np.asarray(audible & (varying_share > 0.5) & (impure_share > 0.1) & ~beeping)


def without_overhang(active: NDArray[np.bool_], audible: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Deactivates frames of a long noise or tone that only the music next to them made active."""

    def count_near(flags: NDArray[np.bool_], reach: int) -> NDArray[np.int8]:
        padded = np.pad(flags.astype(np.int8), reach)
        return np.convolve(padded, np.ones(2 * reach + 1, np.int8), "valid")

    deep_in_blank = count_near(audible & ~active, _BLANK_REACH) > 2 * _BLANK_REACH
    return np.asarray(active & (count_near(deep_in_blank, _BLANK_REACH + _OVERHANG_FRAMES) == 0))


@compiled()
def _varies(
    change: Floats, noise_spread: Floats, lasting: Floats, around: Floats
) -> NDArray[np.bool_]:
    """Frames where a band changes more than noise does, or a lasting peak is not steady."""
    out = np.zeros(len(change), np.bool_)
    for frame in range(len(change)):
        row = lasting[frame]
        for band in range(1, len(row) - 1):
            size = abs(change[frame, band])
            if size > _BEYOND_NOISE * noise_spread[band] or (
                size > _PEAK_FLUTTER
                and row[band] > _PEAK_HEIGHT * max(around[frame, band], 0.5)
                and row[band] >= max(row[band - 1], row[band + 1])
            ):
                out[frame] = True
                break
    return out


@compiled()
def _pure_tone(power: Floats, residue: float, lowest_band: int) -> NDArray[np.bool_]:
    """Frames with all but `residue` of their power in one peak."""
    out = np.zeros(len(power), np.bool_)
    for frame in range(len(power)):
        row, peak, total = power[frame], 0, 0.0
        for band in range(len(row)):
            total += row[band]
            if row[band] > row[peak]:
                peak = band
        inside = 0.0
        for band in range(max(peak - _TONE_BANDS, 0), min(peak + _TONE_BANDS + 1, len(row))):
            inside += row[band]
        out[frame] = peak >= lowest_band and total - inside < residue * total
    return out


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
    projection_sha256: str = field(default_factory=shipped_sha256)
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
        return features.band_centres(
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
        return rotated(shipped().directions, self.key)

    def analyser(self, *band_hz: Floats) -> features.BandAnalyser:
        """Samples to band amplitudes, for the scheme's own bands unless others are given."""
        return features.BandAnalyser(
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

    def hasher(self) -> "FrameHasher":
        return FrameHasher(self, (self.band_hz,))

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        frames = np.flatnonzero(fingerprint.active).astype(np.int32)
        return IndexEntries(frames, fingerprint.values[frames].view("<u4"))


class FrameHasher:
    """Works in chunks of one size, so that rounding cannot depend on the caller's blocks."""

    def __init__(self, scheme: Contrast, banks: tuple[Floats, ...]) -> None:
        self._scheme, self._banks = scheme, len(banks)
        self._analyser = scheme.analyser(*banks)
        self._context = WithContext(CONTEXT_TICKS, scheme.frame_ticks)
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
        return Fingerprint(values, without_overhang(active, audible))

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
        active = active_frames(amplitudes, contrast, shipped().noise_spread, scheme.frame_ticks)
        self._parts.append(
            Fingerprint(
                np.packbits(projected > 0, axis=1, bitorder="little"),
                active[start // scheme.frame_ticks :][: len(projected)],
            )
        )
