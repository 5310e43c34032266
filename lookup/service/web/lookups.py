"""A request's way: through the token check and the log, to a worker, and back as a response."""

import asyncio
import hmac
import ipaddress
import json
import logging
import re
import secrets
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine, Iterator, Mapping
from contextlib import aclosing, asynccontextmanager, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache
from tempfile import SpooledTemporaryFile
from typing import Any, BinaryIO, TypeVar
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from earmark.lookup.filter.policy import IdentifiedPolicy
from earmark.lookup.filter.verdict import decide, unreadable
from earmark.lookup.service.nodes.jobs import PART_ROUTE
from earmark.lookup.service.settings import Refusal, ServiceLimits
from earmark.lookup.service.supervisor import Supervisor
from earmark.lookup.service.worker import LookupTask
from earmark.schemas.results import Identification
from earmark.storage.store import name_to_text

log = logging.getLogger("earmark.requests")

ID_HEADER = "X-Request-ID"
_CLIENTS_ID = re.compile(r"[A-Za-z0-9._:=+/-]{1,128}")
_SCOPE_KEY = "earmark.entry"
_LONGEST_PATH = 1024
# Only these fields of an answer are logged, so that no new one gets in unnoticed.
_LOGGED = (
    *("snapshot", "scheme", "query", "seconds", "incomplete", "warnings"),
    *("policy", "decision", "reason", "evidence", "matches", "code", "error"),
    *("context", "kept", "keep_error"),
)
_CLIENTS_TEXT = ("path", "query", "reason", "error", "warnings", "member", "kept", "keep_error")

_PUBLIC = ("/", "/page.css", "/page.js", "/openapi.json", "/healthz", "/readyz")
_POLLED = ("/healthz", "/readyz", "/metrics", PART_ROUTE)
"""Machines ask for these every few seconds, so only a refusal is logged."""
_LINGER_SECONDS = 10

Result = TypeVar("Result")
MAX_NAME_CHARACTERS = 1024
_IN_MEMORY_BYTES = 1 << 20
_SLOWEST_BYTES_A_SECOND = 4000
_MAX_FORM_FIELDS = 16
_MAX_FIELD_BYTES = 1 << 16

_UNNAMED = "upload"


def log_to_stderr() -> None:
    """Unless the program has a handler for them. The root logger's would wrap the JSON in text."""
    if not log.handlers:
        log.addHandler(logging.StreamHandler())
        log.propagate = False
    log.setLevel(log.level or logging.INFO)


class Entry:
    """What is known of one request so far."""

    def __init__(self, scope: Scope, token: str | None, context: Mapping[str, Any]) -> None:
        """`context` holds unless the answer says otherwise."""
        given = Headers(scope=scope).get(ID_HEADER, "")
        is_usable = _CLIENTS_ID.fullmatch(given) and not (token and token in given)
        self.id = given if is_usable else secrets.token_hex(16)
        self._token, self._started = token, time.perf_counter()
        self._fields = {
            "client": (scope.get("client") or [None])[0],
            "method": scope["method"],
            "path": scope["path"][:_LONGEST_PATH],
            **context,
        }
        scope[_SCOPE_KEY] = self

    @property
    def elapsed_seconds(self) -> float:
        return time.perf_counter() - self._started

    def note(self, answer: Mapping[str, Any]) -> None:
        self._fields |= {name: answer[name] for name in _LOGGED if name in answer}

    def write(self, status: int) -> None:
        line = {
            "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "request_id": self.id,
            "status": status,
            "elapsed_seconds": round(self.elapsed_seconds, 4),
            **self._cleaned(self._fields),
        }
        log.info("%s", json.dumps(line))

    def _cleaned(self, value: Any, name: str = "") -> Any:
        """Without the tracks' metadata, or a token that a client put in the wrong place."""
        if name == "context":
            return {self._cleaned(k, "query"): self._cleaned(v, "query") for k, v in value.items()}
        if isinstance(value, dict):
            return {k: self._cleaned(v, k) for k, v in value.items() if k != "metadata"}
        if isinstance(value, list):
            return [self._cleaned(one, name) for one in value]
        if self._token and isinstance(value, str) and name in _CLIENTS_TEXT:
            return value.replace(self._token, "[token]")
        return value


def entry_of(scope: Scope) -> Entry:
    entry: Entry = scope[_SCOPE_KEY]
    return entry


def respond(
    scope: Scope,
    answer: Mapping[str, Any],
    status: int = 200,
    headers: Mapping[str, str] | None = None,
) -> Response:
    """The answer as JSON with its request's id, noted for the log."""
    entry = entry_of(scope)
    entry.note(answer)
    body = json.dumps({**answer, "request_id": entry.id}, allow_nan=False)
    return Response(body, status, headers, "application/json")


def refuse(scope: Scope, refusal: Refusal) -> Response:
    problem = {"error": str(refusal), "code": refusal.code}
    return respond(scope, problem, refusal.status, refusal.headers)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


@lru_cache(maxsize=16)
def _is_local_url(url: str) -> bool:
    with suppress(ValueError):
        return is_loopback(urlsplit(url).hostname or "")
    return False


class GateMiddleware:
    def __init__(self, app: ASGIApp, token: str | None, supervisor: Supervisor) -> None:
        self._app, self._token, self._supervisor = app, token, supervisor

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        supervisor, app = self._supervisor, self._app
        context = {
            "snapshot": supervisor.snapshot.number,
            "policy": supervisor.policy.current.digest,
        }
        entry = Entry(scope, self._token, context)

        def on_start(message: Message) -> None:
            """Before the answer leaves, so that no client can act on one that is not logged."""
            MutableHeaders(scope=message)[ID_HEADER] = entry.id
            is_poll = scope["path"] in _POLLED and scope["method"] in ("GET", "HEAD")
            if not is_poll or message["status"] not in (200, 503):
                entry.write(message["status"])

        exchange = _DrainingExchange(receive, send, on_start)
        if scope["path"] not in _PUBLIC and (refusal := self._check_access(Headers(scope=scope))):
            app = refuse(scope, refusal)
        try:
            await app(scope, exchange.receive, exchange.send)
        finally:
            if exchange.status is None:  # It was cancelled at shutdown.
                entry.write(500)
            # Label by the route's pattern: raw paths would give a client unlimited labels.
            route = getattr(scope.get("route"), "path_format", "other")
            supervisor.metrics.requests.labels(route, exchange.status or 500).inc()
            supervisor.metrics.seconds.labels(route).observe(entry.elapsed_seconds)

    def _check_access(self, headers: Headers) -> Refusal | None:
        if self._token:
            scheme, _, token = headers.get("authorization", "").partition(" ")
            right = hmac.compare_digest(token.strip().encode("latin-1"), self._token.encode())
            if right and scheme.lower() == "bearer":
                return None
            return Refusal(401, "send the service's token, as `Authorization: Bearer TOKEN`")
        # A web page elsewhere can make the user's browser call a loopback address.
        urls = "//" + headers.get("host", "localhost"), headers.get("origin", "//localhost")
        if all(map(_is_local_url, urls)):
            return None
        return Refusal(403, "a service without a token answers only as localhost")


class _DrainingExchange:
    """Answers a refused upload at once, then discards the rest of its body for a while.

    Closing on unread bytes would reset the connection, and a client that sends everything before
    it reads would never see the answer.
    """

    def __init__(self, receive: Receive, send: Send, on_start: Callable[[Message], None]) -> None:
        self._receive, self._send, self._on_start = receive, send, on_start
        self._unread = True
        self.status: int | None = None

    async def receive(self) -> Message:
        message = await self._receive()
        self._unread = message.get("more_body", False)
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status = message["status"]
            self._on_start(message)
        elif (self.status or 0) >= 400 and self.status != 408 and self._unread:
            await self._send({**message, "more_body": True})
            with suppress(TimeoutError):
                async with asyncio.timeout(_LINGER_SECONDS):
                    while self._unread:
                        await self.receive()
            message = {"type": "http.response.body"}
        await self._send(message)


@asynccontextmanager
async def receive_upload(
    request: Request, limits: ServiceLimits
) -> AsyncIterator[tuple[BinaryIO, str | None]]:
    """The upload's content, and its file name if a form gave one. The name is only a label."""
    if int(request.headers.get("content-length", 0)) > limits.max_bytes:
        raise _too_large(limits)
    is_form = request.headers.get("content-type", "").lower().startswith("multipart/form-data")
    try:
        async with aclosing(_chunks(request, limits)) as chunks:
            upload = await (_from_form(request, chunks) if is_form else _from_body(chunks))
    except ClientDisconnect:
        raise Refusal(400, "the upload was cut off") from None
    except OSError as error:
        raise Refusal(503, f"cannot store the upload: {error.strerror}") from None
    with upload.file:
        yield upload.file, upload.filename and upload.filename[:MAX_NAME_CHARACTERS]


async def unless_abandoned(request: Request, work: Coroutine[Any, Any, Result]) -> Result:
    """Cancels the work if the client goes. The request's body has to have been read."""
    working, gone = asyncio.create_task(work), asyncio.ensure_future(request.receive())
    try:
        await asyncio.wait((working, gone), return_when=asyncio.FIRST_COMPLETED)
    finally:
        gone.cancel()
        is_abandoned = working.cancel()
    if is_abandoned:
        await asyncio.gather(working, return_exceptions=True)
        raise Refusal(400, "the client went away before the answer")
    return working.result()


async def _chunks(request: Request, limits: ServiceLimits) -> AsyncGenerator[bytes, None]:
    """The body. Each byte extends the deadline a little, so a very slow upload times out."""
    loop, stream, size = asyncio.get_running_loop(), request.stream(), 0
    deadline = loop.time() + limits.timeout_seconds
    while True:
        try:
            async with asyncio.timeout_at(deadline):
                chunk = await anext(stream, None)
        except TimeoutError:
            raise Refusal(408, "the upload stalled") from None
        if chunk is None:
            return
        if (size := size + len(chunk)) > limits.max_bytes:
            raise _too_large(limits)
        deadline = min(
            deadline + len(chunk) / _SLOWEST_BYTES_A_SECOND, loop.time() + limits.timeout_seconds
        )
        yield chunk


async def _from_body(chunks: AsyncGenerator[bytes, None]) -> UploadFile:
    upload = UploadFile(SpooledTemporaryFile(_IN_MEMORY_BYTES))  # type: ignore[arg-type]  # noqa: SIM115
    try:
        async for chunk in chunks:
            await upload.write(chunk)
    except BaseException:
        upload.file.close()
        raise
    return upload


async def _from_form(request: Request, chunks: AsyncGenerator[bytes, None]) -> UploadFile:
    parser = MultiPartParser(
        request.headers,
        chunks,
        max_files=1,
        max_fields=_MAX_FORM_FIELDS,
        max_part_size=_MAX_FIELD_BYTES,
    )
    try:
        form = await parser.parse()
    except (MultiPartException, ValueError) as error:
        raise Refusal(400, f"unreadable form: {error}") from None
    for _, value in form.multi_items():
        if isinstance(value, UploadFile):
            return value
    raise Refusal(422, "the form holds no file", "no_file")


def _too_large(limits: ServiceLimits) -> Refusal:
    return Refusal(413, f"larger than the limit of {limits.max_bytes:,} bytes")


class Lookups:
    """Passes requests to the workers, and refuses those beyond `max_requests`."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._limits = supervisor, supervisor.setup.limits
        self._in_progress = 0
        supervisor.metrics.in_progress.set_function(lambda: self._in_progress)

    @contextmanager
    def acquire_slot(self) -> Iterator[None]:
        if self._in_progress >= self._limits.max_requests:
            raise Refusal(429, f"busy with the limit of {self._in_progress} requests at once")
        self._in_progress += 1
        try:
            yield
        finally:
            self._in_progress -= 1

    async def track(self, request: Request, track_id: str) -> Response:
        with self.acquire_slot():
            status, _, body = await self._supervisor.answer(LookupTask("track", track_id))
        return respond(request.scope, json.loads(unless_refused(status, body)))

    async def excerpt(self, request: Request, job: LookupTask) -> Response:
        with self.acquire_slot():
            async with receive_upload(request, self._limits) as (file, _):
                status, _, body = await self._supervisor.answer(job, file)
        return Response(unless_refused(status, body), media_type="audio/wav")

    async def search(self, request: Request, job: LookupTask) -> Response:
        supervisor, rules = self._supervisor, self._supervisor.policy.current
        kept: dict[str, str | None] = {}
        try:
            if part := supervisor.setup.part:
                cause = f"this node holds only part {part} of the catalog"
                raise Refusal(421, f"{cause}; ask the front, `earmark serve --node URL ...`")
            with self.acquire_slot():
                async with receive_upload(request, self._limits) as (file, file_name):
                    # Many forms call their file the same, so that name cannot be an id.
                    upload_id = job.name or entry_of(request.scope).id
                    job = replace(job, name=job.name or file_name or _UNNAMED)
                    rules = supervisor.policy.current  # An upload can take minutes.
                    answering = supervisor.answer(_as_ruled(job, rules), file)
                    status, outcome, body = await unless_abandoned(request, answering)
                    answer = json.loads(body if status == 422 else unless_refused(status, body))
                    if supervisor.setup.keep and status == 200:
                        checked = answer["snapshot"]
                        failure = await supervisor.keep(file, upload_id, checked, job.context)
                        kept = {"kept": None if failure else upload_id, "keep_error": failure}
        except Refusal as refusal:
            return respond(
                request.scope, _unchecked(job, refusal, rules), refusal.status, refusal.headers
            )
        if job.action == "filter":
            answer = await asyncio.to_thread(_decided, job, answer, rules)
            outcome = answer["decision"]
        supervisor.metrics.answers.labels(job.action, outcome).inc()
        catalog = name_to_text(supervisor.setup.location)
        return respond(request.scope, {**answer, **kept, "catalog": catalog}, status)


def unless_refused(status: int, body: bytes) -> bytes:
    if status != 200:
        problem = json.loads(body)
        raise Refusal(status, problem["error"], problem.get("code"))
    return body


def _as_ruled(job: LookupTask, rules: IdentifiedPolicy) -> LookupTask:
    if job.action != "filter":
        return job
    return replace(job, effort=rules.policy.effort, false_match_rate=rules.policy.false_match_rate)


def _decided(job: LookupTask, answer: dict[str, Any], rules: IdentifiedPolicy) -> dict[str, Any]:
    if "error" in answer:
        verdict = unreadable(answer["query"], answer["error"], rules.policy, job.context)
    else:
        verdict = decide(Identification.from_json(answer), rules.policy, job.context)
    return {**answer, **verdict.to_json(), "policy": rules.digest}


def _unchecked(job: LookupTask, refusal: Refusal, rules: IdentifiedPolicy) -> dict[str, Any]:
    """The same object as for an unreadable file, so a client that skips the status is safe."""
    name = job.name or _UNNAMED
    answer = {"query": name, "matches": [], "error": f"{name}: {refusal}", "code": refusal.code}
    if job.action != "filter":
        return answer
    return {**_decided(job, answer, rules), "reason": f"not checked: {refusal}"}
