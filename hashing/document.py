"""From encoded audio to fingerprints, and a fingerprint as a JSON document that can be sent.

Documents come from clients, so reading one checks everything and trusts no size in it.
"""

import base64
import codecs
import dataclasses
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, cast

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from earmark.hashing.audio.reader import AudioInfo, open_audio
from earmark.hashing.audio.samples import Resampler
from earmark.hashing.audio.source import DEFAULT_LIMITS, AudioSource, Limits
from earmark.hashing.schemes.registry import Hasher, Scheme
from earmark.schemas.errors import AudioLimitError, InputError
from earmark.schemas.fingerprint import (
    ANCHOR,
    ANCHOR_TICKS_A_FRAME,
    Fingerprint,
    Floats,
    Kind,
    SchemeIdentity,
)
from earmark.schemas.results import UploadRecord, spans_of

_SAMPLES_A_FEED = 1 << 17

MAX_DOCUMENT_BYTES = 128 << 20
HEAD_BYTES = 64
"""`is_document` needs this many of a file's first bytes."""
_OPENING = re.compile(r'\s*\{\s*"[a-z_]+"\s*:', re.ASCII)
# Each comma or bracket costs the parser some dozens of bytes, and base64 has none.
_MOST_SEPARATORS = 100_000
_LARGEST_VALUE = 1e12
_LONGEST_WARNING = 1024
_EDGE_SECONDS = 5  # More than any scheme's window, the last of which may not fit.
_OVERHANG_SECONDS = 0.5


def fingerprint_audio(
    source: AudioSource,
    schemes: Sequence[Scheme],
    *,
    name: str | None = None,
    limits: Limits = DEFAULT_LIMITS,
    on_block: Callable[[], None] | None = None,
) -> tuple[AudioInfo, dict[str, Fingerprint]]:
    """Hash a recording under each scheme, decoding it once and resampling it once per rate.

    `on_block` is called after every few seconds of audio, as a heartbeat.
    """
    hashers = {scheme.name: scheme.hasher() for scheme in schemes}
    rates = {scheme.name: scheme.sample_rate for scheme in schemes}
    feeders = [
        _Feeder(rate, [hasher for scheme, hasher in hashers.items() if rates[scheme] == rate])
        for rate in set(rates.values())
    ]
    with open_audio(source, name=name, limits=limits) as reader:
        for block, rate in reader.blocks():
            for feeder in feeders:
                feeder.feed(block, rate)
            if on_block:
                on_block()
    for feeder in feeders:
        feeder.finish()
    return reader.info, {scheme: hasher.finish() for scheme, hasher in hashers.items()}


class _Feeder:
    """Feeds the hashers of one rate, in blocks large enough to hide the cost of a call."""

    def __init__(self, rate: int, hashers: list[Hasher]) -> None:
        self._resampler = Resampler(rate)
        self._hashers = hashers
        self._waiting: list[Floats] = []

    def feed(self, block: Floats, rate: int) -> None:
        self._waiting.append(self._resampler.feed(block, rate))
        if sum(map(len, self._waiting)) >= _SAMPLES_A_FEED:
            self._flush()

    def finish(self) -> None:
        self._waiting.append(self._resampler.finish())
        self._flush()

    def _flush(self) -> None:
        samples = np.concatenate(self._waiting)
        self._waiting.clear()
        for hasher in self._hashers:
            hasher.feed(samples)


@dataclass(frozen=True, eq=False)
class HashDocument:
    """What `hash_audio` returns: a fingerprint, and its recording's name, length and scheme."""

    file: str
    seconds: float
    scheme: SchemeIdentity
    fingerprint: Fingerprint
    unread: tuple[str, ...] = ()
    """Warnings, if the file may hold sound that is not in the fingerprint."""
    upload: UploadRecord | None = None
    """Only in what `serve --keep` writes, whose frames are those of all of an upload's sounds."""
    context: dict[str, str] = field(default_factory=dict)
    """That of the request in which such an upload came."""

    def to_json(self) -> dict[str, Any]:
        """The record that `earmark hash` prints. As JSON, it can stand in for the audio file.

        Example:
            >>> record = earmark.hash_audio("clip.mp3").to_json()
        """
        values = self.fingerprint.values.astype(_stored_type(self.scheme.kind))
        active = np.packbits(self.fingerprint.active, bitorder="little")
        scheme, anchors = dataclasses.asdict(self.scheme), self.fingerprint.anchors
        return {
            "earmark_hash": 1,
            "file": self.file,
            "seconds": round(self.seconds, 3),
            "scheme": scheme.pop("name"),
            **scheme,
            "frames": len(values),
            "values": base64.b64encode(values.tobytes()).decode(),
            "active": base64.b64encode(active.tobytes()).decode(),
            **(
                {} if anchors is None else {"anchors": base64.b64encode(anchors.tobytes()).decode()}
            ),
            **({"unread": [one[:_LONGEST_WARNING] for one in self.unread]} if self.unread else {}),
            **({"upload": self.upload, "context": self.context} if self.upload else {}),
        }


_Count = Annotated[int, Field(ge=0, lt=1 << 31)]
_Seconds = Annotated[float, Field(ge=0)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class _Passage(_Strict):
    start: _Count
    frames: Annotated[int, Field(ge=1)]


class _Sound(_Strict):
    member: str | None
    stream: _Count | None
    seconds: _Seconds
    lost_seconds: _Seconds
    frames: _Count
    hidden: list[_Passage]


class _Upload(_Strict):
    sounds: Annotated[list[_Sound], Field(min_length=1)]
    incomplete: bool
    unopened: list[str]
    checked: _Count | None


class _Fields(_Strict):
    earmark_hash: Annotated[int, Field(ge=1, le=1)]
    file: Annotated[str, Field(max_length=65536)]
    seconds: _Seconds
    scheme: Annotated[str, Field(pattern=r"^[a-z0-9-]{1,64}$")]
    version: Annotated[int, Field(ge=1, le=1 << 31)]
    kind: Kind
    width: Annotated[int, Field(ge=1, le=1 << 16)]
    frame_seconds: Annotated[float, Field(gt=0, le=3600)]
    parameters: dict[str, Any]
    key_id: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")] | None
    frames: Annotated[int, Field(ge=0, le=1 << 31)]
    values: str
    active: str
    anchors: str | None = None
    unread: Annotated[
        list[Annotated[str, Field(max_length=_LONGEST_WARNING)]], Field(max_length=64)
    ] = []
    upload: _Upload | None = None
    context: dict[str, str] = {}


def check_document(
    document: HashDocument, scheme: SchemeIdentity, name: str, limits: Limits
) -> None:
    """Raises unless the document may stand for audio in an index of this scheme."""
    # The frames are the same with anchors and without.
    ours, theirs = scheme.without_anchors(), document.scheme.without_anchors()
    if theirs.name != ours.name:
        raise InputError(f"{name}: hashed with {theirs.name}, but the search is with {ours.name}")
    if theirs.key_id != ours.key_id:
        raise InputError(f"{name}: not hashed with the catalog's key")
    if not theirs.same_as(ours):
        raise InputError(f"{name}: hashed with another version of {ours.name} than the catalog")
    sounds = [one["seconds"] for one in document.upload["sounds"]] if document.upload else []
    if limits.max_seconds is not None and max(document.seconds, sum(sounds)) > limits.max_seconds:
        raise AudioLimitError(name, f"longer than the limit of {limits.max_seconds:g} s")


def is_document(head: bytes) -> bool:
    """Whether a file starts as a JSON object does, which no audio format's first bytes do."""
    return _OPENING.match(head[:HEAD_BYTES].decode(_encoding(head), "replace")) is not None


def claims_to_be_a_hash(content: bytes) -> bool:
    """Tells a hash document, valid or not, from other JSON."""
    return '"earmark_hash"' in content.decode(_encoding(content), "replace")


def _encoding(head: bytes) -> str:
    """PowerShell's `>` writes UTF-16."""
    return "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def parse_document(content: bytes, name: str) -> HashDocument:
    try:
        return _parse(content)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        cause = ": ".join([*(str(part)[:64] for part in first["loc"][:1]), first["msg"]])
    except ValueError as error:
        cause = str(error)
    raise InputError(f"{name}: not a valid hash document: {cause}")


def _parse(content: bytes) -> HashDocument:
    if len(content) > MAX_DOCUMENT_BYTES:
        raise ValueError(f"it is over {MAX_DOCUMENT_BYTES >> 20} MiB")
    text = content.decode(_encoding(content))
    if sum(map(text.count, ",[{")) > _MOST_SEPARATORS:
        raise ValueError("it has far too many fields")
    fields = _Fields.model_validate_json(text)
    json.loads(text, object_pairs_hook=_no_repeats, parse_float=_finite, parse_constant=_finite)
    stored = _stored_type(fields.kind)
    raw = _decode(fields.values, "values", fields.frames * fields.width * stored.itemsize)
    values = np.frombuffer(raw, stored).reshape(fields.frames, fields.width)
    if fields.kind == "vectors" and not (np.abs(values) < _LARGEST_VALUE).all():
        raise ValueError("values: some are not finite, or absurdly large")
    upload = cast(UploadRecord, fields.upload.model_dump()) if fields.upload else None
    if upload:
        _check_spans(upload, fields.frames)
    # Matches are clipped to `seconds`, so understating it would hide them from a filter.
    for sound in fields.upload.sounds if fields.upload else [fields]:
        unhashed = sound.seconds - max(sound.frames - 1, 0) * fields.frame_seconds
        if not -_OVERHANG_SECONDS <= unhashed <= _EDGE_SECONDS + fields.frame_seconds:
            raise ValueError("seconds: it disagrees with the number of frames")
    flags = np.frombuffer(_decode(fields.active, "active", -(-fields.frames // 8)), np.uint8)
    active = np.unpackbits(flags, count=fields.frames, bitorder="little").view(np.bool_)
    identity = SchemeIdentity(
        fields.scheme,
        fields.version,
        fields.kind,
        fields.width,
        fields.frame_seconds,
        fields.parameters,
        fields.key_id,
    )
    anchors = None if fields.anchors is None else _anchors(fields.anchors, fields.frames)
    fingerprint, unread = Fingerprint(values, active, anchors), tuple(fields.unread)
    context = fields.context if upload else {}
    return HashDocument(fields.file, fields.seconds, identity, fingerprint, unread, upload, context)


def _check_spans(upload: UploadRecord, frames: int) -> None:
    spans, sounds = list(spans_of(upload)), upload["sounds"]
    fit = all(span.start + span.frames <= sounds[span.sound]["frames"] for span in spans)
    if not fit or spans[-1].end != frames:
        raise ValueError("upload: its sounds disagree with the number of frames")


def _anchors(text: str, frames: int) -> NDArray[Any]:
    count = len(text.rstrip("=")) * 3 // 4 // ANCHOR.itemsize
    anchors = np.frombuffer(_decode(text, "anchors", count * ANCHOR.itemsize), ANCHOR)
    if count > frames or (anchors["tick"] >= frames * ANCHOR_TICKS_A_FRAME).any():
        raise ValueError("anchors: they do not fit the frames")
    return anchors


def _no_repeats(pairs: list[tuple[str, Any]]) -> None:
    """Parsers differ on which of two values wins, so a proxy might check one and we use another."""
    if len(dict(pairs)) != len(pairs):
        raise ValueError("a field is given twice")


def _finite(number: str) -> None:
    if not np.isfinite(float(number)):
        raise ValueError("a number is not finite")


def _decode(text: str, name: str, size: int) -> bytes:
    try:
        raw = base64.b64decode(text, validate=True)
    except ValueError:
        raise ValueError(f"{name}: it is not base64") from None
    if len(raw) != size:
        raise ValueError(f"{name}: it holds {len(raw)} bytes, where the frames take {size}")
    return raw


def _stored_type(kind: Kind) -> np.dtype[Any]:
    return np.dtype("u1" if kind == "bits" else "<f4")
