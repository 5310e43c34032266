"""The bytes behind an http(s) URL: a live stream, a file, or a playlist that leads to either."""

from __future__ import annotations

import http.client
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain

from earmark.lookup.monitor.live.splices import Chunks
from earmark.lookup.monitor.web import playlists
from earmark.lookup.monitor.web.client import (
    CHUNK_BYTES,
    NETWORK_ERRORS,
    Client,
    body,
    complete_body,
    is_compressed,
    resolve,
    whole,
)
from earmark.lookup.monitor.web.hls import HlsFollower
from earmark.schemas.errors import InputError

_MAX_NESTING = 4
_MOST_REQUESTS = 32
"""For playlists and mirrors, in one try at connecting."""


class HttpStream:
    """One URL over any number of connections. It remembers how far it has read."""

    def __init__(self, url: str, retry: Callable[[object], bool]) -> None:
        """`retry(cause)` pauses after a failure, and says whether to try again."""
        self._url, self._retry = url, retry
        self._client = Client()
        self._hls = HlsFollower(self._client)
        self._pending: Iterator[bytes] | None = None
        self._last_good: dict[int, str] = {}
        self._requests_left = 0
        self.is_file = False
        """The server stated a length, so a new connection may bring the same audio again."""
        self.is_broadcast = False
        """It says that it has no end: an open HLS playlist, or Icecast or SHOUTcast."""
        self.complete = False
        """The URL has an end, and it was reached."""

    @property
    def burst_seconds(self) -> float:
        """HLS delivers a segment at a time, and nothing for up to this long in between."""
        return self._hls.burst_seconds

    @property
    def is_connected(self) -> bool:
        """The next connection is already made."""
        return self._pending is not None

    def repeat_segment(self) -> None:
        """In HLS, begin the next connection with the segment that this one is leaving unread."""
        self._hls.repeat_segment()

    def connect(self) -> Chunks:
        """Reading raises one of `NETWORK_ERRORS`, or `InputError` about a playlist."""
        chunks, self._pending, self._requests_left = self._pending, None, _MOST_REQUESTS
        return chunks or self._chunks(self._url, _MAX_NESTING)

    def _chunks(self, url: str, depth: int) -> Chunks:
        self._requests_left -= 1
        with self._client.get(url) as response:
            has_length, rest = response.length is not None, complete_body(response)
            head = b"" if is_compressed(response) else response.read(playlists.SNIFFED_BYTES)
            while (
                is_compressed(response)
                and len(head) < playlists.SNIFFED_BYTES
                and (more := next(rest, b""))
            ):
                head += more
            if not playlists.is_playlist(head):
                if depth < _MAX_NESTING and (not head or head.lstrip().startswith(b"<")):
                    raise InputError("a playlist's entry is empty or a web page, and no stream")
                self.is_broadcast = any(h.lower().startswith("icy-") for h in response.headers)
                self.is_file = has_length and not is_compressed(response)
                yield head
                # What was sent compressed cannot be taken up again at the byte where it was cut.
                yield from rest if is_compressed(response) else self._body(url, response, head)
                self.complete |= has_length and is_compressed(response)
                return
            playlist = playlists.parse(whole(chain([head], rest), "a playlist"))
        if isinstance(playlist, playlists.MediaPlaylist):
            self.is_file, self.is_broadcast = False, not playlist.ended
            yield from self._hls.chunks(response.url, playlist)
            self.complete = True
        elif depth:
            yield from self._first_that_works(
                [resolve(response.url, uri) for uri in playlist], depth - 1
            )
        else:
            raise InputError("a playlist that leads to no stream")

    def _first_that_works(self, mirrors: list[str], depth: int) -> Chunks:
        """The one that worked last is tried first. If none works, the first one's error stands."""
        failures: list[Exception] = []
        position = self._hls.next_number
        for url in sorted(mirrors, key=lambda url: url != self._last_good.get(depth)):
            if failures and self._requests_left <= 0:
                break
            self._hls.next_number = position  # A segment that failed there may be whole here.
            chunks = self._chunks(url, depth)
            try:
                opening = list(_through_first_bytes(chunks))
            except (*NETWORK_ERRORS, InputError) as error:
                failures.append(error)
                continue
            self._last_good[depth] = url
            yield from opening
            yield from chunks
            return
        raise failures[0]

    def _body(
        self, url: str, response: http.client.HTTPResponse, opening: bytes
    ) -> Iterator[bytes]:
        """A file, which states its length, resumes at the byte where it was cut."""
        chunks, done = body(response), len(opening)
        self.is_file = response.length is not None
        if response.length is None:
            yield from chunks
            return
        length, skip = response.length + done, 0
        while True:
            with suppress(*NETWORK_ERRORS):
                for chunk in chunks:
                    wanted, skip = chunk[skip:], max(skip - len(chunk), 0)
                    opening += wanted[: CHUNK_BYTES - len(opening)]
                    done += len(wanted)
                    yield wanted
            if done >= length:
                self.complete = True
                return
            if (reopened := self._reopen(url, done, len(opening))) is None:
                return
            response, head = reopened
            chunks, skip = body(response), 0
            if response.status != 206:
                if head != opening:  # Some radio servers state a made-up length.
                    self._pending = chain([head], self._body(url, response, head))
                    return
                skip = done - len(head)

    def _reopen(
        self, url: str, offset: int, head_bytes: int
    ) -> tuple[http.client.HTTPResponse, bytes] | None:
        """The rest from `offset`; or, where the server starts over, the whole and its head."""
        cause: object = "the connection was cut"
        while self._retry(cause):
            try:
                response = self._client.get(url, Range=f"bytes={offset}-")
                return response, b"" if response.status == 206 else response.read(head_bytes)
            except NETWORK_ERRORS as error:
                cause = error
        return None


def _through_first_bytes(chunks: Chunks) -> Chunks:
    for chunk in chunks:
        yield chunk
        if isinstance(chunk, bytes) and chunk:
            return
