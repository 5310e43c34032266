"""What each level of effort tries."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.query import MAX_SHIFT, SHIFT_CENTS, Warp
from earmark.lookup.engines.contrast.seeding.postings import SHARD_BUCKET_BITS
from earmark.lookup.engines.contrast.seeding.tables import Searchable
from earmark.lookup.engines.contrast.tuning import Depth
from earmark.schemas.results import Effort

_SHIFTS = range(-MAX_SHIFT, MAX_SHIFT + 1)


def probes_into(target: Searchable, depth: Depth) -> float:
    if target.anchors is None:
        return depth.in_a_shard
    # A small catalog can afford a full shard's probes. A small tier beside a large one gets as many
    # as find what the large one's do, or a year of nights would multiply the cost of a miss.
    bits = target.frames.layout.bucket_bits
    doublings = bits - min(target.most_bucket_bits, SHARD_BUCKET_BITS)
    return depth.in_a_tier * depth.growth ** min(doublings, tuning.MOST_DOUBLINGS)


class Lane(NamedTuple):
    """Frames that are made under one warp, and the tempos at which runs of them are tried."""

    warp: Warp
    tempos: tuple[float, ...]


SHIFTED_LANES = [Lane(Warp(hertz=way * hz), (1.0,)) for hz in tuning.SHIFTS_HZ for way in (1, -1)]


@dataclass(frozen=True)
class Warps:
    """The tempos and pitches that are tried within a reach. Fitting closes the gaps."""

    slowest: float
    fastest: float
    most_cents: float
    tried: Warps | None = None
    """A nearer reach that has been searched already, and is left out."""

    @cached_property
    def _tempos(self) -> tuple[float, ...]:
        low, high = (
            round(math.log(end, tuning.TEMPO_STEP)) for end in (self.slowest, self.fastest)
        )
        return tuple(tuning.TEMPO_STEP**step for step in range(low, high + 1))

    @cached_property
    def _pitches(self) -> tuple[float, ...]:
        slowest, fastest = Warp(self.slowest).speed_cents, Warp(self.fastest).speed_cents
        low, high = min(slowest, -self.most_cents), max(fastest, self.most_cents)
        steps = range(round(low / tuning.CENTS_STEP), round(high / tuning.CENTS_STEP) + 1)
        return tuple(step * tuning.CENTS_STEP for step in steps)

    def _tempos_at(self, cents: float, *, independent: bool) -> tuple[float, ...]:
        """Without `independent`, the common changes: of speed, of tempo alone, of pitch alone."""
        speed = Warp.speed(cents).tempo
        if abs(cents) > self.most_cents + 1:
            tempos = {speed}
        elif cents and not independent:
            tempos = {speed, 1.0}
        else:
            tempos = {*self._tempos, speed} - ({1.0} if cents == 0 else set())
        if self.tried and cents in self.tried._pitches:
            tempos -= set(self.tried._tempos_at(cents, independent=independent))
        return tuple(sorted(tempos))

    @cached_property
    def count(self) -> int:
        return sum(len(self._tempos_at(cents, independent=True)) for cents in self._pitches)

    @cached_property
    def tempo_lanes(self) -> list[Lane]:
        """For a change of tempo alone."""
        lanes: dict[float, list[float]] = {}
        for tempo in self._tempos_at(0, independent=False):
            nearest = min(tuning.FRAME_TEMPOS, key=lambda one: abs(math.log(one / tempo)))
            lanes.setdefault(nearest, []).append(tempo)
        return [Lane(Warp(tempo), tuple(tempos)) for tempo, tempos in lanes.items()]

    def pitch_lanes(self, *, independent: bool) -> list[Lane]:
        return self._pitch_lanes[independent]

    @cached_property
    def _pitch_lanes(self) -> dict[bool, list[Lane]]:
        """One that serves several tempos has frames for a tempo halfway to a change of speed."""
        return {
            independent: [
                Lane(Warp(2 ** (cents / 2400) if len(tempos) > 1 else tempos[0], cents), tempos)
                for cents in filter(None, self._pitches)
                if (tempos := self._tempos_at(cents, independent=independent))
            ]
            for independent in (False, True)
        }

    @cached_property
    def anchor_tempos(self) -> dict[float, int]:
        """Each with its factor on the probes."""
        tried = self.tried.anchor_tempos if self.tried else {}
        within = (t for t in tuning.ANCHOR_TEMPOS if self.slowest <= t <= self.fastest)
        return {tempo: tuning.ANCHOR_TEMPOS[tempo] for tempo in within if tempo not in tried}

    def tempos_near(self, shift: int, guess: float, *, independent: bool = True) -> list[float]:
        """The tempos to try for an anchor that is `shift` bands off, under one of its tempos."""
        tempos = self._tempos_by_shift[shift, independent]
        return [
            t
            for t in tempos
            if 1 / tuning.ANCHOR_TEMPO_REACH <= t / guess <= tuning.ANCHOR_TEMPO_REACH
        ]

    @cached_property
    def _tempos_by_shift(self) -> dict[tuple[int, bool], list[float]]:
        found: dict[tuple[int, bool], set[float]] = defaultdict(set)
        for cents, free in product(self._pitches, (False, True)):
            middle = cents / SHIFT_CENTS
            for shift in range(math.ceil(middle - 1.001), math.floor(middle + 1.001) + 1):
                found[shift, free].update(self._tempos_at(cents, independent=free))
        return {key: sorted(found[key]) for key in product(_SHIFTS, (False, True))}

    @cached_property
    def shifts(self) -> dict[tuple[float, bool], NDArray[np.bool_]]:
        """By an anchor's tempo and `independent`: which shifts from -`MAX_SHIFT` up to try."""
        return {
            (t, free): np.array([bool(self.tempos_near(s, t, independent=free)) for s in _SHIFTS])
            for t, free in product(self.anchor_tempos, (False, True))
        }


class Plan(NamedTuple):
    near: Warps | None
    """For all of a query. None if no warp is tried."""
    beyond: Warps | None
    """Further ones, for a sample of an upload."""
    upload_seconds: float
    """The length from which a query counts as an upload."""
    screens: bool = True
    """Whether the network is spared audio that seems to hide no music."""
    deep: Depth = tuning.DEEP
    warps: Depth = tuning.WARPS
    hidden_warps: Depth = tuning.HIDDEN_WARPS
    anchors: Depth = tuning.ANCHORS

    @property
    def hypotheses(self) -> int:
        """Besides the plain one."""
        counts = [warps.count for warps in (self.near, self.beyond) if warps]
        return sum(counts) + len(SHIFTED_LANES) + 1 if counts else 0


_NEAR = Warps(*tuning.NEAR_REACH)
PLANS = {
    Effort.PLAIN: Plan(None, None, math.inf),
    Effort.NORMAL: Plan(_NEAR, Warps(*tuning.FAR_REACH, tried=_NEAR), tuning.UPLOAD_SECONDS),
    Effort.THOROUGH: Plan(
        near=Warps(*tuning.THOROUGH_REACH),
        beyond=None,
        upload_seconds=0,
        screens=False,
        deep=tuning.THOROUGH_DEEP,
        warps=tuning.THOROUGH_WARPS,
        hidden_warps=tuning.THOROUGH_HIDDEN_WARPS,
        anchors=tuning.THOROUGH_ANCHORS,
    ),
}
