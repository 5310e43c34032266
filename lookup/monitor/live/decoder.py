"""Decoding a live stream run by run, and saying what was lost."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any, BinaryIO, cast

from earmark.hashing.audio.events import Gap, NoSound, Samples
from earmark.hashing.audio.limits import NO_LIMITS, Allowance
from earmark.hashing.audio.reading import read_source
from earmark.hashing.audio.resampler import Resampler
from earmark.hashing.audio.source import LiveSource
from earmark.lookup.monitor.complaints import Complaints
from earmark.lookup.monitor.live.splices import Chunks, Splice, Splitter
from earmark.lookup.monitor.live.watchdog import DEAF, Watchdog
from earmark.schemas.errors import AudioError
from earmark.schemas.fingerprint import Floats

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


class Runs(io.RawIOBase):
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

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._at_end or self.rewound_bytes:
            return 0
        data = self._take(min(len(buffer), _READ_BYTES))
        try:
            again = self._watchdog.feed(data) if data else self._watchdog.last_trial()
        except Exception as error:  # noqa: BLE001
            self.failure, self._at_end = error, True
            return 0
        if again:
            self._rest, self.rewound_bytes = memoryview(again + self._rest), len(again)
            if data:
                self._splitter.begin_run(again)
            return 0
        if not data:
            self._at_end, self.splice, self._after_rest = True, self._after_rest, None
        elif self._watchdog.is_deaf:
            self._splitter.splice_soon()
        buffer[: len(data)] = data
        return len(data)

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
        super().close()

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
        with Runs(chunks, self._watchdog) as runs:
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
        source = LiveSource(cast(BinaryIO, runs))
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
