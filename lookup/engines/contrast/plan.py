"""What each level of effort tries."""

from __future__ import annotations

from dataclasses import dataclass

from earmark.lookup.engines.contrast.query import Warp
from earmark.schemas.results import Effort

_CENTS_STEP = 100 / 3
_SPEED_STEPS = range(-15, 17)
_PITCH_STEPS = range(-12, 13)
_TEMPOS = tuple(1.06**step for step in range(-5, 6))


@dataclass(frozen=True)
class Plan:
    tempos: dict[float, tuple[float, ...]]
    """By pitch in cents, the tempos to try at it. Fitting closes the gaps between them."""
    deep_probes: int
    warp_probes: int

    @property
    def warps(self) -> int:
        """The hypotheses besides the plain one."""
        return sum(map(len, self.tempos.values()))


def _tempos(*, independent: bool) -> dict[float, tuple[float, ...]]:
    tempos = {0.0: tuple(tempo for tempo in _TEMPOS if tempo != 1)}
    for step in filter(None, _SPEED_STEPS):
        cents = step * _CENTS_STEP
        others = (_TEMPOS if independent else (1.0,)) if step in _PITCH_STEPS else ()
        tempos[cents] = (Warp.speed(cents).tempo, *others)
    return tempos


PLANS = {
    Effort.PLAIN: Plan({}, deep_probes=96, warp_probes=0),
    Effort.NORMAL: Plan(_tempos(independent=False), deep_probes=96, warp_probes=10),
    Effort.THOROUGH: Plan(_tempos(independent=True), deep_probes=1024, warp_probes=48),
}
