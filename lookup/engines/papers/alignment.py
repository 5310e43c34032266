"""Checking one alignment of a query with a track."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from earmark.catalog.format.shard import Shard
from earmark.hashing.schemes.papers.base import PaperScheme, sliced
from earmark.lookup.engines.papers.evidence import agreeing_stretch, changes, evidence
from earmark.schemas.fingerprint import Fingerprint, Floats


@dataclass(frozen=True)
class Stretch:
    """Query frames that pass the paper's test against the track's frames that are `lead` later."""

    start: int
    end: int
    lead: int
    evidence: float
    correlation: float
    distance: float


class Verifier:
    """Verifies candidates against one window of a query, whose frames count from 0."""

    def __init__(
        self, scheme: PaperScheme, query: Fingerprint, fewest_frames: int, *, calibrated: bool
    ) -> None:
        # Only `mclt` has a calibrated threshold that is wider than its paper's.
        wider = calibrated and scheme.widest_threshold > scheme.threshold
        self._also_under = scheme.widest_threshold if wider else 0.0
        self._scheme = scheme
        self._query = query
        self._changes = changes(scheme, query)
        self._fewest = fewest_frames

    def stretches(
        self, shard: Shard, track: int, lead: int, tolerance: int, earliest: int
    ) -> list[Stretch]:
        """What agrees from frame `earliest` on, at the best lead within `tolerance` of this one."""
        stored = shard.fingerprint(track)
        low = max(earliest + lead - tolerance, 0)
        high = min(len(self._query) + lead + tolerance, len(stored))
        if high - low < self._fewest:
            return []
        places = self._scheme.stored_positions(np.arange(low, high), len(stored))
        theirs = Fingerprint(stored.values[places], stored.active[places])
        their_changes = changes(self._scheme, theirs)

        def overlap(shift: int) -> tuple[int, int]:
            start = max(earliest, -shift)
            return start, max(min(len(self._query), len(theirs) - shift), start)

        def agreement(shift: int) -> float:
            start, end = overlap(shift)
            ours = self._changes[start:end]
            return float(np.vdot(ours, their_changes[start + shift : end + shift]))

        shift = max(range(lead - low - tolerance, lead - low + tolerance + 1), key=agreement)
        found = self._within(theirs, their_changes, shift, *overlap(shift))
        return [Stretch(start, end, shift + low, *scores) for start, end, *scores in found]

    def _within(
        self, theirs: Fingerprint, their_changes: Floats, shift: int, low: int, high: int
    ) -> Iterator[tuple[int, int, float, float, float]]:
        """The best stretch between two frames, then the best on either side of it."""
        if high - low < self._fewest:
            return
        first, second = self._changes[low:high], their_changes[low + shift : high + shift]
        start, end = agreeing_stretch(first, second, self._scheme.agreement_floor)
        first, second, start, end = first[start:end], second[start:end], low + start, low + end
        ours, other = sliced(self._query, start, end), sliced(theirs, start + shift, end + shift)
        both = ours.active & other.active
        if both.sum() < self._fewest:
            return
        compared = ours.values[both], other.values[both]
        distance = float(self._scheme.distance(*compared))
        if distance < self._also_under or self._scheme.accepts(*compared):
            scale = np.sqrt(np.vdot(first, first) * np.vdot(second, second))
            correlation = float(np.vdot(first, second) / scale)
            yield start, end, evidence(self._scheme, first, second), correlation, distance
        yield from self._within(theirs, their_changes, shift, low, start)
        yield from self._within(theirs, their_changes, shift, end, high)
