"""What a lookup answers."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

DEFAULT_FALSE_MATCH_RATE = 1e-4


class Effort(StrEnum):
    """How far a search reaches; each level includes the one before and takes longer."""

    PLAIN = "plain"
    """Audio at its own tempo and pitch."""
    NORMAL = "normal"
    """Also a change of speed, or of tempo alone, or of pitch alone."""
    THOROUGH = "thorough"
    """Also tempo and pitch changed independently, and a deeper search under noise."""


@dataclass(frozen=True)
class Match:
    """One play of a catalog track inside a query. Times are seconds."""

    track: str
    query_start: float
    query_end: float
    track_start: float
    track_end: float
    tempo: float
    """Seconds of the track per second of the query: above 1 if the query is faster."""
    pitch_cents: int
    """How much higher the query sounds than the track."""
    confidence: float
    """1 minus the chance that unknown audio of this length scores as well in this catalog."""
    score: float
    """The scheme's own measure of the evidence; higher is better."""
    track_seconds: float
    """The length of the whole track."""
    metadata: dict[str, str] = field(default_factory=dict)
    """The track's manifest columns, or else its tags."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Identification:
    """The answer to one query: its matches, best first, or none."""

    query: str
    matches: tuple[Match, ...]
    seconds: float
    """The length of the query."""
    snapshot: int
    scheme: str
    note: str | None = None
    """Why the query could not have matched anything: "too short" or "silent"."""
    warnings: tuple[str, ...] = ()
    """Damage that the decoder worked around."""

    @property
    def best(self) -> Match | None:
        return self.matches[0] if self.matches else None

    def to_json(self) -> dict[str, Any]:
        return {
            **asdict(self),
            "matches": [match.to_json() for match in self.matches],
            "warnings": list(self.warnings),
        }
