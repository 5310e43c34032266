"""Joining the answers that the parts of a catalog give to one query."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from earmark.lookup.engines.contrast.echoes import AGREEMENT, is_echo, strongest
from earmark.schemas.results import Identification, Match


@dataclass(frozen=True)
class PartialIdentification(Identification):
    """One part's matches, with confidences that hold for the whole catalog."""

    merits: tuple[float, ...] = ()
    """For each match, what its engine ranks it by."""
    agreements: tuple[bytes, ...] = ()
    """For each match, its `AGREEMENT` records, if the engine drops echoes."""

    def to_json(self) -> dict[str, Any]:
        encoded = [base64.b64encode(agreement).decode() for agreement in self.agreements]
        return {**super().to_json(), "agreements": encoded}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> PartialIdentification:
        tuples: dict[str, Any] = {
            "matches": tuple(Match(**match) for match in record["matches"]),
            "warnings": tuple(record["warnings"]),
            "merits": tuple(record["merits"]),
            "agreements": tuple(map(base64.b64decode, record["agreements"])),
        }
        return cls(**record | tuples)


def combined(answers: Sequence[PartialIdentification]) -> Identification:
    """What one process would answer, given the answer of every part of one snapshot."""
    found = [
        (merit, match, part, (match.track, np.frombuffer(agreement, AGREEMENT)))
        for part, answer in enumerate(answers)
        for match, merit, agreement in zip(
            answer.matches, answer.merits, answer.agreements, strict=True
        )
    ]
    found.sort(key=lambda one: (-one[0], one[1].track))
    # Each part has already dropped the echoes of its own tracks.
    sources = {
        part: strongest(play for _, _, other, play in found if other != part and len(play[1]))
        for part in {part for _, _, part, _ in found}
    }
    matches = tuple(match for _, match, part, play in found if not is_echo(*play, sources[part]))
    shared = {field.name: getattr(answers[0], field.name) for field in fields(Identification)}
    # A part whose tracks are all long can find a query too short where another does not.
    notes = {answer.note for answer in answers}
    note = None if matches or None in notes else min(map(str, notes))
    return Identification(**shared | {"matches": matches, "note": note})
