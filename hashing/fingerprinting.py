"""From encoded audio to fingerprints."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from earmark.hashing.audio.reader import DEFAULT_LIMITS, AudioInfo, AudioSource, Limits, open_audio
from earmark.hashing.audio.resampler import Resampler
from earmark.hashing.schemes.protocol import Hasher, Scheme
from earmark.schemas.fingerprint import Fingerprint, Floats

_SAMPLES_A_FEED = 1 << 17


def fingerprint_audio(
    source: AudioSource,
    schemes: Sequence[Scheme],
    *,
    name: str | None = None,
    limits: Limits = DEFAULT_LIMITS,
    on_block: Callable[[], None] | None = None,
) -> tuple[AudioInfo, dict[str, Fingerprint]]:
    """Hash a recording under each scheme, decoding it once and resampling it once per rate.

    `on_block` is called after every few seconds of audio, as a heartbeat.
    """
    hashers = {scheme.name: scheme.hasher() for scheme in schemes}
    rates = {scheme.name: scheme.sample_rate for scheme in schemes}
    feeders = [
        _Feeder(rate, [hasher for scheme, hasher in hashers.items() if rates[scheme] == rate])
        for rate in set(rates.values())
    ]
    with open_audio(source, name=name, limits=limits) as reader:
        for block, rate in reader.blocks():
            for feeder in feeders:
                feeder.feed(block, rate)
            if on_block:
                on_block()
    for feeder in feeders:
        feeder.finish()
    return reader.info, {scheme: hasher.finish() for scheme, hasher in hashers.items()}


class _Feeder:
    """Feeds the hashers of one rate, in blocks large enough to hide the cost of a call."""

    def __init__(self, rate: int, hashers: list[Hasher]) -> None:
        self._resampler = Resampler(rate)
        self._hashers = hashers
        self._waiting: list[Floats] = []

    def feed(self, block: Floats, rate: int) -> None:
        self._waiting.append(self._resampler.feed(block, rate))
        if sum(map(len, self._waiting)) >= _SAMPLES_A_FEED:
            self._flush()

    def finish(self) -> None:
        self._waiting.append(self._resampler.finish())
        self._flush()

    def _flush(self) -> None:
        samples = np.concatenate(self._waiting)
        self._waiting.clear()
        for hasher in self._hashers:
            hasher.feed(samples)
