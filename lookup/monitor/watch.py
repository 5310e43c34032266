"""Report every play of catalog audio in a stream, for as long as the stream lasts."""

import codecs
import csv
import io
import json
import logging
import math
import os
import re
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any, BinaryIO

import numpy as np

from earmark.hashing.audio.source import AudioSource
from earmark.lookup.engines.protocol import Play, SearchOptions
from earmark.lookup.monitor.feed import Feed, Signal
from earmark.lookup.searcher import Catalog
from earmark.schemas.errors import EarmarkError, InputError, UsageError
from earmark.schemas.fingerprint import Floats
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort, Match

log = logging.getLogger("earmark.monitor")

COLUMNS = (
    *("track", "title", "artist", "query_start", "query_end", "started_at", "ended_at"),
    *("track_start", "track_end", "tempo", "pitch_cents", "confidence", "score", "metadata"),
)
_HEADER = ",".join(COLUMNS).encode()
# Where the list separator is a semicolon, a spreadsheet starts a cell there, quoted or not.
_FORMULA_START = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")

_OPENING_SECONDS = 5
_NEAR_SECONDS = 1.5
_REPORT_SECONDS = 10
_PLAYS_REMEMBERED = 32

# Without audio for this long, report the plays that had ended, and then those that had not.
_STALL_SECONDS = 3
_OUTAGE_SECONDS = 8


@dataclass(frozen=True)
class Airing(Match):
    """One play in a monitored stream. The query's times count from the start of monitoring."""

    started_at: datetime | None = None
    ended_at: datetime | None = None
    """When that audio arrived, in UTC; None for a file."""

    def to_json(self) -> dict[str, Any]:
        times = {"started_at": self.started_at, "ended_at": self.ended_at}
        texts = {name: at and at.isoformat(timespec="milliseconds") for name, at in times.items()}
        return {**super().to_json(), **texts}


@contextmanager
def csv_log(target: str | os.PathLike[str] | BinaryIO) -> Iterator[Callable[[Airing], None]]:
    """Yields a function that writes one play as a CSV row, and flushes it.

    Args:
        target: A binary file, or a path. An existing log there is added to.

    Example:
        >>> with earmark.csv_log("plays.csv") as write:
        ...     for play in earmark.monitor(earmark.Catalog("catalog"), "radio.mp3"):
        ...         write(play)
    """
    if not isinstance(target, str | os.PathLike):
        _write(target, _HEADER + b"\r\n")
        yield lambda airing: _write(target, _row(airing))
        return
    with open(target, "ab") as file:
        if file.seekable() and file.tell():
            _write(file, _ending_needed(target))
        else:
            _write(file, codecs.BOM_UTF8 + _HEADER + b"\r\n")  # Excel needs the mark to see UTF-8.
        yield lambda airing: _write(file, _row(airing))


def _ending_needed(path: str | os.PathLike[str]) -> bytes:
    with open(path, "rb") as file:
        if file.readline(1024).removeprefix(codecs.BOM_UTF8).rstrip() != _HEADER:
            raise InputError(f"{path}: has other content than a log of plays; name another file")
        file.seek(-1, os.SEEK_END)
        return b"" if file.read() == b"\n" else b"\r\n"


def _write(file: BinaryIO, content: bytes) -> None:
    file.write(content)
    file.flush()


def _row(airing: Airing) -> bytes:
    named = {name.lower(): value for name, value in airing.metadata.items()}
    record = {
        **airing.to_json(),
        "title": named.get("title"),
        "artist": named.get("artist"),
        "metadata": json.dumps(airing.metadata, ensure_ascii=False),
    }
    return _line(record[column] for column in COLUMNS)


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(
        _FORMULA_START.sub("'", _CONTROL.sub(" ", cell)) if isinstance(cell, str) else cell
        for cell in cells
    )
    return text.getvalue().encode(errors="backslashreplace")


class PlayFinder:
    """Keeps plays whole across the seams where one search ends and the next begins.

    A seam comes with each lost connection, stall and new snapshot. A play that runs into one is
    held, and the first seconds after it are searched at once to learn whether the play goes on.
    """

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


def monitor(
    catalog: Catalog,
    stream: AudioSource,
    *,
    name: str | None = None,
    effort: Effort | str = Effort.NORMAL,
    false_match_rate: float = DEFAULT_FALSE_MATCH_RATE,
    poll_seconds: float | None = 60,
    give_up_seconds: float | None = None,
    stop: threading.Event | None = None,
) -> Generator[Airing, None, None]:
    """Yield each play of a catalog track in a stream soon after it ends, in constant memory.

    Of several variants of a track, such as an advert's tag lines, it yields only the best.

    Args:
        catalog: The opened catalog to search.
        stream: A path, an object URL, a binary file or pipe, or an http(s) URL.
        name: What errors and the log call the stream. By default its path or URL.
        effort: How far to search in tempo and pitch: "plain", "normal" or "thorough".
        false_match_rate: The accepted chance of a false play in each hour of the stream.
        poll_seconds: How often a live stream looks for a new snapshot; None for never.
        give_up_seconds: How long to keep reconnecting to an http(s) URL; None for ever.
        stop: Setting it ends the plays that are under way, and then the iteration.

    Example:
        >>> plays = list(earmark.monitor(earmark.Catalog("catalog"), "radio.mp3"))
    """
    options = SearchOptions.checked(effort, false_match_rate, live=True)
    for label, seconds in (("poll_seconds", poll_seconds), ("give_up_seconds", give_up_seconds)):
        if seconds is not None and not 0 <= seconds < math.inf:
            raise UsageError(f"{label} is a number from 0 up, not {seconds}")
    with closing(Feed(stream, name, catalog.scheme.sample_rate, give_up_seconds)) as feed:
        watch = _Watch(feed, PlayFinder(catalog, options), poll_seconds if feed.is_live else None)
        del catalog  # or its files would stay open after a newer snapshot has dropped them
        for plays in watch.batches(stop or threading.Event()):
            for play in sorted(plays, key=lambda play: (play.query_start, -play.score)):
                if not play.outdone_by:
                    yield watch.dated(play)


class _Watch:
    def __init__(self, feed: Feed, finder: PlayFinder, poll_seconds: float | None) -> None:
        self._feed, self._finder = feed, finder
        self._snapshots = _Snapshots(finder.catalog, poll_seconds)
        self._first_heard: float | None = None
        self._last_heard = time.monotonic()
        self._heard_at = datetime.now(UTC)
        self._interrupted = False

    def batches(self, stop: threading.Event) -> Iterator[list[Match]]:
        finder = self._finder
        while not stop.is_set():
            try:
                item = self._feed.next()
            except (EarmarkError, OSError):
                yield finder.flush()
                raise
            if item is Signal.ENDED:
                break
            if isinstance(item, Signal):
                yield self._without_audio(item)
                continue
            now = time.monotonic()
            self._first_heard = self._first_heard or now
            if self._interrupted:
                # Keeps the stream's time in step with the clock.
                finder.skip_to(now - self._first_heard)
            self._interrupted, self._heard_at = False, datetime.now(UTC)
            yield finder.feed(item)
            if (newest := self._snapshots.newest()) is not finder.catalog:
                log.info("now on snapshot %d", newest.snapshot)
                yield finder.seam(newest)
            self._last_heard = time.monotonic()
        yield finder.flush()

    def _without_audio(self, signal: Signal) -> list[Match]:
        self._interrupted |= signal is Signal.CUT
        quiet = time.monotonic() - self._last_heard - self._feed.burst_seconds
        if self._feed.is_live and quiet > _OUTAGE_SECONDS:
            return self._finder.flush()
        if signal is Signal.CUT or (self._feed.is_live and quiet > _STALL_SECONDS):
            return self._finder.seam()
        return []

    def dated(self, play: Match) -> Airing:
        """Counts back from the latest audio, so that a sender's clock drift does not build up."""
        if not self._feed.is_live:
            return Airing(**vars(play))
        started_at, ended_at = (
            self._heard_at - timedelta(seconds=self._finder.position - seconds)
            for seconds in (play.query_start, play.query_end)
        )
        return Airing(**vars(play), started_at=started_at, ended_at=ended_at)


class _Snapshots:
    """Opens new snapshots in the background, since that may be a long download."""

    def __init__(self, catalog: Catalog, poll_seconds: float | None) -> None:
        self._catalog = catalog
        self._poll_seconds = math.inf if poll_seconds is None else poll_seconds
        self._due = time.monotonic() + self._poll_seconds
        self._complaint = ""

    def newest(self) -> Catalog:
        if time.monotonic() >= self._due:
            self._due = math.inf
            threading.Thread(target=self._refresh, daemon=True).start()
        return self._catalog

    def _refresh(self) -> None:
        try:
            if (newest := self._catalog.refreshed()) is not self._catalog:
                newest.reader.check_track_tables()
                self._catalog = newest
        except (EarmarkError, OSError) as error:
            if str(error) != self._complaint:
                log.error("staying on snapshot %d: %s", self._catalog.snapshot, error)
            self._complaint = str(error)
        finally:
            self._due = time.monotonic() + self._poll_seconds
