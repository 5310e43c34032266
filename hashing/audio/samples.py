"""Samples in memory, treated as the decoder treats those of a file."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from earmark.hashing.audio.decoders.pcm import MAX_CHANNELS, MAX_RATE, MIN_RATE, to_floats
from earmark.hashing.audio.downmix import Downmixer
from earmark.hashing.audio.resampler import Resampler
from earmark.schemas.errors import UsageError
from earmark.schemas.fingerprint import Floats


def to_mono(samples: ArrayLike, rate: int = 44100) -> Floats:
    """Mono float32 from ints or floats shaped (n,), (n, channels) or (channels, n).

    Phase and offset are judged a second at a time, which is all that `rate` is for.
    """
    array = np.asarray(samples)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2):
        raise UsageError(
            f"samples must be real numbers in one or two dimensions, not {array.dtype} "
            f"shaped {array.shape}"
        )
    if not array.size:
        return np.zeros(0, np.float32)
    if array.dtype == np.int64:
        array = _narrowed(array)
    channels = np.atleast_2d(array)
    if len(channels) > channels.shape[1]:
        channels = channels.T
    if len(channels) > MAX_CHANNELS:
        raise UsageError(f"samples shaped {array.shape} have more than {MAX_CHANNELS} channels")
    return Downmixer(_checked(rate)).mix([to_floats(channel) for channel in channels])


def resample(samples: Floats, rate: int, to_rate: int) -> Floats:
    """Mono samples at another rate, lined up in time with the input."""
    floats = np.ascontiguousarray(samples, np.float32)
    return Resampler(_checked(to_rate)).feed(floats, _checked(rate), last=True)


def _narrowed(array: np.ndarray) -> np.ndarray:
    """Python's ints become int64 whatever their scale, which would make them all but silent."""
    for narrow in (np.int16, np.int32):
        if np.iinfo(narrow).min <= array.min() and array.max() <= np.iinfo(narrow).max:
            return array.astype(narrow)
    return array


def _checked(rate: float) -> int:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise UsageError(f"a sample rate must be from {MIN_RATE} to {MAX_RATE} Hz, not {rate}")
    return round(rate)
