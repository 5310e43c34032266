"""What a lookup answers, and how a catalog keeps an upload's sounds.

Each sound has its frames as they were heard. Where talk or noise hides music, the network's
prediction of that music follows, as `Span`s of further frames. docs/format.md gives the layout.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, Self, TypedDict
from urllib.parse import quote, unquote

DEFAULT_FALSE_MATCH_RATE = 1e-4

_KEPT_SUFFIX = ".earmark"
_UNFIT_FOR_A_NAME = re.compile(r'[\x00-\x1f\x7f%/\\:*?"<>|]')
_NAME_BYTES = 200
_GOES_ON = "%/"
"""Ends a folder that holds only the start of a long name. No quoted character looks like it."""


class Effort(StrEnum):
    """How far a search reaches; each level includes the one before and takes longer."""

    PLAIN = "plain"
    """Audio at its own tempo and pitch."""
    NORMAL = "normal"
    """Also a change of speed, tempo or pitch alone, reversed audio and shifted frequencies."""
    THOROUGH = "thorough"
    """Also tempo and pitch changed independently, and a deeper search under noise."""


@dataclass(frozen=True)
class Match:
    """One play of a catalog track inside a query. Times are seconds."""

    track: str
    query_start: float
    query_end: float
    track_start: float
    track_end: float
    tempo: float
    """Seconds of the track per second of the query: above 1 if the query is faster."""
    pitch_cents: int
    """How much higher the query sounds than the track."""
    confidence: float
    """1 minus the chance that unknown audio of this length scores as well in this catalog."""
    score: float
    """The scheme's own measure of the evidence; higher is better."""
    track_seconds: float
    """The length of the whole track."""
    metadata: dict[str, str] = field(default_factory=dict)
    """The track's manifest columns, or else its tags."""
    member: str | None = field(default=None, kw_only=True)
    stream: int | None = field(default=None, kw_only=True)
    """The `Sound` of the query that it is in, and whose start the query's times count from."""
    reversed: bool = field(default=False, kw_only=True)
    """Whether it plays backwards, so that the query's start lies at `track_end`."""
    outdone_by: str | None = field(default=None, kw_only=True)
    """A variant of the track that explains this stretch better, such as another mix of it."""

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "metadata": dict(self.metadata)}


NO_SOUND_TRACK = "no sound track"


@dataclass(frozen=True)
class Sound:
    """One recording in a query, which is searched and judged on its own. Most queries are one."""

    member: str | None
    """Its path in the query's archives; None outside any."""
    stream: int | None
    """Which audio stream of its file it is, from 1; None for the only one."""
    seconds: float
    lost_seconds: float = 0.0
    """How much of that is silence in place of damage."""
    note: str | None = None
    """Why it could not have matched anything: "too short", "silent" or "no sound track"."""

    @property
    def label(self) -> str:
        return place_label(self.member, self.stream)


def place_label(member: str | None, stream: int | None) -> str:
    """Where in a query, for people. Empty for a query that is one sound."""
    return ", ".join(filter(None, (member, f"stream {stream}" if stream else None)))


@dataclass(frozen=True)
class Contents:
    """What reading a query found, apart from any search. The fields are `Identification`'s."""

    sounds: tuple[Sound, ...]
    warnings: tuple[str, ...] = ()
    incomplete: bool = False
    unopened: tuple[str, ...] = ()

    @property
    def seconds(self) -> float:
        """Members follow each other, and the streams of one run side by side."""
        longest: dict[str | None, float] = {}
        for sound in self.sounds:
            longest[sound.member] = max(longest.get(sound.member, 0), sound.seconds)
        return round(sum(longest.values()), 3)

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        sounds = tuple(Sound(**sound) for sound in record["sounds"])
        warnings, unopened = tuple(record["warnings"]), tuple(record["unopened"])
        return cls(sounds, warnings, record["incomplete"], unopened)


@dataclass(frozen=True)
class Identification:
    """The answer to one query: its matches, best first, or none."""

    query: str
    matches: tuple[Match, ...]
    seconds: float
    """The length of the query."""
    snapshot: int
    scheme: str
    note: str | None = None
    """Why the query could not have matched anything: "too short", "silent" or "no sound track"."""
    warnings: tuple[str, ...] = ()
    """Damage, whatever was left unread, and a catalog with no tracks."""
    sounds: tuple[Sound, ...] = ()
    incomplete: bool = False
    """Whether the query may hold sound that was not searched; `warnings` then says where."""
    unopened: tuple[str, ...] = ()
    """The warnings about archives and members that are encrypted or of a kind that is not read."""

    @property
    def best(self) -> Match | None:
        return self.matches[0] if self.matches else None

    def to_json(self) -> dict[str, Any]:
        return {
            **vars(self),
            "matches": [match.to_json() for match in self.matches],
            "warnings": list(self.warnings),
            "sounds": [dict(vars(sound)) for sound in self.sounds],
            "unopened": list(self.unopened),
        }

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        matches = tuple(Match(**match) for match in record["matches"])
        return cls(**record | vars(Contents.from_json(record)) | {"matches": matches})


def kept_name(upload_id: str) -> str:
    """The file that `serve --keep` writes. It lies below the prefix, whatever a client sends."""
    pieces = [""]
    for character in upload_id:
        if len(pieces[-1].encode()) >= _NAME_BYTES:
            pieces.append("")
        if character == "." and not pieces[-1]:
            character = "%2E"
        elif _UNFIT_FOR_A_NAME.match(character):
            character = quote(character, safe="")
        pieces[-1] += character
    return _GOES_ON.join(pieces) + _KEPT_SUFFIX


def upload_id_of(name: str) -> str:
    """Undoes `kept_name`. Any other file's name is its id as it stands."""
    if not name.endswith(_KEPT_SUFFIX) or name == _KEPT_SUFFIX:
        return name
    return unquote(name.removesuffix(_KEPT_SUFFIX).replace(_GOES_ON, ""))


class HiddenPassage(TypedDict):
    start: int
    """A frame of the sound."""
    frames: int


class StoredSound(TypedDict):
    member: str | None
    stream: int | None
    seconds: float
    lost_seconds: float
    frames: int
    hidden: list[HiddenPassage]


class UploadRecord(TypedDict):
    sounds: list[StoredSound]
    incomplete: bool
    unopened: list[str]
    checked: int | None
    """The snapshot of the tracks that the upload was searched against, if that is known."""


class Span(NamedTuple):
    """Frames of the fingerprint that stand for consecutive frames of one sound."""

    sound: int
    start: int
    """The frame of the sound at which it starts."""
    first: int
    """Its first frame in the fingerprint."""
    frames: int
    hidden: bool

    @property
    def end(self) -> int:
        """In the fingerprint. Predicted bits are followed by how sure they are, in two planes of
        as many frames, and by two bytes for each frame."""
        return self.first + (3 * self.frames + -(-self.frames // 8) if self.hidden else self.frames)


def spans_of(record: UploadRecord) -> Iterator[Span]:
    first = 0
    for number, sound in enumerate(record["sounds"]):
        hidden = ((one["start"], one["frames"], True) for one in sound["hidden"])
        for start, frames, is_hidden in ((0, sound["frames"], False), *hidden):
            yield (span := Span(number, start, first, frames, is_hidden))
            first = span.end


def contents_of(record: UploadRecord, warnings: tuple[str, ...]) -> Contents:
    sounds = tuple(
        Sound(
            one["member"],
            one["stream"],
            round(one["seconds"], 3),
            one["lost_seconds"],
            None if one["seconds"] else NO_SOUND_TRACK,
        )
        for one in record["sounds"]
    )
    return Contents(sounds, warnings, record["incomplete"], tuple(record["unopened"]))
