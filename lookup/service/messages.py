"""What the server and its workers say to each other.

The server sends pickles. A worker handles strangers' files, so it answers in JSON.
"""

from __future__ import annotations

import struct
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from earmark.lookup.filter.policy import Policy
from earmark.lookup.service.settings import ServiceLimits
from earmark.schemas.results import Effort

if TYPE_CHECKING:
    from earmark.hashing.keys import Key

LENGTH = struct.Struct("<Q")
"""Goes before each pickle, and may bring a file descriptor with it."""
REPLY = struct.Struct("<H8pQ")
"""Goes before each answer: its HTTP status, its outcome for the metrics, and its length."""
TAKEN = b"+"
"""Sent on reading a message. A worker that dies sooner did not die of that message."""


@dataclass(frozen=True)
class Setup:
    """The first message on a worker's control socket."""

    location: str
    scheme: str | None
    key: Key | None = field(repr=False)
    policy: Policy
    effort: Effort
    false_match_rate: float
    limits: ServiceLimits


@dataclass(frozen=True)
class Control:
    """`open` a snapshot beside the one in use, or `keep` one and let go of the others."""

    action: Literal["open", "keep"]
    snapshot: int


@dataclass(frozen=True)
class Job:
    action: Literal["identify", "filter", "track"]
    name: str
    """What the answer calls the upload, or the id of the track."""
    effort: Effort | None = None


@dataclass(frozen=True)
class Reply:
    status: int
    outcome: str
    body: bytes
