"""Joining the answers that the parts of a catalog give to one query."""

from __future__ import annotations

import base64
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from earmark.lookup.engines.contrast.tracing.echoes import AGREEMENT, is_echo, strongest
from earmark.lookup.variants import with_variants_marked
from earmark.schemas.results import Contents, Identification, Sound

ONLY_PLAIN = (
    "a hash document is searched only at its own tempo and pitch, and not for music under noise "
    "or talk; send the audio for that"
)
"""The warning of an answer that has no match."""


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
    def from_json(cls, record: dict[str, Any]) -> Self:
        tuples: dict[str, Any] = {
            "merits": tuple(record["merits"]),
            "agreements": tuple(map(base64.b64decode, record["agreements"])),
        }
        return super().from_json(record | tuples)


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
    by_sound = defaultdict(list)
    for _, match, part, play in found:
        by_sound[match.member, match.stream].append((part, play))
    # Each part has already dropped the echoes of its own tracks.
    sources = {
        (*place, part): strongest(play for other, play in plays if other != part and len(play[1]))
        for place, plays in by_sound.items()
        for part in {part for part, _ in plays}
    }
    kept = [
        (match, play[1].tobytes())
        for _, match, part, play in found
        if not is_echo(*play, sources[match.member, match.stream, part])
    ]
    matches = tuple(with_variants_marked([one[0] for one in kept], [one[1] for one in kept]))
    sounds = tuple(map(_as_all_found_it, zip(*(one.sounds for one in answers), strict=True)))
    shared = {field.name: getattr(answers[0], field.name) for field in fields(Identification)}
    if matches:
        shared["warnings"] = tuple(one for one in shared["warnings"] if one != ONLY_PLAIN)
    return Identification(
        **shared | {"matches": matches, "sounds": sounds, "note": note_of(sounds)}
    )


def _as_all_found_it(copies: Sequence[Sound]) -> Sound:
    """A part whose tracks are all long can find a sound too short where another does not."""
    notes = {sound.note for sound in copies}
    return replace(copies[0], note=None if None in notes else min(map(str, notes)))


def note_of(sounds: Sequence[Sound]) -> str | None:
    """Why a query could not have matched anything, if none of its sounds could."""
    return _as_all_found_it(sounds).note if sounds else None


def placed(found: Identification, contents: Contents) -> Identification:
    """An answer from bare samples, with what was learnt in decoding them."""
    sounds = tuple(
        replace(sound, seconds=searched.seconds, note=sound.note or searched.note)
        for sound, searched in zip(contents.sounds, found.sounds, strict=True)
    )
    by_number = {
        numbered.stream: sound for numbered, sound in zip(found.sounds, sounds, strict=True)
    }
    matches = tuple(
        replace(match, member=by_number[match.stream].member, stream=by_number[match.stream].stream)
        for match in found.matches
    )
    named = replace(contents, sounds=sounds, warnings=contents.warnings + found.warnings)
    return replace(found, matches=matches, seconds=named.seconds, **vars(named))
