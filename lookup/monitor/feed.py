"""Decoding a stream in a thread of its own, so that stalls can be timed."""

import logging
import os
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from enum import Enum
from itertools import takewhile
from typing import BinaryIO, cast

from earmark.hashing.audio.reader import open_audio
from earmark.hashing.audio.source import NO_LIMITS, AudioSource
from earmark.lookup.monitor.live.decoder import DEAF, Complaints, LiveDecoder, Watchdog
from earmark.lookup.monitor.live.splices import Chunks
from earmark.lookup.monitor.web.stream import CHUNK_BYTES, NETWORK_ERRORS, HttpStream, cause_of
from earmark.lookup.queries import name_of, opened
from earmark.schemas.errors import AudioError, InputError, StoreError
from earmark.schemas.fingerprint import Floats
from earmark.storage.locations import is_http, public_name

log = logging.getLogger("earmark.monitor")

_QUEUED_BLOCKS = 16
_TICK_SECONDS = 0.2
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 5
_STEADY_SECONDS = 5


class Signal(Enum):
    WAITING = "nothing has arrived for a moment"
    CUT = "some of the stream was lost; more follows"
    ENDED = "there is no more"


class Feed:
    def __init__(
        self, stream: AudioSource, name: str | None, rate: int, give_up_seconds: float | None
    ) -> None:
        self._stream, self._rate, self._give_up_seconds = stream, rate, give_up_seconds
        self._http = HttpStream(cast(str, stream), self._retry) if is_http(stream) else None
        self._name = name or (public_name(cast(str, stream)) if self._http else name_of(stream))
        self.is_live = bool(self._http) or _is_pipe(stream)
        """Audio arrives as it happens, so the clock tells when it played."""
        self._queue: queue.Queue[Floats | Signal | Exception] = queue.Queue(_QUEUED_BLOCKS)
        self._closed = threading.Event()
        self._heard_at: float | None = None
        self._samples_since_failure = 0
        self._pause = _FIRST_PAUSE_SECONDS
        self._complaints = Complaints(self._name)
        self._thread = threading.Thread(target=self._pump, daemon=True)
        self._thread.start()

    @property
    def burst_seconds(self) -> float:
        """A healthy stream may be quiet for this long."""
        return self._http.burst_seconds if self._http else 0.0

    def next(self) -> Floats | Signal:
        try:
            item = self._queue.get(timeout=_TICK_SECONDS)
        except queue.Empty:
            return Signal.WAITING
        if isinstance(item, Exception):
            raise item
        return item

    def close(self) -> None:
        """A thread that is blocked in a read ends when that returns."""
        self._closed.set()
        self._thread.join(timeout=2)

    def _pump(self) -> None:
        if self._http:
            items = self._reconnecting(self._http)
        else:
            items = self._decoded(self._pipe_chunks()) if self.is_live else self._file()
        try:
            for item in items:
                if not self._put(item):
                    return
        except Exception as error:  # noqa: BLE001
            self._put(error)
        else:
            self._put(Signal.ENDED)

    def _put(self, item: Floats | Signal | Exception) -> bool:
        while not self._closed.is_set():
            with suppress(queue.Full):
                self._queue.put(item, timeout=_TICK_SECONDS)
                return True
        return False

    def _file(self) -> Iterator[Floats]:
        with (
            opened(self._stream) as source,
            open_audio(source, name=self._name, limits=NO_LIMITS) as reader,
        ):
            yield from reader.samples(self._rate)
            for warning in reader.info.warnings:
                log.warning("%s: %s", self._name, warning)

    def _pipe_chunks(self) -> Iterator[bytes]:
        with ExitStack() as stack:
            pipe = cast(BinaryIO, self._stream)
            if isinstance(self._stream, str | os.PathLike):
                try:
                    pipe = stack.enter_context(open(self._stream, "rb"))
                except (IsADirectoryError, PermissionError) as error:
                    raise AudioError(self._name, str(error.strerror).lower()) from error
            read = getattr(pipe, "read1", pipe.read)
            while chunk := read(CHUNK_BYTES):
                yield chunk

    def _decoded(self, chunks: Chunks) -> Iterator[Floats | Signal]:
        watchdog = Watchdog(self._complaints, lambda: self.burst_seconds, self._on_deaf)
        decoder = LiveDecoder(
            self._name, self._complaints, watchdog, is_proven=self._heard_at is not None
        )
        for block in decoder.samples(self._until_closed(chunks), self._rate):
            if block is None:
                yield Signal.CUT
                continue
            self._samples_since_failure += len(block)
            yield block
            self._heard_at = time.monotonic()

    def _until_closed(self, chunks: Chunks) -> Chunks:
        """Without sound nothing is queued, so `_put` alone would never notice the close."""
        return takewhile(lambda _: not self._closed.is_set(), chunks)

    def _on_deaf(self) -> None:
        """A new connection brings the stream's headers again. A pipe can only be read on."""
        if self._http:
            self._check_patience(DEAF)
            if not self._http.is_file:
                self._http.repeat_segment()
                raise TimeoutError(DEAF)

    def _reconnecting(self, http: HttpStream) -> Iterator[Floats | Signal]:
        while True:
            failure = "the stream ended"
            try:
                yield from self._decoded(http.connect())
            except (*NETWORK_ERRORS, InputError) as error:
                failure = cause_of(error)
            if http.complete and self._heard_at is not None:
                return
            yield Signal.CUT
            if not http.is_connected and not self._retry(failure):
                return

    def _retry(self, failure: object) -> bool:
        """Pauses before another try, for longer while the tries bring little audio."""
        cause = cause_of(failure)
        if self._heard_at is None:  # more likely a wrong URL than an outage
            raise StoreError(f"{self._name}: {cause}")
        self._check_patience(cause)
        samples, self._samples_since_failure = self._samples_since_failure, 0
        if not self._closed.is_set():
            self._complaints.sound_stopped(f"{cause}; reconnecting")
        longer = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
        self._pause = _FIRST_PAUSE_SECONDS if samples > _STEADY_SECONDS * self._rate else longer
        return not self._closed.wait(self._pause)

    def _check_patience(self, cause: str) -> None:
        if self._heard_at is None or self._give_up_seconds is None:
            return
        if (lost := time.monotonic() - self._heard_at) >= self._give_up_seconds:
            raise StoreError(f"{self._name}: no audio for {lost:.0f} s: {cause}")


def _is_pipe(stream: AudioSource) -> bool:
    if isinstance(stream, str | os.PathLike):
        return os.path.exists(stream) and not os.path.isfile(stream)
    return not isinstance(stream, bytes) and not stream.seekable()
