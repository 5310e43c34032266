"""Compare decoded audio with what was encoded."""

import io

import numpy as np

from earmark.hashing.audio.events import Samples, Unread, with_silence
from earmark.hashing.audio.reader import open_audio
from earmark.hashing.audio.reading import read_source
from earmark.hashing.audio.samples import resample, resampled
from earmark.hashing.audio.source import NO_LIMITS, Allowance, LiveSource
from support.music import RATE

HEARD_RATE = 8000


class Pipe(io.RawIOBase):
    """Unseekable, and gives a little at a time, as a pipe or a socket does."""

    def __init__(self, data, step=3001):
        self.data, self.step, self.position = data, step, 0

    def readable(self):
        return True

    def readinto(self, buffer):
        part = self.data[self.position : self.position + min(len(buffer), self.step)]
        buffer[: len(part)] = part
        self.position += len(part)
        return len(part)


def hear(source, **options):
    with open_audio(source, **options) as reader:
        return np.concatenate(list(reader.samples(HEARD_RATE))), reader.info


def live_samples(pipe):
    """Blocks of samples, as the monitor's decoder gets them from one run of a stream."""
    source = LiveSource(getattr(pipe, "read1", pipe.read))
    events = with_silence(read_source(source, Allowance("radio", NO_LIMITS)))
    for event in events:
        assert not isinstance(event, Unread), event
        if isinstance(event, Samples):
            yield event


def hear_live(pipe):
    return np.concatenate(list(resampled(live_samples(pipe), HEARD_RATE)))


def assert_plays(heard, at, original, original_at, *, within=0.06, likeness=0.9, rate=RATE):
    """The second of `heard` from `at` is that of `original` from `original_at`, in any polarity."""
    second = heard[round(at * HEARD_RATE) :][:HEARD_RATE].astype(float)
    assert len(second) == HEARD_RATE
    reference = resample(original, rate, HEARD_RATE).astype(float)
    size = 1 << len(reference).bit_length()
    products = np.fft.irfft(np.fft.rfft(reference, size) * np.fft.rfft(second, size).conj())
    best = np.abs(products).argmax()
    norms = np.linalg.norm(second) * np.linalg.norm(reference[best : best + HEARD_RATE])
    assert abs(products[best]) > likeness * norms, f"likeness {products[best] / norms:.2f}"
    assert abs(best / HEARD_RATE - original_at) <= within, f"found at {best / HEARD_RATE} s"
