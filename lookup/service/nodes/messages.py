"""What a front and a node tell each other."""

from __future__ import annotations

import math
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, model_validator

from earmark.catalog.format.parts import LastPart, Part
from earmark.schemas.results import Effort
from earmark.schemas.snapshot import SnapshotId

PART_ROUTE = "/v1/part"
"""GET gives a `NodeState`. POST takes a `PartSearch` as parameters, and the query as its body."""
SAMPLE_TYPE = "<f4"
SAMPLE_BYTES = 4
COUNT_TYPE = "<u4"
COUNT_BYTES = 4
MOST_SOUNDS = 1 << 20


class NodeState(BaseModel):
    part: Part
    scheme: str | None
    """None until the node is warm."""
    snapshots: list[SnapshotId]
    """Those that it can answer from at once."""
    failures: list[tuple[SnapshotId, str]]
    """Why it cannot open a snapshot that was asked for."""
    workers: int = 1
    searches: int = 0
    """Running or waiting, for all its fronts together."""
    counts_from_one: bool = False
    """Whether it was started as part N/N, which messages should then call it."""

    @model_validator(mode="after")
    def _name_part(self) -> Self:
        self.part = LastPart(*self.part) if self.counts_from_one else self.part
        return self

    def failure(self, snapshot: SnapshotId) -> str | None:
        return dict(self.failures).get(snapshot)


class PartSearch(BaseModel):
    """The answer is {"part": "I/N", "answer": a `PartialIdentification`}."""

    body: Literal["samples", "document"]
    """Mono samples of `SAMPLE_TYPE` at the scheme's rate, or a hash document."""
    sounds: Annotated[int, Field(ge=1, le=MOST_SOUNDS)] = 1
    """Their samples lie end to end, and then a `COUNT_TYPE` length for each but the last."""
    scheme: str
    snapshot: int
    run: str
    effort: Effort
    false_match_rate: Annotated[float, Field(gt=0, lt=1)]
    timeout_seconds: Annotated[float, Field(gt=0)] = math.inf
    """The front's limit on a worker's time, which waiting for a worker does not use up."""

    @property
    def snapshot_id(self) -> SnapshotId:
        return SnapshotId(self.snapshot, self.run)
