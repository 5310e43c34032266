"""How a service is set up, and how it refuses a request."""

import math
from dataclasses import dataclass, field, fields

from earmark.schemas.errors import UsageError
from earmark.storage.capacity import usable_cores

TOKEN_VARIABLE = "EARMARK_TOKEN"
_MOST_DEFAULT_WORKERS = 8

_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "5"},
}
# Clients branch on these, so they never change. docs/http.md lists them.
_CODES = {
    400: "bad_request",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    408: "upload_stalled",
    413: "too_large",
    421: "partial_node",
    429: "busy",
    500: "internal",
    503: "unavailable",
}
INTERNAL_ERROR = "internal error; the service's log has the cause"


def default_workers() -> int:
    """One a core. With two or more, a stalled one does not hold up the queue."""
    return min(max(usable_cores(), 2), _MOST_DEFAULT_WORKERS)


@dataclass(frozen=True, kw_only=True)
class ServiceLimits:
    """What the service spends on requests.

    Args:
        workers: Processes that decode and search. Default: one a core, from 2 to 8.
        max_bytes: A larger request gets 413.
        max_seconds: Longer audio gets 422.
        max_requests: With this many uploading, waiting or running, the next gets 429.
        timeout_seconds: A request that takes a worker longer gets 422, and the worker is replaced.

    Example:
        earmark.serve("catalog", limits=earmark.ServiceLimits(workers=4, max_seconds=600))
    """

    workers: int = field(default_factory=default_workers)
    max_bytes: int = 512 << 20
    max_seconds: float = 2 * 3600
    max_requests: int = 128
    timeout_seconds: float = 120

    def __post_init__(self) -> None:
        for limit in fields(self):
            if not 0 < (value := getattr(self, limit.name)) < math.inf:
                raise UsageError(f"{limit.name} is a number above 0, not {value}")


class Refusal(Exception):
    def __init__(self, status: int, cause: str, code: str | None = None) -> None:
        """`code` is for a status that has several causes."""
        super().__init__(cause)
        self.status = status
        self.code = code or _CODES.get(status, _CODES[400])
        self.headers = _HEADERS.get(status)
