"""HTTP requests as a player makes them: with redirects, a password, cookies and SHOUTcast."""

from __future__ import annotations

import base64
import http.client
import http.cookiejar
import urllib.request
import zlib
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.error import URLError
from urllib.parse import quote, unquote, urljoin, urlsplit

from earmark.schemas.errors import InputError

NETWORK_ERRORS = (OSError, http.client.HTTPException)
CHUNK_BYTES = 1 << 16

_TIMEOUT_SECONDS = 10
_MAX_WHOLE_BYTES = 8 << 20
_MAX_COOKIES = 500
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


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
