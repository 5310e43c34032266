"""From an upload's matches to a decision, by a policy. Nothing here touches audio."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from earmark.lookup.filter.policy import Decision, Level, Policy
from earmark.schemas.results import Identification, Match, Sound, place_label


@dataclass(frozen=True)
class Evidence:
    """What one catalog track contributes to a verdict, over all its matches in one sound."""

    track: str
    decision: Decision
    reason: str
    seconds: float
    """Of the sound. Matches that overlap count once."""
    upload_share: float
    track_share: float
    confidence: float
    """That of the track's most confident match."""
    member: str | None = None
    stream: int | None = None
    """The sound of the upload that the matches are in, and that `upload_share` is a share of."""


@dataclass(frozen=True)
class Verdict:
    """The filter's answer to one upload."""

    query: str
    decision: Decision
    reason: str
    evidence: tuple[Evidence, ...] = ()
    """The strictest first."""
    identification: Identification | None = None
    """None if the upload is unreadable; `error` then says why."""
    error: str | None = None

    @property
    def matches(self) -> tuple[Match, ...]:
        return self.identification.matches if self.identification else ()

    def to_json(self) -> dict[str, Any]:
        unread: dict[str, Any] = {"query": self.query, "matches": [], "error": self.error}
        return {
            **(self.identification.to_json() if self.identification else unread),
            "decision": self.decision,
            "reason": self.reason,
            "evidence": [asdict(one) for one in self.evidence],
        }


def unreadable(name: str, error: str, policy: Policy) -> Verdict:
    cause = error.removeprefix(f"{name}: ")
    return Verdict(name, policy.unreadable, f"unreadable: {cause}", error=error)


def decide(found: Identification, policy: Policy) -> Verdict:
    """Each track is judged alone in each sound, and the strictest wins.

    So allowing one id clears no other, and a long member of an archive dilutes no short one.
    """
    by_sound: dict[tuple[str | None, int | None], list[Match]] = defaultdict(list)
    for match in found.matches:
        by_sound[match.member, match.stream].append(match)
    evidence, together = [], []
    for sound in found.sounds or [Sound(None, None, found.seconds)]:
        matches, by_track = by_sound[sound.member, sound.stream], defaultdict(list)
        for match in matches:
            by_track[match.track].append(match)
        # Shares are of the audio that is there, or a download's holes would dilute its matches.
        present = max(sound.seconds - sound.lost_seconds, 0)
        evidence += [_judge_track(some, present, policy) for some in by_track.values()]
        together += _judge_together(matches, present, policy)
    evidence.sort(key=lambda one: (-one.decision.severity, -one.seconds))

    findings = [(one.decision, f"{one.track}: {one.reason}") for one in evidence[:1]]
    if not findings:
        findings.append((Decision.ALLOW, "no match" + (f" ({found.note})" if found.note else "")))
    findings += together
    doubted = ("" if evidence else "no match, but ") + "not fully checked: "
    if found.unopened:
        findings.append((policy.unreadable, doubted + "; ".join(found.unopened[:3])))
    if doubt := _why_incomplete(found):
        findings.append((policy.incomplete, doubted + doubt))
    decision, reason = max(findings, key=lambda finding: finding[0].severity)
    return Verdict(found.query, decision, reason, tuple(evidence), found)


@dataclass(frozen=True)
class _Amount:
    seconds: float
    upload_share: float
    track_share: float

    @classmethod
    def of(cls, matches: Sequence[Match], upload_seconds: float) -> _Amount:
        """`track_share` has a meaning only if the matches are of one track."""
        in_upload = _covered((match.query_start, match.query_end) for match in matches)
        in_track = _covered((match.track_start, match.track_end) for match in matches)
        return cls(
            round(in_upload, 3),
            _share(in_upload, upload_seconds),
            _share(in_track, matches[0].track_seconds),
        )

    def fills_upload(self, level: Level) -> bool:
        return self.seconds >= level.min_seconds and _at_least(
            self.upload_share, level.upload_share
        )

    def reaches(self, level: Level) -> bool:
        fills_track = _at_least(self.track_share, level.track_share)
        return (
            _at_least(self.seconds, level.seconds)
            or self.fills_upload(level)
            or (self.seconds >= level.min_seconds and fills_track)
        )


def _judge_track(matches: list[Match], upload_seconds: float, policy: Policy) -> Evidence:
    def reaches(level: Level, confidence_of: Level) -> bool:
        confident = _confident(matches, confidence_of)
        return bool(confident) and _Amount.of(confident, upload_seconds).reaches(level)

    amount = _Amount.of(matches, upload_seconds)
    action, source = _action_for(matches[0], policy)
    if reaches(policy.block, policy.block):
        decision, why = Decision.BLOCK, ""
    elif reaches(policy.block, policy.review):
        decision, why = Decision.REVIEW, "not confident enough to block"
    elif reaches(policy.review, policy.review):
        decision, why = Decision.REVIEW, "too little to block"
    else:
        decision, why = Decision.ALLOW, "too little to review"
    if action and (action is Decision.ALLOW or decision is not Decision.ALLOW):
        decision, why = action, source
        if action is Decision.BLOCK and not _confident(matches, policy.block):
            decision, why = Decision.REVIEW, f"{source}, but not confident enough to block"
    reason = (
        f"{amount.seconds:.1f} s matched, {amount.upload_share:.0%} of {_whole(matches[0])} and "
        f"{amount.track_share:.0%} of the track" + (f"; {why}" if why else "")
    )
    confidence = max(match.confidence for match in matches)
    place: dict[str, Any] = {"member": matches[0].member, "stream": matches[0].stream}
    return Evidence(
        matches[0].track, decision, reason, **asdict(amount), confidence=confidence, **place
    )


def _whole(match: Match) -> str:
    return place_label(match.member, match.stream) or "the upload"


def _judge_together(
    matches: Sequence[Match], upload_seconds: float, policy: Policy
) -> list[tuple[Decision, str]]:
    """A mix can be all catalog audio with little of any one track."""
    actions = [(match, _action_for(match, policy)[0]) for match in matches]
    findings = []
    for decision, level in ((Decision.BLOCK, policy.block), (Decision.REVIEW, policy.review)):
        liable = [m for m, action in actions if not action or action.severity >= decision.severity]
        counted = _confident(liable, level)
        if len(tracks := {match.track for match in counted}) > 1:
            amount = _Amount.of(counted, upload_seconds)
            if amount.fills_upload(level):
                reason = f"{len(tracks)} tracks together make {amount.upload_share:.0%}"
                findings.append((decision, f"{reason} of {_whole(counted[0])}"))
    return findings


def _action_for(match: Match, policy: Policy) -> tuple[Decision | None, str]:
    if not (numbers := policy.selecting(match.track, match.metadata)):
        return None, ""
    if numbers[0] == 0:
        return Decision.ALLOW, "on the allow-list"
    action = policy.rules[numbers[0] - 1].action
    return action, f"rule {numbers[0]} says {action}"


def _why_incomplete(found: Identification) -> str:
    if found.note == "too short":
        return "too short to identify"
    short = [
        f"{one.label} is too short to identify" for one in found.sounds if one.note == "too short"
    ]
    return "; ".join([*(found.warnings if found.incomplete else ()), *short][:3])


def _confident(matches: Iterable[Match], level: Level) -> list[Match]:
    return [match for match in matches if match.confidence >= round(level.confidence, 12)]


def _covered(spans: Iterable[tuple[float, float]]) -> float:
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


def _share(part: float, whole: float) -> float:
    return round(min(part / whole, 1.0), 4) if whole else 0.0


def _at_least(value: float, threshold: float | None) -> bool:
    return threshold is not None and value >= threshold
