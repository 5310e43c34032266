"""The plays in a stream, kept whole across the seams where one search ends and the next begins.

A seam comes with each lost connection, stall and new snapshot. A play that runs into one is held,
and the first seconds after it are searched at once to learn whether the play goes on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.lookup.searcher import Catalog
from earmark.schemas.fingerprint import Floats
from earmark.schemas.results import Match

_OPENING_SECONDS = 5
_NEAR_SECONDS = 1.5
_REPORT_SECONDS = 10
_PLAYS_REMEMBERED = 32


class PlayFinder:
    def __init__(self, catalog: Catalog, options: SearchOptions) -> None:
        self.catalog, self._options = catalog, options
        self.position = 0.0
        """Seconds of the stream so far."""
        self._search = catalog.engine.search(options)
        self._origin = 0.0
        """The position at which the search began."""
        self._recent: list[Play] = []
        """What the search has reported lately, since a variant's play may end a little later."""
        self._held: list[Match] = []
        """Plays that reached the seam. While there are any, audio waits in `_opening`."""
        self._opening: list[Floats] = []
        self._continuing: dict[str, Match] = {}
        """Plays that went on, until the search reports the rest of them."""
        self._reported_until: dict[str, float] = {}
        """Plays that ended within the opening, whose tails the search finds again."""

    def feed(self, samples: Floats) -> list[Match]:
        self.position += len(samples) / self.catalog.scheme.sample_rate
        if not self._held:
            return self._joined(self._search.feed(samples)) + self._overdue()
        self._opening.append(samples)
        needed = max(_OPENING_SECONDS, 1.5 * self.catalog.engine.shortest_seconds)
        return self._resume() if self.position - self._origin >= needed else []

    def seam(self, catalog: Catalog | None = None) -> list[Match]:
        """End the search and start another, in `catalog` if one is given."""
        ended: list[Match] = []
        if self.position > self._origin:
            plays = self._resume() + self._joined(self._search.finish())
            for play in [*plays, *self._continuing.values()]:
                at_seam = play.query_end > self.position - _NEAR_SECONDS
                (self._held if at_seam else ended).append(play)
        self.catalog = catalog or self.catalog
        self._search, self._origin = self.catalog.engine.search(self._options), self.position
        self._continuing, self._reported_until, self._recent = {}, {}, []
        return ended

    def skip_to(self, position: float) -> None:
        """After a seam: the stream went on unheard until then."""
        self._origin = self.position = max(self.position, position)

    def flush(self) -> list[Match]:
        """Every play not yet reported, as if the stream ended here."""
        plays, self._held = self.seam() + self._held, []
        return plays

    def _resume(self) -> list[Match]:
        if not self._opening:
            return []
        samples, held = np.concatenate(self._opening), self._held
        self._opening, self._held = [], []
        probe = self.catalog.engine.search(replace(self._options, live=False))
        tails, ended = self._in_stream_time(probe.feed(samples) + probe.finish()), []
        for play in held:
            tail = next((tail for tail in tails if self._continues(play, tail)), None)
            if tail is None or play.track in self._continuing:
                ended.append(play)
            elif tail.query_end > self.position - _NEAR_SECONDS:
                self._continuing[play.track] = _join(play, tail)
            else:
                ended.append(_join(play, tail))
                self._reported_until[play.track] = tail.query_end
        return ended + self._joined(self._search.feed(samples))

    def _continues(self, play: Match, tail: Match) -> bool:
        """A server may send some seconds again, or skip some. Only starting over is a new play."""
        if tail.track != play.track or tail.query_start > self._origin + _NEAR_SECONDS:
            return False
        if play.reversed or tail.reversed:
            return play.reversed == tail.reversed and tail.track_end < play.track_end
        if abs(tail.track_start - play.track_end) < _NEAR_SECONDS:
            return True
        starts_over = min(tail.track_start, abs(tail.track_start - play.track_start))
        return starts_over > 2 * _NEAR_SECONDS

    def _joined(self, plays: list[Play]) -> list[Match]:
        if not plays:
            return []
        found, since = [], min(play.query_start for play in plays)
        rivals = [one for one in self._recent if one.query_end > since] + self._search.under_way()
        self._recent = [*self._recent, *plays][-_PLAYS_REMEMBERED:]
        for match in sorted(self._in_stream_time(plays, rivals), key=lambda one: one.query_start):
            if match.query_end < self._reported_until.get(match.track, -np.inf) + _NEAR_SECONDS:
                continue
            head = self._continuing.pop(match.track, None)
            if head and match.query_start < head.query_end - _NEAR_SECONDS / 2:
                match = _join(head, match)
            elif head:
                found.append(head)
            found.append(match)
        return found

    def _overdue(self) -> list[Match]:
        """Continued plays whose track has run out, though the search reported nothing."""
        over = [
            track
            for track, play in self._continuing.items()
            if (self.position - play.query_end - _REPORT_SECONDS) * play.tempo > play.track_seconds
        ]
        return [self._continuing.pop(track) for track in over]

    def _in_stream_time(self, plays: list[Play], rivals: Sequence[Play] = ()) -> list[Match]:
        matches = self.catalog.matches([*plays, *rivals], self.position - self._origin)
        return [
            replace(
                match,
                query_start=round(self._origin + match.query_start, 3),
                query_end=round(self._origin + match.query_end, 3),
            )
            for match in matches[: len(plays)]
        ]


def _join(head: Match, tail: Match) -> Match:
    earlier_in_track, later_in_track = (tail, head) if head.reversed else (head, tail)
    return replace(
        max(head, tail, key=lambda match: match.score),
        query_start=head.query_start,
        track_start=earlier_in_track.track_start,
        query_end=tail.query_end,
        track_end=later_in_track.track_end,
        outdone_by=head.outdone_by or tail.outdone_by,
    )
