"""An upload as a catalog keeps it: one fingerprint for all its sounds, and a record of its parts.

Each sound has its frames as they were heard. Where talk or noise hides music, the network's
prediction of that music follows, as `Span`s of further frames. docs/format.md gives the layout.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple, TypedDict
from urllib.parse import quote, unquote

from earmark.schemas.results import NO_SOUND_TRACK, Contents, Sound

_KEPT_SUFFIX = ".earmark"
_UNFIT_FOR_A_NAME = re.compile(r'[\x00-\x1f\x7f%/\\:*?"<>|]')
_NAME_BYTES = 200
_GOES_ON = "%/"
"""Ends a folder that holds only the start of a long name. No quoted character looks like it."""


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
