"""Hashing a query apart from any catalog, so that a client can send that in place of audio."""

from __future__ import annotations

from earmark.hashing.audio.reader import AudioSource
from earmark.hashing.document import HashDocument
from earmark.hashing.fingerprinting import fingerprint_audio
from earmark.hashing.schemes.protocol import identity
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, load_scheme
from earmark.lookup.keys import KeySource, load_key
from earmark.lookup.queries import name_of, opened


def hash_audio(
    audio: AudioSource,
    *,
    scheme: str = DEFAULT_SCHEME,
    key: KeySource | None = None,
    name: str | None = None,
) -> HashDocument:
    """The fingerprint that a catalog would store for a path, object URL, bytes or binary file."""
    chosen, name = load_scheme(scheme, load_key(key)), name or name_of(audio)
    with opened(audio) as source:
        info, fingerprints = fingerprint_audio(source, [chosen], name=name)
    return HashDocument(name, info.seconds, identity(chosen), fingerprints[chosen.name])
