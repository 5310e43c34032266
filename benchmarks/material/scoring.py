"""Marks for a tool's best answer to each clip."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from benchmarks.harness import Figures
from benchmarks.material.clips import CONDITIONS, Clip, Condition
from benchmarks.material.corpus import TRAINING_MUSIC

PLACED_SECONDS = 0.25


class Answer(NamedTuple):
    track: str
    track_start: float
    query_start: float = 0.0


def best_answer(line: Figures) -> Answer | None:
    """From a line of `earmark identify --json`."""
    return next((Answer(*(m[name] for name in Answer._fields)) for m in line["matches"]), None)


def score(clips: Sequence[Clip], answers: Mapping[str, Answer | None]) -> Figures:
    """The `tally` of the main clip set, and what only that set can tell."""
    known, right = [clip for clip in clips if clip.track], right_answers(clips, answers)

    def groups(some: Sequence[Clip]) -> Figures:
        return {"clips": len(some), **percentages(some, CONDITIONS, right)["groups"]}

    trained = [clip for clip in known if clip.track and clip.track.startswith(TRAINING_MUSIC)]
    held_out = [clip for clip in known if clip.track and not clip.track.startswith(TRAINING_MUSIC)]
    return {
        **tally(clips, CONDITIONS, answers),
        "trained": groups(trained),
        "held_out": groups(held_out),
        "placed": _percent([_is_placed(clip, answer) for clip, answer in right.items()]),
    }


def tally(
    clips: Sequence[Clip], conditions: Mapping[str, Condition], answers: Mapping[str, Answer | None]
) -> Figures:
    """The percent found, the wrong tracks and the false matches. Every clip needs an entry."""
    known, right = [clip for clip in clips if clip.track], right_answers(clips, answers)
    strangers = [clip for clip in clips if not clip.track]
    return {
        "clips": len(known),
        **percentages(known, conditions, right),
        "wrong": sum(answers[clip.query] is not None for clip in known) - len(right),
        "strangers": len(strangers),
        "false": sum(answers[clip.query] is not None for clip in strangers),
    }


def percentages(
    clips: Sequence[Clip], conditions: Mapping[str, Condition], successes: Container[Clip]
) -> Figures:
    """Of the known clips, by group and by condition. A percentage of no clips is None."""
    by_group: dict[str, list[bool]] = {one.group: [] for one in conditions.values()}
    by_condition: dict[str, list[bool]] = {name: [] for name in conditions}
    for clip in clips:
        if clip.track:
            by_group[conditions[clip.condition].group].append(clip in successes)
            by_condition[clip.condition].append(clip in successes)
    return {
        "groups": {group: _percent(outcomes) for group, outcomes in by_group.items()},
        "conditions": {name: _percent(outcomes) for name, outcomes in by_condition.items()},
    }


def right_answers(
    clips: Sequence[Clip], answers: Mapping[str, Answer | None]
) -> dict[Clip, Answer]:
    """The clips whose answer names their own track."""
    return {c: a for c in clips if (a := answers[c.query]) and a.track == c.track}


def _is_placed(clip: Clip, answer: Answer) -> bool:
    expected = clip.start + answer.query_start * CONDITIONS[clip.condition].tempo
    return abs(answer.track_start - expected) < PLACED_SECONDS


def _percent(outcomes: Sequence[bool]) -> float | None:
    return round(100 * sum(outcomes) / len(outcomes), 1) if outcomes else None
