"""The HTTP routes."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from importlib.resources import files
from typing import Annotated, Any

from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from earmark.lookup.filter.policy import MAX_CONTEXT_CHARACTERS, Decision, checked_context
from earmark.lookup.filter.verdict import Evidence
from earmark.lookup.service.nodes.jobs import PART_ROUTE, PartSearch
from earmark.lookup.service.nodes.node import Node
from earmark.lookup.service.settings import INTERNAL_ERROR, Refusal
from earmark.lookup.service.supervisor import Supervisor
from earmark.lookup.service.web.lookups import (
    MAX_NAME_CHARACTERS,
    GateMiddleware,
    Lookups,
    entry_of,
    receive_upload,
    refuse,
    unless_abandoned,
    unless_refused,
)
from earmark.lookup.service.worker import LookupTask
from earmark.schemas.errors import UsageError
from earmark.schemas.release import UNSTATED, version
from earmark.schemas.results import Effort, Identification
from earmark.schemas.snapshot import SnapshotId

_JSON = "application/json"
_MOST_KEPT = 256
_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}
_PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src data:; media-src blob:; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_Time = Annotated[float, Query(ge=0, le=1e9)]


@dataclass(frozen=True, kw_only=True)
class IdentifyAnswer(Identification):
    """An identification, with the catalog that gave it."""

    catalog: str
    request_id: str
    kept: str | None = None
    """With `--keep`, the id of the fingerprints that were written, or else null."""
    keep_error: str | None = None


@dataclass(frozen=True, kw_only=True)
class FilterAnswer(IdentifyAnswer):
    """An identification, with the decision about it."""

    decision: Decision
    reason: str
    evidence: tuple[Evidence, ...]
    context: dict[str, str]
    policy: str
    """Its SHA-256."""


@dataclass(frozen=True)
class TrackAnswer:
    """A track of the snapshot in use."""

    track: str
    seconds: float
    metadata: dict[str, str]
    snapshot: int
    request_id: str


@dataclass(frozen=True)
class Problem:
    """Why there is no answer. From the filter it also has a decision, which is never allow."""

    error: str
    code: str
    request_id: str
    query: str | None = None
    decision: Decision | None = None
    reason: str | None = None


_BINARY = {"type": "string", "format": "binary"}
_PROBLEMS = {
    400: "A malformed form.",
    401: "A missing or wrong token.",
    404: "No such track.",
    408: "The upload stalled.",
    413: "Too many bytes.",
    422: "Unreadable or too long, or the decoder crashed or stalled on it; or a bad parameter.",
    429: "Too many requests at once.",
    503: "No worker is available, the disk is full, or a part of the catalog has no node.",
}
PARAMETERS = {
    name: {
        "name": name,
        "in": "query",
        "required": False,
        "description": description,
        "schema": schema,
    }
    for name, description, schema in (
        (
            "name",
            "A label, given back as `query`. With `--keep` it is the upload's id.",
            {"type": "string", "maxLength": MAX_NAME_CHARACTERS},
        ),
        (
            "context.NAME",
            "For the policy's rules, such as `context.territory=DE`. Only a backend may set it.",
            {"type": "string", "maxLength": MAX_CONTEXT_CHARACTERS},
        ),
        ("effort", "How far to search.", {"type": "string", "enum": list(map(str, Effort))}),
    )
}
UPLOAD_BODY = {
    "requestBody": {
        "required": True,
        "description": "An audio file, whole or not, an archive, or the output of `earmark hash`.",
        "content": {
            "application/octet-stream": {"schema": _BINARY},
            "multipart/form-data": {
                "schema": {"type": "object", "properties": {"file": _BINARY}, "required": ["file"]}
            },
        },
    }
}


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Problem, "description": _PROBLEMS[status]} for status in statuses}


class _BareRoute(APIRoute):
    """Gives its function only the request. FastAPI's own way takes a fifth of the server's CPU."""

    def get_route_handler(self) -> Any:
        return self.endpoint


def create_app(supervisor: Supervisor, token: str | None) -> ASGIApp:
    # FastAPI's own documentation pages load their scripts from elsewhere.
    app = FastAPI(
        title="Earmark",
        version=version(),
        docs_url=None,
        redoc_url=None,
        # Generated clients name their methods after the operation ids.
        generate_unique_id_function=lambda route: route.name,
    )
    lookups = Lookups(supervisor)
    _add_lookups(app, lookups, secured=bool(token))
    if isinstance(supervisor, Node):
        _add_part(app, supervisor, lookups)
    _add_operations(app, supervisor)
    for path, (name, media_type) in _PAGE_FILES.items():
        app.add_api_route(path, _page_file(name, media_type), include_in_schema=False)
    for kind in (Refusal, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, _error_response)
    if token:
        app.openapi()["components"]["securitySchemes"] = {
            "token": {"type": "http", "scheme": "bearer"}
        }
    return GateMiddleware(app, token, supervisor)


def _add_lookups(app: FastAPI, lookups: Lookups, *, secured: bool) -> None:
    security: dict[str, Any] = {"security": [{"token": []}]} if secured else {}

    def add_upload_route(path: str, function: Any, answer: type, *parameters: str) -> None:
        described = {"parameters": [PARAMETERS[name] for name in parameters]}
        app.router.add_api_route(
            path,
            function,
            methods=["POST"],
            response_model=answer,
            responses=problems(400, 401, 408, 413, 422, 429, 503),
            openapi_extra={**UPLOAD_BODY, **described, **security},
            route_class_override=_BareRoute,
        )

    async def identify(request: Request) -> Response:
        """Name the catalog tracks in an upload, and say where they are."""
        return await lookups.search(
            request,
            LookupTask("identify", _name(request), _effort(request), context=_context(request)),
        )

    async def filter_upload(request: Request) -> Response:
        """Block, review or allow an upload, by the service's policy."""
        return await lookups.search(
            request, LookupTask("filter", _name(request), context=_context(request))
        )

    add_upload_route("/v1/identify", identify, IdentifyAnswer, "name", "effort")
    add_upload_route("/v1/filter", filter_upload, FilterAnswer, "name", "context.NAME")

    @app.get(
        "/v1/tracks/{track:path}",
        response_model=TrackAnswer,
        responses=problems(401, 404, 422, 429, 503),
        openapi_extra=security,
    )
    async def get_track(request: Request, track: str) -> Response:
        """Look a track up by its id."""
        return await lookups.track(request, track)

    @app.post("/v1/excerpt", include_in_schema=False)
    async def excerpt(
        request: Request, sound: Annotated[int, Query(ge=0)], start: _Time, end: _Time
    ) -> Response:
        """For the page, since a browser opens no archive and lacks many codecs."""
        return await lookups.excerpt(
            request, LookupTask("excerpt", "upload", stretch=(sound, start, end))
        )


def _name(request: Request) -> str:
    if len(name := request.query_params.get("name", "")) > MAX_NAME_CHARACTERS:
        raise Refusal(422, f"name: longer than {MAX_NAME_CHARACTERS} characters", "bad_parameter")
    return name


def _context(request: Request) -> dict[str, str]:
    given = (pair for pair in request.query_params.multi_items() if pair[0].startswith("context."))
    try:
        return checked_context((name.removeprefix("context."), value) for name, value in given)
    except UsageError as error:
        raise Refusal(422, str(error), "bad_parameter") from None


def _effort(request: Request) -> Effort | None:
    if (effort := request.query_params.get("effort")) is None:
        return None
    if effort not in list(Effort):
        raise Refusal(422, f"effort: has to be one of {', '.join(Effort)}", "bad_parameter")
    return Effort(effort)


def _add_part(app: FastAPI, node: Node, lookups: Lookups) -> None:
    """The routes between a front and its nodes, which may change with any release."""

    @app.get(PART_ROUTE, include_in_schema=False)
    async def describe_part(
        keep: Annotated[list[int], Query(default_factory=list, max_length=_MOST_KEPT)],
        run: Annotated[list[str], Query(default_factory=list, max_length=_MOST_KEPT)],
        front_version: Annotated[str, Query(max_length=64)] = UNSTATED,
    ) -> Response:
        state = await node.state([*map(SnapshotId, keep, run)], front_version)
        return Response(state.model_dump_json(), media_type=_JSON)

    @app.post(PART_ROUTE, include_in_schema=False)
    async def search_part(request: Request, search: Annotated[PartSearch, Query()]) -> Response:
        entry_of(request.scope).note({"snapshot": search.snapshot})  # which may not be its newest
        with lookups.acquire_slot():
            async with receive_upload(request, node.upload_limits(search)) as (file, _):
                status, outcome, body = await unless_abandoned(request, node.search(search, file))
        node.metrics.answers.labels("part", outcome).inc()
        return Response(unless_refused(status, body), media_type=_JSON)


def _add_operations(app: FastAPI, supervisor: Supervisor) -> None:
    @app.api_route("/healthz", methods=["HEAD"], include_in_schema=False)
    @app.get("/healthz")
    async def health() -> Response:
        """Answers while the server runs."""
        snapshot = supervisor.snapshot.number
        return JSONResponse({"status": "ok", "snapshot": snapshot, "version": version()})

    @app.api_route("/readyz", methods=["HEAD"], include_in_schema=False)
    @app.get("/readyz", responses={503: {"description": "It cannot answer now."}})
    async def readiness() -> Response:
        """Succeeds while a worker has the catalog open and warm, and every part has a node."""
        workers = supervisor.workers
        state = {
            "status": "ready" if workers else "starting",
            "snapshot": supervisor.snapshot.number,
        }
        if workers and (cause := supervisor.why_unready()):
            state |= {"status": "unavailable", "error": cause}
        return JSONResponse(
            {**state, "workers": workers}, 200 if state["status"] == "ready" else 503
        )

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """Prometheus metrics."""
        return Response(
            generate_latest(supervisor.metrics.registry), media_type=CONTENT_TYPE_LATEST
        )


def _page_file(name: str, media_type: str) -> Callable[[], Awaitable[Response]]:
    content = (files("earmark.lookup.service") / "page" / name).read_bytes()

    async def page_file() -> Response:
        return Response(content, headers=_PAGE_HEADERS, media_type=media_type)

    return page_file


async def _error_response(request: Request, error: Exception) -> Response:
    """Every error has the same shape."""
    if isinstance(error, Refusal):
        refusal = error
    elif isinstance(error, HTTPException):
        refusal = Refusal(error.status_code, error.detail)
        refusal.headers = dict(error.headers or {})
    elif isinstance(error, RequestValidationError):
        first = error.errors()[0]
        refusal = Refusal(422, f"{first['loc'][-1]}: {first['msg']}", "bad_parameter")
    else:
        refusal = Refusal(500, INTERNAL_ERROR)
    return refuse(request.scope, refusal)
