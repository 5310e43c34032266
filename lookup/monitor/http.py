"""The bytes behind an http(s) URL: a live stream, a file, or a playlist that leads to either."""

from __future__ import annotations

import base64
import http.client
import io
import re
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

from earmark.schemas.errors import InputError

NETWORK_ERRORS = (OSError, http.client.HTTPException)

_TIMEOUT_SECONDS = 10
_CHUNK_BYTES = 1 << 16
_MAX_PLAYLIST_BYTES = 8 << 20
_MAX_NESTING = 4
_LIVE_EDGE_SEGMENTS = 3
_STALE_TARGETS = 4
_PLAYLIST = re.compile(rb"(?i)(\xef\xbb\xbf)?\s*(#EXTM3U|\[playlist]|https?://)")
_SNIFFED_BYTES = 16


def is_http(source: object) -> bool:
    return isinstance(source, str) and source.lower().startswith(("http://", "https://"))


def public_name(url: str) -> str:
    """The URL without its password or query, for messages."""
    return re.sub(r"(?<=//)[^/]*@|[?#].*", "", url)


class HttpStream:
    """One URL over any number of connections. It remembers how far it has read."""

    def __init__(self, url: str, retry: Callable[[object], bool]) -> None:
        """`retry(cause)` pauses after a failure, and says whether to try again."""
        self._url, self._retry = url, retry
        self._pending: Iterator[bytes] | None = None
        self.complete = False
        """The URL has an end, and it was reached."""
        self.segment_seconds = 0.0
        """HLS delivers this much at a time, and nothing in between."""
        self._next_segment: int | None = None

    @property
    def is_connected(self) -> bool:
        """The next connection is already made."""
        return self._pending is not None

    def connect(self) -> io.RawIOBase:
        """Reading raises one of `NETWORK_ERRORS`, or `InputError` about a playlist."""
        chunks, self._pending = self._pending, None
        return _ChunkReader(chunks or self._chunks(self._url, _MAX_NESTING))

    def _chunks(self, url: str, depth: int) -> Iterator[bytes]:
        with _get(url) as response:
            head = response.read(_SNIFFED_BYTES)
            if not _PLAYLIST.match(head):
                yield head
                yield from self._body(url, response, head)
                return
            lines = _lines(head + response.read(_MAX_PLAYLIST_BYTES))
            url = _final_url(url, response)
        if any(line.startswith("#EXT-X-TARGETDURATION") for line in lines):
            yield from self._segments(url, lines)
        elif depth and (entry := _first_entry(lines)):
            yield from self._chunks(urljoin(url, entry), depth - 1)
        else:
            raise InputError("a playlist that leads to no stream")

    def _body(
        self, url: str, response: http.client.HTTPResponse, opening: bytes
    ) -> Iterator[bytes]:
        """A file, which states its length, resumes at the byte where it was cut."""
        chunks, done = _read(response), len(opening)
        if response.length is None:
            yield from chunks
            return
        length, skip = response.length + done, 0
        while True:
            with suppress(*NETWORK_ERRORS):
                for chunk in chunks:
                    wanted, skip = chunk[skip:], max(skip - len(chunk), 0)
                    opening += wanted[: _CHUNK_BYTES - len(opening)]
                    done += len(wanted)
                    yield wanted
            if done >= length:
                self.complete = True
                return
            if (reopened := self._reopen(url, done, len(opening))) is None:
                return
            response, head = reopened
            chunks, skip = _read(response), 0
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
                response = _get(url, Range=f"bytes={offset}-")
                return response, b"" if response.status == 206 else response.read(head_bytes)
            except NETWORK_ERRORS as error:
                cause = error
        return None

    def _segments(self, url: str, lines: list[str]) -> Iterator[bytes]:
        """HLS: the segments end to end, from near the live edge."""
        header, grew_at = None, time.monotonic()
        while True:
            if _tag(lines, "BYTERANGE") or "NONE" not in (_tag(lines, "KEY") or "NONE"):
                raise InputError("HLS with encryption or byte ranges is not supported")
            self.segment_seconds = min(max(_number(lines, "TARGETDURATION"), 1), 60)
            first, ended = int(_number(lines, "MEDIA-SEQUENCE")), "#EXT-X-ENDLIST" in lines
            segments = [line for line in lines if not line.startswith("#")]
            end = first + len(segments)
            if self._next_segment is None or not first <= self._next_segment <= end + 1:
                was_reading, self._next_segment = header is not None, first
                if not ended:
                    self._next_segment = max(first, end - _LIVE_EDGE_SEGMENTS)
                if was_reading:
                    return  # Segments were missed, so this counts as a cut.
            if header is None:
                location = re.search('URI="([^"]+)"', _tag(lines, "MAP") or "")
                header = b"".join(_read(_get(urljoin(url, location[1])))) if location else b""
                yield header
            for segment in segments[self._next_segment - first :]:
                self._next_segment += 1  # First, so that a broken segment is not tried for ever.
                yield from _read(_get(urljoin(url, segment)))
                grew_at = time.monotonic()
            if ended:
                self.complete = True
                return
            if time.monotonic() - grew_at > _STALE_TARGETS * self.segment_seconds:
                raise TimeoutError("the playlist has stopped growing")
            time.sleep(self.segment_seconds / 2)
            with _get(url) as response:
                lines = _lines(response.read(_MAX_PLAYLIST_BYTES))


def _lines(content: bytes) -> list[str]:
    lines = map(str.strip, content.decode("utf-8-sig", "replace").splitlines())
    return [line for line in lines if line]


def _tag(lines: list[str], name: str) -> str | None:
    prefix = f"#EXT-X-{name}:"
    return next((line.removeprefix(prefix) for line in lines if line.startswith(prefix)), None)


def _number(lines: list[str], name: str) -> float:
    found = re.match(r"\d{1,18}", _tag(lines, name) or "")
    return int(found[0]) if found else 0


def _first_entry(lines: list[str]) -> str | None:
    """Of a PLS, an M3U or an HLS master playlist, where a separate audio track comes first."""
    if lines and lines[0].lower() == "[playlist]":
        patterns = [r"(?i)file\d+\s*=\s*(.+)"]
    else:
        patterns = [r'#EXT-X-MEDIA:(?=.*TYPE=AUDIO).*URI="([^"]+)".*', r"([^#].*)"]
    found = (re.fullmatch(pattern, line) for pattern in patterns for line in lines)
    return next((entry[1] for entry in found if entry), None)


def _read(response: http.client.HTTPResponse) -> Iterator[bytes]:
    with response:
        while chunk := response.read1(_CHUNK_BYTES):
            yield chunk


def _final_url(url: str, response: http.client.HTTPResponse) -> str:
    """Where redirects led. If that is the same server, it keeps the credentials."""
    asked, reached = urlsplit(url), urlsplit(response.url)
    same = (reached.scheme, reached.netloc) == (asked.scheme, asked.netloc.rpartition("@")[2])
    return reached._replace(netloc=asked.netloc).geturl() if same else response.url


def _get(url: str, **headers: str) -> http.client.HTTPResponse:
    # Only these handlers, so that no playlist or redirect can lead to file: or ftp:.
    opener = urllib.request.OpenerDirector()
    for handler in (
        urllib.request.ProxyHandler,
        _IcyHandler,
        urllib.request.HTTPSHandler,
        urllib.request.HTTPRedirectHandler,
        urllib.request.HTTPErrorProcessor,
        urllib.request.HTTPDefaultErrorHandler,
        urllib.request.UnknownHandler,
    ):
        opener.add_handler(handler())
    try:
        parts = urlsplit(url)
        login, _, host = parts.netloc.rpartition("@")
        path, query = (quote(text, "%/:=&?~+!$,;'@()*[]") for text in (parts.path, parts.query))
        address = parts._replace(netloc=host, path=path, query=query).geturl()
        request = urllib.request.Request(address, headers={"User-Agent": "earmark", **headers})
        if login:
            secret = base64.b64encode(unquote(login).encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {secret}")
        response: http.client.HTTPResponse = opener.open(request, timeout=_TIMEOUT_SECONDS)
    except ValueError:
        raise InputError("not a valid URL") from None
    return response


class _IcyResponse(http.client.HTTPResponse):
    """SHOUTcast answers "ICY 200 OK" in place of an HTTP status line."""

    def begin(self) -> None:
        if self.fp.peek(4).startswith(b"ICY "):
            line = self.fp.readline(256)
            self._read_status = lambda: ("HTTP/1.0", 200 if b" 200" in line else 503, "")
        super().begin()


class _IcyConnection(http.client.HTTPConnection):
    response_class = _IcyResponse


class _IcyHandler(urllib.request.HTTPHandler):
    def http_open(self, req: urllib.request.Request) -> http.client.HTTPResponse:
        return self.do_open(_IcyConnection, req)


class _ChunkReader(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or next(filter(None, self._chunks), b"")
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count

    def close(self) -> None:
        self._chunks = iter(())  # which ends the generator, and so closes its response
        super().close()
