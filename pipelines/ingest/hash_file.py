"""What a helper process does with one file. Keep the imports light: every helper pays for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import BinaryIO

from earmark.hashing.audio.reader import AudioInfo, Limits
from earmark.hashing.fingerprinting import fingerprint_audio
from earmark.hashing.keys import Key
from earmark.hashing.schemes.protocol import Scheme
from earmark.hashing.schemes.registry import restore_scheme
from earmark.isolation.child import heartbeat
from earmark.schemas.fingerprint import Fingerprint, SchemeIdentity

_restored: dict[tuple[str, int, Key | None], Scheme] = {}


def hash_file(
    file: BinaryIO, name: str, schemes: Sequence[SchemeIdentity], key: Key | None, limits: Limits
) -> tuple[AudioInfo, dict[str, Fingerprint]]:
    for scheme in schemes:
        if (scheme.name, scheme.version, key) not in _restored:
            _restored[scheme.name, scheme.version, key] = restore_scheme(scheme, key, "on a worker")
    chosen = [_restored[scheme.name, scheme.version, key] for scheme in schemes]
    return fingerprint_audio(file, chosen, name=name, limits=limits, on_block=heartbeat)
