"""What each level of effort tries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from earmark.lookup.engines.contrast.buckets import SHARD_BUCKET_BITS
from earmark.lookup.engines.contrast.query import MAX_SHIFT, SHIFT_CENTS, Warp
from earmark.lookup.engines.contrast.tables import Searchable
from earmark.schemas.results import Effort

_CENTS_STEP = 100 / 3
_SPEED_STEPS = range(-15, 17)
_PITCH_STEPS = range(-12, 13)
_TEMPOS = tuple(1.06**step for step in range(-5, 6))
ANCHOR_TEMPOS = {0.8: 4, 1.0: 1, 1.25: 1}
"""An anchor is much the same at any tempo that is within `_ANCHOR_REACH` of one of these. Each has
a factor on the probes: slowed audio mostly comes with reverb."""
_ANCHOR_REACH = 1.15
_MOST_DOUBLINGS = 4
"""Beyond this, probes stop growing with the catalog, so that time does too."""


class Depth(NamedTuple):
    """How many buckets a pass looks in, for each row and table."""

    in_a_shard: int
    in_a_tier: float
    """Of up to a full shard's size."""
    growth: float
    """A larger tier's buckets are more selective, so each doubling needs this many times more."""
    after: Depth | None = None
    """That of an earlier pass over the same rows, whose buckets need no second look."""

    def probes(self, target: Searchable) -> int:
        if target.anchors is None:
            return self.in_a_shard
        doublings = max(target.frames.layout.bucket_bits - SHARD_BUCKET_BITS, 0)
        return round(self.in_a_tier * self.growth ** min(doublings, _MOST_DOUBLINGS))


QUICK_ANCHOR_PROBES = 8
QUICK, CAREFUL = Depth(4, 5, 1.05), Depth(12, 16, 1)


@dataclass(frozen=True)
class Plan:
    tempos: dict[float, tuple[float, ...]]
    """By pitch in cents, the tempos to try at it. Fitting closes the gaps between them."""
    deep: Depth
    clear_share: float
    """Of a tier's deep probes, for the clearest audio. Murkier audio gets up to all of them."""
    pitches: Depth
    anchor_probes: int

    @property
    def warps(self) -> int:
        """The hypotheses besides the plain one."""
        return sum(map(len, self.tempos.values()))

    def tempos_near(self, shift: int, guess: float) -> list[float]:
        """The tempos to try for an anchor that is `shift` bands off, under one of its tempos."""
        cents = shift * SHIFT_CENTS
        pitches = (pitch for pitch in self.tempos if abs(pitch - cents) <= SHIFT_CENTS)
        tempos = {tempo for pitch in pitches for tempo in self.tempos[pitch]}
        return sorted(t for t in tempos if 1 / _ANCHOR_REACH <= t / guess <= _ANCHOR_REACH)

    @cached_property
    def shifts(self) -> dict[float, NDArray[np.bool_]]:
        """For each of `ANCHOR_TEMPOS`, and each shift from -`MAX_SHIFT` up, whether to try it."""
        shifts = range(-MAX_SHIFT, MAX_SHIFT + 1)
        return {t: np.array([bool(self.tempos_near(s, t)) for s in shifts]) for t in ANCHOR_TEMPOS}


def _tempos(*, independent: bool) -> dict[float, tuple[float, ...]]:
    tempos = {0.0: tuple(tempo for tempo in _TEMPOS if tempo != 1)}
    for step in filter(None, _SPEED_STEPS):
        cents = step * _CENTS_STEP
        others = (_TEMPOS if independent else (1.0,)) if step in _PITCH_STEPS else ()
        tempos[cents] = (Warp.speed(cents).tempo, *others)
    return tempos


_DEEP = Depth(96, 128, 1.6)
PLANS = {
    Effort.PLAIN: Plan({}, _DEEP, 0.055, Depth(0, 0, 1), 0),
    Effort.NORMAL: Plan(_tempos(independent=False), _DEEP, 0.055, Depth(10, 13, 1.4), 64),
    Effort.THOROUGH: Plan(
        _tempos(independent=True), Depth(1024, 1365, 1.6), 1, Depth(48, 64, 1.4), 384
    ),
}
