"""Decoding a live stream run by run, and saying what was lost."""

import logging
import math
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import closing
from io import BytesIO
from itertools import accumulate
from time import monotonic

from earmark.hashing.audio.events import Gap, NoSound, Samples
from earmark.hashing.audio.reading import read_source
from earmark.hashing.audio.samples import Resampler
from earmark.hashing.audio.source import NO_LIMITS, Allowance, LiveSource
from earmark.lookup.monitor.live.splices import Chunks, Splice, Splitter
from earmark.schemas.errors import AudioError
from earmark.schemas.fingerprint import Floats

log = logging.getLogger("earmark.monitor")

_REPEAT_SECONDS = 60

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

# Small reads keep the decoder from reading far ahead, so the watchdog knows what is unheard.
_READ_BYTES = 4096
_LONGEST_GAP_SECONDS = 600

_SURE_SECONDS = 0.99
"""Junk decodes as a frame now and then. Only this much shows that the decoder hears."""
_LOST_PACKETS_SECONDS = 2
_LAPSE_MARGIN = 1.5
_HELD_BACK_SECONDS = 4
"""More than a healthy decoder has left to give at the end of its run."""
_HEADER_BYTES = 4096
"""A smaller run may be only the tables or header that came before a splice."""
_SILENT_RUNS_AT_START = 3


class Complaints:
    """A trouble that lasts is logged once a minute."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._said_at: dict[str, float] = {}
        self._said_deaf = False

    def warn(self, trouble: str) -> None:
        now = time.monotonic()
        self._said_at = {
            text: at for text, at in self._said_at.items() if now - at < _REPEAT_SECONDS
        }
        if trouble not in self._said_at:
            self._said_at[trouble] = now
            log.warning("%s: %s", self._name, trouble)

    def sound_stopped(self, trouble: str) -> None:
        """As `warn`, but each new outage is logged, and so is its end."""
        if not self._said_deaf:
            self._said_at.pop(trouble, None)
        self._said_deaf = True
        self.warn(trouble)

    def sound_came(self) -> None:
        if self._said_deaf:
            self._said_deaf = False
            log.info("%s: hearing it again", self._name)


class Watchdog:
    """Notices that bytes go into the decoder and no sound comes out, and finds where to go on.

    A decoder is replaced only once a new one has heard sound in the bytes that it swallowed. So a
    false alarm costs a trial, and never the header of a stream that cannot be joined in the middle.
    """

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
    with closing(read_source(LiveSource(BytesIO(data).read), Allowance("", NO_LIMITS))) as events:
        heard = accumulate(event.seconds for event in events if isinstance(event, Samples))
        return any(seconds >= _TRIAL_SECONDS for seconds in heard)


class Runs:
    """A live stream as a file that ends wherever its decoder must be replaced.

    An error also shows as an end, so that the decoder gives up the audio that it holds.
    """

    def __init__(self, chunks: Chunks, watchdog: Watchdog) -> None:
        self._splitter, self._watchdog = Splitter(), watchdog
        self._chunks = self._splitter.split(self._until_failure(chunks))
        self._rest = memoryview(b"")
        self._after_rest: Splice | None = None
        self._at_end = False
        self.failure: Exception | None = None
        self.splice: Splice | None = None
        """What ended the run, unless the stream's end did."""
        self.gap_seconds = 0.0
        """What the playlist says is missing after the run."""
        self.rewound_bytes = 0
        """The watchdog ended the run, and the next begins with so many of its bytes."""

    def read(self, size: int) -> bytes:
        if self._at_end or self.rewound_bytes:
            return b""
        data = self._take(min(size, _READ_BYTES))
        try:
            again = self._watchdog.feed(data) if data else self._watchdog.last_trial()
        except Exception as error:  # noqa: BLE001
            self.failure, self._at_end = error, True
            return b""
        if again:
            self._rest, self.rewound_bytes = memoryview(again + self._rest), len(again)
            if data:
                self._splitter.begin_run(again)
            return b""
        if not data:
            self._at_end, self.splice, self._after_rest = True, self._after_rest, None
        elif self._watchdog.is_deaf:
            self._splitter.splice_soon()
        return data

    def skip_rest(self) -> None:
        """Read what a decoder has left of its run, so that the watchdog can search it."""
        self._watchdog.decoder_stopped()
        while self.read(_READ_BYTES):
            pass

    def next_run(self) -> bool:
        if not self.splice and not self.rewound_bytes:
            return False
        self._at_end, self.splice, self.rewound_bytes = False, None, 0
        self._watchdog.begin_run()
        return True

    def close(self) -> None:
        self._chunks = iter(())  # which ends the generators, and so closes their connection

    def _take(self, size: int) -> bytes:
        while not self._rest and not self._after_rest:
            chunk = next(self._chunks, None)
            if chunk is None:
                break
            if isinstance(chunk, Splice):
                self._after_rest = chunk
            elif isinstance(chunk, Gap):
                self.gap_seconds += min(chunk.seconds, _LONGEST_GAP_SECONDS)
            else:
                self._rest = memoryview(chunk)
        data, self._rest = self._rest[:size], self._rest[size:]
        return bytes(data)

    def _until_failure(self, chunks: Chunks) -> Chunks:
        try:
            yield from chunks
        except Exception as error:  # noqa: BLE001
            self.failure = error


class LiveDecoder:
    """For one connection or pipe."""

    def __init__(
        self, name: str, complaints: Complaints, watchdog: Watchdog, *, is_proven: bool
    ) -> None:
        """Until a stream `is_proven` by giving sound, undecodable bytes are an `AudioError`."""
        self._name, self._complaints, self._watchdog = name, complaints, watchdog
        self._is_proven = is_proven
        self._silent_runs = 0

    def samples(self, chunks: Chunks, rate: int) -> Iterator[Floats | None]:
        """Mono samples, and None where a stretch of unknown length was lost.

        An error from `chunks` is raised after all the audio that came before it.
        """
        resampler = Resampler(rate)
        with closing(Runs(chunks, self._watchdog)) as runs:
            while True:
                for sound in self._run(runs):
                    if sound is None:
                        yield None
                    elif len(samples := resampler.feed(*sound)):
                        yield samples
                if runs.splice and runs.gap_seconds:
                    yield from filter(len, [resampler.finish()])
                    yield from (one.values for one in Gap(runs.gap_seconds, rate=rate).silence())
                    resampler, runs.gap_seconds = Resampler(rate), 0.0
                if not runs.next_run():
                    break
        if len(samples := resampler.finish()):
            yield samples
        if runs.failure:
            raise runs.failure

    def _run(self, runs: Runs) -> Iterator[Samples | None]:
        refusal: str | None = None
        held: list[Samples | Gap] = []
        source = LiveSource(runs.read)
        with closing(read_source(source, Allowance(self._name, NO_LIMITS))) as events:
            for event in events:
                match event:
                    case NoSound(cause):
                        self._check_start(runs, refusal := cause)
                    case Samples() | Gap():
                        held += [event] if self._is_real(event) else []
                        if runs.rewound_bytes:
                            break  # The next run has the rest of what the decoder still holds.
                        if (seconds := _seconds_of_sound(held)) >= _SURE_SECONDS:
                            yield from self._release(held)
                            self._watchdog.heard(seconds)
                            self._complaints.sound_came()
        runs.skip_rest()
        lost_seconds = self._watchdog.unheard_seconds
        if runs.rewound_bytes:
            held = [item for item in held if isinstance(item, Samples)]
            lost_seconds *= 1 - runs.rewound_bytes / self._watchdog.unheard_bytes
        yield from self._release(held)
        if loss := self._loss(runs, refusal, lost_seconds):
            self._complaints.sound_stopped(loss)
            yield None
        elif runs.rewound_bytes:
            self._complaints.warn("the stream changed unannounced; decoding it anew")

    def _is_real(self, event: Samples | Gap) -> bool:
        """Timestamps also jump where sources are switched, and then no time has gone by."""
        longest = _LOST_PACKETS_SECONDS + _LAPSE_MARGIN * self._watchdog.lapse_seconds
        if is_jump := isinstance(event, Gap) and event.seconds > longest:
            self._complaints.warn("the timestamps jump ahead; no silence is put in")
        return not is_jump

    def _release(self, held: list[Samples | Gap]) -> Iterator[Samples]:
        if not _seconds_of_sound(held):
            return
        self._is_proven = True
        for event in held:
            if isinstance(event, Samples):
                yield event
            else:
                seconds = math.ceil(event.seconds)
                self._complaints.warn(f"up to {seconds} s of audio is damaged or missing")
                yield from event.silence()
        held.clear()

    def _check_start(self, runs: Runs, cause: str) -> None:
        """A stream may open with a run that has no sound, but one that never has any is wrong."""
        if self._is_proven or runs.failure or runs.gap_seconds:
            return
        self._silent_runs += 1
        if not (runs.splice or runs.rewound_bytes) or self._silent_runs > _SILENT_RUNS_AT_START:
            raise AudioError(self._name, cause)

    def _loss(self, runs: Runs, refusal: str | None, lost_seconds: float) -> str | None:
        """What to say of the run that has ended, if some of it went unheard."""
        size = self._watchdog.unheard_bytes
        is_header = size < _HEADER_BYTES and (runs.splice is Splice.FOUND or runs.failure)
        if refusal and size and not is_header:
            return f"a stretch of the stream is left out: {refusal}"
        if runs.splice is Splice.DAMAGED:
            return "a damaged stretch of the stream is left out"
        return DEAF if lost_seconds > _HELD_BACK_SECONDS else None


def _seconds_of_sound(items: list[Samples | Gap]) -> float:
    return sum(item.seconds for item in items if isinstance(item, Samples))
