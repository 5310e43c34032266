"""Dropping "echoes": weak plays that a much stronger play of another track explains.

A query that is one track also resembles every track that shares a loop with that one.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Sequence

import numpy as np

from earmark.lookup.engines.contrast.codes import BITS
from earmark.lookup.engines.contrast.trace import Stretch

_MUCH_WEAKER = 0.6
_COVERED = 0.7
_ACCOUNTED_FOR = 0.45
_SOURCES = 32


def strongest(stretches: Iterable[Stretch]) -> list[Stretch]:
    """The few that could have echoes, so that a much-copied track does not cost all pairs."""
    return heapq.nlargest(_SOURCES, stretches, lambda one: float(one.steps["similarity"].sum()))


def is_echo(parts: Sequence[Stretch], others: Iterable[Stretch]) -> bool:
    """Whether a far closer track accounts for the play. One that is mixed in with it does not."""
    part = max(parts, key=lambda part: len(part.steps))
    rivals = (other for other in others if other.trace.track_key != part.trace.track_key)
    return any(_accounts_for(rival, part) for rival in rivals)


def _accounts_for(strong: Stretch, weak: Stretch) -> bool:
    theirs, ours = strong.steps["tick"], weak.steps["tick"]
    covered = np.flatnonzero((ours >= theirs[0]) & (ours <= theirs[-1]))
    if len(covered) < _COVERED * len(ours):
        return False
    nearest = np.rint(np.interp(ours[covered], theirs, np.arange(len(theirs)))).astype(np.intp)
    level = strong.steps["similarity"][nearest].mean()
    weak_level = weak.steps["similarity"][covered].mean()
    if weak_level > _MUCH_WEAKER * level:
        return False
    differing = (
        strong.trace.frames[nearest + strong.first_frame]
        ^ weak.trace.frames[covered + weak.first_frame]
    )
    likeness = np.cos(np.pi * np.bitwise_count(differing).sum(axis=1) / BITS).mean()
    return bool(level * likeness > _ACCOUNTED_FOR * weak_level)
