"""The protocol that every scheme follows, and the schemes by name, each imported when asked for."""

import dataclasses
import importlib
import json
from typing import Any, ClassVar, Protocol

from earmark.hashing.keys import Key
from earmark.schemas.errors import CatalogError, UsageError, WrongKeyError
from earmark.schemas.fingerprint import Fingerprint, Floats, IndexEntries, Kind, SchemeIdentity

DEFAULT_SCHEME = "contrast"

# name: "module:attribute", where the attribute builds the scheme when called without arguments.
_SCHEMES = {
    "contrast": "contrast:AnchoredContrast",
    "lspe": "papers.periodicity:Lspe",
    "cpe": "papers.periodicity:Cpe",
    "svd-mfcc": "papers.svd_mfcc:SvdMfcc",
    "bmw": "papers.bmw:Bmw",
    "haitsma": "papers.bmw:Haitsma",
    "quantile": "papers.quantile:Quantile",
    "mclt-1": "papers.mclt:MethodOne",
    "mclt-2": "papers.mclt:MethodTwo",
    "mclt-3": "papers.mclt:MethodThree",
    "ssc": "papers.ssc:Ssc",
}
# Shorter hashes, named for their values a second. They load as schemes do, and find less.
_SIZES = {f"svd-mfcc-{size}": f"papers.svd_mfcc:SIZE_{size}" for size in (52, 26, 16, 6)}
_BUILDERS = _SCHEMES | _SIZES
_EARLIER = {("contrast", 1): "contrast:Contrast"}
"""The versions that released catalogs may still hold."""
SCHEME_NAMES = tuple(_SCHEMES)
SIZE_NAMES = tuple(_SIZES)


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


def takes_key(scheme: Scheme) -> bool:
    return "key" in scheme.__dataclass_fields__


def load_scheme(name: str, key: Key | None = None, version: int = 0) -> Scheme:
    """The named scheme with its default parameters. A scheme that takes no key ignores `key`.

    It is the newest version, unless `version` names an earlier one.
    """
    if name not in _BUILDERS:
        raise UsageError(f"unknown scheme {name!r}; choose from {', '.join(_BUILDERS)}")
    module, attribute = _EARLIER.get((name, version), _BUILDERS[name]).split(":")
    scheme: Scheme = getattr(importlib.import_module(f"{__package__}.{module}"), attribute)()
    return dataclasses.replace(scheme, key=key) if key and takes_key(scheme) else scheme


def restore_scheme(stored: SchemeIdentity, key: Key | None, where: str) -> Scheme:
    """The scheme that made stored fingerprints, or an error that says why it cannot be had."""
    if stored.name not in _BUILDERS:
        raise CatalogError(f"{where}: scheme {stored.name!r} is unknown to this release")
    scheme = load_scheme(stored.name, key, stored.version)
    ours = identity(scheme)
    if (ours.version, _as_json(ours.parameters)) != (stored.version, _as_json(stored.parameters)):
        raise CatalogError(
            f"{where}: {stored.name} version {stored.version}, with its recorded parameters, "
            f"is not the {ours.name} version {ours.version} of this release"
        )
    if ours.key_id != stored.key_id:
        if stored.key_id is None:
            problem = "was hashed without a key, but one was given"
        elif key is None:
            problem = "was hashed with a secret key; give it with --key-file"
        else:
            problem = "was hashed with another key"
        raise WrongKeyError(f"{where}: {stored.name} {problem}")
    return scheme


def _as_json(parameters: object) -> str:
    """Tuples and lists are the same once stored."""
    return json.dumps(parameters, sort_keys=True)
