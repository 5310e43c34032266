"""The protocol that every fingerprinting scheme follows."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Protocol

from earmark.hashing.keys import Key
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, Kind, SchemeIdentity


class Hasher(Protocol):
    """Hashes one recording, block by block. The result does not depend on the blocks' sizes."""

    def feed(self, samples: Floats) -> None:
        """Take the next mono samples, at the scheme's rate."""

    def finish(self) -> Fingerprint: ...


class Scheme(Protocol):
    """A frozen dataclass whose fields are the parameters, and `key` if the scheme takes one."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def name(self) -> str: ...

    @property
    def version(self) -> int:
        """Goes up whenever the same audio would hash differently."""

    @property
    def kind(self) -> Kind: ...

    @property
    def sample_rate(self) -> int: ...

    @property
    def width(self) -> int:
        """Bytes a frame for bits, values a frame for vectors."""

    @property
    def frame_seconds(self) -> float: ...

    def hasher(self) -> Hasher: ...

    def index_entries(self, fingerprint: Fingerprint) -> IndexEntries:
        """What the index holds of a stored fingerprint. It needs neither audio nor the key."""


def identity(scheme: Scheme) -> SchemeIdentity:
    """Describe a scheme for a snapshot or a hash document, without its secret."""
    fields = {field.name: getattr(scheme, field.name) for field in dataclasses.fields(scheme)}
    key: Key | None = fields.pop("key", None)
    return SchemeIdentity(
        name=scheme.name,
        version=scheme.version,
        kind=scheme.kind,
        width=scheme.width,
        frame_seconds=scheme.frame_seconds,
        parameters=fields,
        key_id=key.id if key else None,
    )


def fingerprint_samples(scheme: Scheme, samples: Floats) -> Fingerprint:
    """Hash mono samples that are already at the scheme's rate."""
    hasher = scheme.hasher()
    hasher.feed(samples)
    return hasher.finish()
