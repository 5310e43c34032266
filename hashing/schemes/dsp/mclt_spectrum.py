"""The modulated complex lapped transform, and which of its coefficients can be heard."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from earmark.schemas.fingerprint import Floats


def mclt(blocks: Floats) -> NDArray[np.complex64]:
    """(blocks, 2M) to (blocks, M), as the cosine-modulated part less i times the sine one."""
    before, after = _twiddles(blocks.shape[1] // 2)
    spectra = np.fft.fft(blocks * before, norm="forward")[:, : len(after)]
    return np.asarray(spectra * after)


@cache
def _twiddles(bands: int) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
    """What turns an FFT of length 2M into the MCLT."""
    n, k = np.arange(2 * bands), np.arange(bands)
    before = np.sin((n + 0.5) * np.pi / (2 * bands)) * np.exp(-1j * np.pi * n / (2 * bands))
    after = np.exp(-1j * np.pi * (k + 0.5) * (bands + 1) / (2 * bands)) * np.sqrt(8 * bands)
    return before.astype(np.complex64), after.astype(np.complex64)


def hearing_thresholds(
    magnitudes: Floats, sample_rate: int, masking_db: float, full_scale_db: float
) -> Floats:
    """The greater of the threshold in quiet and the masking by nearby half-Bark bands."""
    quiet, firsts, widths, spreading = _ear_model(magnitudes.shape[1], sample_rate, full_scale_db)
    density = np.add.reduceat(np.square(magnitudes), firsts, axis=1) @ spreading
    masking = np.sqrt(density * np.float32(10 ** (-masking_db / 10)))
    return np.asarray(np.maximum(np.repeat(masking, widths, axis=1), quiet))


@cache
def _ear_model(
    bands: int, rate: int, full_scale_db: float
) -> tuple[Floats, NDArray[np.intp], NDArray[np.intp], Floats]:
    khz = (np.arange(bands) + 0.5) * rate / (2000 * bands)
    # Terhardt's threshold in quiet, Zwicker's Bark scale and Schroeder's spreading function.
    quiet_db = 3.64 * khz**-0.8 - 6.5 * np.exp(-0.6 * (khz - 3.3) ** 2) + 1e-3 * khz**4
    full_scale = np.sqrt(8 * bands) / np.pi
    quiet = full_scale * 10 ** (np.minimum(quiet_db - full_scale_db, 0) / 20)
    bark = 13 * np.arctan(0.76 * khz) + 3.5 * np.arctan((khz / 7.5) ** 2)
    halves, firsts, widths = np.unique(np.floor(2 * bark), return_index=True, return_counts=True)
    above = (halves[None, :] - halves[:, None]) / 2 + 0.474
    spreading = 10 ** ((15.81 + 7.5 * above - 17.5 * np.sqrt(1 + above**2)) / 10)
    spreading /= widths @ spreading
    return quiet.astype(np.float32), firsts, widths, spreading.astype(np.float32)
