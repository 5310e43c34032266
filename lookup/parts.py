"""From the plays that were found to one answer: marking variants, and joining a catalog's parts.

A variant agrees with the query as well as the right track does, but for a few seconds. A duplicate
agrees about as well everywhere, or a little less well everywhere, and is left unmarked.
"""

import base64
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from earmark.hashing.schemes.contrast import Contrast
from earmark.lookup.engines.contrast import echoes, tuning
from earmark.schemas.results import Contents, Identification, Match, Sound

_TICK_SECONDS = Contrast.hop_samples / Contrast.sample_rate
_RIVALS = 16
"""The best few of the matches at one place, so that a much-copied track does not cost all pairs."""
_TRACK_EDGE_SECONDS = 0.75
"""Frames so near a track's end differ with whatever follows it in the query."""

ONLY_PLAIN = (
    "a hash document is searched only at its own tempo and pitch, and not for music under noise "
    "or talk; send the audio for that"
)
"""The warning of an answer that has no match."""


def with_variants_marked(matches: Sequence[Match], agreements: Sequence[bytes]) -> list[Match]:
    """The matches come best first, each with its `AGREEMENT` records if its engine has them."""
    if len({match.track for match in matches}) < 2:
        return list(matches)
    plays = [
        (m, np.frombuffer(one, echoes.AGREEMENT))
        for m, one in zip(matches, agreements, strict=True)
    ]
    by_sound, by_track = defaultdict(list), defaultdict(list)
    for match, agreement in plays:
        if len(agreement):
            by_sound[match.member, match.stream].append((match, agreement))
            by_track[match.member, match.stream, match.track].append(agreement)
    marked = []
    for match, agreement in plays:
        sound = match.member, match.stream
        rivals = (one for one in by_sound[sound] if _holds(one[0], match) and len(agreement))
        better = (
            rival.track
            for (rival, theirs), _ in zip(rivals, range(_RIVALS), strict=False)
            if _outdoes(theirs, agreement, match, by_track[*sound, match.track])
        )
        marked.append(replace(match, outdone_by=next(better, None)))
    return marked


def _holds(rival: Match, match: Match) -> bool:
    inside = min(rival.query_end, match.query_end) - max(rival.query_start, match.query_start)
    length = match.query_end - match.query_start
    return rival.track != match.track and inside >= tuning.COVERED_SHARE * length


def _outdoes(
    rival: NDArray[Any], own: NDArray[Any], match: Match, of_its_track: Sequence[NDArray[Any]]
) -> bool:
    beside = echoes.nearest_to(own["tick"], rival)
    if echoes.likeness(beside, own) < tuning.VARIANT_LIKENESS:
        return False
    # The track is judged wherever it would have played, and so also where its match broke off.
    before, after = match.track_start, match.track_seconds - match.track_end
    before, after = (after, before) if match.reversed else (before, after)
    first = match.query_start - before / match.tempo + _TRACK_EDGE_SECONDS
    last = match.query_end + after / match.tempo - _TRACK_EDGE_SECONDS
    seconds = rival["tick"] * _TICK_SECONDS
    rival = rival[(seconds >= first) & (seconds <= last) & rival["active"]]
    levels = [
        np.interp(rival["tick"], one["tick"], one["similarity"], 0, 0) for one in of_its_track
    ]
    ours, theirs = np.max(levels, axis=0), rival["similarity"]
    usual = np.median(own["similarity"]) / max(np.median(beside["similarity"]), tuning.RUN_COST)
    missing = _worst_run(tuning.VARIANT_SHARE * min(usual, 1) * theirs - ours)
    rival_is_missing = _worst_run(tuning.VARIANT_SHARE * ours - theirs)
    return missing >= max(tuning.VARIANT_SHORTFALL, 2 * rival_is_missing)


def _worst_run(shortfalls: NDArray[Any]) -> float:
    """The largest sum of consecutive ones."""
    sums = np.append(0, shortfalls.cumsum())
    return float((sums - np.minimum.accumulate(sums)).max())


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
        (merit, match, part, (match.track, np.frombuffer(agreement, echoes.AGREEMENT)))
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
        (*place, part): echoes.strongest(
            play for other, play in plays if other != part and len(play[1])
        )
        for place, plays in by_sound.items()
        for part in {part for part, _ in plays}
    }
    kept = [
        (match, play[1].tobytes())
        for _, match, part, play in found
        if not echoes.is_echo(*play, sources[match.member, match.stream, part])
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
