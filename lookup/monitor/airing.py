"""What the monitor reports."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from earmark.schemas.results import Match


@dataclass(frozen=True)
class Airing(Match):
    """One play in a monitored stream. The query's times count from the start of monitoring."""

    started_at: datetime | None = None
    ended_at: datetime | None = None
    """When that audio arrived, in UTC; None for a file."""

    def to_json(self) -> dict[str, Any]:
        times = {"started_at": self.started_at, "ended_at": self.ended_at}
        texts = {name: at and at.isoformat(timespec="milliseconds") for name, at in times.items()}
        return {**super().to_json(), **texts}
