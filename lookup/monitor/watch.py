"""Report every play of catalog audio in a stream, for as long as the stream lasts."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from datetime import UTC, datetime, timedelta

from earmark.hashing.audio.reader import AudioSource
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.monitor.airing import Airing
from earmark.lookup.monitor.feed import Feed, Signal
from earmark.lookup.monitor.plays import PlayFinder
from earmark.lookup.searcher import Catalog
from earmark.schemas.errors import EarmarkError, UsageError
from earmark.schemas.results import DEFAULT_FALSE_MATCH_RATE, Effort, Match

log = logging.getLogger("earmark.monitor")

# Without audio for this long, report the plays that had ended, and then those that had not.
_STALL_SECONDS = 3
_OUTAGE_SECONDS = 8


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
