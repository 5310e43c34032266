"""Hashing a query apart from any catalog, so that a client can send that in place of audio."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import BinaryIO

import numpy as np

from earmark.hashing.audio.source import AudioSource, Limits
from earmark.hashing.audio.upload import open_upload
from earmark.hashing.document import HashDocument, check_document, fingerprint_audio, parse_document
from earmark.hashing.keys import Key
from earmark.hashing.schemes.contrast import Contrast
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, identity, load_scheme
from earmark.lookup.engines.contrast.hidden_music import HiddenMusic, packed
from earmark.lookup.queries import KeySource, document_or_audio, load_key, name_of, opened
from earmark.schemas.fingerprint import Fingerprint
from earmark.schemas.results import Contents, HiddenPassage, Sound, StoredSound, UploadRecord


def hash_audio(
    audio: AudioSource,
    *,
    scheme: str = DEFAULT_SCHEME,
    key: KeySource | None = None,
    name: str | None = None,
) -> HashDocument:
    """The fingerprint that a catalog would store, which a query can send in place of audio.

    Args:
        audio: A path, an object URL, a file's bytes or a binary file.
        scheme: The name of the scheme to hash with.
        key: The secret key: its bytes, or the path or URL of its file.
        name: What the document and errors call the audio. By default its path.

    Example:
        >>> document = earmark.hash_audio("clip.mp3")
    """
    chosen, name = load_scheme(scheme, load_key(key)), name or name_of(audio)
    with opened(audio) as source:
        info, fingerprints = fingerprint_audio(source, [chosen], name=name)
    unread = info.warnings if info.incomplete else ()
    # Only an ingest needs the anchors, so the document names the version that suits any catalog.
    stated = identity(chosen).without_anchors()
    return HashDocument(name, info.seconds, stated, fingerprints[chosen.name], unread)


def hash_upload(
    file: BinaryIO,
    name: str,
    key: Key | None,
    limits: Limits,
    on_block: Callable[[], None] = lambda: None,
) -> HashDocument:
    """Every sound of an upload as the filter hears it, laid out as an `UploadRecord` says.

    A rescan finds a changed pitch by itself, so there are no anchors.
    """
    scheme = _heard_by(key)
    content, source = document_or_audio(file, name)
    if content is not None:
        document = parse_document(content, name)
        check_document(document, identity(scheme), name, limits)
        return _as_upload(document)
    pieces, lengths = [], []
    with open_upload(source, scheme.sample_rate, name=name, limits=limits) as upload:
        for blocks in upload.sounds():
            hasher, listener = scheme.hasher(), HiddenMusic(scheme)
            for block in blocks:
                hasher.feed(block)
                listener.feed(block)
                on_block()
            heard = hasher.finish()
            hidden = listener.finish(heard.active)
            pieces += [heard, *map(packed, hidden.values())]
            passages = [HiddenPassage(start=at, frames=len(one)) for at, one in hidden.items()]
            lengths.append((len(heard), passages))
    values = np.concatenate([piece.values for piece in pieces])
    fingerprint = Fingerprint(values, np.concatenate([piece.active for piece in pieces]))
    contents, record = upload.contents, _record(upload.contents, lengths)
    return HashDocument(
        name, contents.seconds, identity(scheme), fingerprint, contents.warnings, record
    )


@lru_cache(maxsize=1)
def _heard_by(key: Key | None) -> Contrast:
    """One instance, since it keeps the projection that it has rotated by the key."""
    return Contrast(key=key) if key else Contrast()


def _as_upload(document: HashDocument) -> HashDocument:
    contents = Contents((Sound(None, None, document.seconds),), incomplete=bool(document.unread))
    record = document.upload or _record(contents, [(len(document.fingerprint), [])])
    return replace(document, fingerprint=replace(document.fingerprint, anchors=None), upload=record)


def _record(contents: Contents, lengths: list[tuple[int, list[HiddenPassage]]]) -> UploadRecord:
    sounds = [
        StoredSound(
            member=sound.member,
            stream=sound.stream,
            seconds=sound.seconds,
            lost_seconds=sound.lost_seconds,
            frames=frames,
            hidden=hidden,
        )
        for sound, (frames, hidden) in zip(contents.sounds, lengths, strict=True)
    ]
    unopened = list(contents.unopened)
    return UploadRecord(
        sounds=sounds, incomplete=contents.incomplete, unopened=unopened, checked=None
    )
