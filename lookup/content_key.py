"""Keys that depend on a clip's content and on a secret, as watermarking needs.

The `mclt` paper leaves this second stage open. Here it is the signs of keyed projections of
`mclt-3`'s statistics, and list decoding: the least certain signs are the first to be flipped.
"""

import heapq
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.keys import PUBLIC_KEY, Key
from earmark.hashing.schemes.papers.mclt import MethodThree
from earmark.lookup.queries import KeySource, load_key, name_of
from earmark.lookup.recordings import Recording, read_recording
from earmark.schemas.errors import AudioError, UsageError

DEFAULT_BITS = 16
MAX_BITS = 64
MAX_CANDIDATES = 65536
_KEY_BYTES = 32
_CLIP_SECONDS = 15


def content_key(
    audio: Recording,
    key: KeySource | None = None,
    *,
    sample_rate: int | None = None,
    bits: int = DEFAULT_BITS,
) -> bytes:
    """32 bytes that the first 15 s of a clip and the secret key decide.

    Args:
        audio: A path, an object URL, a file's bytes, a binary file, or an array of samples.
        key: The secret key: its bytes, or the path or URL of its file.
        sample_rate: In Hz. Only for samples, which need it.
        bits: How many come from the audio, 1 to 64. More tell more clips apart, but repeat less.

    Example:
        >>> derived = earmark.content_key("clip.mp3", b"a long random secret")
    """
    return content_keys(audio, key, sample_rate=sample_rate, bits=bits, count=1)[0]


def content_keys(
    audio: Recording,
    key: KeySource | None = None,
    *,
    sample_rate: int | None = None,
    bits: int = DEFAULT_BITS,
    count: int = 64,
) -> list[bytes]:
    """The content keys that a changed clip's original most likely had, `content_key`'s first.

    Args:
        audio, key, sample_rate, bits: As for `content_key`.
        count: How many candidates to return, 1 to 65536.

    Example:
        >>> candidates = earmark.content_keys("clip.mp3", b"a long random secret", count=8)
    """
    if not 1 <= bits <= MAX_BITS:
        raise UsageError(f"a content key takes 1 to {MAX_BITS} bits, not {bits}")
    if not 1 <= count <= MAX_CANDIDATES:
        raise UsageError(f"the count of content keys is 1 to {MAX_CANDIDATES}, not {count}")
    secret, name = load_key(key) or PUBLIC_KEY, name_of(audio)
    scheme = MethodThree(key=secret)
    samples, _ = read_recording(
        audio, scheme.sample_rate, name=name, sample_rate=sample_rate, first_seconds=_CLIP_SECONDS
    )
    statistics = scheme.clip_statistics(samples)
    if statistics is None:
        raise AudioError(name, "a content key needs 2.5 s of sound in the first 15 s")
    projections = _project(statistics, secret, bits)
    word = sum(1 << bit for bit in np.flatnonzero(projections > 0).tolist())
    return [
        secret.stream(f"content key: {bits} bits, {word ^ flips}", _KEY_BYTES)
        for flips in islice(_flips(np.abs(projections)), count)
    ]


def _project(statistics: NDArray[np.float64], key: Key, bits: int) -> NDArray[np.float64]:
    roots = np.sqrt(np.maximum(statistics, 0))
    centred = (roots - roots.mean(axis=1, keepdims=True)).ravel()
    directions = key.normal("content key directions", MAX_BITS * centred.size)
    return np.asarray(directions.reshape(MAX_BITS, -1)[:bits] @ centred)


def _flips(margins: NDArray[np.float64]) -> Iterator[int]:
    """Every set of bits, as a mask, in order of the sum of their margins."""
    order = margins.argsort().tolist()
    yield 0
    heap = [(margins[order[0]], 0, 1 << order[0])]
    while heap:
        total, last, mask = heapq.heappop(heap)
        yield mask
        if last + 1 < len(order):
            this, following = order[last], order[last + 1]
            total, mask = total + margins[following], mask | 1 << following
            heapq.heappush(heap, (total, last + 1, mask))
            heapq.heappush(heap, (total - margins[this], last + 1, mask ^ 1 << this))
