"""The bodies that the OpenAPI document describes. No answer is built from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from earmark.lookup.filter.policy import MAX_CONTEXT_CHARACTERS, Decision
from earmark.lookup.filter.verdict import Evidence
from earmark.lookup.service.web.uploads import MAX_NAME_CHARACTERS
from earmark.schemas.results import Effort, Identification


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
