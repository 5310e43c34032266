"""A stretch of an upload as it was searched, in a form that any browser plays."""

from __future__ import annotations

import io
import wave
from collections import deque
from contextlib import closing
from typing import BinaryIO

import numpy as np

from earmark.hashing.audio.limits import Limits
from earmark.hashing.audio.upload import open_upload
from earmark.schemas.errors import AudioError

_RATE = 22_050
_LONGEST_SECONDS = 600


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
