"""What every request passes through: the token, the metrics, and a clean early refusal."""

from __future__ import annotations

import asyncio
import hmac
import ipaddress
import time
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from earmark.lookup.service.metrics import Metrics
from earmark.lookup.service.refusal import Refusal

_PUBLIC = ("/", "/page.css", "/page.js", "/openapi.json", "/healthz", "/readyz")
_LINGER_SECONDS = 10


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


class GateMiddleware:
    def __init__(self, app: ASGIApp, token: str | None, metrics: Metrics) -> None:
        self._app, self._token, self._metrics = app, token, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, exchange = time.perf_counter(), _DrainingExchange(receive, send)
        app = self._app
        if scope["path"] not in _PUBLIC and (refusal := self._check_access(Headers(scope=scope))):
            app = JSONResponse({"error": str(refusal)}, refusal.status, refusal.headers)
        try:
            await app(scope, exchange.receive, exchange.send)
        finally:
            # Label by the route's pattern: raw paths would give a client unlimited labels.
            route = getattr(scope.get("route"), "path_format", "other")
            self._metrics.requests.labels(route, exchange.status).inc()
            self._metrics.seconds.labels(route).observe(time.perf_counter() - started)

    def _check_access(self, headers: Headers) -> Refusal | None:
        if self._token:
            scheme, _, token = headers.get("authorization", "").partition(" ")
            right = hmac.compare_digest(token.strip().encode("latin-1"), self._token.encode())
            if right and scheme.lower() == "bearer":
                return None
            return Refusal(401, "send the service's token, as `Authorization: Bearer TOKEN`")
        # A web page elsewhere can make the user's browser call a loopback address.
        with suppress(ValueError):
            urls = "//" + headers.get("host", "localhost"), headers.get("origin", "//localhost")
            if all(is_loopback(urlsplit(url).hostname or "") for url in urls):
                return None
        return Refusal(403, "a service without a token answers only as localhost")


class _DrainingExchange:
    """Answers a refused upload at once, then discards the rest of its body for a while.

    Closing on unread bytes would reset the connection, and a client that sends everything before
    it reads would never see the answer.
    """

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive, self._send = receive, send
        self._unread = True
        self.status = 500

    async def receive(self) -> Message:
        message = await self._receive()
        self._unread = message.get("more_body", False)
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status = message["status"]
        elif self.status >= 400 and self.status != 408 and self._unread:
            await self._send({**message, "more_body": True})
            with suppress(TimeoutError):
                async with asyncio.timeout(_LINGER_SECONDS):
                    while self._unread:
                        await self.receive()
            message = {"type": "http.response.body"}
        await self._send(message)
