"""What the server and its workers say to each other."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, TypeAlias

from earmark.lookup.filter.policy import Policy
from earmark.lookup.service.settings import ServiceLimits
from earmark.schemas.results import Effort

if TYPE_CHECKING:
    from earmark.hashing.keys import Key

Reply: TypeAlias = tuple[int, str, bytes]
"""The HTTP status, the outcome for the metrics, and the JSON body."""


@dataclass(frozen=True)
class Setup:
    """What every worker is told once, as it starts."""

    location: str
    scheme: str | None
    key: Key | None = field(repr=False)
    policy: Policy
    effort: Effort
    false_match_rate: float
    limits: ServiceLimits


@dataclass(frozen=True)
class Job:
    action: Literal["identify", "filter", "track"]
    name: str
    """What the answer calls the upload, or the id of the track."""
    effort: Effort | None = None
