"""Whether an alignment is a copy of a track, and not only like it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from earmark.catalog.format.shard import Shard
from earmark.lookup.engines.contrast import tuning
from earmark.lookup.engines.contrast.frames.query import Query
from earmark.lookup.engines.contrast.scoring.model import Judge
from earmark.lookup.engines.contrast.tracing.fit import Line
from earmark.lookup.engines.contrast.tracing.trace import Stretch, Trace


class Verifier(NamedTuple):
    heard: Query
    restored: Sequence[Query]
    """None for a stored fingerprint, and for a track that is searched for among uploads."""
    judge: Judge
    fits_warps: bool

    def verified(self, shard: Shard, track: int, line: Line, found_in: Query) -> Trace | None:
        """The trace along this line that convinces most, if any does."""
        plain = Trace(shard, track, line, self.heard).stretch
        holds, level = self._holds(plain), plain.level(tuning.SHORT_FRAMES)
        if plain.trace.calibrated or not (self.restored or self.fits_warps):
            return plain.trace if holds else None
        if holds and plain.level(tuning.LONG_FRAMES) >= tuning.CLEAR_SIMILARITY:
            return plain.trace
        if found_in is self.heard and not self._is_worth_restoring(plain):
            return None
        restored = (Trace(shard, track, line, one).stretch for one in self.restored)
        best = min(restored, key=self._log_doubt, default=plain)
        # Clean audio that agrees only in places may be drifting in and out of step.
        share = max((window.share for window in best.windows), default=0)
        if (
            self.fits_warps
            and level >= tuning.BENDABLE_SIMILARITY
            and share < tuning.BENDABLE_SHARE
        ):
            bent = Trace(shard, track, line, self.heard, bending=True).stretch
            close = bent.level(tuning.LONG_FRAMES) >= tuning.CLEAR_WHEN_BENT
            if close and len(bent.steps) >= tuning.SHORT_FRAMES and self._holds(bent):
                return bent.trace
        if self._holds(best):
            return best.trace
        # A passage that two tracks have in common, beside others that are only alike.
        return plain.trace if holds and level >= tuning.CLEAR_SIMILARITY else None

    def _log_doubt(self, stretch: Stretch) -> float:
        return self.judge.log_doubt(stretch.windows)

    def _holds(self, stretch: Stretch) -> bool:
        return self.judge.accepts(self._log_doubt(stretch))

    def _is_worth_restoring(self, plain: Stretch) -> bool:
        needed = self.judge.threshold(restored=False, warped=plain.trace.warped)
        return any(self.judge.score(w) >= tuning.WORTH_RESTORING * needed for w in plain.windows)
