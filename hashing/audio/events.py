"""What reading a sound gives, as typed events, and the warnings that are worded from them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, TypeVar

import numpy as np

from earmark.schemas.fingerprint import Floats

_HARMLESS_GAP_SECONDS = 1
_Event = TypeVar("_Event")


class SoundFormat(NamedTuple):
    """Comes before a sound's first samples, and describes them as they were stored."""

    codec: str
    sample_rate: int
    channels: int
    read_tags: Callable[[], dict[str, str]]
    """Call it before taking the next event. Most consumers need no tags, and are spared them."""


class Samples(NamedTuple):
    """A second or a few of mono sound."""

    values: Floats
    rate: int

    @property
    def seconds(self) -> float:
        return len(self.values) / self.rate


class Gap(NamedTuple):
    """Time for which there are no samples. From a decoder, 0 is damage of no known length."""

    seconds: float
    is_pause: bool = False
    """The file is intact, and its writer sent nothing for a while, as in a call."""
    start: float = 0.0
    rate: int = 0
    """Where in its sound it lies, and the rate after it. A decoder knows neither."""

    def silence(self) -> Iterator[Samples]:
        count = round(self.seconds * self.rate)
        for done in range(0, count, self.rate):
            yield Samples(np.zeros(min(self.rate, count - done), np.float32), self.rate)


class Why(Enum):
    """The kinds of `Unread`. Each value is the warning, with room for the event's facts."""

    DAMAGED_AT = "damaged at {:.1f} s"
    DAMAGED_END = "damaged or missing after {:.1f} s"
    STOPPED = "stopped at {:.1f} s: {}"
    SHORT_OF_TIME = "cut short: {:.1f} s of the {:.1f} s in its header"
    SHORT_OF_BYTES = "cut short: it ends {:,} bytes before its header says"
    CUT_SHORT = "cut short: it ends before its header says"
    OVERLONG = "what lies past the size in its header was taken for more of the same sound"
    DISPUTED = "what looked like another file at byte {:,} was also heard as more of this one"
    UNCLAIMED = "bytes {:,} to {:,} were not read: {}"
    BETWEEN_FRAMES = "{:,} bytes between its frames are not known audio"
    LEFT_OUT = "a part that cannot be decoded is left out: {}"
    STREAM = "the stream at byte {:,} was not read: {}"
    OTHER_STREAMS = "only stream {} of its {} was read"
    ARCHIVE = "the archive from byte {:,} on was not opened"
    NO_SOUND = "not read: {}"
    UNFINISHED = "not read to its end: {}"
    CLOSED_ARCHIVE = "{}, which cannot be opened"
    CLOSED_MEMBER = "cannot be opened: {}"
    CUT_ARCHIVE = "the archive is cut short"
    AFTER_COMPRESSED = "bytes after its compressed data were not read"
    LONG_PAUSE = "a very long pause at {:.1f} s was left out, so later times are too early"


@dataclass(init=False)
class Unread:
    """Something of unknown length that went unheard, or may have."""

    why: Why
    facts: tuple[object, ...]

    def __init__(self, why: Why, *facts: object) -> None:
        self.why, self.facts = why, facts


class NoSound(NamedTuple):
    """Ends the events of a source that gave no samples."""

    cause: str
    is_mute_video: bool = False
    """It is a whole video that never had a sound track."""


class UndecodableError(Exception):
    """Why a demuxer or a decoder refuses some bytes."""


def with_silence(events: Iterable[_Event]) -> Iterator[_Event | Samples]:
    """Each gap is followed by its length in zeros, so that later times stay right."""
    for event in events:
        yield event
        if isinstance(event, Gap):
            yield from event.silence()


def warning_for(event: Gap | Unread, label: str | None = None) -> str:
    """`label` names the member or the stream that it is about."""
    if isinstance(event, Gap):
        end = event.start + event.seconds
        words = f"damaged or missing from {event.start:.1f} s to {end:.1f} s"
    else:
        words = event.why.value.format(*event.facts)
    return f"{label}: {words}" if label else words


class Findings:
    """The first of the things that went unheard, for people, and their sum for a program."""

    def __init__(self, most_warnings: int) -> None:
        self._most, self._more = most_warnings, 0
        self._kept: list[tuple[Gap | Unread, str | None]] = []
        self._left_unread = False
        self.lost_seconds = 0.0

    @property
    def warnings(self) -> tuple[str, ...]:
        more = [f"and {self._more} more"] if self._more else []
        return (*(warning_for(event, label) for event, label in self._kept), *more)

    @property
    def incomplete(self) -> bool:
        return self._left_unread or self.lost_seconds >= _HARMLESS_GAP_SECONDS

    def add(self, event: Gap | Unread, label: str | None = None) -> None:
        if isinstance(event, Unread):
            self._left_unread |= event.why is not Why.LONG_PAUSE
        elif event.is_pause:
            return
        else:
            self.lost_seconds += event.seconds
        self._keep(event, label)

    def include(self, other: "Findings", label: str) -> None:
        """Takes in those of one member or stream."""
        self.lost_seconds += other.lost_seconds
        self._left_unread |= other._left_unread
        self._more += other._more
        for event, _ in other._kept:
            self._keep(event, label)

    def _keep(self, event: Gap | Unread, label: str | None) -> None:
        if len(self._kept) < self._most:
            self._kept.append((event, label))
        else:
            self._more += 1
