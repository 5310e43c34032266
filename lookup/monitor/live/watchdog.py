"""Noticing that bytes go into the decoder and no sound comes out, and finding where to go on.

A decoder is replaced only once a new one has heard sound in the bytes that it swallowed. So a
false alarm costs a trial, and never the header of a stream that cannot be joined in the middle.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from contextlib import closing
from io import BytesIO
from time import monotonic

from earmark.hashing.audio.events import Samples
from earmark.hashing.audio.limits import NO_LIMITS, Allowance
from earmark.hashing.audio.reading import read_source
from earmark.hashing.audio.source import LiveSource
from earmark.lookup.monitor.complaints import Complaints

DEAF = "data arrives, but no sound can be decoded from it"

_PATIENCE_SECONDS = 10
_LEAST_BYTES_TO_START = 2048
# Amounts of data are in seconds too, at the rate that the run has had so far.
_TRIAL_EVERY_SECONDS = 3
_WARNING_SECONDS = 15
_UNKNOWN_BYTES_A_SECOND = 50_000
_LEAST_BYTES_A_SECOND = 5_000
_RATE_MEMORY = 0.98

_TRIAL_SECONDS = 3
"""More than a healthy decoder holds back."""
_KEPT_BYTES = (1 << 20, 32 << 20)
_PRECISION_BYTES = 256


class Watchdog:
    def __init__(
        self,
        complaints: Complaints,
        burst_seconds: Callable[[], float],
        on_deaf: Callable[[], None],
    ) -> None:
        """`on_deaf` is called while the deafness lasts, and may raise to end the connection."""
        self._complaints, self._burst_seconds, self._on_deaf = complaints, burst_seconds, on_deaf
        self._deaf_seconds = 0.0
        """For how long bytes have been arriving since the last sound. An outage does not count."""
        self._heard_at = self._fed_at = monotonic()
        self.begin_run()

    def begin_run(self) -> None:
        self._patience = _PATIENCE_SECONDS
        self._heard_bytes = self._heard_seconds = self._previous_lapse = 0.0
        self._unheard = bytearray()
        self.unheard_bytes = self._tried_bytes = 0
        self._tried_seconds = self._deaf_seconds

    def decoder_stopped(self) -> None:
        self._patience = 0

    @property
    def is_deaf(self) -> bool:
        if not self._heard_seconds and self.unheard_bytes < _LEAST_BYTES_TO_START:
            return False
        return self._deaf_seconds > self._patience + self._burst_seconds()

    @property
    def unheard_seconds(self) -> float:
        """How long the data since the last sound would play. 0 until the run's rate is known."""
        return self.unheard_bytes / self._byte_rate if self._heard_seconds else 0.0

    @property
    def lapse_seconds(self) -> float:
        """The most time that can have gone by unheard just now, by the clock or by the data."""
        # The last sound before a gap is held back until the gap has ended.
        return max(self._lapse(), self._previous_lapse)

    def heard(self, seconds: float) -> None:
        self._previous_lapse = self._lapse()
        self._heard_bytes = _RATE_MEMORY * self._heard_bytes + self.unheard_bytes
        self._heard_seconds = _RATE_MEMORY * self._heard_seconds + seconds
        self._unheard.clear()
        self._deaf_seconds = self._tried_seconds = self.unheard_bytes = self._tried_bytes = 0
        self._heard_at = self._fed_at = monotonic()

    def feed(self, data: bytes) -> bytes | None:
        """Note the decoder's next bytes. If it is stuck, returns those to start a new one with."""
        now, step = monotonic(), round(_TRIAL_EVERY_SECONDS * self._byte_rate)
        self._deaf_seconds += min(now - self._fed_at, max(self._burst_seconds(), 1))
        self._fed_at = now
        self._unheard += data
        self.unheard_bytes += len(data)
        del self._unheard[: -min(max(4 * step, _KEPT_BYTES[0]), _KEPT_BYTES[1])]
        untried = self.unheard_bytes - self._tried_bytes
        # By the clock too, since what follows may have a far lower bit rate.
        if untried >= step or self._deaf_seconds - self._tried_seconds > _TRIAL_EVERY_SECONDS:
            self._tried_bytes, self._tried_seconds = self.unheard_bytes, self._deaf_seconds
            if rest := self._decodable_rest(untried):
                return rest
        if self.is_deaf or self.unheard_seconds > _WARNING_SECONDS:
            self._complaints.sound_stopped(DEAF)
        if self.is_deaf:
            self._on_deaf()
        return None

    def last_trial(self) -> bytes | None:
        """As `feed`, at the end of a run."""
        return self._decodable_rest(_LEAST_BYTES_A_SECOND) if self._tried_bytes else None

    @property
    def _byte_rate(self) -> float:
        if not self._heard_seconds:
            return _UNKNOWN_BYTES_A_SECOND
        return max(self._heard_bytes / self._heard_seconds, _LEAST_BYTES_A_SECOND)

    def _lapse(self) -> float:
        return max(monotonic() - self._heard_at, self.unheard_seconds)

    def _decodable_rest(self, size: int) -> bytes | None:
        """The unheard bytes begin with the end of the old audio, so try the newest first."""
        unheard = bytes(self._unheard)

        def works(start: int) -> bool:
            return _has_sound(unheard[start:])

        # Never from the very start, which could repeat the run that has just failed.
        while not works(start := max(len(unheard) - size, 1)):
            if start == 1:
                return None
            size *= 2
        earlier = range(1, start, _PRECISION_BYTES)
        found = bisect_left(earlier, True, key=works)
        return unheard[earlier[found] if found < len(earlier) else start :]


def _has_sound(data: bytes) -> bool:
    """Whether a new decoder hears enough. It reads them as a stream, to foretell the real one."""
    seconds = 0.0
    with closing(read_source(LiveSource(BytesIO(data)), Allowance("", NO_LIMITS))) as events:
        for event in events:
            if (
                isinstance(event, Samples)
                and (seconds := seconds + event.seconds) >= _TRIAL_SECONDS
            ):
                return True
    return False
