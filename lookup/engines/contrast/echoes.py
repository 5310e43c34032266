"""Dropping "echoes": weak plays that a much stronger play of another track explains.

A query that is one track also resembles every track that shares a loop with that one.
"""

import heapq
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from earmark.lookup.engines.contrast import tuning

AGREEMENT = np.dtype([("tick", "<f8"), ("similarity", "<f4"), ("frame", "<u8", 2), ("active", "?")])
"""One of a track's frames: where it lies in the query, how well it agrees, and what it holds."""
Played: TypeAlias = tuple[object, NDArray[Any]]
"""A track's key or id, and its `AGREEMENT` records."""

_SOURCES = 32


def strongest(plays: Iterable[Played]) -> list[Played]:
    """The few that could have echoes, so that a much-copied track does not cost all pairs."""
    return heapq.nlargest(_SOURCES, plays, lambda play: float(play[1]["similarity"].sum()))


def is_echo(track: object, agreement: NDArray[Any], sources: Iterable[Played]) -> bool:
    """Whether a far closer track accounts for the play. One that is mixed in with it does not."""
    return any(_accounts_for(strong, agreement) for other, strong in sources if other != track)


def _accounts_for(strong: NDArray[Any], weak: NDArray[Any]) -> bool:
    theirs = strong["tick"]
    covered = weak[(weak["tick"] >= theirs[0]) & (weak["tick"] <= theirs[-1])]
    if len(covered) < tuning.ECHO_COVERED * len(weak):
        return False
    nearest = nearest_to(covered["tick"], strong)
    level, weak_level = nearest["similarity"].mean(), covered["similarity"].mean()
    if weak_level > tuning.ECHO_WEAKER * level:
        return False
    return bool(level * likeness(nearest, covered) > tuning.ECHO_ACCOUNTED_FOR * weak_level)


def nearest_to(ticks: NDArray[Any], agreement: NDArray[Any]) -> NDArray[Any]:
    places = np.interp(ticks, agreement["tick"], np.arange(len(agreement)))
    return np.asarray(agreement[np.rint(places).astype(np.intp)])


def likeness(first: NDArray[Any], second: NDArray[Any]) -> float:
    """The correlation of two tracks, from their frames at the same moments."""
    differing = np.bitwise_count(first["frame"] ^ second["frame"]).mean(axis=1) / 64
    return float(np.cos(np.pi * differing).mean())
