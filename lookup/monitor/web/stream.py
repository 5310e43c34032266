"""The bytes behind an http(s) URL: a live stream, a file, or a playlist that leads to either."""

import base64
import http.client
import http.cookiejar
import time
import urllib.request
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, BinaryIO
from urllib.error import URLError
from urllib.parse import quote, unquote, urljoin, urlsplit

from earmark.hashing.audio.events import Gap
from earmark.lookup.monitor.live.splices import Chunks, Splice
from earmark.lookup.monitor.web import playlists
from earmark.lookup.monitor.web.playlists import MediaPlaylist, MediaSegment, Resource
from earmark.lookup.queries import file_of
from earmark.schemas.errors import InputError, StoreError
from earmark.storage.locations import public_name

NETWORK_ERRORS = (OSError, http.client.HTTPException)
CHUNK_BYTES = 1 << 16

_TIMEOUT_SECONDS = 10
_MAX_WHOLE_BYTES = 8 << 20
_MAX_COOKIES = 500
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS

_LIVE_EDGE_SEGMENTS = 3
_STALE_TARGETS = 4
_MOST_SEGMENTS_BEHIND = 100
"""A playlist that has fallen further back comes from an encoder that has started over."""

_MAX_NESTING = 4
_MOST_REQUESTS = 32
"""For playlists and mirrors, in one try at connecting."""

_MOST_RESUMES = 5
_UNSTATED_LENGTH_SECONDS = 60
_LIVE = "`earmark monitor` follows a live stream"


def cause_of(failure: object) -> str:
    return str(failure.reason if type(failure) is URLError else failure)


def resolve(base: str, uri: str) -> str:
    try:
        return urljoin(base, uri)
    except ValueError:
        raise InputError("a playlist entry is not a valid URL") from None


class Client:
    """The requests for one stream. They share cookies and passwords, in memory only."""

    def __init__(self) -> None:
        self._cookies = http.cookiejar.CookieJar()
        self._passwords = _Passwords()
        # Only these handlers, so that no playlist or redirect can lead to file: or ftp:.
        self._opener = urllib.request.OpenerDirector()
        for handler in (
            urllib.request.ProxyHandler(),
            _IcyHandler(),
            urllib.request.HTTPSHandler(),
            urllib.request.HTTPCookieProcessor(self._cookies),
            self._passwords,
            urllib.request.HTTPRedirectHandler(),
            urllib.request.HTTPErrorProcessor(),
            urllib.request.HTTPDefaultErrorHandler(),
            urllib.request.UnknownHandler(),
        ):
            self._opener.add_handler(handler)

    def get(self, url: str, **headers: str) -> http.client.HTTPResponse:
        if len(self._cookies) > _MAX_COOKIES:  # A server may set a new one with each segment.
            self._cookies.clear()
        try:
            parts = urlsplit(url)
            login, _, host = parts.netloc.rpartition("@")
            path, query = (quote(text, "%/:=&?~+!$,;'@()*[]") for text in (parts.path, parts.query))
            address = parts._replace(netloc=host, path=path, query=query).geturl()
            request = urllib.request.Request(address, headers={"User-Agent": "earmark", **headers})
            if login:
                self._passwords.remember(address, login)
            response: http.client.HTTPResponse = self._opener.open(request, None, _TIMEOUT_SECONDS)
        except (ValueError, OverflowError):
            raise InputError("not a valid URL") from None
        return response

    def download(self, url: str, span: range | None) -> Iterator[bytes]:
        """A resource, or the bytes of it in `span`."""
        if span is None:
            yield from complete_body(self.get(url))
            return
        response = self.get(url, Range=f"bytes={span.start}-{span.stop - 1}")
        offset = span.start if response.status == 206 else 0
        for chunk in complete_body(response):
            yield chunk[max(span.start - offset, 0) : span.stop - offset]
            offset += len(chunk)
            if offset >= span.stop:
                return


def body(response: http.client.HTTPResponse) -> Iterator[bytes]:
    """Some servers compress what they send even though nobody asked them to."""
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB) if is_compressed(response) else None
    with response:
        while chunk := response.read1(CHUNK_BYTES):
            while inflater and not inflater.eof and (data := _inflated(inflater, chunk)):
                yield data
                chunk = inflater.unconsumed_tail
            if not inflater:
                yield chunk


def is_compressed(response: http.client.HTTPResponse) -> bool:
    return response.headers.get("Content-Encoding", "").lower() in ("gzip", "x-gzip", "deflate")


def _inflated(inflater: Any, data: bytes) -> bytes:
    try:
        return bytes(inflater.decompress(data, CHUNK_BYTES))
    except zlib.error:
        raise InputError("its compressed data is damaged") from None


def complete_body(response: http.client.HTTPResponse) -> Iterator[bytes]:
    """The body, and then an error if it was shorter than stated."""
    yield from body(response)
    if response.length:
        raise ConnectionError("the connection was cut")


def whole(chunks: Iterable[bytes], what: str) -> bytes:
    content = bytearray()
    for chunk in chunks:
        content += chunk
        if len(content) > _MAX_WHOLE_BYTES:
            raise InputError(f"{what} larger than the limit of {_MAX_WHOLE_BYTES:,} bytes")
    return bytes(content)


class _Passwords(urllib.request.BaseHandler):
    """Sends a URL's password with every request to that server, and to no other."""

    def __init__(self) -> None:
        self._by_server: dict[tuple[str, str], str] = {}

    def remember(self, url: str, login: str) -> None:
        scheme, host = urlsplit(url.lower())[:2]
        secret = base64.b64encode(unquote(login).encode()).decode()
        # A server may redirect from http to https, but the way back would bare the password.
        self._by_server |= dict.fromkeys([(scheme, host), ("https", host)], f"Basic {secret}")

    def http_request(self, request: urllib.request.Request) -> urllib.request.Request:
        if header := self._by_server.get(urlsplit(request.full_url.lower())[:2]):
            request.add_unredirected_header("Authorization", header)
        return request

    https_request = http_request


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


class HlsFollower:
    """It remembers the next segment from one connection to the next."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self.next_number: int | None = None
        self._repeated_number: int | None = None
        self._old_copy_end: int | None = None
        self.burst_seconds = 0.0
        """The longest wait between two segments of a healthy stream."""

    def repeat_segment(self) -> None:
        """Go back by one segment, but never twice to the same."""
        if self.next_number and self.next_number - 1 != self._repeated_number:
            self.next_number = self._repeated_number = self.next_number - 1

    def chunks(self, url: str, playlist: MediaPlaylist) -> Chunks:
        """The segments end to end, with a splice wherever the decoder must be reset."""
        header: bytes | None = None
        init: Resource | None = None
        for base, segment in self._segments(url, playlist):
            if segment.is_gap:
                yield from (Gap(segment.seconds), Splice.ANNOUNCED)
                header = None
                continue
            if segment.encrypted:
                raise InputError("HLS with encryption is not supported")
            if header is None or segment.discontinuity or segment.init != init:
                # The content decides: a URI may be reused, or carry a token that keeps changing.
                init, old_header = segment.init, header
                header = whole(self._download(base, init), "an init segment") if init else b""
                if segment.discontinuity or header != old_header:
                    if old_header is not None:
                        yield Splice.ANNOUNCED
                    yield header
            yield from self._download(base, segment.media)

    def _download(self, base: str, resource: Resource) -> Iterator[bytes]:
        size = 0
        for chunk in self._client.download(resolve(base, resource.uri), resource.span):
            size += len(chunk)
            yield chunk
        if not size:
            raise InputError("a segment is empty")

    def _segments(self, url: str, playlist: MediaPlaylist) -> Iterator[tuple[str, MediaSegment]]:
        """Each new segment and the URL that it is relative to, until the playlist ends."""
        base, previous = url, None
        loaded_at = grew_at = time.monotonic()
        while True:
            # A reload that comes just too early is followed by another after half a target.
            self.burst_seconds = 1.5 * playlist.target_seconds
            first, end = playlist.first_number, playlist.end_number
            is_lost = self.next_number is None or not first <= self.next_number <= end + 1
            if self.next_number is None or (is_lost and not self._is_old_copy(end, previous)):
                edge = max(first, end - _LIVE_EDGE_SEGMENTS)
                self.next_number = first if playlist.ended else edge
                if previous:
                    raise InputError("the playlist's segment numbers jumped")
            fresh = playlist.segments[self.next_number - first :]
            if fresh and previous and _dropped_a_discontinuity(previous, playlist):
                fresh[0] = fresh[0]._replace(discontinuity=True)
            for segment in fresh:
                self.next_number += 1  # First, so that a broken segment is not tried for ever.
                yield base, segment
                grew_at, self._old_copy_end = time.monotonic(), None
            if playlist.ended:
                return
            if time.monotonic() - grew_at > _STALE_TARGETS * playlist.target_seconds:
                raise TimeoutError("the playlist has stopped growing")
            due = loaded_at + reload_seconds(playlist, changed=bool(fresh))
            time.sleep(max(due - time.monotonic(), 0))
            previous, loaded_at = playlist, time.monotonic()
            base, playlist = self._reload(url)

    def _is_old_copy(self, end: int, previous: MediaPlaylist | None) -> bool:
        """A cache may hand out an earlier playlist, whose segments have all been played.

        If one that is behind has grown by the next connection, its encoder has started over.
        """
        if not 0 < (self.next_number or 0) - end <= _MOST_SEGMENTS_BEHIND:
            return False
        self._old_copy_end = self._old_copy_end or end
        return previous is not None or end <= self._old_copy_end

    def _reload(self, url: str) -> tuple[str, MediaPlaylist]:
        response = self._client.get(url)
        playlist = playlists.parse(whole(complete_body(response), "a playlist"))
        if not isinstance(playlist, MediaPlaylist):
            raise InputError("the playlist no longer lists segments")
        return response.url, playlist


def reload_seconds(playlist: MediaPlaylist, *, changed: bool) -> float:
    """A target duration, or half of one if nothing was new or segments could slip by unseen."""
    listed = sum(segment.seconds for segment in playlist.segments)
    can_wait = changed and listed >= 2 * playlist.target_seconds
    return playlist.target_seconds / (1 if can_wait else 2)


def _dropped_a_discontinuity(old: MediaPlaylist, new: MediaPlaylist) -> bool:
    """Some servers drop the tag as its segment reaches the top, and only count it."""
    counted = old.discontinuities_before + sum(segment.discontinuity for segment in old.segments)
    return new.first_number == old.end_number and new.discontinuities_before > counted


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


def download(url: str) -> BinaryIO:
    """Nothing is requested before the first read, which raises `StoreError` for any failure."""
    return file_of(_chunks(url))


def _chunks(url: str) -> Iterator[bytes]:
    resumes = iter(range(_MOST_RESUMES))
    stream = HttpStream(url, lambda _: next(resumes, None) is not None)
    deadline = time.monotonic() + _UNSTATED_LENGTH_SECONDS
    try:
        for chunk in stream.connect():
            if stream.is_broadcast:
                raise InputError(f"it has no end; {_LIVE}")
            if not (stream.is_file or stream.burst_seconds) and time.monotonic() > deadline:
                raise InputError(f"it states no length and goes on for over a minute; {_LIVE}")
            if isinstance(chunk, bytes) and chunk:  # The decoder finds the splices by itself.
                yield chunk
        if stream.is_file and not stream.complete:
            raise ConnectionError("the connection was cut")
    except (*NETWORK_ERRORS, InputError) as error:
        raise StoreError(f"{public_name(url)}: {cause_of(error)}") from None
