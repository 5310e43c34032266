"""Decoding a stream in a thread of its own, so that stalls can be timed."""

from __future__ import annotations

import io
import logging
import os
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from enum import Enum
from typing import Any, BinaryIO, cast
from urllib.error import URLError

from earmark.hashing.audio.reader import AudioSource, open_audio
from earmark.lookup.monitor.http import NETWORK_ERRORS, HttpStream, is_http, public_name
from earmark.lookup.queries import name_of, opened
from earmark.schemas.errors import AudioError, InputError, StoreError
from earmark.schemas.fingerprint import Floats

log = logging.getLogger("earmark.monitor")

_QUEUED_BLOCKS = 16
_TICK_SECONDS = 0.2
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 5
_STEADY_SECONDS = 5


class Signal(Enum):
    WAITING = "nothing has arrived for a moment"
    CUT = "the connection was lost; another follows"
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
        self._thread = threading.Thread(target=self._pump, daemon=True)
        self._thread.start()

    @property
    def burst_seconds(self) -> float:
        """A healthy stream may be quiet for this long."""
        return self._http.segment_seconds if self._http else 0.0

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
        items = self._reconnecting(self._http) if self._http else self._local()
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

    def _local(self) -> Iterator[Floats]:
        with opened(self._stream) as source:
            yield from self._decoded(source)

    def _decoded(self, source: AudioSource) -> Iterator[Floats]:
        with open_audio(source, name=self._name, live=True) as reader:
            yield from reader.samples(self._rate)
            for warning in reader.info.warnings:
                log.warning("%s: %s", self._name, warning)

    def _reconnecting(self, http: HttpStream) -> Iterator[Floats | Signal]:
        while True:
            connection = _EndsOnError(http.connect())
            try:
                with closing(connection):
                    for block in self._decoded(cast(BinaryIO, connection)):
                        self._samples_since_failure += len(block)
                        yield block
                        self._heard_at = time.monotonic()
            except AudioError:
                if self._heard_at is None and connection.failure is None:
                    raise
            if http.complete and self._heard_at is not None:
                return
            yield Signal.CUT
            if not http.is_connected and not self._retry(connection.failure or "the stream ended"):
                return

    def _retry(self, failure: object) -> bool:
        """Pauses before another try, for longer while the tries bring little audio."""
        cause = failure.reason if type(failure) is URLError else failure
        if self._heard_at is None:  # more likely a wrong URL than an outage
            raise StoreError(f"{self._name}: {cause}")
        lost = time.monotonic() - self._heard_at
        if self._give_up_seconds is not None and lost >= self._give_up_seconds:
            raise StoreError(f"{self._name}: no audio for {lost:.0f} s: {cause}")
        samples, self._samples_since_failure = self._samples_since_failure, 0
        if samples:
            log.warning("%s: %s; reconnecting", self._name, cause)
        longer = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
        self._pause = _FIRST_PAUSE_SECONDS if samples > _STEADY_SECONDS * self._rate else longer
        return not self._closed.wait(self._pause)


class _EndsOnError(io.RawIOBase):
    """Shows a lost connection as the end, so that the decoder flushes its buffered audio."""

    def __init__(self, connection: io.RawIOBase) -> None:
        self._connection = connection
        self.failure: Exception | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return self._connection.readinto(buffer) or 0
        except (*NETWORK_ERRORS, InputError) as error:
            self.failure = error
            return 0

    def close(self) -> None:
        self._connection.close()
        super().close()


def _is_pipe(stream: AudioSource) -> bool:
    if isinstance(stream, str | os.PathLike):
        return os.path.exists(stream) and not os.path.isfile(stream)
    return not isinstance(stream, bytes) and not stream.seekable()
