"""Recordings and stretches of them in memory, for the tools that need no catalog."""

import io
import wave
from collections import deque
from contextlib import closing
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.audio.reader import open_audio
from earmark.hashing.audio.samples import resample, to_mono
from earmark.hashing.audio.source import DEFAULT_LIMITS, AudioSource, Limits
from earmark.hashing.audio.upload import open_upload
from earmark.lookup.queries import document_or_audio, opened
from earmark.schemas.errors import AudioError, AudioLimitError, InputError, UsageError
from earmark.schemas.fingerprint import Floats

Recording: TypeAlias = AudioSource | NDArray[Any]
"""A path, an object URL, a file's bytes, a binary file, or samples."""

_RATE = 22_050
_LONGEST_SECONDS = 600


def read_recording(
    audio: Recording,
    rate: int,
    *,
    name: str,
    sample_rate: int | None = None,
    first_seconds: float | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> tuple[Floats, tuple[str, ...]]:
    """Mono samples at `rate`, and the decoder's warnings. `sample_rate` is that of samples."""
    wanted = None if first_seconds is None else round(first_seconds * rate)
    if isinstance(audio, np.ndarray):
        if sample_rate is None:
            raise UsageError("samples need a sample_rate")
        samples = resample(to_mono(audio), sample_rate, rate)
        if limits.max_seconds is not None and len(samples) > limits.max_seconds * rate:
            raise AudioLimitError(name, f"longer than the limit of {limits.max_seconds:g} seconds")
        return samples[:wanted], ()
    blocks, count = [np.zeros(0, np.float32)], 0
    with opened(audio) as source:
        document, source = document_or_audio(source, name)
        if document is not None:
            raise InputError(f"{name}: this needs the audio itself, not the output of `hash`")
        with open_audio(source, name=name, limits=limits) as reader:
            for block in reader.samples(rate):
                blocks.append(block.copy())
                count += len(block)
                if wanted is not None and count >= wanted:
                    break
            return np.concatenate(blocks)[:wanted], reader.info.warnings


def excerpt_as_wav(
    file: BinaryIO, name: str, sound: int, start: float, end: float, limits: Limits
) -> bytes:
    """`sound` counts from 0 in `Identification.sounds`. A long stretch gives its beginning."""
    first, last = round(start * _RATE), round(min(end, start + _LONGEST_SECONDS) * _RATE)
    frames, offset = bytearray(), 0
    with open_upload(file, _RATE, name=name, limits=limits) as upload:  # noqa: SIM117
        with closing(upload.sounds()) as sounds:
            for _, earlier in zip(range(sound), sounds, strict=False):
                deque(earlier, maxlen=0)  # The next is found only by reading this one.
            for block in next(sounds, ()):
                wanted = block[max(first - offset, 0) : max(last - offset, 0)]
                frames += (np.clip(wanted, -1, 1) * 32767).astype(np.int16).tobytes()
                if (offset := offset + len(block)) >= last:
                    break
    if not frames:
        raise AudioError(name, "it has no such stretch")
    with wave.open(content := io.BytesIO(), "wb") as writer:
        writer.setparams((1, 2, _RATE, 0, "NONE", ""))
        writer.writeframes(frames)
    return content.getvalue()
