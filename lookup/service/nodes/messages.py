"""What a front and a node tell each other."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from earmark.catalog.format.parts import Part
from earmark.schemas.results import Effort

PART_ROUTE = "/v1/part"
"""GET gives a `NodeState`. POST takes a `PartSearch` as parameters, and the query as its body."""
SAMPLE_TYPE = "<f4"
SAMPLE_BYTES = 4


class NodeState(BaseModel):
    part: Part
    scheme: str | None
    """None until the node is warm."""
    runs: dict[int, str]
    """By number, the snapshots that it can answer from at once, each with the run that wrote it."""
    failures: dict[int, str]
    """By number, why it cannot open a snapshot that was asked for."""


class PartSearch(BaseModel):
    """The answer is {"part": "I/N", "answer": a `PartialIdentification`}."""

    body: Literal["samples", "document"]
    """Mono samples of `SAMPLE_TYPE` at the scheme's rate, or a hash document."""
    scheme: str
    snapshot: int
    run: str
    effort: Effort
    false_match_rate: Annotated[float, Field(gt=0, lt=1)]
