"""From an upload's matches to a decision, by a policy. Nothing here touches audio."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from earmark.lookup.filter.policy import Decision, Level, Policy, Ruling, Rulings, rulings_of
from earmark.schemas.results import Identification, Match, Sound, place_label

_EDGE_SECONDS = 1.5
"""A match's ends are good to about a second, so less than this beside a passage is no evidence."""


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
    rule: int | None = None
    """The policy's rule that applied, from 1; 0 for the allow-list."""
    passages: tuple[tuple[float, float], ...] = ()
    """Those of the rule's passages that were matched. The amounts are then of these alone."""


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
    context: Mapping[str, str] = field(default_factory=dict)

    @property
    def matches(self) -> tuple[Match, ...]:
        return self.identification.matches if self.identification else ()

    def to_json(self) -> dict[str, Any]:
        unread: dict[str, Any] = {"query": self.query, "matches": [], "error": self.error}
        return {
            **(self.identification.to_json() if self.identification else unread),
            "decision": self.decision,
            "reason": self.reason,
            "evidence": [
                {**vars(one), "passages": list(map(list, one.passages))} for one in self.evidence
            ],
            "context": dict(self.context),
        }


def unreadable(name: str, error: str, policy: Policy, context: Mapping[str, str] = {}) -> Verdict:
    cause = error.removeprefix(f"{name}: ")
    return Verdict(
        name, policy.unreadable, f"unreadable: {cause}", error=error, context=dict(context)
    )


def decide(found: Identification, policy: Policy, context: Mapping[str, str] = {}) -> Verdict:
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
        ruled = [_ruled(some, rulings_of(policy), context) for some in by_track.values()]
        evidence += [_judge_track(parts, present) for parts in ruled]
        together += _judge_together([part for parts in ruled for part in parts], present, policy)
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
    return Verdict(found.query, decision, reason, tuple(evidence), found, context=dict(context))


@dataclass(frozen=True)
class _Amount:
    seconds: float
    upload_share: float
    track_share: float

    @classmethod
    def of(cls, matches: Sequence[Match], upload_seconds: float) -> Self:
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


class _Ruled(NamedTuple):
    """What is matched of one track under one ruling, which has only the passages that it met."""

    ruling: Ruling
    matches: list[Match]


def _ruled(matches: list[Match], rulings: Rulings, context: Mapping[str, str]) -> list[_Ruled]:
    *of_passages, for_the_rest = rulings.of(matches[0].track, matches[0].metadata, context)
    ruled = []
    for ruling in of_passages:
        inside, met = [], []
        for passage in ruling.passages:
            cuts = [_cut(match, *passage) for match in matches]
            matches = [piece for _, outside in cuts for piece in outside]
            if within := [piece for piece, _ in cuts if piece]:
                inside += within
                met.append(passage)
        ruled.append(_Ruled(ruling._replace(passages=tuple(met)), inside))
    return [one for one in (*ruled, _Ruled(for_the_rest, matches)) if one.matches]


def _cut(match: Match, start: float, end: float) -> tuple[Match | None, list[Match]]:
    """The piece of a match that lies in a passage of its track, and the pieces that do not."""
    first, last = match.track_start, match.track_end
    low, high = max(first, start), min(last, end)
    if high - low <= min(_EDGE_SECONDS, (end - start) / 2, (last - first) / 2):
        return None, [match]
    low = first if low - first < _EDGE_SECONDS else low
    high = last if last - high < _EDGE_SECONDS else high

    def piece(since: float, until: float) -> Match:
        shares = ((at - first) / (last - first) for at in (since, until))
        length = match.query_end - match.query_start
        one, other = sorted(length * (1 - share if match.reversed else share) for share in shares)
        times = {"query_start": match.query_start + one, "query_end": match.query_start + other}
        return replace(match, **times, track_start=since, track_end=until)  # type: ignore[arg-type]

    return piece(low, high), [piece(a, b) for a, b in ((first, low), (high, last)) if b > a]


def _judge_track(parts: Sequence[_Ruled], upload_seconds: float) -> Evidence:
    """The strictest part speaks for the track, and its reason tells of the others."""
    judged = [_judge_part(part, upload_seconds) for part in parts]
    strictest, *others = sorted(judged, key=lambda one: (-one.decision.severity, -one.seconds))
    besides = "".join(f". Besides: {one.reason}" for one in others)
    return replace(strictest, reason=strictest.reason + besides)


def _judge_part(part: _Ruled, upload_seconds: float) -> Evidence:
    (rule, action, block, review, passages), matches = part

    def reaches(level: Level, confidence_of: Level) -> bool:
        confident = _confident(matches, confidence_of)
        return bool(confident) and _Amount.of(confident, upload_seconds).reaches(level)

    amount = _Amount.of(matches, upload_seconds)
    if reaches(block, block):
        decision, why = Decision.BLOCK, ""
    elif reaches(block, review):
        decision, why = Decision.REVIEW, "not confident enough to block"
    elif reaches(review, review):
        decision, why = Decision.REVIEW, "too little to block"
    else:
        decision, why = Decision.ALLOW, "too little to review"
    if action and (action is Decision.ALLOW or decision is not Decision.ALLOW):
        decision, why = action, f"rule {rule} says {action}" if rule else "on the allow-list"
        if action is Decision.BLOCK and not _confident(matches, block):
            decision, why = Decision.REVIEW, f"{why}, but not confident enough to block"
    elif rule and not action:
        why = f"{why or 'enough to block'} by the amounts of rule {rule}"
    where = " and ".join(f"{start:g} to {end:g} s" for start, end in passages)
    reason = (
        f"{amount.seconds:.1f} s matched{where and f' in the passage {where}'}, "
        f"{amount.upload_share:.0%} of {_whole(matches[0])} and "
        f"{amount.track_share:.0%} of the track" + (f"; {why}" if why else "")
    )
    confidence, first = max(match.confidence for match in matches), matches[0]
    place = first.member, first.stream
    amounts = amount.seconds, amount.upload_share, amount.track_share
    return Evidence(first.track, decision, reason, *amounts, confidence, *place, rule, passages)


def _whole(match: Match) -> str:
    return place_label(match.member, match.stream) or "the upload"


def _judge_together(
    parts: Sequence[_Ruled], upload_seconds: float, policy: Policy
) -> list[tuple[Decision, str]]:
    """A mix can be all catalog audio with little of any one track."""
    findings = []
    for decision, level in ((Decision.BLOCK, policy.block), (Decision.REVIEW, policy.review)):
        counted = []
        for ruling, matches in parts:
            own = ruling.block if decision is Decision.BLOCK else ruling.review
            # A rule that is more lenient with a track keeps it out of the sum.
            as_strict = own.upload_share and _at_least(level.upload_share or 0, own.upload_share)
            if as_strict and (ruling.action or decision).severity >= decision.severity:
                counted += _confident(matches, own)
        if len(tracks := {match.track for match in counted}) > 1:
            amount = _Amount.of(counted, upload_seconds)
            if amount.fills_upload(level):
                reason = f"{len(tracks)} tracks together make {amount.upload_share:.0%}"
                findings.append((decision, f"{reason} of {_whole(counted[0])}"))
    return findings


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
