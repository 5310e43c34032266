"""Following an HLS media playlist, as section 6.3 of RFC 8216 asks of a client."""

from __future__ import annotations

import time
from collections.abc import Iterator

from earmark.hashing.audio.events import Gap
from earmark.lookup.monitor.live.splices import Chunks, Splice
from earmark.lookup.monitor.web import playlists
from earmark.lookup.monitor.web.client import Client, complete_body, resolve, whole
from earmark.lookup.monitor.web.playlists import MediaPlaylist, Resource, Segment
from earmark.schemas.errors import InputError

_LIVE_EDGE_SEGMENTS = 3
_STALE_TARGETS = 4
_MOST_SEGMENTS_BEHIND = 100
"""A playlist that has fallen further back comes from an encoder that has started over."""


class HlsFollower:
    """It remembers the next segment from one connection to the next."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self.next_number: int | None = None
        self._repeated_number: int | None = None
        self._old_copy_end: int | None = None
        self.burst_seconds = 0.0
        """The longest wait between two segments of a healthy stream."""

    def repeat_segment(self) -> None:
        """Go back by one segment, but never twice to the same."""
        if self.next_number and self.next_number - 1 != self._repeated_number:
            self.next_number = self._repeated_number = self.next_number - 1

    def chunks(self, url: str, playlist: MediaPlaylist) -> Chunks:
        """The segments end to end, with a splice wherever the decoder must be reset."""
        header: bytes | None = None
        init: Resource | None = None
        for base, segment in self._segments(url, playlist):
            if segment.is_gap:
                yield from (Gap(segment.seconds), Splice.ANNOUNCED)
                header = None
                continue
            if segment.encrypted:
                raise InputError("HLS with encryption is not supported")
            if header is None or segment.discontinuity or segment.init != init:
                # The content decides: a URI may be reused, or carry a token that keeps changing.
                init, old_header = segment.init, header
                header = whole(self._download(base, init), "an init segment") if init else b""
                if segment.discontinuity or header != old_header:
                    if old_header is not None:
                        yield Splice.ANNOUNCED
                    yield header
            yield from self._download(base, segment.media)

    def _download(self, base: str, resource: Resource) -> Iterator[bytes]:
        size = 0
        for chunk in self._client.download(resolve(base, resource.uri), resource.span):
            size += len(chunk)
            yield chunk
        if not size:
            raise InputError("a segment is empty")

    def _segments(self, url: str, playlist: MediaPlaylist) -> Iterator[tuple[str, Segment]]:
        """Each new segment and the URL that it is relative to, until the playlist ends."""
        base, previous = url, None
        loaded_at = grew_at = time.monotonic()
        while True:
            # A reload that comes just too early is followed by another after half a target.
            self.burst_seconds = 1.5 * playlist.target_seconds
            first, end = playlist.first_number, playlist.end_number
            is_lost = self.next_number is None or not first <= self.next_number <= end + 1
            if self.next_number is None or (is_lost and not self._is_old_copy(end, previous)):
                edge = max(first, end - _LIVE_EDGE_SEGMENTS)
                self.next_number = first if playlist.ended else edge
                if previous:
                    raise InputError("the playlist's segment numbers jumped")
            fresh = playlist.segments[self.next_number - first :]
            if fresh and previous and _dropped_a_discontinuity(previous, playlist):
                fresh[0] = fresh[0]._replace(discontinuity=True)
            for segment in fresh:
                self.next_number += 1  # First, so that a broken segment is not tried for ever.
                yield base, segment
                grew_at, self._old_copy_end = time.monotonic(), None
            if playlist.ended:
                return
            if time.monotonic() - grew_at > _STALE_TARGETS * playlist.target_seconds:
                raise TimeoutError("the playlist has stopped growing")
            due = loaded_at + reload_seconds(playlist, changed=bool(fresh))
            time.sleep(max(due - time.monotonic(), 0))
            previous, loaded_at = playlist, time.monotonic()
            base, playlist = self._reload(url)

    def _is_old_copy(self, end: int, previous: MediaPlaylist | None) -> bool:
        """A cache may hand out an earlier playlist, whose segments have all been played.

        If one that is behind has grown by the next connection, its encoder has started over.
        """
        if not 0 < (self.next_number or 0) - end <= _MOST_SEGMENTS_BEHIND:
            return False
        self._old_copy_end = self._old_copy_end or end
        return previous is not None or end <= self._old_copy_end

    def _reload(self, url: str) -> tuple[str, MediaPlaylist]:
        response = self._client.get(url)
        playlist = playlists.parse(whole(complete_body(response), "a playlist"))
        if not isinstance(playlist, MediaPlaylist):
            raise InputError("the playlist no longer lists segments")
        return response.url, playlist


def reload_seconds(playlist: MediaPlaylist, *, changed: bool) -> float:
    """A target duration, or half of one if nothing was new or segments could slip by unseen."""
    listed = sum(segment.seconds for segment in playlist.segments)
    can_wait = changed and listed >= 2 * playlist.target_seconds
    return playlist.target_seconds / (1 if can_wait else 2)


def _dropped_a_discontinuity(old: MediaPlaylist, new: MediaPlaylist) -> bool:
    """Some servers drop the tag as its segment reaches the top, and only count it."""
    counted = old.discontinuities_before + sum(segment.discontinuity for segment in old.segments)
    return new.first_number == old.end_number and new.discontinuities_before > counted
