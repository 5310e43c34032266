"""What a helper process does with one file. Keep the imports light: every helper pays for them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from earmark.hashing.audio.source import Limits
from earmark.hashing.document import (
    HEAD_BYTES,
    MAX_DOCUMENT_BYTES,
    check_document,
    fingerprint_audio,
    is_document,
    parse_document,
)
from earmark.hashing.keys import Key
from earmark.hashing.schemes.registry import Scheme, restore_scheme
from earmark.isolation.child import heartbeat
from earmark.schemas.errors import AudioError, InputError
from earmark.schemas.fingerprint import ANCHOR, Fingerprint, SchemeIdentity

_LEAST_SECONDS = 1
_NOTHING_TO_IDENTIFY = "it is silent, steady or very short, so no upload will match it"
_NO_ANCHORS = np.empty(0, ANCHOR)
_restored: dict[tuple[str, int, Key | None], Scheme] = {}


class NotAudioError(AudioError):
    """A file in a folder of uploads is a picture or a document."""


class HashedFile(NamedTuple):
    columns: dict[str, Any]
    """Of the track table."""
    fingerprints: dict[str, Fingerprint]


def hash_file(
    file: BinaryIO, name: str, schemes: Sequence[SchemeIdentity], key: Key | None, limits: Limits
) -> HashedFile:
    head = file.read(HEAD_BYTES)
    file.seek(0)
    if is_document(head):
        return _from_document(file.read(MAX_DOCUMENT_BYTES + 1), name, schemes, limits)
    for scheme in schemes:
        if (scheme.name, scheme.version, key) not in _restored:
            _restored[scheme.name, scheme.version, key] = restore_scheme(scheme, key, "on a worker")
    chosen = [_restored[scheme.name, scheme.version, key] for scheme in schemes]
    info, hashes = fingerprint_audio(file, chosen, name=name, limits=limits, on_block=heartbeat)
    columns = {key: getattr(info, key) for key in ("seconds", "sample_rate", "channels", "codec")}
    warnings = info.warnings
    if all(hashes[one.name].active.sum() * one.frame_seconds < _LEAST_SECONDS for one in chosen):
        warnings = (_NOTHING_TO_IDENTIFY, *warnings)
    return HashedFile(columns | {"tags": [*info.tags.items()], "warnings": warnings}, hashes)


def _from_document(
    content: bytes, name: str, schemes: Sequence[SchemeIdentity], limits: Limits
) -> HashedFile:
    document = parse_document(content, name)
    if document.upload:
        raise InputError(f"{name}: holds the fingerprints of an upload; give --uploads")
    for scheme in schemes:
        check_document(document, scheme, name, limits)
    [scheme], anchors, warnings = schemes, document.fingerprint.anchors, document.unread
    if scheme.has_anchors and anchors is None:
        anchors = _NO_ANCHORS
        warnings += ("an earlier release hashed it, so a copy at another pitch may be missed",)
    fingerprint = replace(document.fingerprint, anchors=anchors if scheme.has_anchors else None)
    columns = {"seconds": document.seconds, "codec": "hash", "warnings": warnings}
    return HashedFile(columns, {scheme.name: fingerprint})


def hash_kept(
    file: BinaryIO, name: str, key: Key | None, limits: Limits, skips_documents: bool
) -> HashedFile:
    """Its `tags` are the request's context. A policy must not go by those that its sender wrote."""
    from earmark.lookup.hash_query import hash_upload
    from earmark.lookup.queries import is_passed_over

    if skips_documents and is_passed_over(file, name, limits):
        raise NotAudioError(name, "a picture or a document")
    kept = hash_upload(file, name, key, limits, heartbeat)
    columns = {"seconds": kept.seconds, "warnings": kept.unread, "upload": kept.upload}
    columns["tags"] = [*kept.context.items()]
    return HashedFile(columns, {kept.scheme.name: replace(kept.fingerprint, anchors=_NO_ANCHORS)})
