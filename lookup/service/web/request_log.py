"""A request's id, and its line in the log. docs/http.md describes the fields."""

from __future__ import annotations

import json
import logging
import re
import secrets
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import Scope

from earmark.lookup.service.refusal import Refusal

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
