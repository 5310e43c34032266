"""One snapshot of a catalog, as the driver of a bulk job names it and its processes open it."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

from earmark.catalog.format.parts import WHOLE, Part
from earmark.catalog.leases import hold_lease
from earmark.hashing.audio.reader import Limits
from earmark.hashing.keys import Key
from earmark.hashing.schemes.registry import DEFAULT_SCHEME, restore_scheme
from earmark.isolation.child import heartbeat
from earmark.lookup.engines.protocol import SearchOptions
from earmark.lookup.queries import is_passed_over
from earmark.lookup.scheme_choice import missing_scheme
from earmark.lookup.searcher import Catalog, CatalogPart, UploadsPart
from earmark.schemas.errors import CatalogError, StoreError, UsageError
from earmark.schemas.results import Identification
from earmark.schemas.snapshot import SchemeIndex, Snapshot, SnapshotId
from earmark.storage.names import name_to_text
from earmark.storage.store import Store

log = logging.getLogger("earmark")

_MAX_PARTS = 4096
_COLD_SEARCH_BYTES = 64 << 20
"""About what a disk reads in order while it serves the scattered reads of one cold search."""


@dataclass(frozen=True)
class PinnedCatalog:
    location: str
    snapshot: int
    committed_by: str
    """Tells this snapshot from one of the same number in a catalog that was made anew."""
    scheme: str
    key_file: str | None
    """A path or URL. The key itself never enters the graph."""
    uploads: bool = False

    @property
    def id(self) -> SnapshotId:
        return SnapshotId(self.snapshot, self.committed_by)


def chosen_index(store: Store, snapshot: Snapshot, scheme: str | None) -> SchemeIndex:
    names = [index.identity.name for index in snapshot.schemes]
    name = scheme or (DEFAULT_SCHEME if DEFAULT_SCHEME in names else names[0])
    if (index := snapshot.index(name)) is None:
        raise missing_scheme(name_to_text(store.url), name, names)
    return index


def pin(
    store: Store,
    snapshot: Snapshot,
    scheme: str | None,
    key_file: str | None,
    key: Key | None,
    *,
    uploads: bool = False,
) -> PinnedCatalog:
    """Checks the kind of catalog, the scheme and the key, and fetches no shard."""
    snapshot.require_kind(name_to_text(store.url), uploads=uploads)
    stored = chosen_index(store, snapshot, scheme).identity
    restore_scheme(stored, key, name_to_text(store.url))
    return PinnedCatalog(store.url, snapshot.number, snapshot.run, stored.name, key_file, uploads)


def checked_parts(parts: int | None) -> int | None:
    if parts is not None and not (isinstance(parts, int) and 1 <= parts <= _MAX_PARTS):
        raise UsageError(f"parts is {parts!r}: expected a whole number from 1 to {_MAX_PARTS}")
    return parts


def chosen_parts(index: SchemeIndex, parts: int | None, *, local: bool) -> int:
    """One machine holds all the files anyway, and each part costs another search."""
    parts = parts or (1 if local else index.parts)
    if not Part(0, parts).is_efficient(index):
        log.warning(
            "the index is not laid out for %d parts, so workers hold more than their own; "
            "`earmark reindex --parts %d` mends that",
            parts,
            parts,
        )
    return parts


def part_bytes(index: SchemeIndex, parts: int) -> int:
    """Roughly what a worker fetches to hold one of so many parts."""
    total = sum(file.size for file in index.files())
    return (total - sum(s.fingerprints.size for s in index.segments)) // min(parts, index.parts)


@contextmanager
def spared_by_gc(
    store: Store, operation: str, snapshot: int, *, must_write: bool = False
) -> Iterator[str | None]:
    """Yields the run that leases the snapshot, or None if the catalog may only be read."""
    with ExitStack() as stack:
        try:
            run = stack.enter_context(hold_lease(store, operation, snapshot))
        except StoreError:
            if must_write:
                raise
            run = None
        yield run


@dataclass
class _Held:
    catalog: Catalog
    searches: int = 0
    warm: bool = False


_held: dict[tuple[PinnedCatalog, Part, Key | None], _Held] = {}
"""The one part that this process holds."""


def opened(pinned: PinnedCatalog, part: Part, key: Key | None) -> Catalog:
    """`key` is the driver's on one machine, where its file may have been a pipe; else None."""
    if (pinned, part, key) not in _held:
        _held.clear()  # first, so that the cache may evict the last part to make room
        _held[pinned, part, key] = _Held(_open(pinned, part, key))
    return _held[pinned, part, key].catalog


def _open(pinned: PinnedCatalog, part: Part, key: Key | None) -> Catalog:
    of_part = partial(UploadsPart if pinned.uploads else CatalogPart, part=part)
    kind = Catalog if part == WHOLE and not pinned.uploads else of_part
    try:
        return kind(
            pinned.location, scheme=pinned.scheme, key=key or pinned.key_file, snapshot=pinned.id
        )
    except StoreError as error:  # else it would pass for the fault of the upload at hand
        raise CatalogError(str(error)) from None


def prepare(pinned: PinnedCatalog, part: Part, key: Key | None, searches: int) -> None:
    """Fills this machine's cache, which can take far longer than any one upload may.

    It also reads the part into memory, once the searches that it has been told of repay that.
    """
    catalog, held = opened(pinned, part, key), _held[pinned, part, key]
    held.searches += searches
    index = chosen_index(catalog.reader.store, catalog.reader.snapshot, pinned.scheme)
    if not held.warm and held.searches * _COLD_SEARCH_BYTES >= part_bytes(index, part.of):
        catalog.warm()
        held.warm = True


def identify_upload(
    file: BinaryIO,
    name: str,
    pinned: PinnedCatalog,
    part: Part,
    key: Key | None,
    options: SearchOptions,
    limits: Limits,
    skips_documents: bool,
) -> Identification | None:
    if skips_documents and is_passed_over(file, name, limits):
        return None
    catalog = opened(pinned, part, key)
    catalog._on_block = heartbeat  # An expanded member is searched without reading the upload.
    return catalog.identify(
        file,
        name=name,
        effort=options.effort,
        false_match_rate=options.false_match_rate,
        limits=limits,
    )
