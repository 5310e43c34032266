"""Whole recordings in memory, for the tools that work without a catalog."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.audio.reader import DEFAULT_LIMITS, AudioSource, Limits, open_audio
from earmark.hashing.audio.samples import resample, to_mono
from earmark.lookup.queries import document_or_audio, opened
from earmark.schemas.errors import AudioLimitError, InputError, UsageError
from earmark.schemas.fingerprint import Floats

Recording: TypeAlias = AudioSource | NDArray[Any]
"""A path, an object URL, a file's bytes, a binary file, or samples."""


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
